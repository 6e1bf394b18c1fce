"""From any score to a density ratio, by counting signal and background along it (Eq. 21)."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import optimize

from .._base import Array, Json
from .quantiles import boundaries, shares

_BINS, _EVENTS_PER_BIN = 40, 25


@dataclasses.dataclass(frozen=True)
class Calibration:
    """ln r, linear between `scores` and level beyond them."""

    scores: list[float]
    log_ratios: list[float]

    def __call__(self, x: list[Array]) -> Array:
        return np.asarray(np.exp(np.interp(x[0], self.scores, self.log_ratios)))

    def to_dict(self) -> Json:
        return {"kind": "calibration", **dataclasses.asdict(self)}


def calibrate(background: Array, g_b: Array, signal: Array, g_s: Array) -> Calibration:
    """Each class is normalised to one, which takes the training priors out of the ratio."""
    fewest = _EVENTS_PER_BIN / min(len(background), len(signal))
    bins = int(np.clip(1 / fewest, 2, _BINS))
    # Halving bins towards both ends: most of the gain lies where one class is rare.
    tail = 0.5 ** np.arange(1, 30) / bins
    tail = tail[tail > _EVENTS_PER_BIN / len(background)]
    edges = boundaries(background, g_b, np.r_[tail, np.arange(1, bins) / bins, 1 - tail])
    in_b, in_s = (np.searchsorted(edges, score, "right") for score in (background, signal))
    b, s = shares(in_b, g_b, len(edges) + 1, 0.5), shares(in_s, g_s, len(edges) + 1, 0.5)
    fits = [optimize.isotonic_regression(s / b, weights=b, increasing=up).x for up in (True, False)]
    ratio = max(fits, key=lambda fit: fit**2 @ b)
    centres = np.bincount(in_b, background) / np.bincount(in_b)
    return Calibration(centres.tolist(), np.log(ratio).tolist())
