"""The signal at one simulated mass, from its samples."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from .._base import InputError, warn
from .._config import schema
from .._events.table import TRUE, Events, concatenate, in_bin
from .._results.samples import SampleYield
from .._spectra.lineshapes import Peak, extent
from . import shaping
from .loaded import SignalPoint
from .yields import cross_section, has_no_weight, lacks_an_efficiency, lies_beyond, sample_yield

# In widths: how much of a simulated mass's formula is kept beyond the fit range, for a search.
_REACH = 10.0


@dataclasses.dataclass(frozen=True)
class SignalSample:
    """One sample's selected `events` at any mass, and those of each variation's one or two sides.

    With a `resonance`, the events are data around it. `events` is None for a formula alone.
    """

    name: str
    source: schema.Signal
    events: Events | None
    variations: dict[str, list[Events]]
    resonance: shaping.Resonance | None = None


def _target_of(sample: SignalSample, mass: schema.Mass, peak: Peak | None) -> float:
    """The mass that a resonance's events are moved to."""
    assert sample.resonance is not None
    (low, high), control_mass = mass.window or mass.range, sample.resonance.splot.peak.mass
    if sample.source.nominal_mass or low < control_mass < high:
        return sample.source.nominal_mass or control_mass
    if peak:
        return peak.mass
    if mass.window:
        warn(
            f"{sample.name}: no mass is given, so the signal is put at the middle of mass.window, "
            f"{(low + high) / 2:g}. If it lies elsewhere the yield is too low: set nominal_mass"
        )
    return (low + high) / 2


def _shaped(sample: SignalSample, step: shaping.Shaping) -> SignalSample:
    assert sample.events is not None
    variations = {name: list(map(step, sides)) for name, sides in sample.variations.items()}
    return dataclasses.replace(sample, events=step(sample.events), variations=variations)


def _span(config: schema.Config, peak: Peak) -> tuple[float, float]:
    """Where a formula's events lie. A search interpolates whole peaks, and only then cuts them."""
    low, high = config.mass.range
    if len({source.nominal_mass for source in config.signal}) == 1:
        return low, high
    return min(low, peak.mass - _REACH * extent(peak)), max(high, peak.mass + _REACH * extent(peak))


def _shared_among_bins(
    events: Events, counted: Events, name: str, source: schema.Signal, bins: schema.Differential
) -> Events:
    """The `expected_yield` is that of the `counted` events inside the edges, or of each bin's."""
    assert events.bins is not None and counted.bins is not None
    sums = np.array([in_bin(counted, k).g.sum() for k in range(len(bins.bins))])
    if not sums.sum() > 0:
        raise InputError(f"{name}: has no events inside differential.edges. Check their unit")
    if (listed := source.yields_by_bin) is None:
        return events.scaled((source.expected_yield or 0.0) / sums.sum())
    if bins.generated:
        sums = np.array([counted.g[counted.bins[:, TRUE] == k].sum() for k in range(len(listed))])
    factors = listed / np.where(sums > 0, sums, np.inf)
    return dataclasses.replace(events, g=events.g * factors.take(events.bins[:, TRUE], mode="clip"))


def _normalised(
    events: Events, name: str, sample: SignalSample, row: SampleYield, config: schema.Config
) -> Events:
    """With weights in expected events. A variation keeps the nominal yield."""
    beyond = lies_beyond(sample.source, config)
    counted = events if beyond else events.within(*config.mass.range)
    if config.differential and sample.source.expected_yield:
        return _shared_among_bins(events, counted, name, sample.source, config.differential)
    total = counted.g.sum()
    if row.cross_section and row.luminosity and row.sum_of_weights:
        per_weight = row.cross_section * row.luminosity / row.sum_of_weights
        expected = row.expected_events
        if beyond:
            expected = per_weight * row.sum_of_weights * (row.efficiency or 0.0)
        # A minor sample may have no events here, or a negative sum of them.
        return events.scaled(expected / total if min(expected, total) > 0 else per_weight)
    if not total > 0:
        raise has_no_weight(name, total)
    return events.scaled((sample.source.expected_yield or 0.0) / total)


def _of_a_formula(
    samples: Sequence[SignalSample], config: schema.Config, peak: Peak
) -> SignalPoint:
    if sampled := [s.name for s in samples if s.source.cross_section]:
        raise lacks_an_efficiency(sampled[0])
    if varied := [entry.name for entry in config.systematics if entry.up]:
        raise InputError(
            f"systematics: '{min(varied)}' needs a signal sample to vary. Give signal.files"
        )
    if (differential := config.differential) and differential.generated:
        raise InputError(
            "differential.generated: needs a signal sample, for the migration. Give signal.files"
        )
    stand_ins = shaping.stand_ins(
        peak, _span(config, peak), len(differential.bins) if differential else 0
    )
    rows = [sample_yield(s.name, s.source, config, stand_ins) for s in samples]
    pairs = zip(samples, rows, strict=True)
    g = np.sum([_normalised(stand_ins, s.name, s, row, config).g for s, row in pairs], axis=0)
    events, nominal = sum(row.expected_events for row in rows), dataclasses.replace(stand_ins, g=g)
    return SignalPoint(samples[0].source.nominal_mass, events, nominal, {}, peak, samples=rows)


def _require_events(rows: Sequence[SampleYield], point: Events, config: schema.Config) -> None:
    low, high = config.mass.range
    if not (total := sum(row.expected_events for row in rows)) > 0:
        where = "has no selected events"
        if len(point):
            where = f"has masses from {point.mass.min():.4g} to {point.mass.max():.4g}"
        raise InputError(
            f"{rows[0].sample}: expects {total:g} events in mass.range [{low:g}, {high:g}], and "
            f"{where}. Check the selection, the mass's unit and event_weight"
        )


def _in_place_of(samples: Sequence[Events], k: int, other: Events) -> Events:
    """The samples together, with the `other` one for the k-th, at the same yield."""
    other = other.scaled(samples[k].g.sum() / other.g.sum())
    return concatenate([*samples[:k], other, *samples[k + 1 :]])


def signal_point(samples: Sequence[SignalSample], config: schema.Config) -> SignalPoint:
    """Add samples of one nominal mass, each scaled to its own expected yield."""
    first = samples[0].source
    beyond, peak = lies_beyond(first, config), None
    if first.peak:
        # A simulated mass of a search may lie on the range's edge, or beyond it.
        low, high = config.mass.range
        visible = len(samples) == len(config.signal) or low < (first.nominal_mass or low) < high
        peak = shaping.peak_from(first.peak, config.mass.edges if visible else None, "signal.peak")
        if any(sample.events is None for sample in samples):
            return _of_a_formula(samples, config, peak)
    rows, nominal = list[SampleYield](), list[Events]()
    varied = collections.defaultdict[tuple[str, int], list[Events]](list)
    other_shapes: list[tuple[int, Events]] = []
    for sample in samples:
        if resonance := sample.resonance:
            target = _target_of(sample, config.mass, peak)
            sample = _shaped(sample, resonance.as_signal(target))
            for fit in range(resonance.other_fits):
                other = resonance.as_signal(target, fit)(resonance.events)
                other_shapes.append((len(nominal), other))
        assert sample.events is not None
        rows.append(row := sample_yield(sample.name, sample.source, config, sample.events))
        if not sample.events.g.sum() > 0 and samples[1:] and sample.source.cross_section:
            warn(
                f"{sample.name}: its selected events add {row.expected_events:.2g} to the yield. "
                "Check its selection and its event_weight"
            )
        elif peak and sample.events.g.sum() > 0:
            sample = _shaped(sample, shaping.onto(peak, _span(config, peak), sample.events))
        assert sample.events is not None
        nominal.append(_normalised(sample.events, sample.name, sample, row, config))
        for name, sides in sample.variations.items():
            for k, side in enumerate(sides):
                varied[name, k].append(
                    _normalised(side, f"systematic '{name}'", sample, row, config)
                )
    events = concatenate(nominal)
    if not (beyond and events.g.sum() > 0):
        _require_events(rows, events, config)
    variations = {
        name: (concatenate(varied[name, 0]), concatenate(varied[name, 1]) if sides[1:] else None)
        for name, sides in samples[0].variations.items()
    }
    return SignalPoint(
        first.nominal_mass,
        sum(row.expected_events for row in rows),
        events,
        variations,
        peak,
        next((sample.resonance for sample in samples if sample.resonance), None),
        cross_section([sample.source for sample in samples]),
        rows,
        [_in_place_of(nominal, k, other) for k, other in other_shapes],
    )


def summed(parts: Sequence[SignalPoint]) -> SignalPoint:
    """The signals of a channel's strengths as one, from which its weight is learned."""
    if len(parts) == 1:
        return parts[0]

    def side(name: str, k: int) -> Events | None:
        sides = [events for part in parts if (events := part.variations[name][k]) is not None]
        return concatenate(sides) if sides else None

    variations = {
        name: (up, side(name, 1)) for name in parts[0].variations if (up := side(name, 0))
    }
    stated = [part.cross_section for part in parts if part.cross_section]
    total = schema.Quantity(sum(q.value for q in stated), stated[0].unit) if stated else None
    return SignalPoint(
        None,
        sum(part.events for part in parts),
        concatenate([part.nominal for part in parts]),
        variations,
        parts[0].peak if all(part.peak == parts[0].peak for part in parts) else None,
        next((part.resonance for part in parts if part.resonance), None),
        total if len(stated) == len(parts) else None,
        [row for part in parts for row in part.samples],
        parts=list(parts),
    )


def nearest_the_window(points: Sequence[SignalPoint], mass: schema.Mass) -> SignalPoint:
    """Of several simulated masses, the one nearest the middle of the window."""
    middle = np.mean(mass.window or mass.range)
    points = [point for point in points if point.events > 0] or points
    return min(points, key=lambda point: abs((point.mass or middle) - middle))
