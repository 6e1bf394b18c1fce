"""Synthetic peaks with heavy-tailed weights, and their significance by toys of the true model.

The toys are drawn here, and know nothing of the distribution of weights that a workspace stores.
"""

import dataclasses

import numpy as np
from scipy import stats
from support import quietly

import peakweight as pw

EDGES, WINDOW = np.linspace(100, 140, 21), (114, 126)
SHARES = np.diff(stats.expon.cdf(EDGES, 100, 40)) / stats.expon.cdf(140, 100, 40)


@dataclasses.dataclass(frozen=True)
class HeavyTail:
    """x is a unit Gaussian, moved by `separation` for the signal, and w = exp(separation x)."""

    background: float
    separation: float

    def weights(self, rng, n, signal=False):
        return np.exp(self.separation * rng.normal(self.separation * signal, 1, n))

    def workspace(self, injected, seed=0):
        """The background's mean, and the first so many events of a signal.

        A background that fluctuates would bring the noise of its own measured variance.
        """
        rng, x = np.random.default_rng([21, seed]), np.linspace(-6, 9, 151)
        peak, heavy = rng.normal(120, 1.6, 200_000), self.weights(rng, 200_000, True)
        events = np.outer(self.background * SHARES, 0.1 * stats.norm.pdf(x))
        mass, w = np.meshgrid(EDGES[:-1] + 1, np.exp(self.separation * x), indexing="ij")
        data = pw.Moments(EDGES).fill(mass.ravel(), w.ravel(), event_weight=events.ravel())
        data.fill(peak[:injected], heavy[:injected])
        data.first.view().variance = data.second.values()  # as for events with no event weight
        signal, line = pw.Moments(EDGES).fill(peak, heavy), pw.Smooth(order=1)
        with quietly():
            return pw.build_workspace(data, signal, background=line, window=WINDOW, unblind=True)

    def _spectra(self, rng, toys):
        """The sums of w in each bin. Below x = 2 they are Gaussian, if those events are many."""
        means, a = self.background * SHARES, self.separation
        split = 2.0 if means.min() > 300 else -np.inf
        first, second = (np.exp((k * a) ** 2 / 2) * stats.norm.cdf(split - k * a) for k in (1, 2))
        light = rng.normal(means * first, np.sqrt(means * second), (toys, len(means)))
        counts = rng.poisson(means * stats.norm.sf(split), light.shape)
        x = stats.norm.isf(stats.norm.sf(split) * rng.random(counts.sum()))
        cells = np.repeat(np.arange(counts.size), counts.ravel())
        return light + np.bincount(cells, np.exp(a * x), counts.size).reshape(light.shape)

    def null_significances(self, toys):
        """The asymptotic Z of background-only toys."""
        rng, truth = np.random.default_rng(22), self.workspace(0)
        with quietly():
            auxiliary = np.tile(pw.model_and_data(truth)[0].config.auxdata, (5000, 1))
            batches = (np.c_[self._spectra(rng, 5000), auxiliary] for _ in range(toys // 5000))
            return np.concatenate([pw.fit_many(truth, rows).z for rows in batches])


def by_brute_force(null_significances, asymptotic):
    """The true significance of an asymptotic one, and its error."""
    count = np.sum(null_significances >= asymptotic)
    z = stats.norm.isf(count / len(null_significances))
    return z, count**0.5 / len(null_significances) / stats.norm.pdf(z)
