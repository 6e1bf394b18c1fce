"""Residuals of a weighted spectrum."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._base import Array


def deviance_pulls(y: Array, mean: Array, variance: Array) -> Array:
    """The signed root of each bin's deviance, 2 (y ln(y / mean) - y + mean) mean / variance.

    With few events it is near a unit Gaussian, where (y - mean) / sigma is skewed.
    """
    deviance = 2 * special.kl_div(y, mean).clip(0) * mean / variance
    return np.asarray(np.sign(y - mean) * np.sqrt(deviance))
