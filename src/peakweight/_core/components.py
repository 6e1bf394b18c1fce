"""Backgrounds beside the function: other peaks, and simulated samples."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._events.table import Events
from .._spectra.lineshapes import Peak, analytic, bins_under, extent, shares, stretches
from .._spectra.moments import Templates
from .._spectra.noise import without_gaps
from .method import Method
from .scored import Scored, peak_of_events

# A simulated component is a peak if it is this much narrower than the range.
_NARROW = 1 / 15


@dataclasses.dataclass(frozen=True)
class Part:
    """A component as loaded. `sample` is None for a peak that has none of its own.

    `events` is its yield in the range, and `error` that yield's relative one, or None if free.
    """

    name: str
    events: float
    error: float | None
    peak: Peak | None
    sample: Events | None
    guessed: bool = False

    def shape(self, edges: Array) -> Array:
        """Each bin's share of its events between the outer edges."""
        if self.peak or self.sample is None:
            assert self.peak is not None
            return shares(self.peak, edges)
        counts = np.histogram(self.sample.mass, edges, weights=self.sample.g)[0]
        return np.asarray(counts / counts.sum())

    def stands_in(self, edges: Array) -> Array:
        """The bins that it takes up, if it is a peak."""
        if self.peak:
            centre, width = self.peak.mass, extent(self.peak)
        else:
            assert self.sample is not None
            centre, width = peak_of_events(self.sample.mass, self.sample.g)
        return bins_under(centre, width, edges) & bool(self.peak or width < _NARROW * np.ptp(edges))


def free_shapes(parts: Sequence[Part], edges: Array) -> dict[str, Array]:
    return {f"'{part.name}'": part.shape(edges) for part in parts if part.error is None}


def _around(mass: Array) -> Array:
    """Bins that resolve the peak of these masses."""
    low, median, high = np.quantile(mass[:: len(mass) // 10_000 + 1], [0.16, 0.5, 0.84])
    return np.asarray(median + max(high - low, 1e-9 * abs(median), 1e-12) * np.linspace(-8, 8, 97))


@dataclasses.dataclass(frozen=True, eq=False)
class Component:
    """A Part under the weight. A peak with no sample borrows the signal's, as a first guess."""

    part: Part
    sample: Scored
    _templates: dict[Method, list[tuple[Templates, float]]] = dataclasses.field(
        default_factory=dict, init=False
    )

    def is_known(self, method: Method) -> bool:
        """Whether its share of each region and its mean weight are. If not, each is fitted."""
        return self.part.sample is not None or not (method.transform or method.thresholds.size)

    def templates(self, method: Method, edges: Array) -> list[tuple[Templates, float]]:
        """Each region's, with the stretch of a peak's width."""
        if method not in self._templates:
            peak, mass = self.part.peak, self.sample.mass
            # A formula takes only weights and widths from its sample, wherever that lies.
            moments = method.moments(_around(mass) if peak else edges, self.sample)
            total = sum(m.count.values().sum() for m in moments)
            raw = [Templates.of(m, total) for m in moments]
            flat = np.diff(edges) / np.ptp(edges)
            self._templates[method] = [
                (analytic(t, shares(peak, edges, stretch)), stretch)
                if peak
                else (without_gaps(t)[0] if (t.t1 > 0).any() else analytic(t, flat), 1.0)
                for t, stretch in zip(raw, stretches(moments), strict=True)
            ]
        return self._templates[method]
