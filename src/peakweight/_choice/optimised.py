"""Categories with the best boundaries in the score: the opponent that a reviewer would ask for.

The boundaries are found on a smooth curve of S / B against the score, and not on the events. So
they cannot chase a fluctuation, and the figure that the events then give is free of that bias.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._base import Array
from .._channel.method import UNWEIGHTED, Method
from .._channel.modeller import Modeller
from .._channel.scored import Scored
from .._channel.signal import Signal
from .._spectra.families import fit_log_linear
from .._weights.quantiles import boundaries
from .merit import information
from .partitions import FEWEST_IN_CATEGORY, SIGNAL_ERROR

_SLICES, _FEWEST_TO_SMOOTH = 64, 8
# One more category must add this much to the figure.
_WORTH_A_CATEGORY = 3e-4


def _smooth(s: Array, b: Array) -> Array:
    """Each slice's signal, if ln(S / B) is a polynomial in the background's normal score."""
    order = int(np.clip(np.log10(b.sum()), 1, 4))
    if (len(s) < _FEWEST_TO_SMOOTH and b.min() >= 10 * FEWEST_IN_CATEGORY) or len(s) <= order + 1:
        return s.clip(0)  # a score with a few values, each well known
    design = np.vander(special.ndtri((np.cumsum(b) - b / 2) / b.sum()), order + 1, increasing=True)
    beta = fit_log_linear(1e3 * s.clip(0) / s.clip(0).sum(), design[:, None], b[:, None])
    fitted = b * np.exp(design @ beta)
    return np.asarray(fitted * s.sum() / fitted.sum())


def _best_paths(gain: Array, most: int) -> list[list[int]]:
    """For 1 to `most` categories, the inner boundaries that maximise the sum of gain[from, to]."""
    best, paths = gain[0], [list[int]() for _ in gain]
    found, top = [paths[-1]], best[-1]
    for _ in range(most - 1):
        totals = best[:, None] + gain
        best, paths = totals.max(axis=0), [[*paths[i], i] for i in totals.argmax(axis=0)]
        better = best[-1] > top * (1 + 2 * _WORTH_A_CATEGORY)
        found.append(paths[-1] if better else found[-1])
        top = best[-1] if better else top
    return found


def optimised(
    modeller: Modeller, reference: Scored, signal: Signal, counts: Sequence[int], goal: str
) -> list[Method]:
    """Each category keeps 10 sideband events, and its simulated signal known to 20%."""
    if not counts or len(reference.mass) < 2 * FEWEST_IN_CATEGORY or not modeller.has_score:
        return [Method(f"optimised_{count}") for count in counts]
    reach = -special.ndtri(FEWEST_IN_CATEGORY / len(reference.mass))
    levels = special.ndtr(
        np.linspace(-min(reach, 2.0), min(reach, 4.5), max(_SLICES, 2 * max(counts)))
    )
    cuts = boundaries(reference.score, reference.g, levels)
    size, events = len(cuts) + 1, signal.nominal.within(modeller.edges)
    b = np.bincount(np.searchsorted(cuts, reference.score, "right"), minlength=size)
    plain = modeller.background.plain
    peak = modeller.regions(UNWEIGHTED, signal, bare=True)[0].samples[0].mean.clip(0)
    # An event is worth the peak's height at its mass, which brings in each slice's resolution.
    height = (peak / plain.mean)[events.bins(modeller.edges)]
    index = np.searchsorted(cuts, events.score, "right")
    worth, s, noise = (
        np.bincount(index, x, size) for x in (events.g * height, events.g, events.g**2)
    )
    sums = np.array([_smooth(worth / worth.sum(), b), b, s, noise])
    first, last = np.triu_indices(size + 1, 1)
    below = np.pad(np.cumsum(sums, axis=1), [(0, 0), (1, 0)])
    share, count, s, noise = below[:, last] - below[:, first]
    allowed = (count >= FEWEST_IN_CATEGORY) & (noise < (SIGNAL_ERROR * s.clip(0)) ** 2)
    allowed |= (first == 0) & (last == size)
    gain = np.full((size + 1, size + 1), -np.inf)
    gain[first[allowed], last[allowed]] = information(
        share[allowed, None] * peak, count[allowed, None] / b.sum() * plain.mean, plain, goal
    )
    paths = _best_paths(gain, max(counts))
    return [
        Method(f"optimised_{k}", cuts[np.array(paths[k - 1], int) - 1], borrows_shape=True)
        for k in counts
    ]
