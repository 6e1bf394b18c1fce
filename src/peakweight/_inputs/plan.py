"""Loading every sample that a config names, for each of its channels."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._base import Array, InputError, naming, suggestion, warn
from .._config import schema
from .._config.load import Setup
from .._diagnostics import adjusted
from .._events.cache import cache_folder
from .._events.collector import Cutflow, Loaded, Request
from .._events.samples import load_samples
from .._events.table import RECONSTRUCTED
from .._parallel import Pool
from .._results.samples import SampleYield
from .._spectra.background import sideband_bins
from .._spectra.lineshapes import require_distinct
from . import shaping
from .differential import in_bins
from .frozen import explained, thawed
from .loaded import ControlPeak, Inputs, SignalPoint
from .overlap import require_disjoint
from .parts import Part, free_shapes
from .shaping import Resonance
from .signal import SignalSample, nearest_the_window, signal_point, summed
from .true_spectrum import before_selection, bin_shares, needs_true_spectrum
from .yields import (
    GENERATOR_WEIGHT,
    has_no_weight,
    lacks_an_efficiency,
    sample_yield,
    with_generator_sum,
)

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


def _calibration_of(config: schema.Config) -> schema.Calibration | None:
    """One calibrates all of a channel's signal samples. Without a weight none is needed."""
    given = [source.calibration for source in config.signal if source.calibration]
    if any(other != given[0] for other in given[1:]):
        raise InputError("signal.calibration: the samples differ in it. Give it for one of them")
    return given[0] if given and config.weight.method != "none" else None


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
            raise InputError(
                "mass.window: leaves fewer than 3 bins of sidebands in mass.range. "
                "Widen mass.range, or raise mass.bins"
            )
        # The window grows to whole bins.
        self._window = None if use.all() else (edges[:-1][~use][0], edges[1:][~use][-1])
        if self._window and not (use[0] and use[-1]):
            warn(
                "mass.window touches the end of mass.range, so the background is extrapolated. "
                "Widen mass.range, to have sidebands on both sides"
            )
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
        self._unselected = {r: before_selection(r) for r in self._signals if needs_true_spectrum(r)}
        self._calibration = _calibration_of(config)
        self._calibrating = self._calibration_requests()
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
        given = {(source.strength, source.nominal_mass is None) for source in sources}
        if len(given) > len({source.strength for source in sources}):
            raise InputError("signal: give nominal_mass for every sample, or for none")
        names = [f"signal[{i}]" for i in range(len(sources))] if len(sources) > 1 else ["signal"]
        return [
            dataclasses.replace(
                self._simulation(name, source, table),
                keep_all_masses=True,
                may_be_absent=len(sources) > 1 and not source.from_peak,
            )
            for name, source, table in zip(names, sources, tables, strict=True)
        ]

    def _simulation(
        self, name: str, source: schema.Signal | schema.Component, table: Any
    ) -> Request:
        if source.files or table is not None:
            source = with_generator_sum(source, self._folder, name)
        return Request(name, self._reading(source), source, table, self._name)

    def _calibration_requests(self) -> list[Request]:
        if (given := self._calibration) is None:
            return []
        mass = self._config.mass.model_copy(update={"range": given.peak.range, "window": None})
        config = self._config.model_copy(update={"mass": mass, "differential": None})
        return [
            Request(f"signal.calibration.{key}", config, source, channel=self._name)
            for key, source in (("data", given.data), ("simulation", given.simulation))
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
            source.name: self._simulation(
                f"component '{source.name}'", source, tables.get(source.name)
            )
            for source in self._config.background.components
        }

    @property
    def _samples(self) -> list[Request]:
        shaped = filter(_has_events, (*self._signals, *self._parts.values()))
        return [self.data, *shaped, *self._calibrating, *filter(None, [self._control])]

    def requests(self) -> Iterator[Request]:
        yield from self._samples
        varied = (r for sides in self._variations.values() for side in sides for r in side)
        yield from filter(_has_events, varied)
        yield from self._unselected.values()

    def _resonance(
        self, request: Request, given: schema.FromPeak, key: str, loaded: Mapping[Request, Loaded]
    ) -> Resonance:
        data, events = loaded[self.data], loaded[request].events
        same = bool(data.rows.keys() & loaded[request].rows.keys()) or request.table is not None
        shaping.require_other_events(given, key, self._config.mass, events, data.events, same)
        return Resonance.fit(events, given, key)

    def _control_peak(self, loaded: Mapping[Request, Loaded]) -> ControlPeak | None:
        if self._calibration is None:
            return None
        data, simulation = self._calibrating
        resonance = self._resonance(data, self._calibration.peak, "signal.calibration", loaded)
        if not loaded[simulation].events.g.sum() > 0:
            raise InputError(
                f"{simulation.name}: event_weight must sum to more than zero. "
                "Check that expression, and the selection"
            )
        return ControlPeak(resonance, loaded[simulation].events)

    def _signal_sample(self, k: int, loaded: Mapping[Request, Loaded]) -> SignalSample:
        request = self._signals[k]
        assert isinstance(request.source, schema.Signal)
        if not _has_events(request):
            return SignalSample(request.name, request.source, None, {})
        variations = {
            name: [loaded[side[k]].events for side in sides]
            for name, sides in self._variations.items()
        }
        resonance = None
        if given := request.source.from_peak:
            resonance = self._resonance(request, given, "signal.from_peak", loaded)
        events = loaded[request].events
        return SignalSample(request.name, request.source, events, variations, resonance)

    def _points_of(
        self, strength: str | None, loaded: Mapping[Request, Loaded]
    ) -> list[SignalPoint]:
        """One strength's signal at each simulated mass."""
        indices = [k for k, source in enumerate(self._config.signal) if source.strength == strength]
        samples = {self._signals[k]: self._signal_sample(k, loaded) for k in indices}
        config = self._config.model_copy(update={"signal": [s.source for s in samples.values()]})
        points = []
        for mass in sorted({s.nominal_mass for s in config.signal}, key=lambda mass: mass or 0):
            at_mass = {r: s for r, s in samples.items() if s.source.nominal_mass == mass}
            point = signal_point(list(at_mass.values()), config)
            unselected = [
                loaded[self._unselected[r]].events for r in at_mass if r in self._unselected
            ]
            shares = bin_shares(point, unselected, config)
            points.append(dataclasses.replace(point, strength=strength, bin_shares=shares))
        return points

    def _signal_points(self, loaded: Mapping[Request, Loaded]) -> list[SignalPoint]:
        strengths = dict.fromkeys(source.strength for source in self._config.signal)
        by_strength = [self._points_of(strength, loaded) for strength in strengths]
        if len(by_strength) == 1:
            return by_strength[0]
        return [summed([nearest_the_window(points, self._config.mass) for points in by_strength])]

    def _part(
        self, request: Request, loaded: Mapping[Request, Loaded], guess: float
    ) -> tuple[Part, SampleYield | None]:
        config, source = self._config, request.source
        assert isinstance(source, schema.Component)
        key = f"background.components: '{source.name}'"
        peak = shaping.peak_from(source.peak, config.mass.edges, key) if source.peak else None
        error = None if source.normalisation == "free" else source.normalisation
        if not _has_events(request):
            if source.cross_section:
                raise lacks_an_efficiency(request.name)
            events = source.expected_yield or guess
            return Part(source.name, events, error, peak, None, not source.expected_yield), None
        sample = loaded[request].events
        row = sample_yield(request.name, source, config, sample)
        if not min(total := float(sample.g.sum()), row.expected_events) > 0:
            raise has_no_weight(request.name, total)
        if peak:
            sample = shaping.onto(peak, config.mass.range, sample)(sample)
        return Part(
            source.name,
            row.expected_events,
            error,
            peak,
            sample,
            stated=bool(source.expected_yield),
        ), row

    def _cutflow(self, request: Request, loaded: Mapping[Request, Loaded]) -> Cutflow:
        """Only the last step, where the earlier ones would count another sample's hidden events."""
        sample = loaded[request]
        others = (
            other_sample for r, other_sample in loaded.items() if r.hidden and r is not request
        )
        shared = any(sample.rows.keys() & other.rows.keys() for other in others)
        return sample.cutflow[-1:] if shared else sample.cutflow

    def _in_bins(self, loaded: Mapping[Request, Loaded]) -> dict[str, Array]:
        counts = {}
        for request in self._samples:
            events = loaded[request].events.within(*request.config.mass.range)
            if events.bins is not None and (differential := self._config.differential):
                bins = events.bins[:, RECONSTRUCTED].astype(int) + 1
                counts[request.name] = np.bincount(bins, minlength=len(differential.bins) + 2)[1:-1]
        return counts

    def inputs(self, loaded: Mapping[Request, Loaded]) -> Inputs:
        config, data = self._config, loaded[self.data].events
        sidebands = data.outside(*self._window) if self._window else data
        control = loaded[self._control].events if self._control else None
        if control is not None and not control.g.sum() > 0:
            raise InputError(
                "control: event_weight must sum to more than zero. "
                "Check that expression, and the selection"
            )
        signals = self._signal_points(loaded)
        guess = next((point.events for point in signals if point.events >= 1), signals[0].events)
        components = [self._part(request, loaded, guess) for request in self._parts.values()]
        parts = [part for part, _ in components]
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
            component_yields=[row for _, row in components if row],
            control_peak=self._control_peak(loaded),
            in_bins=self._in_bins(loaded),
            cache=cache_folder(config.cache, self._folder) if loaded[self.data].files else None,
        )
        require_distinct(free_shapes(parts, inputs.edges))
        if inputs.clean.sum() < 3:
            raise InputError(
                "background.components: their peaks leave fewer than 3 bins of sidebands. "
                "Widen mass.range, or raise mass.bins"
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
        raise InputError(
            f"{_NO_SIGNAL_SAMPLE}, and adjustments.weight_removal is off. "
            "Give signal.files, or set `weight.method: none`"
        )
    return True


def _require_known_components(setup: Setup, given: Given) -> None:
    known = {c.name for config in setup.channels.values() for c in config.background.components}
    for name in set(given.components or ()) - known:
        raise InputError(
            f"components: the config has none called '{name}'.{suggestion(name, known)}"
        )


def _with_hint(error: InputError, requests: Sequence[Request]) -> InputError:
    """Say where a missing generator weight was asked for, since the config may not name it."""
    weights = {getattr(request.source, "event_weight", None) for request in requests}
    if GENERATOR_WEIGHT in weights and f"no column '{GENERATOR_WEIGHT}'" in str(error):
        return InputError(f"{str(error).rstrip('.')}. Set event_weight to the generator's weight")
    return error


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
        raise explained(_with_hint(error, requests), setup, frozen) from None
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
        channels += in_bins(inputs)
    return channels
