"""Yields, significances and limits from the batched fitter, for scans and pseudo-experiments."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import interpolate, optimize, special

from .._base import Array, FitError
from .._model.kernel import Kernel
from .._model.newton import fit_one, minimise

# Bins times datasets in one block: small enough to stay in the processor's cache.
_BLOCK = 100_000
# In -ln L. One more Newton step follows it, and leaves a few thousandths of a sigma.
_TOLERANCE = 1e-3
_BANDS = np.array([2.0, 1.0, 0.0, -1.0, -2.0])


@dataclasses.dataclass(frozen=True)
class Estimates:
    """mu, its error and the signed significance for each dataset; NaN where a fit failed."""

    mu: Array
    error: Array
    z: Array


def _response(kernel: Kernel, pars: Array, held: Array) -> tuple[Array, Array]:
    """How the fitted parameters move with the bins, and with the auxiliary data, near `pars`."""
    slopes = kernel.jacobian(pars) * ~held[:, None]
    weighted = slopes / np.maximum(kernel.moments(pars)[1], 1e-12 * kernel.scale**2)
    covariance = np.linalg.inv(weighted @ slopes.T + np.diag(kernel.constrained | held))
    return covariance @ weighted, covariance * (kernel.constrained & ~held)


class Fitter:
    """The free and the mu = 0 fit of many spectra that scatter about `typical`.

    Each fit starts at its linear estimate, which often leaves a single Newton step to take.
    """

    def __init__(self, kernel: Kernel, typical: Array) -> None:
        self.kernel, self._linear = kernel, []
        for poi in (None, 0.0):
            pars = minimise(kernel, kernel.counts(typical[:, None]), poi=poi).pars
            held = kernel.fixed | (np.arange(len(pars)) == (-1 if poi is None else kernel.poi))
            by_bin, by_aux = _response(kernel, pars[:, 0], held)
            origin = pars - (by_bin @ typical + by_aux @ kernel.auxdata)[:, None]
            self._linear.append((poi, origin, by_bin, by_aux))

    def _fit(self, y: Array, aux: Array, *, guess: bool) -> Array:
        kernel, counts = self.kernel, self.kernel.counts(y)
        free, null = (
            minimise(
                kernel,
                counts,
                aux=aux,
                start=origin + by_bin @ y + by_aux @ aux if guess else None,
                poi=poi,
                tolerance=_TOLERANCE,
            )
            for poi, origin, by_bin, by_aux in self._linear
        )
        mu, gain = free.pars[kernel.poi], null.nll - free.nll
        good = free.converged & null.converged & (gain > -1e-2) & np.isfinite(free.poi_error)
        z = np.sign(mu) * np.sqrt(2 * np.maximum(gain, 0))
        # Near zero the root magnifies rounding, while mu over its error is exact to first order.
        z = np.where(np.abs(gain) < 1e-3, mu / free.poi_error, z) if not kernel.gaussian else z
        return np.where(good, [mu, free.poi_error, z], np.nan)

    def __call__(self, y: Array, aux: Array) -> Estimates:
        """`y` is (bin, dataset) and `aux` is (parameter, dataset)."""
        # Freeing one large array makes glibc keep its heap, instead of faulting in new pages for
        # every temporary below.
        np.empty(4_000_000)
        found = np.empty((3, y.shape[1]))
        block = max(_BLOCK // len(y), 128)
        with np.errstate(invalid="ignore", divide="ignore"):
            for part in (slice(first, first + block) for first in range(0, y.shape[1], block)):
                found[:, part] = self._fit(y[:, part], aux[:, part], guess=True)
            # With few events a linear estimate can be unphysical, so start those afresh.
            if (again := np.isnan(found[0])).any():
                found[:, again] = self._fit(y[:, again], aux[:, again], guess=False)
        return Estimates(*found)


def estimate_one(kernel: Kernel, y: Array) -> tuple[float, float, float]:
    """mu, its error and the signed significance of one spectrum, or FitError."""
    free, null = fit_one(kernel, y), fit_one(kernel, y, poi=0.0)
    mu = float(free.pars[kernel.poi, 0])
    z = np.sign(mu) * np.sqrt(2 * max(null.nll[0] - free.nll[0], 0))
    return mu, float(free.poi_error[0]), float(z)


def goodness_of_fit(kernel: Kernel, y: Array) -> float:
    """The asymptotic p-value of the free fit against the saturated model."""
    free = np.count_nonzero(~(kernel.fixed | kernel.constrained))
    return float(special.chdtrc(max(len(y) - free, 1), max(2 * fit_one(kernel, y).nll[0], 0)))


def expectation(kernel: Kernel, mu: float) -> tuple[Array, Array]:
    """The nominal mean and variance of every bin, at this signal strength."""
    pars = kernel.inits.copy()
    pars[kernel.poi] = mu
    return kernel.moments(pars)


def influence(kernel: Kernel, mu: float) -> Array:
    """d mu-hat / d y_j: the fit as a linear estimator, near the nominal model at this mu."""
    pars = kernel.inits.copy()
    pars[kernel.poi] = mu
    return np.asarray(_response(kernel, pars, kernel.fixed)[0][kernel.poi])


def statistical_share(kernel: Kernel, y: Array) -> float:
    """The error of mu with the constrained parameters held at the fit, over the full error."""
    free = fit_one(kernel, y)
    held = fit_one(kernel, y, start=free.pars, hold=kernel.constrained)
    return min(float(held.poi_error[0] / free.poi_error[0]), 1.0)


def _log_cls(root_q: Array, root_asimov: Array) -> Array:
    """Asymptotic ln CLs for the q-tilde statistic (Cowan et al., arXiv:1007.1727)."""
    beyond = (root_q**2 - root_asimov**2) / (2 * np.maximum(root_asimov, 1e-12))
    t = np.where(root_q <= root_asimov, root_q - root_asimov, beyond)
    return np.asarray(special.log_ndtr(-t - root_asimov) - special.log_ndtr(-t))


class Exclusion:
    """CLs against mu for one spectrum, by the recipe of `pyhf.infer.hypotest` with q-tilde."""

    def __init__(self, kernel: Kernel, y: Array) -> None:
        self._kernel, self._y = kernel, y
        free, self._null = fit_one(kernel, y), fit_one(kernel, y, poi=0.0)
        self._mu = max(float(free.pars[kernel.poi, 0]), 0.0)
        self._error = float(free.poi_error[0])
        self._least = free.nll[0] if self._mu > 0 else self._null.nll[0]
        self._asimov = kernel.moments(self._null.pars[:, 0])[0]
        self._asimov_aux = np.where(kernel.constrained[:, None], self._null.pars, 0.0)

    def _profile(self, y: Array, mu: Array, aux: Array | None) -> Array:
        counts = self._kernel.counts(np.repeat(y[:, None], len(mu), axis=1))
        return minimise(self._kernel, counts, aux=aux, start=self._null.pars, poi=mu).checked().nll

    def _roots(self, mu: Array) -> tuple[Array, Array]:
        q = 2 * (self._profile(self._y, mu, None) - self._least) * (mu > self._mu)
        asimov = self._profile(self._asimov, np.append(0.0, mu), self._asimov_aux)
        return np.sqrt(q.clip(0)), np.sqrt(2 * (asimov[1:] - asimov[0]).clip(0))

    def cls(self, mu: float) -> float:
        return float(np.exp(_log_cls(*self._roots(np.array([mu])))[0]))

    def limits(self, confidence_level: float = 0.95) -> tuple[float, Array]:
        """The observed upper limit on mu, and the expected ones from -2 to +2 sigma."""
        alpha = 1 - confidence_level
        needed = -special.ndtri(alpha * special.ndtr(-_BANDS)) - _BANDS
        steps, reach = np.linspace(0, 1, 13)[1:] ** 1.5, 4.5 * self._error
        for _ in range(12):
            # One grid for the expected limits, and one above the fitted value for the observed.
            mu = np.unique(np.append(reach * steps, self._mu + reach * steps))
            root_q, root_asimov = self._roots(mu)
            excess = _log_cls(root_q, root_asimov) - np.log(alpha)
            if root_asimov[-1] > needed[-1] and excess[-1] < 0:
                break
            reach *= 2
        else:
            raise FitError("no signal strength is excluded: the systematics are too large")
        asimov = interpolate.PchipInterpolator(np.append(0, mu), np.append(0, root_asimov))
        expected = [optimize.brentq(lambda m, n=n: asimov(m) - n, 0, mu[-1]) for n in needed]
        above = mu > self._mu
        curve = interpolate.PchipInterpolator(
            np.append(self._mu, mu[above]), np.append(0, root_q[above])
        )
        observed = optimize.brentq(
            lambda m: _log_cls(curve(m), asimov(m)) - np.log(alpha), self._mu, mu[-1]
        )
        return float(observed), np.array(expected)
