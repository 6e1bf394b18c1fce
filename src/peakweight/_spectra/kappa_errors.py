"""The uncertainty of the signal's mean weight in each region, as one nuisance parameter.

Each region's kappa_S, or a category's share, has its own error. Call their relative covariance R.
The data measure the signal of region r to a relative variance of 1 / I_r. The best estimate of the
yield then weighs the regions by

    b = (R + diag(1 / I))^-1 1

One parameter that moves them by u = R b / sqrt(b R b) has u u^T b = R b. So a fit with it weighs
the regions by the same b, and gives the yield the same error, as a fit with all of R.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base import Array
from .moments import Moments

# A smaller relative error is rounding: every event has the same weight.
_ROUNDING = 1e-7


def relative_covariance(regions: Sequence[Moments], variations: Array | None = None) -> Array:
    """R, from the simulation's statistics (Eq. 10) and from independent `variations`.

    Those are relative changes, as (variation, region). No region's error is over 100%.
    """
    total = sum(region.count.values().sum() for region in regions)
    g2 = sum(np.sum(np.asarray(region.count.variances())) for region in regions)
    kappa = np.array([region.first.values().sum() for region in regions]) / total
    g2w = np.array([region.cross.values().sum() for region in regions])
    g2w2 = np.array([np.sum(np.asarray(region.first.variances())) for region in regions])
    mixed = np.outer(kappa, g2w)
    covariance = (np.diag(g2w2) - mixed - mixed.T + g2 * np.outer(kappa, kappa)) / total**2
    if variations is not None:
        covariance += (variations * kappa).T @ (variations * kappa)
    units = np.where(kappa > 0, np.maximum(kappa, np.sqrt(np.diag(covariance).clip(0))), np.inf)
    return np.asarray(covariance / np.outer(units, units))


def kappa_shifts(covariance: Array, information: Array, common: float = 0.0) -> Array:
    """u, from R and I. A `common` relative error of all regions is added to R."""
    information = information.clip(1e-100)
    matrix = np.eye(len(covariance)) + information[:, None] * covariance
    worth = np.linalg.solve(matrix, information)
    worth = worth / worth.sum()
    with_yield = covariance @ worth + common**2
    spread = np.sqrt(max(worth @ with_yield, 0.0))
    return np.asarray(with_yield / spread) if spread > _ROUNDING else np.zeros(len(worth))
