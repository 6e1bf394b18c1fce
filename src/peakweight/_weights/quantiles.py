"""Boundaries that split a sample into given fractions."""

from __future__ import annotations

import numpy as np

from .._base import Array


def boundaries(values: Array, g: Array, fractions: Array) -> Array:
    """For each fraction of sum(g), the nearest point midway between two distinct values.

    Equal values are never split, so there may be fewer boundaries than fractions.
    """
    if g.strides == (0,):
        ordered, below = np.sort(values), np.arange(1.0, len(values) + 1)
    else:
        order = np.argsort(values)
        ordered, below = values[order], np.maximum.accumulate(np.cumsum(g[order]))
    # Values that differ only by rounding count as equal.
    gaps = np.flatnonzero(np.diff(ordered) > 1e-12 * np.abs(ordered[1:]))
    if not gaps.size:
        return np.zeros(0)
    nearest = np.rint(np.interp(fractions * below[-1], below[gaps], np.arange(len(gaps))))
    chosen = gaps[np.unique(nearest).astype(int)]
    return np.asarray((ordered[chosen] + ordered[chosen + 1]) / 2)


def equal_parts(values: Array, g: Array, parts: int) -> Array:
    return boundaries(values, g, np.arange(1, parts) / parts)


def shares(index: Array, g: Array, size: int, pseudocount: float) -> Array:
    """Each bin's share of a sample, with a pseudocount in units of effective events."""
    sums = np.bincount(index, g, size).clip(0)
    counts = sums * (max(g.sum(), 0) / (g @ g) if g.any() else 0) + pseudocount
    return np.asarray(counts / counts.sum())
