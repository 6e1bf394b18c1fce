"""What each bin adds to -ln L, and its derivatives by the bin's mean and variance.

Everything is in units of s_j: the count is n = (y + c) / s, the rate is lambda = (mu + c) / s and
the variance is v = V / s^2. Arrays are (region, bin, dataset), and a cost is summed to (dataset,).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base import Array

# Added to a rate that comes near it, so that no event is impossible.
FLOOR = 1e-12
# A steep but finite wall below zero lets a minimiser walk back.
WALL = 1e4
# A dataset with a count below this is thin: its own curvature is too noisy to use.
THIN = 0.5
# In a thin dataset, one Newton step raises a rate by at most this many times itself.
_MOST_GROWTH = 1e3
# A deficit takes the Gaussian's variance no lower than this share of the anchor's.
LEAST_VARIANCE = 0.25


def stretch(n: Any, anchor: Any) -> Any:
    """By how much s_j shrinks in a bin whose count n is negative; else 1.

    A negative count has no Poisson likelihood: it rewards a rate of zero without limit. So the
    bin gets s / k, and the c_j that makes its count |n| and its rate k (lambda - n) + |n|. Its
    variance at the anchor rate a is unchanged if k (a - n) + |n| = k^2 a, whose root this is.
    """
    deficit = (abs(n) - n) / (2 * anchor)
    return (1 + deficit + ((1 + deficit) ** 2 + 4 * deficit) ** 0.5) / 2


def poisson(
    rate: Array, n: Array, anchor: Array, *, slopes: bool, aiming: Array | bool = True
) -> tuple[Array, ...]:
    """The cost, and with `slopes` its two derivatives by the rate. `rate` is overwritten.

        cost = ln Poisson(n | n) - ln Poisson(n | lambda) = lambda - n + n ln(n / lambda)
        d cost / d lambda     = 1 - n / lambda
        d2 cost / d lambda^2  = n / lambda^2

    This form keeps its precision at 1e9 events, where n ln(lambda) does not. A negative rate
    costs WALL lambda^2 / 2 more. An empty bin has no curvature, so a thin dataset gets the average
    over the data, 1 / lambda, up to the wall's. Behind the wall, datasets that are `aiming` get
    the slope that leads out of it in place of the true one.
    """
    sparse = not n.min() >= THIN
    if sparse:
        thin = n.min(axis=(0, 1)) < THIN
        k, count = stretch(n, anchor), np.abs(n)
        rate, n = (rate - n) * k + count, count
    cost = (rate - n).sum(axis=(0, 1))
    below = np.minimum(rate, 0) if rate.min() < 1e9 * FLOOR else None
    if below is not None:
        cost += WALL / 2 * (below**2).sum(axis=(0, 1))
        rate = np.maximum(rate, 0) + FLOOR
    ratio = n / rate
    cost += np.einsum("rjt,rjt->t", n, logs := np.log(ratio + 1e-300 if sparse else ratio))
    if not slopes:
        return (cost,)
    first = np.subtract(1, ratio, out=logs)
    if sparse:
        average = np.maximum(ratio / _MOST_GROWTH, 1) / (rate + (n < 1 / WALL) / WALL)
        second = np.where(thin, average, ratio / rate)
    else:
        second = np.divide(ratio, rate, out=rate)
    if below is not None:
        # Behind the wall the logarithm is flat, so aim straight at the observed count.
        behind = below < 0
        aimed = aiming & (n >= 1 / WALL)
        first[behind], second[behind] = (WALL * (below - n * aimed) + ~aimed)[behind], WALL
    return (cost, first * k, second * k**2) if sparse else (cost, first, second)


def gaussian(rate: Array, v: Array, n: Array, anchor: Array, *, slopes: bool) -> tuple[Array, ...]:
    """The cost, and with `slopes` its two derivatives by the rate, then those by the variance.

        cost = [(lambda - n)^2 / v + ln(v / v_0)] / 2
        d cost / d lambda = (lambda - n) / v                  <d2 cost / d lambda^2> = 1 / v
        d cost / d v = [1 / v - (lambda - n)^2 / v^2] / 2     <d2 cost / d v^2> = 1 / (2 v^2)

    v_0 is the variance where the mean equals the data. The second derivatives are averaged over
    the data, which keeps them positive and makes the mixed one zero.
    """
    free, v = v > LEAST_VARIANCE * anchor, np.maximum(v, LEAST_VARIANCE * anchor)
    pull, saturated = (rate - n) / v, np.maximum(n, anchor / 2)
    cost = (pull**2 * v + np.log(v / saturated)).sum(axis=(0, 1)) / 2
    return (
        (cost, pull, 1 / v, free * (1 / v - pull**2) / 2, free * 0.5 / v**2) if slopes else (cost,)
    )
