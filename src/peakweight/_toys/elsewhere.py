"""The look-elsewhere effect (Gross and Vitells, arXiv:1005.1891)."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import special

from .._base import Array

_LEVEL = 1.0
# With this many toys above a significance, counting them beats the formula, which is a bound.
_ENOUGH_TO_COUNT = 200


def unskewed(z: Array, skewness: Array) -> Array:
    """The likelihood ratio's Z for a linear estimate's, given the skew that the likelihood assumes.

    It is Wilson and Hilferty's cube root, z - skewness z^2 / 6 to first order.
    """
    root = np.cbrt(1 + skewness * z / 2)
    return np.asarray(3 * z / (root**2 + root + 1))


@dataclasses.dataclass(frozen=True)
class Trials:
    """Background-only scans: each one's largest Z, and their mean number of upcrossings."""

    largest: Array
    upcrossings: float

    @classmethod
    def of(cls, z: Array) -> Trials:
        """`z` is (mass, toy)."""
        crossings = ((z[:-1] < _LEVEL) & (z[1:] >= _LEVEL)).sum(axis=0)
        return cls(z.max(axis=0), float(crossings.mean()))

    def counted(self, local: float) -> float:
        return float(np.mean(self.largest >= local))

    def log_formula(self, local: float) -> float:
        expected = np.log(max(self.upcrossings, 1e-300)) - (max(local, 0) ** 2 - _LEVEL**2) / 2
        return min(float(np.logaddexp(special.log_ndtr(-local), expected)), 0.0)

    def log_p_value(self, local: float) -> float:
        counted = self.counted(local)
        enough = counted * len(self.largest) >= _ENOUGH_TO_COUNT
        return float(np.log(counted)) if enough else self.log_formula(local)
