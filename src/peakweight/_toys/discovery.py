"""The significance of an excess of a few events, calibrated by toys of the background alone."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._fitting.batched import Fitter
from .._fitting.envelope import plausible
from .._fitting.newton import fit_one
from .._model.kernel import Kernel
from .._model.spec import Region, Spec
from .laws import log_variances, population_of
from .tails import Calibrated, calibrate

# Below this a calibration would say nothing new, and above it outrun what is known of the tails.
CALIBRATED_RANGE = (1.0, 8.0)


def _as_counts(region: Region, poi: str) -> Region:
    """In units of the background's own t2 / t1, where no count is negative and none is shifted."""
    parts = [(s.mean, s.variance) for s in region.samples if not s.has(poi)]
    mean, variance = sum(np.array(part) for part in parts) + np.zeros((2, len(region.y)))
    inverse = np.divide(mean, variance, out=1 / region.scale, where=(mean > 0) & (variance > 0))
    return Region(
        region.name, tuple(s.as_counts(inverse) for s in region.samples), region.y * inverse
    )


def few_event_significance(spec: Spec, asymptotic: float, seed: int = 0) -> Calibrated | None:
    """How often background alone, as fitted without a signal, gives as large a likelihood ratio.

    None where `asymptotic` is outside CALIBRATED_RANGE. Of an envelope's plausible functions, that
    with the least significance counts.
    """
    if not CALIBRATED_RANGE[0] <= asymptotic <= CALIBRATED_RANGE[1]:
        return None
    return counted_significance(spec, asymptotic, seed)


def counted_significance(spec: Spec, asymptotic: float, seed: int) -> Calibrated:
    tails = (_by_toys(own, asymptotic, seed) for own in plausible(spec, spec.observed))
    return min(tails, key=lambda tail: tail.significance)


def _by_toys(spec: Spec, asymptotic: float, seed: int) -> Calibrated:
    counts = Spec(
        tuple(_as_counts(r, spec.measurement.poi) for r in spec.regions), spec.measurements
    )
    kernel, y = Kernel(counts), counts.observed
    kernel.inits = fit_one(kernel, y, poi=0.0).pars[:, 0]
    z = Fitter(kernel, y, lowest=0.0)(y[:, None], kernel.auxdata[:, None]).z[0]
    if not z > 0.1:
        return Calibrated(asymptotic, 0.0, 0.0, 0.5, 0.0, 0, 0)
    law = population_of(kernel.moments(kernel.inits)[0].clip(0), log_variances(spec))
    found = calibrate(law, kernel, float(z), seed, quick=True)
    return dataclasses.replace(
        found, asymptotic=asymptotic, significance=max(found.significance, 0.0)
    )
