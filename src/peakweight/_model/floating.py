"""A peak whose mass and width float.

Its sample is the peak at one point, and its two linear Shapes are the derivatives there. Anchoring
moves that point to the best fit, where the values and errors are those of the exact shape.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from .._base import Array
from .._spectra.lineshapes import Peak, extent, moved, shares, slopes
from .roles import PEAK_ROLES, Role
from .spec import HistoSys, Modifier, Sample, Setting, Shape, Spec

# How far the derivatives are followed: in widths for the mass, and in ln(width).
_REACH = {"mass": 1.0, "width": 0.5}


def parameters_of(sample: Sample) -> dict[str, str]:
    """The name of the parameter for what floats, of "mass" and "width"."""
    roles = PEAK_ROLES.items() if sample.lineshape else ()
    return {kind: modifier.name for kind, role in roles for modifier in sample.with_role(role)}


def at_peak(sample: Sample, edges: Array, peak: Peak) -> Sample:
    """The same sample as this peak. A variation keeps its change of mass and of width."""
    old = sample.lineshape
    assert old is not None
    before, after = (
        np.array([shares(p, edges, old.stretch), *slopes(p, edges, old.stretch).values()])
        for p in (old.peak, peak)
    )
    total, ratio = sample.mean.sum(), sample.variance.sum() / sample.mean.sum()

    def carried(side: Array) -> Array:
        return np.asarray(
            total * after[0] + np.linalg.lstsq(before.T, side - sample.mean)[0] @ after
        )

    def rebuilt(m: Modifier) -> Modifier:
        if isinstance(m, HistoSys):
            hi, lo = carried(m.hi), carried(m.lo)
            return dataclasses.replace(m, hi=hi, lo=lo, hi_t2=None, lo_t2=None)
        if isinstance(m, Shape) and m.moves_a_peak:
            slope = after[1] if m.role == Role.PEAK_MASS else after[2]
            return dataclasses.replace(m, basis=slope / after[0])
        return m

    return dataclasses.replace(
        sample,
        mean=total * after[0],
        variance=total * ratio * after[0],
        modifiers=tuple(map(rebuilt, sample.modifiers)),
        anchor=float(np.sum(sample.anchor * sample.mean) / total),
        lineshape=dataclasses.replace(old, peak=peak),
    )


def _each_peak(spec: Spec, change: Callable[[Sample, Array], Sample]) -> Spec:
    regions = []
    for region in spec.regions:
        edges = region.weighting.edges if region.weighting else None
        samples = (
            change(s, edges) if edges is not None and parameters_of(s) else s
            for s in region.samples
        )
        regions.append(dataclasses.replace(region, samples=tuple(samples)))
    return Spec(tuple(regions), spec.measurements)


def with_peak_bounds(spec: Spec) -> Spec:
    for sample in spec.samples:
        for kind, name in parameters_of(sample).items():
            assert sample.lineshape is not None
            reach = _REACH[kind] * (extent(sample.lineshape.peak) if kind == "mass" else 1.0)
            spec = spec.with_setting(
                Setting(name, [0.0], [[-reach, reach]], spec.measurement.setting(name).fixed)
            )
    return spec


def stepped(spec: Spec, steps: Mapping[str, float]) -> Spec:
    """With each peak moved by its parameters' values, which are then zero again."""

    def change(sample: Sample, edges: Array) -> Sample:
        assert sample.lineshape is not None
        names = parameters_of(sample)
        step = (steps.get(names.get(kind, ""), 0.0) for kind in PEAK_ROLES)
        return at_peak(sample, edges, moved(sample.lineshape.peak, *step))

    return with_peak_bounds(_each_peak(spec, change))


def held_as_given(spec: Spec, wanted: Callable[[Sample], bool]) -> Spec:
    """With the `wanted` samples' peaks back where the analysis states them, and fixed."""

    def change(sample: Sample, edges: Array) -> Sample:
        if sample.lineshape is None or not wanted(sample):
            return sample
        mass, width = sample.lineshape.given
        sample = at_peak(
            sample, edges, dataclasses.replace(sample.lineshape.peak, mass=mass, width=width)
        )
        return dataclasses.replace(
            sample, modifiers=tuple(m for m in sample.modifiers if not m.moves_a_peak)
        )

    held = _each_peak(spec, change)
    gone = {m.name for m in spec.modifiers} - {m.name for m in held.modifiers}
    measurements = (
        dataclasses.replace(m, settings=tuple(s for s in m.settings if s.name not in gone))
        for m in held.measurements
    )
    return Spec(held.regions, tuple(measurements))


def signal_floats(spec: Spec) -> bool:
    return any(map(parameters_of, spec.signals))
