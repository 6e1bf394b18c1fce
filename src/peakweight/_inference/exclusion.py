"""Asymptotic CLs and upper limits from the batched fitter."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, optimize, special

from .._base import Array, FitError
from .._fitting.batched import covariance
from .._fitting.envelope import Profiler
from .._fitting.newton import NOT_CONVERGED, minimise
from .._model.spec import Spec

_BANDS = np.array([2.0, 1.0, 0.0, -1.0, -2.0])


def _log_cls(root_q: Array, root_asimov: Array) -> Array:
    """Asymptotic ln CLs for the q-tilde statistic (Cowan et al., arXiv:1007.1727)."""
    beyond = (root_q**2 - root_asimov**2) / (2 * np.maximum(root_asimov, 1e-12))
    t = np.where(root_q <= root_asimov, root_q - root_asimov, beyond)
    return np.asarray(special.log_ndtr(-t - root_asimov) - special.log_ndtr(-t))


class Exclusion:
    """CLs against mu for one spectrum, by the recipe of `pyhf.infer.hypotest` with q-tilde.

    With an envelope, each likelihood is the least over its functions.
    """

    def __init__(self, spec: Spec, y: Array) -> None:
        self._data = data = Profiler(spec, y, lowest=0.0)
        kernel, free = data.fits[data.best]
        self._error = float(
            np.sqrt(covariance(kernel, y, free.pars[:, 0], kernel.fixed)[kernel.poi, kernel.poi])
        )
        self._mu, self._nulls = max(data.mu, 0.0), {}
        for member, (kernel, _) in data.fits.items():
            self._nulls[member] = minimise(kernel, kernel.counts(y[:, None]), poi=0.0)
        best = min(self._nulls, key=lambda member: self._nulls[member].nll[0] + member.penalty)
        kernel, pars = data.fits[best][0], self._nulls[best].checked().pars[:, 0]
        self._asimov = kernel.moments(pars)[0]
        self._measured = {
            n: p for n, p, held in zip(kernel.names, pars, kernel.constrained, strict=True) if held
        }

    def _asimov_profile(self, mu: Array) -> Array:
        found = []
        for member, (kernel, _) in self._data.fits.items():
            counts = kernel.counts(np.repeat(self._asimov[:, None], len(mu), axis=1))
            aux = np.array([[self._measured.get(name, 0.0)] for name in kernel.names])
            own = minimise(kernel, counts, aux=aux, start=self._nulls[member].pars, poi=mu)
            found.append(np.where(own.converged, 2 * (own.nll + member.penalty), np.nan))
        return np.asarray(np.fmin.reduce(found))

    def _roots(self, mu: Array) -> tuple[Array, Array]:
        q = self._data.profiles(np.maximum(mu, self._mu)).envelope * (mu > self._mu)
        asimov = self._asimov_profile(np.append(0.0, mu))
        if np.isnan(q).any() or np.isnan(asimov).any():
            raise FitError(NOT_CONVERGED)
        return np.sqrt(q.clip(0)), np.sqrt((asimov[1:] - asimov[0]).clip(0))

    def cls(self, mu: float) -> float:
        return float(np.exp(_log_cls(*self._roots(np.array([mu])))[0]))

    def curves(self, mu: Array) -> Array:
        """(mu, 6): the observed CLs, and then the expected ones from -2 to +2 sigma."""
        root_q, root = self._roots(mu)
        band = special.log_ndtr(-_BANDS - root[:, None]) - special.log_ndtr(-_BANDS)
        return np.asarray(np.exp(np.c_[_log_cls(root_q, root), band]))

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
