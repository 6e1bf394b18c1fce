"""The variance of a peak that has no simulated events to tell its weights."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from .._model.spec import Region
from .._spectra.moments import Spectrum

# The effective events that such a peak needs before the data can tell its t2 / t1.
_TO_TELL_A_VARIANCE = 30.0


def with_second_moments_from_data(region: Region, rates: Mapping[str, Spectrum]) -> Region:
    """Scale each such peak's t2, so that the model's variance under it is the data's sum of w^2.

    `rates` are the samples' fitted means and variances.
    """
    samples = list(region.samples)
    for k, sample in enumerate(samples):
        if not sample.lineshape or sample.events is not None or region.q is None:
            continue
        mean, variance = np.sum([np.clip(rate, 0, None) for rate in rates.values()], axis=0)
        variance = variance.clip(max(1e-12 * variance.max(), 1e-300))
        of_peak = rates[sample.name].q
        share = (of_peak / variance).clip(0, 1)
        if share @ (share * mean**2 / variance) > _TO_TELL_A_VARIANCE:
            # A fluctuation of y moves q with it, and says nothing of the ratio.
            excess = region.q - variance - variance.sum() / mean.sum() * (region.y - mean)
            factor = np.clip(1 + share @ excess / (share @ of_peak), 0.2, 5)
            samples[k] = dataclasses.replace(sample, variance=sample.variance * factor)
    return region.with_samples(samples)
