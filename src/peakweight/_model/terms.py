"""A region's samples, multiplied out into fixed vectors times products of one-parameter factors.

In that form a batch of parameter points costs a few matrix products.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array
from .factors import Factor
from .spec import HistoSys, Lumi, NormFactor, NormSys, PerBin, Region, Sample, Shape


@dataclasses.dataclass(frozen=True)
class Term:
    """The product of `factors` multiplies both vectors, each (bin,), in units of s_j and s_j^2."""

    factors: tuple[Factor, ...]
    mean: Array
    variance: Array


@dataclasses.dataclass(frozen=True)
class RegionTerms:
    """A moment of the region is sum(plain) + sum(curved) * exp(sum(exponent))."""

    plain: list[Term]
    curved: list[Term]
    exponent: list[Term]


def _sample_terms(sample: Sample, scale: Array) -> list[Term]:
    """Multiplies out: norms * (nominal + histosys changes) * (1 + linear shapes)."""
    norms: list[Factor] = []
    nominal = np.array([sample.mean, sample.variance])
    added: list[tuple[list[Factor], Array]] = [([], nominal)]
    linear: list[tuple[list[Factor], Array | float]] = [([], 1.0)]
    for modifier in sample.modifiers:
        value = Factor("value", modifier.name)
        match modifier:
            case NormFactor() | Lumi():
                norms.append(value)
            case NormSys(name, hi, lo):
                norms.append(Factor("normsys", name, hi, lo))
            case HistoSys(name):
                up, down = np.stack([(modifier.hi, modifier.lo), sample.varied_t2(modifier)], 1)
                added.append(([value], (up - down) / 2))
                added.append(([Factor("rounded_abs", name)], (up + down) / 2 - nominal))
            case Shape(link="linear"):
                linear.append(([value], modifier.basis))
    return [
        Term((*norms, *own, *more), mean * basis / scale, variance * basis / scale**2)
        for own, (mean, variance) in added
        for more, basis in linear
    ]


def can_multiply_out(region: Region) -> bool:
    """Whether it has no parameter for each bin, and at most one sample with an exponential."""
    curved = [s for s in region.samples if any(m.link == "log" for m in s.of_type(Shape))]
    return len(curved) <= 1 and not any(sample.of_type(PerBin) for sample in region.samples)


def region_terms(region: Region) -> RegionTerms:
    terms = RegionTerms([], [], [])
    for sample in region.samples:
        exponent = [
            Term((Factor("value", shape.name),), shape.basis, shape.basis)
            for shape in sample.of_type(Shape)
            if shape.link == "log"
        ]
        terms.exponent.extend(exponent)
        (terms.curved if exponent else terms.plain).extend(_sample_terms(sample, region.scale))
    return terms
