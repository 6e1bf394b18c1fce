"""A method of analysis is a weight plus a partition of the score (Eq. 14 and 15)."""

from __future__ import annotations

import dataclasses
import functools
import operator

import numpy as np

from .._base import Array
from .._events.table import Events
from .._spectra.moments import Moments, by_channel
from .._weights.ratio import Ratio
from .._weights.transform import Transform

_ROWS = 1_000_000


@dataclasses.dataclass(frozen=True)
class Scored:
    """Events reduced to what the spectra need. `score` is the density ratio."""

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


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """`thresholds` split the score into channels; with `is_cut` the lowest has weight zero."""

    name: str
    thresholds: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    is_cut: bool = False
    transform: Transform | None = None

    @property
    def channels(self) -> list[str]:
        if self.is_cut or not self.thresholds.size:
            return [self.name]
        return [f"category_{k:02d}" for k in range(1, len(self.thresholds) + 2)]

    def channel_and_weight(self, score: Array) -> tuple[Array, Array]:
        part = np.searchsorted(self.thresholds, score, "right")
        if self.is_cut:
            return 0 * part, (part == len(self.thresholds)).astype(float)
        return part, self.transform(score) if self.transform else np.ones(len(score))

    def moments(self, edges: Array, sample: Scored, index: Array | None = None) -> list[Moments]:
        """Each channel's Moments against mass, or against `index` for a sample in range."""
        blocks = []
        for start in range(0, max(len(sample.mass), 1), _ROWS):
            rows = slice(start, start + _ROWS)
            block = sample[rows].within(edges) if index is None else sample[rows]
            channel, w = self.channel_and_weight(block.score)
            cell = channel * (len(edges) - 1) + (
                block.bins(edges) if index is None else index[rows]
            )
            blocks.append(by_channel(edges, cell, len(self.channels), w, block.g))
        return [functools.reduce(operator.add, parts) for parts in zip(*blocks, strict=True)]


UNWEIGHTED = Method("unweighted")
