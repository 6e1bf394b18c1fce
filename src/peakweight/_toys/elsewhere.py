"""The look-elsewhere effect (Gross and Vitells, arXiv:1005.1891)."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._base import Array

_LEVEL = 1.0
# With this many toys above a significance, counting them beats the formula, which is a bound.
_ENOUGH_TO_COUNT = 200


@dataclasses.dataclass(frozen=True)
class Trials:
    """Background-only scans: each one's largest Z, and their mean number of upcrossings.

    A scan may have several `curves` along the mass, whose formulae then add, which is a bound.
    """

    largest: Array
    upcrossings: float
    curves: int = 1

    @classmethod
    def of(cls, *curves: Array) -> Trials:
        """Each curve is Z as (mass, toy)."""
        crossings = sum(((z[:-1] < _LEVEL) & (z[1:] >= _LEVEL)).sum(axis=0).mean() for z in curves)
        return cls(np.vstack(curves).max(axis=0), float(crossings), len(curves))

    @classmethod
    def of_batches(cls, parts: Sequence[Trials]) -> Trials:
        mean = np.average([p.upcrossings for p in parts], weights=[len(p.largest) for p in parts])
        return cls(np.concatenate([p.largest for p in parts]), float(mean), parts[0].curves)

    def counted(self, local: float) -> float:
        return float(np.mean(self.largest >= local))

    def log_formula(self, local: float) -> float:
        expected = np.log(max(self.upcrossings, 1e-300)) - (max(local, 0) ** 2 - _LEVEL**2) / 2
        return min(
            float(np.logaddexp(special.log_ndtr(-local) + np.log(self.curves), expected)), 0.0
        )

    def log_p_value(self, local: float) -> float:
        counted = self.counted(local)
        enough = counted * len(self.largest) >= _ENOUGH_TO_COUNT
        return float(np.log(counted)) if enough else self.log_formula(local)
