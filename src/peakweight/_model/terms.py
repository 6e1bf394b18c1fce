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
    """A moment is sum(plain) + sum(curved) * exp(sum(exponent)), without moving peaks."""

    plain: list[Term]
    curved: list[Term]
    exponent: list[Term]


def _norms(sample: Sample) -> list[Factor]:
    return [
        Factor("normsys", m.name, m.hi, m.lo) if isinstance(m, NormSys) else Factor("value", m.name)
        for m in sample.modifiers
        if isinstance(m, NormFactor | Lumi | NormSys)
    ]


def moving_terms(sample: Sample, parameters: list[str]) -> list[Term]:
    """A moving peak, and its derivative by each parameter. Their vectors are not fixed."""
    norms, unset = _norms(sample), np.zeros(len(sample.mean))
    tangents = ((*norms, Factor("tangent", name)) for name in parameters)
    return [Term(factors, unset, unset) for factors in (tuple(norms), *tangents)]


def _sample_terms(sample: Sample, scale: Array) -> list[Term]:
    """Multiplies out: norms * (nominal + histosys changes) * (1 + linear shapes)."""
    norms = _norms(sample)
    nominal = np.array([sample.mean, sample.variance])
    added: list[tuple[list[Factor], Array]] = [([], nominal)]
    linear: list[tuple[list[Factor], Array | float]] = [([], 1.0)]
    for modifier in sample.modifiers:
        value = Factor("value", modifier.name)
        match modifier:
            case HistoSys(name):
                up, down = np.stack([(modifier.hi, modifier.lo), sample.varied_t2(modifier)], 1)
                added.append(([value], (up - down) / 2))
                added.append(([Factor("rounded_abs", name)], (up + down) / 2 - nominal))
            case Shape(link="linear"):
                linear.append(([value], modifier.basis))
    return [
        Term((*norms, *change, *more), mean * basis / scale, variance * basis / scale**2)
        for change, (mean, variance) in added
        for more, basis in linear
    ]


def can_multiply_out(region: Region) -> bool:
    """Whether it has no per-bin parameter, no Shape on a moving peak, one exponential at most."""
    curved = [s for s in region.samples if any(m.link == "log" for m in s.of_type(Shape))]
    general = (
        bool(s.of_type(PerBin)) or (s.moves and bool(s.of_type(Shape))) for s in region.samples
    )
    return len(curved) <= 1 and not any(general)


def region_terms(region: Region) -> RegionTerms:
    terms = RegionTerms([], [], [])
    for sample in (s for s in region.samples if not s.moves):
        exponent = [
            Term((Factor("value", shape.name),), shape.basis, shape.basis)
            for shape in sample.of_type(Shape)
            if shape.link == "log"
        ]
        terms.exponent.extend(exponent)
        (terms.curved if exponent else terms.plain).extend(_sample_terms(sample, region.scale))
    return terms
