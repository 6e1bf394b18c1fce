"""Whether a candidate weight rises toward the window from both sides.

If it does, it has learned the mass, and would sculpt a peak too broad for the `sculpting` check.
"""

from __future__ import annotations

import numpy as np

from .._base import Array
from .._channel.method import Method
from .._channel.scored import Scored
from .._spectra.families import fit_log_linear

# The widths of the Gaussian bumps that are tried, in units of half the gap between the sidebands.
_WIDTHS = np.array([0.5, 1.0, 2.0])[:, None]


def sculpting_significance(
    method: Method,
    sidebands: Scored,
    edges: Array,
    gap: tuple[float, float],
    order: int,
    leak: Array,
) -> float:
    """The largest bump of the mean sqrt(w) over a trend of this `order`, in standard deviations.

    Each class is tested. `leak` is the share of each bin's events that the signal is expected to
    make up. A rise of that shape is the signal's own, and does not count.
    """
    bins = sidebands.bins(edges)
    region, w = method.region_and_weight(sidebands)
    counts = np.bincount(bins, minlength=len(edges) - 1)
    filled = counts > 0
    if filled.sum() < order + 4:
        return 0.0
    counts, leak = counts[filled], leak[filled]
    centres = (edges[1:] + edges[:-1])[filled] / 2
    design = np.polynomial.legendre.legvander(2 * (centres - edges[0]) / np.ptp(edges) - 1, order)
    harmless = np.c_[design, leak] if counts @ leak**2 > 0.1 else design
    bumps = np.exp(-(((centres - np.mean(gap)) / (_WIDTHS * np.ptp(gap) / 2)) ** 2) / 2)
    largest = 0.0
    for k in range(method.classes):
        value = np.sqrt(w) * (region == k)  # the root has the lighter tail
        if value.std() <= 1e-6 * value.mean():
            continue
        sums = np.bincount(bins, value, len(filled))[filled]
        trend = np.exp(design @ fit_log_linear(sums, design[:, None], counts[:, None]))
        inverse_error = np.sqrt(counts) * value.mean() / value.std()
        residuals = (sums / counts / trend - 1) * inverse_error
        # Only the part of a bump that the harmless shapes cannot take up is evidence.
        smooth = np.linalg.qr(harmless * inverse_error[:, None])[0]
        probes = bumps * inverse_error
        probes -= probes @ smooth @ smooth.T
        z = probes @ residuals / np.linalg.norm(probes, axis=1).clip(1e-9)
        largest = max(largest, float(np.abs(z).max()))
    return largest
