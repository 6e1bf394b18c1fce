"""The paper's stratified background: a smooth mass shape in each narrow slice of the score."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array
from .._spectra.background import Smooth, fit_counts
from .._spectra.moments import Spectrum
from .._toys.population import EventPool
from .._weights.quantiles import equal_parts
from .method import Method
from .scored import Scored

DEFAULT_STRATA = 16
_FEWEST_EVENTS = 100


@dataclasses.dataclass(frozen=True)
class Strata:
    """`index` is each sideband event's stratum, and `counts[k, j]` the fitted events in bin j."""

    sidebands: Scored
    index: Array
    counts: Array

    @classmethod
    def fit(cls, sidebands: Scored, edges: Array, use: Array, model: Smooth, wanted: int) -> Strata:
        parts = int(np.clip(len(sidebands.mass) // _FEWEST_EVENTS, 1, wanted))
        slices = Method("strata", equal_parts(sidebands.score, sidebands.g, parts))
        counts = [
            fit_counts(model, edges, stratum.count.values(), use, "a background stratum").values
            for stratum in slices.moments(edges, sidebands)
        ]
        index = np.searchsorted(slices.thresholds, sidebands.score, "right").astype(np.int8)
        return cls(sidebands, index, np.array(counts))

    def spectra(self, method: Method) -> list[Spectrum]:
        """Each region's mean and variance per bin. In a stratum, the weight ignores the mass."""
        sums = method.moments(np.arange(len(self.counts) + 1.0), self.sidebands, self.index)
        per_event = self.counts / np.sum([s.count.values() for s in sums], axis=0)[:, None]
        return [Spectrum(s.first.values() @ per_event, s.second.values() @ per_event) for s in sums]

    def pool(self, w: Array, cell: Array) -> EventPool:
        share = 1 / np.bincount(self.index)[self.index]
        return EventPool(w, cell, self.index, share, self.counts)
