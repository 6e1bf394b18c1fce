"""The distribution of event weights, which toys need beyond a spectrum's mean and variance."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import special

from .._base import Array

# Weights are counted on this grid, whose points are 10% apart. An event is shared between its two
# neighbours, which keeps the mean weight exactly and adds under 0.3% to the mean square.
_STEP = 0.1
GRID = np.append(0.0, np.exp(_STEP * np.arange(-350, 351)))
# Weights under this share of their root mean square are shared between it and zero.
_LIGHTEST = 0.03
# The sidebands measure the distribution up to their last so many events.
_EVENTS_IN_THE_TAIL = 10.0
# A log-normal distribution is followed to this many standard deviations.
_LOG_NORMAL_REACH = 4.0


def count_on_grid(w: Array, g: Array, row: Array | int = 0, rows: int = 1) -> Array:
    """Sum the event weights g at each point of GRID, as (row, point)."""
    w = np.minimum(w, GRID[-1])
    with np.errstate(divide="ignore"):
        level = np.floor(np.log(w / GRID[1]) / _STEP) + 1
    below = level.clip(0, len(GRID) - 2).astype(int)
    share_above = ((w - GRID[below]) / np.diff(GRID)[below]).clip(0, 1)
    cell = row * len(GRID) + below
    counts = np.bincount(cell, g * (1 - share_above), rows * len(GRID))
    counts += np.bincount(cell + 1, g * share_above, rows * len(GRID))
    return counts.reshape(rows, len(GRID))


def _share_at_or_above(counts: Array) -> Array:
    """The survival function, kept from rising where event weights are negative."""
    survival = np.cumsum(counts[::-1]) / counts.sum()
    return np.asarray(np.maximum.accumulate(survival.clip(0, 1))[::-1])


@dataclasses.dataclass(frozen=True, eq=False)
class WeightDistribution:
    """An event has the weight `values[k]` with probability `shares[k]`."""

    values: Array
    shares: Array

    @classmethod
    def of_counts(cls, counts: Array) -> WeightDistribution:
        """From the number of events at each point of GRID."""
        shares = -np.diff(_share_at_or_above(counts), append=0.0)
        first = max(int(np.searchsorted(GRID, _LIGHTEST * np.sqrt(shares @ GRID**2))) - 1, 1)
        raised = shares[1:first] @ GRID[1:first] / GRID[first]
        shares[0] += shares[1:first].sum() - raised
        shares[1:first] = 0.0
        shares[first] += raised
        return cls(GRID[shares > 0], shares[shares > 0])

    @classmethod
    def of_background(cls, sidebands: Array, signal: Array) -> WeightDistribution:
        """From the counts on GRID of the sidebands and of the signal simulation.

        One heavy event can fake a peak, and the window may hold a heavier one than the sidebands.
        The signal reaches much further, so it gives the shape of the tail. With P(w) the share of
        events at or above w and z = Phi^-1(P), z_signal - z_background keeps the value that it has
        where the sidebands run out. That is exact for any rising function of a Gaussian variable
        whose mean differs between the two.
        """
        background, simulated = _share_at_or_above(sidebands), _share_at_or_above(signal)
        least = min(_EVENTS_IN_THE_TAIL / sidebands.sum(), 0.5)
        last = np.flatnonzero(background >= least)[-1]
        if simulated[last] > 0:
            z_background, z_signal = special.ndtri(np.clip([background, simulated], 0, 1 - 1e-9))
            tail = special.ndtr(z_signal - z_signal[last] + z_background[last])
            background[last:] = np.maximum(background, tail)[last:]
        return cls.of_counts(-np.diff(background, append=0.0))

    @classmethod
    def log_normal(cls, log_variance: float) -> WeightDistribution:
        """With this variance of ln(w). A product of density ratios is nearly log-normal."""
        sigma = np.sqrt(log_variance)
        z = np.linspace(-_LOG_NORMAL_REACH, _LOG_NORMAL_REACH + 2 * sigma, 400)
        return cls.of_counts(count_on_grid(np.exp(sigma * z), np.exp(-(z**2) / 2))[0])

    def moment(self, power: int) -> float:
        return float(self.shares @ self.values**power)


UNIT_WEIGHTS = WeightDistribution(np.ones(1), np.ones(1))


@dataclasses.dataclass(frozen=True, eq=False)
class EventWeights:
    """The distributions of the weight in one spectrum. Only their shapes matter, not their unit."""

    background: WeightDistribution
    signal: WeightDistribution

    @classmethod
    def of_counts(cls, sidebands: Array, signal: Array) -> EventWeights | None:
        """From counts on GRID. None where either sample has no event with a weight."""
        if not min(sidebands[1:].sum(), signal[1:].sum(), signal.sum()) > 0:
            return None
        background = WeightDistribution.of_background(sidebands, signal)
        return cls(background, WeightDistribution.of_counts(signal))

    @classmethod
    def log_normal(cls, events: float, t1: float, t2: float) -> EventWeights:
        """Both log-normal, with the spread of a signal that has these sums of 1, w and w^2."""
        log_variance = np.log(events * t2 / t1**2) if min(events, t1, t2) > 0 else 1.0
        distribution = WeightDistribution.log_normal(max(log_variance, 0.0))
        return cls(distribution, distribution)
