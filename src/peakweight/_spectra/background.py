"""The background's two moments, learned from the sidebands (Eq. 5)."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import special

from .._base import Array, InputError
from .._diagnostics import ALL_ON, Diagnostics, Switches, adjusted, cautioned, joined
from .families import (
    NONE,
    Curve,
    Smooth,
    allowed_bins,
    deviance,
    fit_curve,
    fit_log_linear,
    highest_order,
    rising_orders,
)
from .grouping import groups_of
from .moments import Spectrum

# Effective events in a group of bins, for the goodness of fit and for the trend in q / y.
_FOR_DEVIANCE, _FOR_TREND = 10.0, 30.0
# A term of that trend counts by 1 - _DEMANDED / F, with F its F-statistic.
_DEMANDED = 6.0
# Less than this is what a fit or a subtraction leaves of none.
_NO_EVENTS = 1e-6
# What sidebands with no event are taken to expect.
_EVENTS_IF_NONE = 0.5
# The p-value below which a category keeps the shape of its own sidebands.
_OWN_SHAPE = 0.01


@dataclasses.dataclass(frozen=True)
class Background:
    """N_B t1_B and N_B t2_B in every bin, and the function whose shape may float.

    `others` are the means and variances of the components beside the function. In an envelope,
    `alternatives` are the fits of all its functions.
    """

    mean: Array
    variance: Array
    curve: Curve
    profiled: bool
    others: tuple[Spectrum, ...] = ()
    alternatives: tuple[Background, ...] = ()

    @property
    def whole(self) -> Background:
        """With the components added in."""
        mean, variance = np.sum([(self.mean, self.variance), *self.others], axis=0)
        return Background(mean, variance, self.curve, self.profiled)

    @property
    def slopes(self) -> Array:
        """(parameter, bin): the change of the function's mean with each parameter that floats."""
        norm = [] if self.curve.family == NONE else [np.ones(len(self.mean))]
        shapes = list(self.curve.tangent) if self.profiled else []
        return np.reshape([*norm, *shapes], (-1, len(self.mean))) * self.mean

    def effect_on_mu(self, signal: Array, variance: Array) -> Array:
        """d mu / d y_j but for a factor: S_j / V_j, less what the function takes up.

        With the `signal` S_j, the information on mu is I = sum_j S_j effect_j.
        """
        root = variance**-0.5
        slopes, pulls = self.slopes * root, signal * root
        return np.asarray((pulls - np.linalg.lstsq(slopes.T, pulls)[0] @ slopes) * root)

    @property
    def diagnostics(self) -> Diagnostics:
        return joined(fit.curve.diagnostics for fit in (self, *self.alternatives))

    def reporting(self, diagnostics: Diagnostics) -> Background:
        """With these diagnostics added to those of its fit."""
        curve = dataclasses.replace(self.curve, diagnostics=self.curve.diagnostics + diagnostics)
        return dataclasses.replace(self, curve=curve)


def sideband_bins(edges: Array, window: tuple[float, float] | None) -> Array:
    """Which bins lie wholly outside the window."""
    if window is None:
        return np.ones(len(edges) - 1, dtype=bool)
    slack = 1e-9 * (edges[-1] - edges[0])
    return (edges[1:] <= window[0] + slack) | (edges[:-1] >= window[1] - slack)


def fit_counts(
    model: Smooth,
    edges: Array,
    counts: Array,
    use: Array,
    name: str,
    switches: Switches = ALL_ON,
    share: Array | float = 1.0,
) -> Curve:
    """Fit the function to the bins in `use`, at a lower order if too few of them hold events.

    A bin whose events are shared with components counts by the function's `share` of them.
    """
    allowed = allowed_bins(model, edges)
    if (use & allowed).any() and (beyond := counts[use & ~allowed].sum()) > _NO_EVENTS:
        curve = fit_counts(model, edges, counts, use & allowed, name, switches, share)
        message = (
            f"{name}: the sidebands hold {beyond:.3g} events where the {model.family} function is "
            "zero. Unless they are the tail of a peak, correct its `threshold` or `endpoint`, or "
            "end the mass range there"
        )
        return dataclasses.replace(curve, diagnostics=curve.diagnostics + cautioned(message))
    use = use & allowed
    if not use.any():
        raise InputError(
            f"{name}: the window leaves no sidebands to fit a background to. "
            "Narrow the window, or widen the mass range"
        )
    if counts[use].sum() < _NO_EVENTS:
        if not switches.empty_sideband_filling:
            raise InputError(
                f"{name}: the sidebands are empty, and adjustments.empty_sideband_filling is off. "
                "Widen the mass range, or switch that on"
            )
        widths = np.diff(edges)
        curve = fit_curve(model, 0, edges, _EVENTS_IF_NONE * widths / widths[use].sum(), use)
        summary = (
            f"{name}: the sidebands are empty, so the background is taken to be flat. "
            "Widen the mass range to measure it"
        )
        return dataclasses.replace(curve, diagnostics=adjusted("empty_sideband_filling", summary))
    filled = round(float(np.sum((share * (counts > 0))[use])))
    highest = highest_order(model, filled)
    if model.order == "auto":
        return rising_orders(model, highest, edges, counts, use)[-1]
    if model.order <= highest or not switches.order_lowering:
        return fit_curve(model, model.order, edges, counts, use)
    summary = (
        f"{name}: only {filled} sideband bins hold events, so the background's order is lowered "
        f"from {model.order} to {highest}. "
        "Ask for that order, or widen the mass range"
    )
    curve = fit_curve(model, highest, edges, counts, use)
    return dataclasses.replace(curve, diagnostics=adjusted("order_lowering", summary))


def _variance_ratio(edges: Array, y: Array, q: Array, use: Array) -> Array:
    """q / y in each bin: a constant, and as much of a slope and a bend as the data demand.

    It is level beyond the last _FOR_TREND effective events at each end.
    """
    if not (filled := use & (y > 0) & (q > 0)).any():
        return np.ones_like(y)
    unit = q[filled].sum() / y[filled].sum()
    n, second = y[filled] / unit, q[filled] / unit**2
    merge = groups_of(n, _FOR_TREND)
    if len(merge) < 5 or np.allclose(n, second, rtol=1e-9, atol=0):
        return np.full_like(y, unit)
    centres = (edges[1:] + edges[:-1]) / 2
    low, high = centres[filled][np.searchsorted(np.cumsum(n), [_FOR_TREND, n.sum() - _FOR_TREND])]
    x = 2 * (centres.clip(low, high) - low) / (high - low) - 1
    logs, misfits = [], []
    for order in range(3):
        design = np.polynomial.legendre.legvander(x, order)
        logs.append(design @ fit_log_linear(second, design[filled, None], n[:, None]))
        expected = merge @ (n * np.exp(logs[-1][filled]))
        misfits.append(np.sum((merge @ second / expected - 1) ** 2 * (merge @ n)))
    needed = _DEMANDED * misfits[-1] / (len(merge) - 3)
    slope, bend = (1 - needed / gain if gain > needed else 0.0 for gain in -np.diff(misfits))
    ratio = np.exp(max(slope, bend) * (logs[1] - logs[0]) + bend * (logs[2] - logs[1]))
    return np.asarray(ratio * q[filled].sum() / (y * ratio)[filled].sum())


def fit_background(
    model: Smooth,
    edges: Array,
    y: Array,
    q: Array,
    use: Array,
    name: str,
    switches: Switches = ALL_ON,
    share: Array | float = 1.0,
) -> Background:
    """Fit the mean to y, and the variance as the mean times a smooth trend in q/y.

    `share` is as for `fit_counts`.
    """
    ratio = _variance_ratio(edges, y, q, use)
    # One scale for all bins: dividing by the trend would change the function being fitted.
    unit = float(ratio[use].mean()) if use.any() else 1.0
    curve = fit_counts(model, edges, y / unit, use, name, switches, share)
    mean = curve.values * unit
    merge = groups_of((mean / ratio)[use], _FOR_DEVIANCE)
    misfit = deviance(merge @ (y / ratio)[use], merge @ (mean / ratio)[use])
    curve = dataclasses.replace(curve, deviance=misfit, dof=len(merge) - len(curve.tangent) - 1)
    return Background(mean, mean * ratio, curve, model.shape == "profiled")


def scaled(whole: Background, mean: float, square: float) -> Background:
    """Of unweighted events, once each has a weight with this mean and mean square."""
    return dataclasses.replace(whole, mean=mean * whole.mean, variance=square * whole.mean)


def borrowing(category: Background, whole: Background, y: Array, use: Array) -> Background:
    """Give a `category` the shape of all events, unless its own fits its sums `y` far better.

    A shape from a dozen events is mostly noise, which on average raises the expected significance.
    This only sets the Asimov data and a fit's start: the shape floats all the same.
    """
    mean = whole.mean * y[use].sum() / whole.mean[use].sum()
    # In a class of weighted events, y / unit has the variance of a count.
    unit = category.variance[use].sum() / category.mean[use].sum()
    gain = (deviance(y[use], mean[use]) - deviance(y[use], category.mean[use])) / unit
    p_value = special.chdtrc(max(len(category.curve.tangent), 1), max(gain, 0))
    if category.others or category.alternatives or not mean.any() or p_value < _OWN_SHAPE:
        return category
    curve = dataclasses.replace(
        whole.curve, values=mean, deviance=category.curve.deviance, dof=category.curve.dof
    )
    return Background(mean, unit * mean, curve, category.profiled)
