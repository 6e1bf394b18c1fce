"""Loading everything that a config names."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from .._base import Array, InputError, warn
from .._config import schema
from .._config.load import ConfigLike, load_config
from .._events.samples import Loaded, Loader
from .._events.table import Events, concatenate
from .._parallel import Pool
from .._spectra.background import sideband_bins

Cutflow = list[tuple[str, int]]


@dataclasses.dataclass(frozen=True)
class SignalPoint:
    """The signal at one simulated mass. In the fit range its event weights sum to `events`."""

    mass: float | None
    events: float
    nominal: Events
    variations: dict[str, tuple[Events, Events | None]]


@dataclasses.dataclass(frozen=True)
class Inputs:
    """While blind, `data` is None: the window's events were never kept."""

    config: schema.Config
    edges: Array
    use: Array
    sidebands: Events
    data: Events | None
    signals: list[SignalPoint]
    control: Events | None
    cutflows: dict[str, Cutflow]


def _signal_point(
    loader: Loader, samples: Mapping[str, tuple[schema.Signal, Any]], cutflows: dict[str, Cutflow]
) -> SignalPoint:
    config = loader.config

    def load(systematic: schema.Systematic | None = None, side: Any = None) -> Events:
        parts = []
        for name, (source, table) in samples.items():
            kind, label = systematic and systematic.type, name
            if systematic:
                label = f"systematic '{systematic.name}'"
            if kind == "event_weight":
                source = source.model_copy(update={"event_weight": side[0]})
            elif kind == "sample":
                source, table = source.model_copy(update={"files": side}), None
            redefine = side if kind == "variable" else None
            loaded = loader.load(label, source, table, keep_all_masses=True, redefine=redefine)
            cutflows.setdefault(name, loaded.cutflow)
            total = loaded.events.within(*config.mass.range).g.sum()
            if not total > 0:
                raise InputError(f"{label}: event_weight sums to {total:g} in the mass range")
            parts.append(loaded.events.scaled(source.expected_yield / total))
        return concatenate(parts)

    nominal = load()
    variations = {
        entry.name: (load(entry, entry.up), load(entry, entry.down) if entry.down else None)
        for entry in config.systematics
        if entry.up
    }
    sources = [source for source, _ in samples.values()]
    events = sum(source.expected_yield for source in sources)
    return SignalPoint(sources[0].nominal_mass, events, nominal, variations)


def _signals(loader: Loader, tables: Any, cutflows: dict[str, Cutflow]) -> list[SignalPoint]:
    sources = loader.config.signal
    if not isinstance(tables, list | tuple):
        tables = [None] * len(sources) if tables is None else [tables]
    if len(tables) != len(sources):
        raise InputError(
            f"signal: the config has {len(sources)} samples, but {len(tables)} were given"
        )
    masses = {source.nominal_mass for source in sources}
    if None in masses and len(masses) > 1:
        raise InputError("signal: give nominal_mass for every sample, or for none")
    names = [f"signal[{i}]" for i in range(len(sources))] if len(sources) > 1 else ["signal"]
    samples = list(zip(names, sources, tables, strict=True))
    return [
        _signal_point(
            loader, {n: (s, t) for n, s, t in samples if s.nominal_mass == mass}, cutflows
        )
        for mass in sorted(masses, key=lambda mass: mass or 0)
    ]


def load_inputs(
    source: ConfigLike, tables: Mapping[str, Any], *, unblind: bool, pool: Pool, need_window: bool
) -> Inputs:
    config, folder = load_config(source)
    loader, edges = Loader(config, folder, pool), config.mass.edges
    if need_window and config.mass.window is None:
        raise InputError("mass.window: is missing. It is the interval that the signal lies in")
    use = sideband_bins(edges, config.mass.window)
    if use.sum() < 3:
        raise InputError("mass.window: leaves fewer than 3 bins of sidebands in mass.range")
    # The window grows to whole bins.
    window = None if use.all() else (edges[:-1][~use][0], edges[1:][~use][-1])
    if window and (use[0], use[-1]) != (True, True):
        warn("mass.window touches the end of mass.range, so the background is extrapolated into it")
    data: Loaded = loader.load(
        "data", config.data, tables.get("data"), hidden=None if unblind else window
    )
    sidebands = data.events.outside(*window) if window else data.events
    if not len(sidebands):
        raise InputError("data: no selected event lies outside mass.window")
    cutflows = {"data": data.cutflow}
    signals = _signals(loader, tables.get("signal"), cutflows)
    control = None
    if config.control is not None or tables.get("control") is not None:
        loaded = loader.load(
            "control", config.control or schema.Simulation(), tables.get("control")
        )
        control, cutflows["control"] = loaded.events, loaded.cutflow
        if not control.g.sum() > 0:
            raise InputError("control: event_weight must sum to more than zero")
    others = [*config.signal, *filter(None, [config.control])]
    if not unblind and any(set(other.files) & set(config.data.files) for other in others):
        # Their early counts would include the data's window.
        cutflows = {
            name: steps if name == "data" else steps[-1:] for name, steps in cutflows.items()
        }
    whole = data.events if unblind else None
    return Inputs(config, edges, use, sidebands, whole, signals, control, cutflows)
