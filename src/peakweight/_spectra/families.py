"""Smooth background functions, integrated over each bin and fitted to part of a spectrum."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import optimize, special, stats

from .._base import Array, InputError, suggestion

FAMILIES = ("exppoly", "bernstein", "powerlaw")
MAX_ORDER = 8
_F_TEST_LEVEL, _RIDGE = 0.05, 1e-7
# A function stays above this share of its largest bin, so that no event is impossible.
_FLOOR = 1e-15
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclasses.dataclass(frozen=True)
class Curve:
    """A fitted function: its bin integrals, and the rows of d log(values) / d parameter."""

    family: str
    order: int
    values: Array
    tangent: Array
    deviance: float
    dof: int

    @property
    def link(self) -> str:
        """How the shape parameters act on `values`."""
        return "linear" if self.family == "bernstein" else "log"

    @property
    def p_value(self) -> float:
        return float(stats.chi2.sf(self.deviance, self.dof)) if self.dof > 0 else 1.0


def deviance(counts: Array, rates: Array) -> float:
    return float(2 * special.kl_div(counts, rates).sum())


def fit_log_linear(counts: Array, design: Array, measure: Array) -> Array:
    """Poisson fit of rate_j = sum_n measure[j, n] exp(design[j, n] . beta), by Fisher scoring.

    The first column of `design` is the constant. A ridge far too weak to move any determined
    coefficient keeps the others finite.
    """
    beta = np.zeros(design.shape[-1])
    beta[0] = np.log(counts.sum() / measure.sum())
    ridge = _RIDGE * min(counts.sum(), 1.0) * (np.arange(len(beta)) > 0)

    def cost(beta: Array) -> tuple[float, Array, Array]:
        density = measure * np.exp(np.clip(design @ beta, -600, 300))
        rates = np.maximum(density.sum(axis=1), 1e-300)
        return deviance(counts, rates) + ridge @ beta**2, density, rates

    least, density, rates = cost(beta)
    for _ in range(500):
        slope = np.einsum("jn,jnk->jk", density, design) / rates[:, None]
        gradient = (counts - rates) @ slope - ridge * beta
        information = slope.T @ (slope * rates[:, None]) + np.diag(ridge)
        step = np.linalg.lstsq(information, gradient, rcond=None)[0]
        if gradient @ step < 1e-14 * counts.sum():
            return np.asarray(beta + step)
        while not (trial := cost(beta + step))[0] <= least:
            step /= 2
        if trial[0] == least:
            break
        beta, (least, density, rates) = beta + step, trial
    return beta


def _fit_bernstein(counts: Array, basis: Array) -> Array:
    """Poisson fit with non-negative coefficients, by reweighted least squares."""
    coefficients = np.full(basis.shape[1], counts.sum() / basis.sum())
    for _ in range(500):
        root = np.sqrt(np.maximum(basis @ coefficients, 1e-9 * counts.mean()))
        step = optimize.nnls(basis / root[:, None], counts / root)[0] - coefficients
        coefficients = coefficients + 0.7 * step
        if np.sum((basis @ step / root) ** 2) < 1e-14 * counts.sum():
            break
    return coefficients


def fit_curve(family: str, order: int, edges: Array, counts: Array, use: Array) -> Curve:
    """Fit the bins marked in `use`, whose `counts` have Poisson-like variance."""
    if family not in FAMILIES:
        raise InputError(f"unknown background family '{family}'.{suggestion(family, FAMILIES)}")
    half = np.diff(edges)[:, None] / 2
    mass, measure = edges[:-1, None] + half * (1 + _NODES), half * _NODE_WEIGHTS
    low, high = edges[0], edges[-1]
    if family == "powerlaw":
        if low <= 0:
            raise InputError("the powerlaw family needs a mass range above zero")
        mass, low, high = np.log(mass), np.log(low), np.log(high)
    x = (mass - low) / (high - low)
    if family == "bernstein":
        basis = np.einsum(
            "jn,jnk->jk", measure, stats.binom.pmf(np.arange(order + 1), order, x[..., None])
        )
        values = basis @ _fit_bernstein(counts[use], basis[use])
        values = np.maximum(values, 1e-6 * values.mean())
        # With the normalisation, any `order` of these span the same polynomials.
        slopes = np.delete(basis, np.argmax(values @ basis), axis=1) / values[:, None]
    else:
        design = np.polynomial.legendre.legvander(2 * x - 1, order)
        beta = fit_log_linear(counts[use], design[use], measure[use])
        density = measure * np.exp(np.clip(design @ beta, -300, 300))
        values = density.sum(axis=1)
        slopes = np.einsum("jn,jnk->jk", density, design[..., 1:]) / values[:, None]
        values = np.maximum(values, _FLOOR * values.max())
    misfit = deviance(counts[use], values[use])
    return Curve(family, order, values, slopes.T, misfit, int(use.sum()) - order - 1)


def fit_by_f_test(family: str, most: int, edges: Array, counts: Array, use: Array) -> Curve:
    """Start at order 1, and raise the order while the F-test gives p < 0.05."""
    curve = fit_curve(family, min(1, most), edges, counts, use)
    while curve.order < most and curve.dof > 2 and curve.deviance > 1e-6:
        higher = fit_curve(family, curve.order + 1, edges, counts, use)
        # Empty bins add almost nothing to the deviance, which then understates the scatter.
        scatter = max(higher.deviance / higher.dof, 1.0 if counts[use].min() < 5 else 1e-12)
        f_value = (curve.deviance - higher.deviance) / scatter
        if stats.f.sf(f_value, 1, higher.dof) >= _F_TEST_LEVEL:
            break
        curve = higher
    return curve
