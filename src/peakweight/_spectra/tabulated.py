"""A simulated peak as a table that can be shifted and stretched.

Its cumulative distribution F is a monotonic cubic (PCHIP) through the table's running sums. A bin
of the moved peak then holds F((e_high - mass) / width) - F((e_low - mass) / width), as for a
formula.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import interpolate, optimize, special

from .._base import Array
from .moments import Templates
from .noise import kept_share

# In widths from the median: a quarter apart in the core, and out to 90.
_GRID = 2 * np.sinh(np.arange(-36, 37) / 8)


@dataclasses.dataclass(frozen=True, eq=False)
class Tabulated:
    """t1, t2 and s_j in bins that are finer than the fit's, and that reach beyond its range.

    `mass` is the median, about which the peak is stretched, and `width` is half its central 68%.
    """

    edges: Array
    t1: Array
    t2: Array
    scale: Array
    mass: float
    width: float

    @property
    def parameters(self) -> dict[str, float]:
        return {"mass": self.mass, "width": self.width}

    def moved(self, values: Array, edges: Array, mass: float, width: float) -> Array:
        """What falls between these edges of a column of the table, at another mass and width."""
        at = self.mass + (edges - mass) * self.width / width
        return np.diff(cumulative(self.edges, values)(at.clip(self.edges[0], self.edges[-1])))


def cumulative(edges: Array, values: Array) -> interpolate.PchipInterpolator:
    """F, for bin contents along the first axis."""
    sums = np.cumsum(values, axis=0)
    with np.errstate(over="ignore"):  # scipy divides by the contents of nearly empty bins
        return interpolate.PchipInterpolator(edges, np.concatenate([0 * sums[:1], sums]))


def fine_edges(edges: Array, mass: float, width: float) -> Array:
    """The fit's edges, with more where its bins do not resolve this peak, and beyond its range."""
    if not width > 0:
        return edges
    points, spacing = mass + width * _GRID, width * np.gradient(_GRID)
    around = np.concatenate([[-np.inf], edges, [np.inf]])
    above = np.searchsorted(around, points)
    room = np.minimum(points - around[above - 1], around[above] - points)
    return np.union1d(edges, points[room > 0.6 * spacing])


def _smoothly_divided(edges: Array, values: Array, fine: Array) -> Array:
    """A smooth guess at finer bins. Phi^-1(F) is interpolated, which is exact for a Gaussian."""
    positive = values.clip(0) / max(values.clip(0).sum(), 1e-300)
    # As much again as its last bin is taken to lie beyond each end.
    below = np.cumsum(np.concatenate([[positive[0] + 1e-9], positive, [positive[-1] + 1e-9]]))
    scores = interpolate.PchipInterpolator(edges, special.ndtri(below[:-1] / below[-1]))
    slopes = scores.derivative()(edges[[0, -1]])
    beyond = (fine - edges[0]).clip(max=0) * slopes[0] + (fine - edges[-1]).clip(0) * slopes[1]
    at_fine = scores(fine.clip(edges[0], edges[-1])) + beyond
    return np.diff(special.ndtr(at_fine)).clip(0) * below[-1] * values.clip(0).sum()


def tabulated(
    templates: Templates,
    edges: Array,
    fine: Array,
    simulated: Templates | None,
    place: tuple[float, float],
    scale: Array,
) -> Tabulated:
    """Divide each bin of the `templates` among the `fine` bins, so that its sum is unchanged.

    The division is a smooth guess. Where the `simulated` events are known in the fine bins, it
    keeps the part of their departure from that guess which noise does not explain.
    """
    index = np.searchsorted(edges, fine[:-1], "right") - 1
    inside, index = (index >= 0) & (index < len(edges) - 1), index.clip(0, len(edges) - 2)

    def by_bin(values: Array) -> Array:
        return np.bincount(index[inside], values[inside], len(edges) - 1)

    guess = _smoothly_divided(edges, templates.t1, fine)
    if simulated is not None and (coarse := by_bin(simulated.t1)).sum() > 0:
        divided = inside & (np.bincount(index[inside])[index] > 1)
        smooth = _smoothly_divided(edges, coarse, fine)
        kept = kept_share(simulated.t1[divided], smooth[divided], simulated.variance[divided])
        measured = simulated.t1 * templates.t1.sum() / coarse.sum()
        guess = np.where(inside, (guess + kept * (measured - guess)).clip(0), measured)
    even = guess + 1e-30 * np.diff(fine) / np.ptp(edges)  # for a bin that the guess leaves empty
    shares = even / by_bin(even)[index]
    overall = templates.t2.sum() / templates.t1.sum()
    return Tabulated(
        fine,
        np.where(inside, templates.t1[index] * shares, guess),
        np.where(inside, templates.t2[index] * shares, overall * guess),
        np.where(inside, scale[index], overall),
        *place,
    )


def fitted_place(
    areas: Callable[[float, float], Array], values: Array, start: tuple[float, float]
) -> tuple[float, float]:
    """The mass and width at which a shape's `areas` are most like these bin contents.

    Square roots are compared, which have even errors. A faint pull to the `start` settles what
    coarse bins leave open.
    """
    floor = 1e-3 * values.max() / values.sum()
    target = np.sqrt((values / values.sum()).clip(0) + floor)

    def place(p: Array) -> tuple[float, float]:
        return float(start[0] + p[0] * start[1]), float(start[1] * np.exp(p[1]))

    def residuals(p: Array) -> Array:
        shape = areas(*place(p.clip(-20, 20))).clip(0)
        return np.append(np.sqrt(shape / max(shape.sum(), 1e-300) + floor) - target, 1e-3 * p)

    return place(optimize.least_squares(residuals, np.zeros(2), ftol=1e-6, xtol=1e-5).x)
