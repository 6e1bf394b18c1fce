"""A batchable stand-in for a workspace with per-bin parameters or a luminosity."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array
from .spec import Modifier, NormSys, PyhfOnly, Region, Sample, Shape, Spec

# Noise is kept in this many bins of a region: those where it weighs most on the signal.
_MOST_BINS = 24


def relative_errors(region: Region, name: str) -> Array:
    """As pyhf has them: of the sum of the samples that carry the modifier."""
    carried = [
        (sample.mean, modifier.errors)
        for sample in region.samples
        for modifier in sample.of_type(PyhfOnly)
        if modifier.name == name and modifier.errors is not None
    ]
    total, variance = np.sum([(mean, errors**2) for mean, errors in carried], axis=0)
    return np.divide(np.sqrt(variance), total, out=0 * total, where=total > 0)


def _stand_ins(spec: Spec, region: Region, modifier: Modifier) -> list[Modifier]:
    if not isinstance(modifier, PyhfOnly) or modifier.kind == "shapefactor":
        return [modifier]
    if modifier.kind == "lumi":
        size = (spec.measurement.setting(modifier.name).sigmas or [0.0])[0]
        return [NormSys("(luminosity)", float(np.exp(size)), float(np.exp(-size)))]
    errors, unit = relative_errors(region, modifier.name), np.eye(len(region.y))
    signal = sum((s.mean for s in region.samples if s.has(spec.measurement.poi)), 0 * errors)
    bins = np.argsort(-errors * (signal + 1e-9), kind="stable")[:_MOST_BINS]
    name = f"({modifier.name} of {region.name})"
    return [Shape(f"{name}[{j}]", "linear", errors * unit[j], True) for j in bins if errors[j]]


def expanded(spec: Spec) -> Spec:
    """Each bin's factor becomes 1 + error * theta, with a unit Gaussian constraint on theta."""

    def of_sample(region: Region, sample: Sample) -> Sample:
        modifiers = (m for old in sample.modifiers for m in _stand_ins(spec, region, old))
        return dataclasses.replace(sample, modifiers=tuple(modifiers))

    regions = (
        dataclasses.replace(r, samples=tuple(of_sample(r, sample) for sample in r.samples))
        for r in spec.regions
    )
    return Spec(tuple(regions), spec.measurements)
