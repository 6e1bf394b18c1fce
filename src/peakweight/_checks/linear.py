"""A fit of the bins that may be looked at, and its response to a change of the data."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._base import Array
from .._fitting.fits import fit_one
from .._model.kernel import Kernel
from .._model.roles import Role
from .verdict import Raw

# Of a hidden peak only the tails are seen. So the signal's strength is held near 0, and a
# component's near its first fit, with this error.
_ERROR_IF_HIDDEN = 3.0
_MOST_STEPS, _MOST_HALVINGS, _TOLERANCE = 30, 12, 1e-3
# The share of the signal's information that must lie in the seen bins, for its yield to be seen.
_SEEN = 0.7


def unit_columns(matrix: Array) -> Array:
    return np.asarray(matrix / np.linalg.norm(matrix, axis=0).clip(1e-300))


class LinearFit:
    """One channel's spectra `y`, of which only the bins in `seen` are looked at.

    `mean` and `variance` are at the fit of the signal and the background to those bins, and
    `background` is that fit's without the signal. `response` is d mu / d y of a fit of all bins,
    and `error` its statistical error on background alone.
    """

    def __init__(self, kernel: Kernel, y: Array, seen: Array) -> None:
        self.y, self.seen, self.bins, self._kernel = y, np.resize(seen, len(y)), len(seen), kernel
        self._free, self._root = ~kernel.fixed, np.sqrt(kernel.precision)
        self._centres = np.where(kernel.constrained, kernel.auxdata, kernel.at(0.0))
        if seen.all():
            pars = fit_one(kernel, y).pars[:, 0]
        else:
            self._free[[index for _, indices in kernel.peaks for index in indices]] = False
            norms = [m.name for m in kernel.spec.modifiers if m.role == Role.COMPONENT_NORM]
            self._root[np.isin(kernel.names, norms) & ~kernel.constrained] = 1 / _ERROR_IF_HIDDEN
            self._root[kernel.poi] = 1 / _ERROR_IF_HIDDEN
            pars = self._fit_of_the_seen_bins()
        self._move_to(pars)
        self.mu, self.pulls = float(pars[kernel.poi]), self._pulls(pars)
        (signal, _), (self.background, floor) = kernel.signal_and_background(pars)
        information = signal**2 / self.variance
        self.sees_signal = bool(information[self.seen].sum() > _SEEN * information.sum())
        self.response = self._response(np.ones(len(y)))
        self.error = float(np.sqrt(self.response**2 @ floor))

    def _move_to(self, pars: Array) -> None:
        kernel = self._kernel
        self.mean, variance = kernel.moments(pars)
        self.variance = np.maximum(variance, kernel.signal_and_background(pars)[1][1])
        self.slopes = kernel.jacobian(pars)[self._free].T

    def _pulls(self, pars: Array) -> Array:
        """Those of the constrained parameters."""
        return np.asarray((self._root * (self._centres - pars))[self._root > 0])

    @property
    def constraints(self) -> Array:
        """The rows that the constraints add to a least-squares fit."""
        return np.diag(self._root)[self._root > 0][:, self._free]

    def _design(self, seen: Array) -> Array:
        return np.vstack([self.slopes * (seen / np.sqrt(self.variance))[:, None], self.constraints])

    def _fit_of_the_seen_bins(self) -> Array:
        """By Fisher scoring, from the fit of the background alone."""
        kernel, seen, pars = self._kernel, self.seen, self._kernel.at(0.0)

        def deviance(trial: Array) -> float:
            mean = kernel.moments(trial)[0]
            terms = special.kl_div(self.y, mean) * self.mean / self.variance
            if not (mean > 0).all():
                return np.inf
            return float(2 * terms[seen].sum() + np.sum(self._pulls(trial) ** 2))

        for _ in range(_MOST_STEPS):
            self._move_to(pars)
            design, step = self._design(seen), np.zeros(len(pars))
            residuals = np.r_[
                seen * (self.y - self.mean) / np.sqrt(self.variance), self._pulls(pars)
            ]
            step[self._free] = np.linalg.lstsq(unit_columns(design), residuals, rcond=1e-9)[0]
            step[self._free] /= np.linalg.norm(design, axis=0).clip(1e-300)
            if np.sum((design @ step[self._free]) ** 2) < _TOLERANCE:
                break
            before, trials = deviance(pars), (pars + step / 2**k for k in range(_MOST_HALVINGS))
            if (lower := next((t for t in trials if deviance(t) < before), None)) is None:
                break
            pars = lower
        return pars

    def _response(self, seen: Array) -> Array:
        """With mu free."""
        design, poi = self._design(seen), int(self._free[: self._kernel.poi].sum())
        design[len(seen) :, poi] = 0
        row = np.linalg.pinv(unit_columns(design), 1e-9)[poi, : len(seen)]
        return np.asarray(
            row / np.linalg.norm(design[:, poi]).clip(1e-300) / np.sqrt(self.variance)
        )

    def difference_to(self, plain: LinearFit) -> Raw:
        """The mu that the seen bins alone give, less that of the `plain` fit of the same events."""
        a, b = self._response(self.seen), plain._response(plain.seen)
        mu = self.mu + a @ (self.y - self.mean) - plain.mu - b @ (plain.y - plain.mean)
        shared = (a * np.resize(b, len(a))) @ self.mean
        variance = a**2 @ self.variance + b**2 @ plain.variance - 2 * shared
        return Raw(float(mu), float(np.sqrt(max(variance, 0))))

    @property
    def steady_variance(self) -> Array:
        """With one more event in each bin, so that one in an empty tail is no great evidence."""
        return np.asarray(
            self.variance + (self.variance / self.mean.clip(1e-300)).clip(max=1e100) ** 2
        )

    def beyond(self, columns: Array) -> Array:
        """In standard deviations of the seen bins, what of each column the fit cannot take up."""
        weights = (self.seen / np.sqrt(self.steady_variance))[:, None]
        design = unit_columns(np.vstack([self.slopes * weights, self.constraints]))
        columns = np.pad(columns * weights, [(0, len(self.pulls)), (0, 0)])
        return np.asarray(columns - design @ np.linalg.lstsq(design, columns, rcond=1e-9)[0])

    @property
    def effective(self) -> Array:
        """The events that can be seen, as (region, bin)."""
        return np.asarray(self.seen * self.mean.clip(0) ** 2 / self.variance).reshape(-1, self.bins)
