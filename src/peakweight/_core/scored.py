"""Events reduced to what the spectra need."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array
from .._events.table import Events
from .._weights.ratio import Ratio


@dataclasses.dataclass(frozen=True)
class Scored:
    """`g` is the event weight, and `score` the density ratio."""

    mass: Array
    g: Array
    score: Array

    @classmethod
    def of(cls, events: Events, ratio: Ratio) -> Scored:
        return cls(events.mass, events.g, ratio(events))

    def within(self, edges: Array) -> Scored:
        inside = (self.mass >= edges[0]) & (self.mass < edges[-1])
        return self if inside.all() else self[inside]

    def __getitem__(self, rows: Array | slice) -> Scored:
        return Scored(self.mass[rows], self.g[rows], self.score[rows])

    def bins(self, edges: Array) -> Array:
        return np.searchsorted(edges, self.mass, "right") - 1

    def peak(self) -> tuple[float, float]:
        """The median mass, and half the width of the central 68%."""
        order = np.argsort(self.mass)
        below = np.maximum.accumulate(np.cumsum(self.g[order])) / self.g.sum()
        low, median, high = self.mass[order][np.searchsorted(below, [0.1587, 0.5, 0.8413])]
        return float(median), float(high - low) / 2
