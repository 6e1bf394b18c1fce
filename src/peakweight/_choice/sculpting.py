"""Does a candidate weight rise toward the window from both sides?

Then it has learned the mass, and would carve a peak too broad for the `sculpting` check to see.
"""

from __future__ import annotations

import numpy as np

from .._base import Array
from .._channel.method import Method
from .._channel.scored import Scored
from .._spectra.families import fit_log_linear

# Of the bumps tried, in units of half the gap between the sidebands.
_WIDTHS = np.array([0.5, 1.0, 2.0])[:, None]


def carving(
    method: Method,
    sidebands: Scored,
    edges: Array,
    gap: tuple[float, float],
    order: int,
    leak: Array,
) -> float:
    """The largest bump over a trend of this `order`, in standard deviations, in any class.

    `leak` is the share of each bin's events that the signal is expected to make up.
    """
    bins, (region, w) = sidebands.bins(edges), method.region_and_weight(sidebands)
    n = np.bincount(bins, minlength=len(edges) - 1)
    if (filled := n > 0).sum() < order + 4:
        return 0.0
    n, leak, centres = n[filled], leak[filled], (edges[1:] + edges[:-1])[filled] / 2
    design = np.polynomial.legendre.legvander(2 * (centres - edges[0]) / np.ptp(edges) - 1, order)
    bumps = np.exp(-(((centres - np.mean(gap)) / (_WIDTHS * np.ptp(gap) / 2)) ** 2) / 2)
    worst = 0.0
    for k in range(method.classes):
        value = np.sqrt(w) * (region == k)  # the root has the lighter tail
        if value.std() <= 1e-6 * value.mean():
            continue
        sums = np.bincount(bins, value, len(filled))[filled]
        trend = np.exp(design @ fit_log_linear(sums, design[:, None], n[:, None]))
        root = np.sqrt(n) * value.mean() / value.std()
        harmless = np.c_[design, leak] if n @ leak**2 > 0.1 else design
        smooth, probes = np.linalg.qr(harmless * root[:, None])[0], bumps * root
        probes -= probes @ smooth @ smooth.T
        z = probes @ ((sums / n / trend - 1) * root) / np.linalg.norm(probes, axis=1).clip(1e-9)
        worst = max(worst, float(np.abs(z).max()))
    return worst
