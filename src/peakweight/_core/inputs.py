"""Loading every sample that a config names, for each of its channels."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from .._base import Array, InputError, naming, suggestion, warn
from .._config import schema
from .._config.load import Setup
from .._events.collector import Cutflow, Loaded, Request
from .._events.samples import load_samples
from .._events.table import Events, concatenate
from .._parallel import Pool
from .._spectra.background import sideband_bins
from .overlap import require_disjoint


@dataclasses.dataclass(frozen=True)
class Given:
    """What a caller passes beside the config: tables in place of files, and how to work."""

    data: Any = None
    signal: Any = None
    control: Any = None
    estimator: Any = None
    pool: Pool = dataclasses.field(default_factory=Pool)


@dataclasses.dataclass(frozen=True)
class SignalPoint:
    """The signal at one simulated mass. In the fit range its event weights sum to `events`."""

    mass: float | None
    events: float
    nominal: Events
    variations: dict[str, tuple[Events, Events | None]]


@dataclasses.dataclass(frozen=True)
class Inputs:
    """One channel's events. `use` marks the sidebands' bins.

    While blind, `data` is None: the window's events were never kept.
    """

    name: str
    config: schema.Config
    edges: Array
    use: Array
    sidebands: Events
    data: Events | None
    signals: list[SignalPoint]
    control: Events | None
    cutflows: dict[str, Cutflow]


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
        self._name, self._unblind = name, unblind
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
            Request(name, self._config, source, table, self._name, keep_all_masses=True)
            for name, source, table in zip(names, sources, tables, strict=True)
        ]

    @property
    def _samples(self) -> list[Request]:
        return [self.data, *self._signals, *filter(None, [self._control])]

    def requests(self) -> Iterator[Request]:
        yield from self._samples
        yield from (r for sides in self._variations.values() for side in sides for r in side)

    def _signal_point(self, mass: float | None, loaded: Mapping[Request, Loaded]) -> SignalPoint:
        config = self._config
        yields = {
            k: s.expected_yield for k, s in enumerate(config.signal) if s.nominal_mass == mass
        }

        def normalised(requests: list[Request]) -> Events:
            parts = []
            for k, expected in yields.items():
                events = loaded[requests[k]].events
                if not (total := events.within(*config.mass.range).g.sum()) > 0:
                    raise InputError(
                        f"{requests[k].name}: event_weight sums to {total:g} in the mass range"
                    )
                parts.append(events.scaled(expected / total))
            return concatenate(parts)

        nominal = normalised(self._signals)
        variations = {
            name: (normalised(up), normalised(down[0]) if down else None)
            for name, (up, *down) in self._variations.items()
        }
        return SignalPoint(mass, sum(yields.values()), nominal, variations)

    def _cutflow(self, request: Request, loaded: Mapping[Request, Loaded]) -> Cutflow:
        """Only the last step, where the earlier ones would count another sample's hidden events."""
        own = loaded[request]
        others = (found for r, found in loaded.items() if r.hidden and r is not request)
        shared = any(own.rows.keys() & other.rows.keys() for other in others)
        return own.cutflow[-1:] if shared else own.cutflow

    def inputs(self, loaded: Mapping[Request, Loaded]) -> Inputs:
        config, data = self._config, loaded[self.data].events
        sidebands = data.outside(*self._window) if self._window else data
        control = loaded[self._control].events if self._control else None
        if control is not None and not control.g.sum() > 0:
            raise InputError("control: event_weight must sum to more than zero")
        masses = sorted({s.nominal_mass for s in config.signal}, key=lambda mass: mass or 0)
        return Inputs(
            self._name,
            config,
            config.mass.edges,
            self._use,
            sidebands,
            data if self._unblind else None,
            [self._signal_point(mass, loaded) for mass in masses],
            control,
            {request.name: self._cutflow(request, loaded) for request in self._samples},
        )


def load_inputs(setup: Setup, given: Given, *, unblind: bool, need_window: bool) -> list[Inputs]:
    plans, found = {}, []
    for name, config in setup.channels.items():
        with naming(name):
            if need_window and config.mass.window is None:
                raise InputError(
                    "mass.window: is missing. It is the interval that the signal lies in"
                )
            plans[name] = _Plan(name, setup, given, unblind=unblind)
    requests = [request for plan in plans.values() for request in plan.requests()]
    loaded = dict(zip(requests, load_samples(requests, setup.folder, given.pool), strict=True))
    require_disjoint({name: loaded[plan.data] for name, plan in plans.items()})
    for name, plan in plans.items():
        with naming(name):
            found.append(plan.inputs(loaded))
    return found
