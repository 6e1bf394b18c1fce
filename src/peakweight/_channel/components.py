"""Backgrounds beside the function: other peaks, and simulated samples."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array
from .._inputs.parts import Part
from .._spectra.lineshapes import analytic, shares, stretches
from .._spectra.moments import Templates
from .._spectra.noise import without_gaps
from .method import Method
from .scored import Scored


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
