"""Uncertainties of the signal's mean weight, for any method."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from .._base import Array
from .method import Method
from .scored import Scored


def mean_weights(method: Method, sample: Scored) -> Array:
    """Each region's sum of weights for one event of the sample: kappa_S, or the region's share."""
    region, w = method.region_and_weight(sample)
    return np.asarray(np.bincount(region, sample.g * w, len(method.regions)) / sample.g.sum())


@dataclasses.dataclass(frozen=True)
class KappaVariations:
    """Each of the `others` differs from the `nominal` sample by one independent uncertainty."""

    nominal: Scored
    others: list[Scored]
    _shifts: dict[Method, Array] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def shifts(self, method: Method) -> Array:
        """The relative change of each region's sum of weights, as (variation, region)."""
        if method not in self._shifts:
            nominal = mean_weights(method, self.nominal)
            changes = np.array([mean_weights(method, other) for other in self.others]) - nominal
            self._shifts[method] = changes / np.where(nominal > 0, nominal, np.inf)
        return self._shifts[method]

    def rescored(self, change: Callable[[Scored], Scored]) -> KappaVariations:
        return KappaVariations(change(self.nominal), list(map(change, self.others)))
