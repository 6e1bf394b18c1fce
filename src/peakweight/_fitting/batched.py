"""Yields and significances from the batched fitter, for scans and pseudo-experiments."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import keep_the_heap
from .._base import Array, FitError
from .._model.kernel import Kernel
from .._model.spec import Spec
from .blocks import Blocks, layout_of
from .fits import Fits, fit_one
from .newton import Minima
from .steps import DENSE, Layout

# Bins times datasets in one block: small enough to stay in the processor's cache.
_BLOCK = 100_000
# Parameters squared times datasets, which bounds the memory of a block.
_MOST_IN_MATRICES = 10_000_000
# In -ln L. One more Newton step follows it, and leaves a few thousandths of a sigma.
_TOLERANCE = 1e-3
# A fit that takes more steps than these from its linear estimate is started afresh.
_STEPS_FROM_A_GUESS = 60


@dataclasses.dataclass(frozen=True)
class Estimates:
    """mu, its error and the signed significance for each dataset; NaN where a fit failed."""

    mu: Array
    error: Array
    z: Array


class Signed(NamedTuple):
    """mu, its error and the signed significance of one dataset."""

    mu: float
    error: float
    z: float


def inverse_of(information: Array, layout: Layout = DENSE) -> Array:
    """Invert an information matrix, leaving out the directions that the data say nothing about."""
    unit = (np.diag(information) > 0) / np.sqrt(np.maximum(np.diag(information), 1e-200))
    scale = np.outer(unit, unit)
    return np.asarray(layout.inverse(information * scale) * scale)


def _without_deficit(kernel: Kernel, pars: Array) -> Array:
    """A deficit's errors are taken at mu = 0, as `minimise` takes them."""
    is_signal = kernel.strengths | (np.arange(len(pars)) == kernel.poi)
    return np.where(is_signal[:, None], pars.clip(0), pars)


def covariance(kernel: Kernel, y: Array, aux: Array, pars: Array) -> Array:
    """The parameters' covariance at a fit, from the kernel's Gauss-Newton curvature."""
    point, free = _without_deficit(kernel, pars[:, None]), ~kernel.fixed
    curvature = kernel.objective(point, kernel.counts(y[:, None]), aux[:, None], slopes=True)[2]
    return inverse_of(curvature[..., 0] * np.outer(free, free), layout_of(kernel))


def poi_error(kernel: Kernel, y: Array, aux: Array, pars: Array) -> float:
    """That of `covariance`, which for many regions is had without the whole matrix."""
    if not (layout := layout_of(kernel)).in_blocks:
        return float(np.sqrt(covariance(kernel, y, aux, pars)[kernel.poi, kernel.poi]))
    point, counts = _without_deficit(kernel, pars[:, None]), kernel.counts(y[:, None])
    _, gradient, curvature = kernel.objective(
        point, counts, aux[:, None], slopes=True, in_blocks=True
    )
    variance = layout.newton_step(curvature, gradient, ~kernel.fixed[:, None], kernel.poi)[1]
    return float(np.sqrt(variance[0]))


def hesse(kernel: Kernel, y: Array, aux: Array, pars: Array) -> Array:
    """The covariance as Minuit defines it, from the whole second derivative at the fit.

    A parameter on its bound can leave that without a minimum, and then this is `covariance`.
    """
    gauss_newton, free, layout = covariance(kernel, y, aux, pars), ~kernel.fixed, layout_of(kernel)

    def gradients(points: Array) -> Array:
        counts = kernel.counts(np.repeat(y[:, None], points.shape[1], axis=1))
        return kernel.gradient(points, counts, aux[:, None])

    def change_of_gradient(steps: Array) -> Array:
        points = pars[:, None] + np.hstack([steps, -steps])
        blocks = np.array_split(points, 1 + points.shape[1] * len(y) // _BLOCK, axis=1)
        up, down = np.hsplit(np.hstack([gradients(block) for block in blocks if block.size]), 2)
        return np.asarray((up - down) / 2)

    # A deficit's errors are those at mu = 0, where a floating peak has none to scale its step by.
    mirrored = np.where(kernel.strengths, np.abs(pars), pars)
    scales = gauss_newton if (mirrored == pars).all() else covariance(kernel, y, aux, mirrored)
    errors = np.sqrt(np.diag(scales).clip(1e-200))
    # A parameter that the data do not determine has an error far beyond its own range.
    steps = 1e-3 / np.maximum(1 / errors, kernel.steepness(pars[:, None])[:, 0])
    curvature = layout.second_derivatives(change_of_gradient, steps) * np.outer(free, free)
    exact = inverse_of((curvature + curvature.T) / 2, layout)
    return exact if (np.diag(exact)[free] > 0).all() else gauss_newton


def background_error(spec: Spec, regions: Collection[str]) -> Array | None:
    """The fit's error on the background in each bin, summed over `regions` with the same bins.

    It is sqrt(J C J^T), with C the covariance at the fit and J the slopes there without the
    signal. None where that fit fails.
    """
    try:
        kernel = Kernel(spec)
        pars = fit_one(kernel, spec.observed).pars[:, 0]
    except FitError:
        return None
    matrix = covariance(kernel, spec.observed, kernel.auxdata, pars)
    is_poi = kernel.strengths | (np.arange(len(pars)) == kernel.poi)
    slopes = kernel.jacobian(np.where(is_poi, 0.0, pars)) * ~is_poi[:, None]
    ends = np.cumsum([len(region.y) for region in spec.in_order])[:-1]
    by_region = zip(spec.in_order, np.split(slopes, ends, axis=1), strict=True)
    summed = np.sum([part for region, part in by_region if region.name in regions], axis=0)
    return np.asarray(np.sqrt(np.einsum("pj,pq,qj->j", summed, matrix, summed).clip(0)))


def _response(kernel: Kernel, pars: Array, held: Array) -> tuple[Array, Array]:
    """How the fitted parameters move with the bins, and with the auxiliary data, near `pars`."""
    slopes = kernel.jacobian(pars) * ~held[:, None]
    weighted = slopes / np.maximum(kernel.moments(pars)[1], 1e-12 * kernel.scale**2)
    information = weighted @ slopes.T + np.diag(np.where(held, 1.0, kernel.precision))
    inverse = inverse_of(information, layout_of(kernel))
    return inverse @ weighted, inverse * kernel.precision * ~held


class Errors:
    """The Gauss-Newton errors of many fits. The last axis of each array is the dataset."""

    def __init__(self, kernel: Kernel, y: Array, aux: Array, pars: Array) -> None:
        self._layout = layout = layout_of(kernel)
        self._curvature = kernel.objective(
            pars, kernel.counts(y), aux, slopes=True, in_blocks=layout.in_blocks
        )[2]
        low, high = kernel.bounds.T[..., None]
        self._moving = ~kernel.fixed[:, None] & (pars != low) & (pars != high)

    def along(self, gradient: Array) -> Array:
        """That of a function with this gradient, which is (parameter, dataset)."""
        step = self._layout.newton_step(self._curvature, gradient, self._moving, 0)[0]
        return np.asarray(np.sqrt(-np.sum(gradient * step, axis=0)))

    def of(self, index: int) -> Array:
        """That of one parameter."""
        gradient = np.zeros(self._moving.shape)
        gradient[index] = 1.0
        return self.along(gradient)


def datasets_at_once(kernel: Kernel) -> int:
    """As many as fit in the processor's cache and in memory."""
    layout = layout_of(kernel)
    entries = layout.entries if isinstance(layout, Blocks) else len(kernel.names) ** 2
    return max(min(max(_BLOCK // len(kernel.scale), 128), _MOST_IN_MATRICES // entries), 1)


class Fitter:
    """The free and the mu = 0 fit of many spectra that scatter about `typical`.

    Each fit starts at its linear estimate, which often leaves a single Newton step to take. mu is
    free from `lowest` up. With `reanchor`, a bin whose count is negative keeps its variance at the
    typical fit, as it would in a workspace that was anchored to those data. A `local` fit does not
    look for the peak at the other places that its systematics can reach. The `watched` parameters
    are reported beside mu.
    """

    def __init__(
        self,
        kernel: Kernel,
        typical: Array,
        lowest: float = -np.inf,
        *,
        reanchor: bool = True,
        local: bool = False,
        watched: Sequence[str] = (),
    ) -> None:
        self.kernel, self._lowest, self._local, self._linear = kernel, lowest, local, []
        self._watched = list(map(kernel.names.index, watched))
        for poi in (None, 0.0):
            pars = Fits(kernel, typical[:, None], poi=poi, lowest=lowest).lowest().pars
            if poi is None and reanchor:
                self.kernel = kernel.expecting(pars[:, 0])
            held = kernel.fixed | (np.arange(len(pars)) == (-1 if poi is None else kernel.poi))
            # A floating width or tail starts at the typical fit, as its tangent is a poor guide.
            for group, indices in kernel.peaks:
                held[[indices[p] for of, (p, _) in group.floating.items() if of != "mass"]] = True
            by_bin, by_aux = _response(kernel, pars[:, 0], held)
            origin = pars - (by_bin @ typical + by_aux @ kernel.auxdata)[:, None]
            self._linear.append((poi, pars, origin, by_bin, by_aux))

    def _minimum(self, held: bool, y: Array, aux: Array, *, guess: bool) -> Minima:
        """With mu free, or `held` at zero."""
        poi, typical, origin, by_bin, by_aux = self._linear[held]
        fits = Fits(self.kernel, y, aux, poi=poi, lowest=self._lowest, tolerance=_TOLERANCE)
        if guess:
            start = fits.best_start(origin + by_bin @ y + by_aux @ aux, typical)
            fit = fits.local(start, most_steps=_STEPS_FROM_A_GUESS)
        else:
            fit = fits.local(None)
            fit = fits.also_from_data(fit, ~fit.converged & np.isfinite(y.sum(axis=0)))
        return fit if self._local or held else fits.also_shifted(fit)

    def free_fits(self, y: Array, aux: Array) -> Minima:
        fit = self._minimum(False, y, aux, guess=True)
        if (again := np.flatnonzero(~fit.converged)).size:
            return fit.or_lower(
                self._minimum(False, y[:, again], aux[:, again], guess=False), again
            )
        return fit

    def _fit(self, y: Array, aux: Array, *, guess: bool) -> Array:
        kernel = self.kernel
        free, null = (self._minimum(held, y, aux, guess=guess) for held in (False, True))
        mu, gain = free.pars[kernel.poi], null.nll - free.nll
        good = free.converged & null.converged & (gain > -1e-2) & np.isfinite(free.poi_error)
        z = np.sign(mu) * np.sqrt(2 * np.maximum(gain, 0))
        # Near zero the root magnifies rounding, while mu over its error is exact to first order.
        if not kernel.gaussian:  # a fit that rests on `lowest` has no error
            z = np.where((np.abs(gain) < 1e-3) & (free.poi_error > 0), mu / free.poi_error, z)
        rows = [mu, free.poi_error, z, free.nll]
        if self._watched:
            errors = Errors(kernel, y, aux, free.pars)
            rows += [*free.pars[self._watched], *map(errors.of, self._watched)]
        return np.where(good, rows, np.nan)

    def __call__(self, y: Array, aux: Array) -> Estimates:
        """`y` is (bin, dataset) and `aux` is (parameter, dataset)."""
        return Estimates(*self.rows(y, aux)[:3])

    def rows(self, y: Array, aux: Array) -> Array:
        """mu, its error, the signed Z, the free fit's -ln L, the watched values, their errors."""
        keep_the_heap()
        results = np.empty((4 + 2 * len(self._watched), y.shape[1]))
        block = datasets_at_once(self.kernel)
        with np.errstate(invalid="ignore", divide="ignore"):
            for part in (slice(first, first + block) for first in range(0, y.shape[1], block)):
                results[:, part] = self._fit(y[:, part], aux[:, part], guess=True)
            # With few events a linear estimate can be unphysical, so start those afresh.
            if (again := np.isnan(results[0])).any():
                results[:, again] = self._fit(y[:, again], aux[:, again], guess=False)
        return results


def estimate_one(kernel: Kernel, y: Array) -> Signed:
    """The free and the mu = 0 fit of one spectrum, or FitError."""
    free, null = fit_one(kernel, y), fit_one(kernel, y, poi=0.0)
    mu = float(free.pars[kernel.poi, 0])
    z = np.sign(mu) * np.sqrt(2 * max(null.nll[0] - free.nll[0], 0))
    return Signed(mu, float(free.poi_error[0]), float(z))


def expectation(kernel: Kernel, mu: float) -> tuple[Array, Array]:
    """The nominal mean and variance of every bin, at this signal strength."""
    return kernel.moments(kernel.at(mu))


def influence(kernel: Kernel, mu: float) -> Array:
    """d mu-hat / d y_j: the fit as a linear estimator, near the nominal model at this mu."""
    return np.asarray(_response(kernel, kernel.at(mu), kernel.fixed)[0][kernel.poi])


def statistical_share(kernel: Kernel, y: Array) -> float:
    """The error of mu with the constrained parameters held at the fit, over the full error."""
    free = fit_one(kernel, y)
    held = fit_one(kernel, y, start=free.pars, hold=kernel.constrained)
    return (
        min(float(held.poi_error[0] / free.poi_error[0]), 1.0) if kernel.constrained.any() else 1.0
    )
