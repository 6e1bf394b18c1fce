"""Loading every sample that a config names, for each of its channels."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._base import InputError, naming, suggestion, warn
from .._config import schema
from .._config.load import Setup
from .._diagnostics import adjusted
from .._events.collector import Cutflow, Loaded, Request
from .._events.generated import generated_weight
from .._events.samples import load_samples
from .._events.table import Events, concatenate
from .._parallel import Pool
from .._spectra.background import sideband_bins
from .._spectra.lineshapes import Peak, require_distinct
from . import shaping
from .frozen import explained, thawed
from .loaded import Inputs, SignalPoint
from .overlap import require_disjoint
from .parts import Part, free_shapes
from .shaping import Resonance

# Scale factors may take an efficiency a little past 1.
_MOST_EFFICIENT = 1.5
_NO_SIGNAL_SAMPLE = "weight: there is no signal sample to learn it from"


@dataclasses.dataclass(frozen=True)
class Given:
    """What a caller passes beside the config: tables in place of files, and how to work."""

    data: Any = None
    signal: Any = None
    control: Any = None
    estimator: Any = None
    pool: Pool = dataclasses.field(default_factory=Pool)
    components: Mapping[str, Any] | None = None


def _table_for(channel: str, setup: Setup, sample: str, given: Any) -> Any:
    """One table serves every channel, unless it is a mapping from their names to tables."""
    if not channel or not isinstance(given, Mapping):
        return given
    by_name = {str(name): table for name, table in given.items()}
    if not by_name or not all(name in setup.channels for name in by_name):
        if all(isinstance(t, Mapping) or hasattr(t, "columns") for t in by_name.values()):
            name = next((n for n in by_name if n not in setup.channels), "")
            raise InputError(
                f"{sample}: there is no channel '{name}'.{suggestion(name, setup.channels)}"
            )
        return given
    return by_name.get(channel)


def _has_events(request: Request) -> bool:
    """A formula's peak needs none."""
    source = request.source
    formula = getattr(source, "peak", None) and not getattr(source, "from_peak", None)
    return bool(source.files or request.table is not None or not formula)


def _cross_section(sources: Sequence[schema.Signal]) -> schema.Quantity | None:
    """Of samples that add, if each has one."""
    given = [source.cross_section for source in sources if source.cross_section]
    if len(given) < len(sources):
        return None
    return schema.Quantity(
        sum(cross_section.value for cross_section in given), "pb" if given[0].unit else ""
    )


def _varied(
    nominal: Request, entry: schema.Systematic, side: list[str] | dict[str, str]
) -> Request:
    request = dataclasses.replace(nominal, name=f"systematic '{entry.name}'")
    if isinstance(side, dict):
        return dataclasses.replace(request, redefine=side)
    if entry.type == "event_weight":
        source = nominal.source.model_copy(update={"event_weight": side[0]})
        return dataclasses.replace(request, source=source)
    return dataclasses.replace(
        request, source=nominal.source.model_copy(update={"files": side}), table=None
    )


class _Plan:
    """The samples that one channel asks for, and how they become its Inputs."""

    def __init__(self, name: str, setup: Setup, given: Given, *, unblind: bool) -> None:
        self._name, self._unblind, self._weighted = name, unblind, setup.weighted
        self._folder = setup.folder
        self._config = config = setup.channels[name]
        edges = config.mass.edges
        self._use = use = sideband_bins(edges, config.mass.window)
        if use.sum() < 3:
            raise InputError("mass.window: leaves fewer than 3 bins of sidebands in mass.range")
        # The window grows to whole bins.
        self._window = None if use.all() else (edges[:-1][~use][0], edges[1:][~use][-1])
        if self._window and not (use[0] and use[-1]):
            warn("mass.window touches the end of mass.range, so the background is extrapolated")
        data, signal, control = (
            _table_for(name, setup, key, getattr(given, key))
            for key in ("data", "signal", "control")
        )
        hidden = None if unblind else self._window
        self.data = Request("data", config, config.data, data, name, hidden, numbered=bool(name))
        self._signals = self._signal_requests(signal)
        self._variations = {
            entry.name: [
                [_varied(r, entry, side) for r in self._signals]
                for side in (entry.up, entry.down)
                if side
            ]
            for entry in config.systematics
            if entry.up
        }
        self._parts = self._part_requests(given.components or {})
        self._control = None
        if config.control is not None or control is not None:
            self._control = Request(
                "control", config, config.control or schema.Simulation(), control, name
            )

    def _signal_requests(self, tables: Any) -> list[Request]:
        sources = self._config.signal
        if not isinstance(tables, list | tuple):
            tables = [None] * len(sources) if tables is None else [tables]
        if len(tables) != len(sources):
            raise InputError(
                f"signal: the config has {len(sources)} samples, but {len(tables)} were given"
            )
        if len({source.nominal_mass is None for source in sources}) > 1:
            raise InputError("signal: give nominal_mass for every sample, or for none")
        names = [f"signal[{i}]" for i in range(len(sources))] if len(sources) > 1 else ["signal"]
        return [
            Request(name, self._reading(source), source, table, self._name, keep_all_masses=True)
            for name, source, table in zip(names, sources, tables, strict=True)
        ]

    def _reading(self, source: schema.Signal | schema.Component) -> schema.Config:
        """The config, with the range in which this sample's own masses must lie."""
        config, span = self._config, (-np.inf, np.inf) if source.peak else None
        if isinstance(source, schema.Signal) and source.from_peak:
            span = source.from_peak.range
        mass = config.mass.model_copy(update={"range": span})
        return config.model_copy(update={"mass": mass}) if span else config

    def _part_requests(self, tables: Mapping[str, Any]) -> dict[str, Request]:
        return {
            source.name: Request(
                f"component '{source.name}'",
                self._reading(source),
                source,
                tables.get(source.name),
                self._name,
            )
            for source in self._config.background.components
        }

    @property
    def _samples(self) -> list[Request]:
        shaped = filter(_has_events, (*self._signals, *self._parts.values()))
        return [self.data, *shaped, *filter(None, [self._control])]

    def requests(self) -> Iterator[Request]:
        yield from self._samples
        varied = (r for sides in self._variations.values() for side in sides for r in side)
        yield from filter(_has_events, varied)

    def _expected(
        self, source: schema.Normalised, request: Request, loaded: Mapping[Request, Loaded]
    ) -> float | None:
        """The selected events in the range, if the config tells: sigma L sum(g) / sum(all g)."""
        luminosity = source.luminosity or self._config.luminosity
        if source.cross_section is None or luminosity is None:
            return source.expected_yield
        if not _has_events(request):
            raise InputError(f"{request.name}: a cross_section needs a sample, for its efficiency")
        kept = loaded[request].events.within(*request.config.mass.range).g.sum()
        generated = source.sum_of_weights or generated_weight(source, self._folder, request.name)
        if not 0 < kept / generated < _MOST_EFFICIENT:
            raise InputError(
                f"{request.name}: its selected events weigh {kept:.6g}, and all generated ones "
                f"{generated:.6g}. event_weight must hold the generator's weight, unscaled"
            )
        return float(source.cross_section.value * luminosity.value * kept / generated)

    def _shaping(
        self, request: Request, loaded: Mapping[Request, Loaded], peak: Peak | None
    ) -> tuple[list[shaping.Shaping], Resonance | None]:
        """The steps that give a sample its mass shape, in order."""
        mass, source, events = self._config.mass, request.source, loaded[request].events
        steps, resonance = list[shaping.Shaping](), None
        if isinstance(source, schema.Signal) and source.from_peak:
            data = loaded[self.data]
            same = bool(data.rows.keys() & loaded[request].rows.keys()) or request.table is not None
            shaping.require_other_events(source.from_peak, mass, events, data.events, same)
            resonance, (low, high) = (
                Resonance.fit(events, source.from_peak),
                mass.window or mass.range,
            )
            peak_mass = resonance.splot.peak.mass
            steps.append(
                resonance.as_signal(
                    source.nominal_mass
                    or (peak_mass if low < peak_mass < high else (low + high) / 2)
                )
            )
            events = steps[0](events)
        if peak:
            if not events.g.sum() > 0:
                raise InputError(f"{request.name}: event_weight must sum to more than zero")
            steps.append(shaping.onto(peak, mass.range, events))
        return steps, resonance

    def _signal_point(self, mass: float | None, loaded: Mapping[Request, Loaded]) -> SignalPoint:
        config, span = self._config, self._config.mass.range
        sources = {k: s for k, s in enumerate(config.signal) if s.nominal_mass == mass}
        given = next(iter(sources.values())).peak
        yields = {k: self._expected(s, self._signals[k], loaded) or 0.0 for k, s in sources.items()}
        events = sum(yields.values())
        peak = shaping.peak_from(given, config.mass.edges, "signal.peak") if given else None
        if peak and not all(_has_events(self._signals[k]) for k in sources):
            if self._variations:
                raise InputError(
                    f"systematics: '{min(self._variations)}' needs a signal sample to vary"
                )
            nominal = shaping.stand_ins(peak, span)
            return SignalPoint(mass, events, nominal.scaled(events / len(nominal)), {}, peak)
        shapings = {k: self._shaping(self._signals[k], loaded, peak) for k in sources}

        def normalised(requests: list[Request]) -> Events:
            parts = []
            for k, expected in yields.items():
                shaped = functools.reduce(
                    lambda e, step: step(e), shapings[k][0], loaded[requests[k]].events
                )
                if not (total := shaped.within(*span).g.sum()) > 0:
                    raise InputError(
                        f"{requests[k].name}: event_weight sums to {total:g} in the mass range"
                    )
                parts.append(shaped.scaled(expected / total))
            return concatenate(parts)

        variations = {
            name: (normalised(up), normalised(down[0]) if down else None)
            for name, (up, *down) in self._variations.items()
        }
        resonance = next((fitted for _, fitted in shapings.values() if fitted), None)
        return SignalPoint(
            mass,
            events,
            normalised(self._signals),
            variations,
            peak,
            resonance,
            _cross_section(list(sources.values())),
        )

    def _part(
        self, source: schema.Component, loaded: Mapping[Request, Loaded], guess: float
    ) -> Part:
        key, request = f"background.components: '{source.name}'", self._parts[source.name]
        peak = shaping.peak_from(source.peak, self._config.mass.edges, key) if source.peak else None
        error = None if source.normalisation == "free" else source.normalisation
        if not _has_events(request):
            return Part(
                source.name,
                self._expected(source, request, loaded) or guess,
                error,
                peak,
                None,
                not source.expected_yield,
            )
        sample = loaded[request].events
        for step in self._shaping(request, loaded, peak)[0]:
            sample = step(sample)
        if not (total := float(sample.g.sum())) > 0:
            raise InputError(f"{request.name}: event_weight sums to {total:g} in the mass range")
        return Part(
            source.name, self._expected(source, request, loaded) or total, error, peak, sample
        )

    def _cutflow(self, request: Request, loaded: Mapping[Request, Loaded]) -> Cutflow:
        """Only the last step, where the earlier ones would count another sample's hidden events."""
        sample = loaded[request]
        others = (
            other_sample for r, other_sample in loaded.items() if r.hidden and r is not request
        )
        shared = any(sample.rows.keys() & other.rows.keys() for other in others)
        return sample.cutflow[-1:] if shared else sample.cutflow

    def inputs(self, loaded: Mapping[Request, Loaded]) -> Inputs:
        config, data = self._config, loaded[self.data].events
        sidebands = data.outside(*self._window) if self._window else data
        control = loaded[self._control].events if self._control else None
        if control is not None and not control.g.sum() > 0:
            raise InputError("control: event_weight must sum to more than zero")
        masses = sorted({s.nominal_mass for s in config.signal}, key=lambda mass: mass or 0)
        signals = [self._signal_point(mass, loaded) for mass in masses]
        parts = [
            self._part(source, loaded, signals[0].events) for source in config.background.components
        ]
        inputs = Inputs(
            self._name,
            config,
            config.mass.edges,
            self._use,
            sidebands,
            data if self._unblind else None,
            signals,
            control,
            {request.name: self._cutflow(request, loaded) for request in self._samples},
            parts,
            self._weighted,
            [file for request in self.requests() for file in loaded[request].files],
        )
        require_distinct(free_shapes(parts, inputs.edges))
        if inputs.clean.sum() < 3:
            raise InputError(
                "background.components: their peaks leave fewer than 3 bins of sidebands"
            )
        return inputs


def _lacks_a_signal_sample(name: str, setup: Setup, given: Given) -> bool:
    """Whether this channel asks for a weight, but its signal is only a formula."""
    config = setup.channels[name]
    sampled = _table_for(name, setup, "signal", given.signal) is not None or all(
        source.files or source.from_peak or not source.peak for source in config.signal
    )
    if sampled or config.weight.method == "none":
        return False
    if not config.switches.weight_removal:
        raise InputError(f"{_NO_SIGNAL_SAMPLE}, and adjustments.weight_removal is off")
    return True


def _require_known_components(setup: Setup, given: Given) -> None:
    known = {c.name for config in setup.channels.values() for c in config.background.components}
    for name in set(given.components or ()) - known:
        raise InputError(
            f"components: the config has none called '{name}'.{suggestion(name, known)}"
        )


def load_inputs(setup: Setup, given: Given, *, unblind: bool, need_window: bool) -> list[Inputs]:
    """Read each file once, and give each channel its events. While blind, none in the window."""
    _require_known_components(setup, given)
    setup, frozen = thawed(setup)
    unweighted = [name for name in setup.channels if _lacks_a_signal_sample(name, setup, given)]
    no_weight = {"weight": schema.Weight(method="none")}
    changed = {name: setup.channels[name].model_copy(update=no_weight) for name in unweighted}
    setup, plans = dataclasses.replace(setup, channels=setup.channels | changed), {}
    for name, config in setup.channels.items():
        with naming(name):
            if need_window and config.mass.window is None:
                raise InputError(
                    "mass.window: is missing. It is the interval that the signal lies in"
                )
            plans[name] = _Plan(name, setup, given, unblind=unblind)
    requests = [request for plan in plans.values() for request in plan.requests()]
    try:
        loaded = dict(zip(requests, load_samples(requests, setup.folder, given.pool), strict=True))
    except InputError as error:
        raise explained(error, setup, frozen) from None
    require_disjoint({name: loaded[plan.data] for name, plan in plans.items()})
    channels = []
    for name, plan in plans.items():
        with naming(name):
            inputs = dataclasses.replace(plan.inputs(loaded), pool=given.pool)
        if name in unweighted:
            summary = f"{_NO_SIGNAL_SAMPLE}, so the fit is unweighted. Give signal.files"
            inputs = dataclasses.replace(inputs, diagnostics=adjusted("weight_removal", summary))
        elif name in frozen:
            inputs = dataclasses.replace(inputs, frozen=frozen[name])
        channels.append(inputs)
    return channels
