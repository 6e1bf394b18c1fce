"""From a sample and its config to an efficiency, an expected yield and a cross section."""

from __future__ import annotations

import collections
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from .._base import InputError, warn
from .._config import schema
from .._events.table import Events
from .._results.samples import SampleYield
from .._spectra.peaks import peak_of_events

S = TypeVar("S", bound=schema.Normalised)
GENERATOR_WEIGHT = "genWeight"
# Scale factors may take an efficiency a little past 1. Beyond these it is doubted, and refused.
_LARGEST_SCALE_FACTOR, _MOST_EFFICIENT = 1.1, 1.5


def lacks_an_efficiency(name: str) -> InputError:
    return InputError(
        f"{name}: a cross_section needs a sample, for its efficiency. "
        "Give it `files`, or an expected_yield instead"
    )


def has_no_weight(name: str, total: float) -> InputError:
    return InputError(
        f"{name}: event_weight sums to {total:g} in the mass range, and must be above zero. "
        "Check that expression, and the mass's unit"
    )


def with_generator_sum(source: S, folder: Path, name: str) -> S:
    """With the sum of generator weights that its files record, if it needs one and gives none.

    Events that count 1 each cannot be divided by that sum, so they then get the generator's weight.
    """
    if source.cross_section is None or source.sum_of_weights:
        return source
    from .._events.generated import generated  # the readers are slow to import

    recorded = generated(source, folder, name)
    changes: dict[str, float | str] = {"sum_of_weights": recorded.weight}
    if "event_weight" not in source.model_fields_set and recorded.weight != recorded.events:
        warn(
            f"{name}: its files record a sum of generator weights, so event_weight is taken to be "
            f"{GENERATOR_WEIGHT}. Set event_weight, with any corrections, to choose"
        )
        changes["event_weight"] = GENERATOR_WEIGHT
    return source.model_copy(update=changes)


def _share_in_range(source: schema.Normalised, events: Events, span: tuple[float, float]) -> float:
    """A sample of another mass, which lends a formula its inputs, is scaled to the formula's."""
    mass, total = events.mass, events.g.sum()
    if not total:
        return 1.0
    if source.peak and total > 0 and span[0] < source.peak.mass < span[1]:
        median = peak_of_events(mass, events.g)[0]
        if not span[0] < median < span[1]:
            mass = mass * source.peak.mass / median
    return float(events.g[(mass >= span[0]) & (mass < span[1])].sum() / total)


def lies_beyond(source: schema.Normalised, config: schema.Config) -> bool:
    """Whether it is a simulated mass outside the fit range, which only a search interpolates."""
    mass = source.nominal_mass if isinstance(source, schema.Signal) else None
    several = len({signal.nominal_mass for signal in config.signal}) > 1
    return bool(several and mass and not config.mass.range[0] <= mass <= config.mass.range[1])


def sample_yield(
    name: str, source: schema.Normalised, config: schema.Config, events: Events
) -> SampleYield:
    """`events` are the selected ones.

    An `expected_yield` is that in the fit range, but for a mass beyond it, where it is the whole.
    """
    share = _share_in_range(source, events, config.mass.range)
    process, mass = None, None
    if isinstance(source, schema.Signal):
        process, mass = source.process, source.nominal_mass
    sigma, luminosity = source.cross_section, source.luminosity or config.luminosity
    if sigma is None or luminosity is None:
        expected = source.expected_yield or share * float(events.g.sum())
        if lies_beyond(source, config):
            expected *= share
        return SampleYield(name, process, mass, None, None, "", None, None, share, expected)
    assert source.sum_of_weights is not None
    efficiency = float(events.g.sum() / source.sum_of_weights)
    if efficiency > _MOST_EFFICIENT:
        raise InputError(
            f"{name}: its selected events weigh {events.g.sum():.6g}, and all generated ones "
            f"{source.sum_of_weights:.6g}. event_weight must hold the generator's weight, "
            "unscaled, and the sum_of_weights of a merged file must be that of all its inputs"
        )
    if efficiency > _LARGEST_SCALE_FACTOR:
        warn(
            f"{name}: its efficiency is {efficiency:.0%}. A merged file may record the generator "
            "weights of one input only. If so, give the sum over all as sum_of_weights"
        )
    return SampleYield(
        name,
        process,
        mass,
        sigma.value,
        luminosity.value,
        "pb" if sigma.unit else "",
        source.sum_of_weights,
        efficiency,
        share,
        sigma.value * luminosity.value * efficiency * share,
    )


def _all_equal(values: Sequence[float]) -> bool:
    return all(math.isclose(value, values[0], rel_tol=1e-6) for value in values)


def _by_process(sources: Sequence[schema.Signal], values: Sequence[float]) -> float | None:
    """Samples that name one process are its periods. One that names none is a process alone."""
    periods = collections.defaultdict[str | int, list[float]](list)
    for k, (source, value) in enumerate(zip(sources, values, strict=True)):
        periods[source.process or k].append(value)
    if differing := [name for name, each in periods.items() if not _all_equal(each)]:
        warn(
            f"signal: the samples of process '{differing[0]}' differ in cross_section, so there is "
            "no one cross section to report. Multiply each by mu"
        )
        return None
    return sum(each[0] for each in periods.values())


def _by_luminosity(sources: Sequence[schema.Signal], values: Sequence[float]) -> float | None:
    """Samples with one luminosity are processes, and each luminosity is a period of them all."""
    processes = collections.defaultdict[float | None, list[float]](list)
    for source, value in zip(sources, values, strict=True):
        processes[source.luminosity and source.luminosity.value].append(value)
    totals = [sum(each) for each in processes.values()]
    # Twins that each state their luminosity could be two periods of equal size.
    twins = any(key and len(set(each)) < len(each) for key, each in processes.items())
    if twins or not _all_equal(totals):
        warn(
            "signal: its samples could be different processes, whose cross sections add, or "
            "periods of one, whose luminosities add. No cross section is reported until each "
            "names its `process`"
        )
        return None
    return totals[0]


def cross_section(sources: Sequence[schema.Signal]) -> schema.Quantity | None:
    """The cross section that mu = 1 stands for, if these samples of one mass tell it."""
    given = [source.cross_section for source in sources if source.cross_section]
    if len(given) < len(sources):
        return None
    named = any(source.process for source in sources)
    total = (_by_process if named else _by_luminosity)(sources, [sigma.value for sigma in given])
    return schema.Quantity(total, "pb" if given[0].unit else "") if total else None
