"""The distribution of a sum over Poisson events, as infinitely many toys would give it.

If events that each add x_k to T occur at the rates r_k, the generating function of T is

    E[z^T] = exp(sum_k r_k (z^x_k - 1))

On a grid, one Fourier transform turns that into probabilities. It is taken at |z| = exp(theta) < 1,
which keeps the digits of a far lower tail and damps what wraps around the grid.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import fft, optimize, sparse, special

from .._base import Array

# The grid's points, and the most by which they are multiplied, which bounds the time and memory.
_POINTS, _MOST_WIDENING = 2048, 32
# The grid reaches this many standard deviations below the distribution.
_REACH = 8.0
# What wraps around the grid from above is damped by exp(-_DAMPING).
_DAMPING = 12.0
# From this many steps on, sharing a jump between two points adds under 0.4% to its square.
_SHORT_JUMP = 8


@dataclasses.dataclass(frozen=True)
class Jumps:
    """`events[v, j]` events, of which each adds `sizes[j, k]` with probability `shares[j, k]`.

    v numbers alternatives of equal probability. A single row serves for all of them.
    """

    events: Array
    sizes: Array
    shares: Array


@dataclasses.dataclass(frozen=True)
class Distribution:
    """P(T <= `edges[k]`) is `cumulative[k]` times exp(`log_scale`)."""

    edges: Array
    cumulative: Array
    log_scale: float

    def log_cdf(self, t: Array) -> Array:
        below = np.interp(t, self.edges, self.cumulative).clip(1e-300)
        return np.asarray(np.minimum(np.log(below) + self.log_scale, 0.0))

    def quantiles(self, levels: Array) -> Array:
        rising = np.maximum.accumulate(self.cumulative)  # as it is but for rounding
        return np.interp(levels * np.exp(-self.log_scale), rising, self.edges)


class PoissonSum:
    """T is the sum of some `parts` and of a Gaussian with mean zero and this `variance`."""

    def __init__(self, parts: Sequence[Jumps], variance: float) -> None:
        self._parts, self._variance = parts, variance
        means = sum(p.events @ (p.sizes * p.shares).sum(axis=1) for p in parts)
        # The alternative with the lowest mean rules the lower tail.
        lowest = int(np.argmin(means))
        rates = [(p.events[lowest % len(p.events), :, None] * p.shares).ravel() for p in parts]
        sizes = np.concatenate([part.sizes.ravel() for part in parts])
        present = np.concatenate(rates) != 0
        self._rates, self._sizes = np.concatenate(rates)[present], sizes[present]

    def moments(self, theta: float = 0.0, rows: Array | slice = slice(None)) -> tuple[float, float]:
        """The mean and the standard deviation, once probabilities are tilted by exp(theta T)."""
        sizes = self._sizes[rows]
        first = self._rates[rows] * sizes * np.exp(np.minimum(theta * sizes, 300))
        variance = max(first @ sizes + self._variance, 0.0)
        return float(first.sum() + theta * self._variance), float(np.sqrt(variance))

    def _saddle_point(self, t: float) -> float:
        """The theta <= 0 that brings the mean down to t."""
        mean, spread = self.moments()
        if t >= mean:
            return 0.0
        low = -min(1 / spread, 1 / np.abs(self._sizes).max())
        for _ in range(60):
            if self.moments(low)[0] <= t:
                return float(
                    optimize.brentq(lambda x: self.moments(x)[0] - t, low, 0, xtol=-1e-3 * low)
                )
            low *= 2
        return float(low)

    def _on_grid(self, step: float, points: int) -> tuple[Array, Array, Array]:
        """The rate of each whole number of steps, that of all events, and a shift in steps.

        A jump is shared between its two nearest points, which keeps its mean. A short one is shared
        among three, which keeps its square too.
        """
        quarter = points // 4
        rates = np.zeros((max(len(part.events) for part in self._parts), points))
        total, drift = np.zeros(len(rates)), np.zeros(len(rates))
        for part in self._parts:
            j, k = np.nonzero(part.shares)
            share, x = part.shares[j, k], (part.sizes[j, k] / step).clip(-quarter, points)
            nearest = np.rint(x).astype(int)
            rest = x - nearest
            # The mean of jumps far smaller than a step is a shift, however many they are.
            small = nearest == 0
            drift += part.events @ np.bincount(j, share * rest * small, len(part.shares))
            odd = np.where(small, 0.0, rest)
            even = np.where(np.abs(nearest) < _SHORT_JUMP, rest**2, np.abs(rest))
            weights = share * np.array([(even - odd) / 2, (1 - even) * ~small, (even + odd) / 2])
            total += part.events @ np.bincount(j, weights.sum(axis=0), len(part.shares))
            # A jump beyond the grid puts T above it, so it counts in the total alone.
            weights *= nearest < 3 * quarter - 2
            places = (nearest + np.array([[-1], [0], [1]])) % points
            deposit = sparse.coo_array(
                (weights.ravel(), (places.ravel(), np.tile(j, 3))), (points, len(part.shares))
            )
            rates += (deposit @ part.events.T).T.reshape(-1, points)
        shift, diffusion = np.rint(drift), self._variance / step**2
        rates[:, 1] += (diffusion + drift - shift) / 2
        rates[:, -1] += (diffusion - drift + shift) / 2
        return rates, total + diffusion, shift

    def distribution(self, lowest: float, highest: float) -> Distribution:
        """Precise between these two values of T, or at one value however far into the tail."""
        theta = self._saddle_point(lowest) if lowest == highest else 0.0
        mean, spread = self.moments(theta)
        # Rare and large negative jumps widen the tilted distribution. Its grid gets more points.
        widening = np.clip(spread / max(self.moments()[1], 1e-100), 1, _MOST_WIDENING)
        points = _POINTS * round(widening)
        falling_mean, falling_spread = self.moments(theta, self._sizes < 0)
        bottom = max(min(mean, lowest) - _REACH * spread, falling_mean - _REACH * falling_spread)
        step = max(highest - min(bottom, lowest), 1e-3 * spread, 1e-100) / (points // 4)
        tilt = min(theta * step, -_DAMPING / points)
        rates, total, shift = self._on_grid(step, points)

        index = np.arange(points)
        jumps = np.where(index < 3 * points // 4 - 1, index, index - points)
        log_z = tilt - 2j * np.pi * index[: points // 2 + 1] / points
        top = int(np.ceil(highest / step)) + 2
        first = top - 3 * points // 4
        exponents = fft.rfft(rates * np.exp(np.minimum(tilt * jumps, 300))) - total[:, None]
        exponents += np.outer(shift - first, log_z)
        largest = exponents[:, 0].real.max()
        tilted = fft.irfft(np.exp(exponents - largest).mean(axis=0))[: top - first]
        steps = np.arange(top - first)
        probabilities = tilted * np.exp(-tilt * (steps - steps[-1]))
        cumulative = np.cumsum(probabilities)
        return Distribution((first + steps + 0.5) * step, cumulative, largest - tilt * steps[-1])

    def sigma_quantiles(self) -> Array:
        """The values of T at -2 to +2 sigma."""
        mean, spread = self.moments()
        # By Cantelli's inequality the last lies within 6.6 standard deviations.
        reach = 7 * max(spread, 1e-100)
        distribution = self.distribution(mean, mean + reach)
        return distribution.quantiles(special.ndtr(np.arange(-2.0, 3.0)))
