"""The background's two moments, learned from the sidebands (Eq. 5)."""

from __future__ import annotations

import dataclasses
from typing import Literal

import numpy as np

from .._base import Array, InputError, warn
from .families import MAX_ORDER, Curve, deviance, fit_by_f_test, fit_curve, fit_log_linear

# Below this many effective events, a curved trend in q/y would mostly follow noise.
_EVENTS_FOR_CURVED_RATIO = 20_000


@dataclasses.dataclass(frozen=True)
class Smooth:
    """A background function: its family, its order, and whether the fit profiles its shape.

    `exppoly` is the exponential of a polynomial in the mass, `powerlaw` the same in log(mass),
    and `bernstein` a polynomial with non-negative Bernstein coefficients.
    """

    family: str = "exppoly"
    order: int | Literal["auto"] = 2
    shape: Literal["profiled", "fixed"] = "profiled"

    def __post_init__(self) -> None:
        if self.order != "auto" and self.order not in range(MAX_ORDER + 1):
            raise InputError(f"order: must be 'auto' or 0 to {MAX_ORDER}, not {self.order!r}")
        if self.shape not in ("profiled", "fixed"):
            raise InputError(f"shape: must be 'profiled' or 'fixed', not {self.shape!r}")


@dataclasses.dataclass(frozen=True)
class Background:
    """N_B t1_B and N_B t2_B in every bin, and the function whose shape may float."""

    mean: Array
    variance: Array
    curve: Curve
    profiled: bool


def sideband_bins(edges: Array, window: tuple[float, float] | None) -> Array:
    """Which bins lie wholly outside the window."""
    if window is None:
        return np.ones(len(edges) - 1, dtype=bool)
    slack = 1e-9 * (edges[-1] - edges[0])
    return (edges[1:] <= window[0] + slack) | (edges[:-1] >= window[1] - slack)


def fit_counts(model: Smooth, edges: Array, counts: Array, use: Array, name: str) -> Curve:
    """Fit the function, at a lower order if too few sideband bins hold events."""
    filled = int(np.count_nonzero(counts[use] > 0))
    if filled == 0:
        raise InputError(f"{name}: no events in the sidebands, so no background can be fitted")
    most = max(filled - 2, 0)
    if model.order == "auto":
        return fit_by_f_test(model.family, min(most, MAX_ORDER), edges, counts, use)
    if model.order > most:
        warn(f"{name}: only {filled} sideband bins hold events; background order lowered to {most}")
    return fit_curve(model.family, min(model.order, most), edges, counts, use)


def fit_background(
    model: Smooth, edges: Array, y: Array, q: Array, use: Array, name: str
) -> Background:
    """Fit the mean to y, and the variance as the mean times a smooth trend in q/y."""
    filled = use & (y > 0)
    ratio = np.ones_like(y)
    if filled.any():
        unit = q[filled].sum() / y[filled].sum()
        effective = y[filled].sum() / unit
        order = 2 if effective > _EVENTS_FOR_CURVED_RATIO else 1 if effective > 100 else 0
        centres = (edges[1:] + edges[:-1] - edges[0] - edges[-1]) / (edges[-1] - edges[0])
        design = np.polynomial.legendre.legvander(centres, min(order, int(filled.sum()) // 4))
        beta = fit_log_linear(q[filled] / unit**2, design[filled, None], y[filled, None] / unit)
        ratio = unit * np.exp(design @ beta)
    # One scale for all bins: dividing by the trend would change the function being fitted.
    unit = float(ratio[use].mean()) if use.any() else 1.0
    curve = fit_counts(model, edges, y / unit, use, name)
    mean = curve.values * unit
    curve = dataclasses.replace(curve, deviance=deviance((y / ratio)[use], (mean / ratio)[use]))
    return Background(mean, mean * ratio, curve, model.shape == "profiled")
