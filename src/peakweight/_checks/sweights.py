"""sWeights assume that within the peak, and within its background, the inputs ignore the mass.

Ours are blind to a small dependence, so only a large one fails.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import stats

from .._base import Array
from .._spectra.lineshapes import extent
from .._spectra.sweights import SPlot
from .verdict import Check, Raw, verdict


def independence(inputs: Mapping[str, Array], mass: Array, splot: SPlot, threshold: float) -> Check:
    """If they do, an input's mean rank is linear in the purity. The value is the largest
    correlation of what that leaves with a slope or a bend in either component."""
    purity = (splot.signal / (splot.signal + splot.background))[splot.bins(mass)]
    z, x = ((mass - splot.peak.mass) / extent(splot.peak)).clip(-3, 3), mass - mass.mean()
    probes = np.c_[purity * z, purity * z**2, (1 - purity) * x, (1 - purity) * x**2]
    beyond = np.linalg.qr(np.c_[np.ones(len(mass)), purity, probes])[0][:, 2:]
    ranks = {name: stats.rankdata(values) - (len(mass) + 1) / 2 for name, values in inputs.items()}
    sizes = {n: np.linalg.norm(r @ beyond) / (np.linalg.norm(r) + 1e-300) for n, r in ranks.items()}
    name, size = max(sizes.items(), key=lambda item: item[1])
    # Noise alone gives each of the four probes a correlation of 1 / sqrt(N).
    raw = Raw(float(size), 2 / np.sqrt(len(mass)))
    finding = (
        f"Within the resonance or its background, {name} follows the mass most: "
        f"by {size:.3f} ± {raw.error:.3f}."
    )
    remedy = "That biases kappa_S. Leave it out, narrow from_peak.range, or add a kappa systematic."
    value = raw.beyond_noise(len(sizes))
    return verdict(value <= threshold, raw, value, threshold, finding, remedy)
