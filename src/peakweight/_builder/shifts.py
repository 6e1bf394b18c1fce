"""How far a systematic moves the signal's peak, and what else it changes."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._spectra.lineshapes import Peak, areas
from .._spectra.moments import Moments, Templates
from .._spectra.peaks import peak_of
from .._spectra.tabulated import Tabulated, fine_edges, fitted_place, tabulated

# In widths. Up to this, a template's change is its derivative to 0.2% at three standard
# deviations, so it is left as a histosys, which is several times quicker to fit.
_NEGLIGIBLE = 0.02


class Move(NamedTuple):
    shift: float = 0.0
    stretch: float = 1.0

    @property
    def mirrored(self) -> Move:
        return Move(-self.shift, 1 / self.stretch)


def _weighted(moments: Sequence[Moments]) -> Array:
    return np.asarray(np.sum([region.first.values() for region in moments], axis=0))


class Shifts:
    """Compares varied samples with the `nominal` one, in the `fine` bins if there are any."""

    def __init__(
        self, nominal: Sequence[Moments], fine: Sequence[Moments], peak: Peak | None
    ) -> None:
        self._edges, self._peak, self._nominal = nominal[0].edges, peak, fine or nominal
        counts = np.sum([region.count.values() for region in self._nominal], axis=0)
        self._place = peak_of(self._nominal[0].edges, counts)
        self._fine = fine[0].edges if fine else fine_edges(self._edges, *self._place)

    def table(self, templates: Templates, fine: Moments | None, scale: Array) -> Tabulated:
        simulated = None if fine is None else Templates.of(fine, 1.0)
        return tabulated(templates, self._edges, self._fine, simulated, self._place, scale)

    @functools.cached_property
    def _pooled(self) -> Tabulated:
        """The weighted peak of all regions together."""
        edges, values = self._nominal[0].edges, _weighted(self._nominal)
        templates = Templates(values, values, 0 * values)
        return tabulated(templates, edges, self._fine, None, self._place, 0 * values + 1)

    def _fitted(self, moments: Sequence[Moments]) -> tuple[float, float]:
        """The mass and width at which the nominal shape is most like these events."""
        edges, values, peak = moments[0].edges, _weighted(moments), self._peak
        (centre, spread), (centre_0, spread_0) = (
            peak_of(edges, x) for x in (values, _weighted(self._nominal))
        )
        shape = peak or self._pooled
        start = shape.mass + centre - centre_0, shape.width * spread / spread_0
        if peak is None:
            moved = functools.partial(self._pooled.moved, self._pooled.t1, edges)
            return fitted_place(moved, values, start)
        inside = (edges >= self._edges[0]) & (edges <= self._edges[-1])

        def of_formula(mass: float, width: float) -> Array:
            return areas(dataclasses.replace(peak, mass=mass, width=width), edges[inside])

        return fitted_place(of_formula, values[inside[1:] & inside[:-1]], start)

    @functools.cached_property
    def _nominal_fit(self) -> tuple[float, float]:
        return self._fitted(self._nominal)

    def moves(self, sides: Sequence[Sequence[Moments]]) -> list[Move]:
        """Each side's shift and stretch, or none if they are all negligible."""
        if not all(_weighted(side).sum() > 0 for side in sides):
            return []
        mass, width = self._nominal_fit
        moves = [Move(m - mass, w / width) for m, w in map(self._fitted, sides)]
        size = max(max(abs(move.shift) / width, abs(np.log(move.stretch))) for move in moves)
        return moves if size > (0.0 if self._peak else _NEGLIGIBLE) else []

    def moved_back(self, templates: Templates, fine: Moments | None, move: Move) -> Templates:
        """A varied template without its move. Its sums stay as they are."""
        if not templates.t1.sum() > 0:
            return templates
        table = self.table(templates, fine, 0 * templates.t1 + 1)
        edges = table.mass + move.shift + (self._edges - table.mass) * move.stretch
        t1, t2 = (table.moved(t, edges, table.mass, table.width) for t in (table.t1, table.t2))
        if not min(t1.sum(), t2.sum()) > 0:
            return templates
        t1, t2 = t1 * templates.t1.sum() / t1.sum(), t2 * templates.t2.sum() / t2.sum()
        return Templates(t1, t2, templates.variance)
