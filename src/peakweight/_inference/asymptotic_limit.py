"""CLs limits from the asymptotic formulae (Cowan et al., arXiv:1007.1727)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import interpolate, optimize, special

from .._base import Array, FitError
from .._fitting.batched import covariance
from .._fitting.envelope import Dataset, MemberFitter, Profiler
from .._fitting.newton import NOT_CONVERGED
from .figures import NOTHING_EXCLUDED, Limits
from .regime import ASYMPTOTIC

_BANDS = np.array([2.0, 1.0, 0.0, -1.0, -2.0])


def _log_cls(root_q: Array, root_asimov: Array) -> Array:
    """Asymptotic ln CLs for the q-tilde statistic."""
    beyond = (root_q**2 - root_asimov**2) / (2 * np.maximum(root_asimov, 1e-12))
    t = np.where(root_q <= root_asimov, root_q - root_asimov, beyond)
    return np.asarray(special.log_ndtr(-t - root_asimov) - special.log_ndtr(-t))


class AsymptoticCLs:
    """CLs against mu, by the recipe of `pyhf.infer.hypotest` with the statistic q-tilde.

    The Asimov data are those of the fit with no signal. With an envelope, each likelihood is the
    least over its functions.
    """

    def __init__(self, fitters: Sequence[MemberFitter], data: Dataset) -> None:
        self._observed = observed = Profiler(fitters, data, lowest=0.0)
        kernel = observed.best.kernel
        variances = covariance(kernel, data.y, data.aux(kernel), observed.pars).diagonal()
        self._error = float(np.sqrt(variances[kernel.poi]))
        fitter, pars, _ = observed.null
        self._asimov = Dataset.expected(fitter.kernel, pars)
        self._starts = {fitter: pars[:, None]}

    def _asimov_profile(self, mu: Array) -> Array:
        curves = []
        for fitter in self._observed.fits:
            fit = fitter(self._asimov, start=self._starts.get(fitter), poi=mu)
            curves.append(np.where(fit.converged, 2 * (fit.nll + fitter.member.penalty), np.nan))
        return np.asarray(np.fmin.reduce(curves))

    def _roots(self, mu: Array) -> tuple[Array, Array]:
        """The square root of q-tilde at each mu, for the data and for the Asimov data."""
        fitted = self._observed.mu
        q = self._observed.profiles(np.maximum(mu, fitted)).envelope * (mu > fitted)
        asimov = self._asimov_profile(np.append(0.0, mu))
        if np.isnan(q).any() or np.isnan(asimov).any():
            raise FitError(NOT_CONVERGED)
        return np.sqrt(q.clip(0)), np.sqrt((asimov[1:] - asimov[0]).clip(0))

    def curves(self, mu: Array) -> Array:
        """(mu, 6): the observed CLs, and then the expected ones from -2 to +2 sigma."""
        root_q, root = self._roots(mu)
        band = special.log_ndtr(-_BANDS - root[:, None]) - special.log_ndtr(-_BANDS)
        return np.asarray(np.exp(np.c_[_log_cls(root_q, root), band]))

    def limits(self, confidence_level: float) -> Limits:
        """Solve for CLs = 1 - CL, with the two square roots interpolated between fits."""
        alpha, fitted = 1 - confidence_level, self._observed.mu
        needed = -special.ndtri(alpha * special.ndtr(-_BANDS)) - _BANDS
        steps, reach = np.linspace(0, 1, 13)[1:] ** 1.5, 6 * self._error
        for _ in range(12):
            # One grid for the expected limits, and one above the fitted value for the observed.
            mu = np.unique(np.append(reach * steps, fitted + reach * steps))
            root_q, root_asimov = self._roots(mu)
            if root_asimov[-1] > needed[-1] and _log_cls(root_q, root_asimov)[-1] < np.log(alpha):
                break
            reach *= 2
        else:
            raise FitError(NOTHING_EXCLUDED)
        asimov = interpolate.PchipInterpolator(np.append(0, mu), np.append(0, root_asimov))
        band = [
            optimize.brentq(lambda m, n=n: asimov(m) - n, 0, mu[-1], xtol=1e-9 * reach)
            for n in needed
        ]
        above = mu > fitted
        of_data = interpolate.PchipInterpolator(
            np.append(fitted, mu[above]), np.append(0, root_q[above])
        )
        observed = optimize.brentq(
            lambda m: _log_cls(of_data(m), asimov(m)) - np.log(alpha),
            fitted,
            mu[-1],
            xtol=1e-9 * reach,
        )
        return Limits(float(observed), np.array(band), ASYMPTOTIC, self.curves)
