"""The law of a workspace's events, for when there are too few for its two moments to do.

Counts are Poisson. In a weighted region the weights are taken as log-normal, which a product of
density ratios nearly is, with the spread of the signal's and each sample's own t2 / t1.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from .._base import Array
from .._model.spec import Region, Spec
from .population import Population

_WIDEST = 4.0
# A bin that expects more events than this is summed in one step, as a gamma variate.
_MOST_DRAWN = 15.0


def _log_variance(region: Region, poi: str) -> float:
    """ln(E[w^2] / E[w]^2) of the signal's weights, or 0 where every event weighs the same."""
    signals = [sample for sample in region.samples if sample.has(poi)]
    mean, variance = np.sum([(s.mean, s.variance) for s in region.samples], axis=0)
    unit = variance.sum() / mean.sum()
    if not signals or all(
        np.allclose(s.variance, unit * s.mean, atol=1e-9 * unit) for s in region.samples
    ):
        return 0.0
    events, t1, t2 = np.sum([(s.events or 0, s.mean.sum(), s.variance.sum()) for s in signals], 0)
    return float(np.clip(np.log(events * t2 / t1**2), 0, _WIDEST)) if events * t2 > 0 else 1.0


def log_variances(spec: Spec) -> Array:
    """The variance of ln(w) in each bin."""
    poi = spec.measurement.poi
    return spec.stacked({r.name: np.full(len(r.y), _log_variance(r, poi)) for r in spec.regions})


def draw_weights(rng: np.random.Generator, log_variance: Array) -> Array:
    """In units of t2 / t1, so with a mean of exp(-log_variance)."""
    return rng.lognormal(-1.5 * log_variance, np.sqrt(log_variance))


def draw_sums(rng: np.random.Generator, mean: Array, log_variance: Array, toys: int) -> Array:
    """Sums of weights as (bin, toy), in units of t2 / t1, where the variance equals the mean."""
    sums = np.empty((len(mean), toys))
    for row, b, spread in zip(sums, mean, log_variance, strict=True):
        if (events := b * np.exp(spread)) > _MOST_DRAWN:
            row[:] = rng.gamma(b, size=toys) if spread else rng.poisson(b, toys)
        else:
            toy = rng.integers(0, toys, rng.poisson(events * toys))
            row[:] = np.bincount(toy, draw_weights(rng, np.full(len(toy), spread)), toys)
    return sums


def population_of(mean: Array, log_variance: Array) -> Population:
    """The law that `draw_sums` follows, on a grid of weights."""
    rates, weights = [], []
    for spread in np.unique(log_variance):
        z = np.linspace(-4, 4.5 + 2 * spread**0.5, 70) if spread else np.zeros(1)
        w, p = np.exp(spread**0.5 * z - 1.5 * spread), stats.norm.pdf(z)
        rates.append(np.outer(mean * (log_variance == spread), p / (p @ w)))
        weights.append(w)
    w = np.concatenate(weights)
    return Population(np.hstack(rates), w, np.zeros(len(w), dtype=int), 1)
