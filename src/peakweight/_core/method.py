"""A method of analysis is a weight plus a partition of the score (Eq. 14 and 15)."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._spectra.moments import Moments, Spectrum, by_region
from .._weights.transform import Transform
from .scored import Scored

CONTINUOUS = "continuous"
_ROWS = 1_000_000


def spectra_of(moments: Sequence[Moments]) -> list[Spectrum]:
    return [Spectrum(m.first.values(), m.second.values()) for m in moments]


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """`thresholds` split the score into regions; with `is_cut` the lowest has weight zero."""

    name: str
    thresholds: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    is_cut: bool = False
    transform: Transform | None = None

    @property
    def regions(self) -> list[str]:
        if self.is_cut or not self.thresholds.size:
            return [self.name]
        return [f"category_{k:02d}" for k in range(1, len(self.thresholds) + 2)]

    def region_and_weight(self, score: Array) -> tuple[Array, Array]:
        part = np.searchsorted(self.thresholds, score, "right")
        if self.is_cut:
            return 0 * part, (part == len(self.thresholds)).astype(float)
        return part, self.transform(score) if self.transform else np.ones(len(score))

    def moments(self, edges: Array, sample: Scored, index: Array | None = None) -> list[Moments]:
        """Each region's Moments against mass, or against `index` for a sample in range."""
        blocks = []
        for start in range(0, max(len(sample.mass), 1), _ROWS):
            rows = slice(start, start + _ROWS)
            block = sample[rows].within(edges) if index is None else sample[rows]
            region, w = self.region_and_weight(block.score)
            cell = region * (len(edges) - 1) + (block.bins(edges) if index is None else index[rows])
            blocks.append(by_region(edges, cell, len(self.regions), w, block.g))
        return [functools.reduce(operator.add, parts) for parts in zip(*blocks, strict=True)]

    def spectra(self, edges: Array, data: Scored) -> list[Spectrum]:
        return spectra_of(self.moments(edges, data))


UNWEIGHTED = Method("unweighted")
