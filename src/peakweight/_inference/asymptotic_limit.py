"""CLs limits from the asymptotic formulae (Cowan et al., arXiv:1007.1727)."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, optimize, special

from .._base import Array, FitError
from .._fitting.batched import covariance
from .._fitting.datasets import Dataset
from .._fitting.envelope import Members, Profiler
from .._fitting.newton import NOT_CONVERGED
from .._model.floating import floating_in_signal
from .._model.members import present_choice
from .figures import NOTHING_EXCLUDED, Limits
from .regime import ASYMPTOTIC

_BANDS = np.array([2.0, 1.0, 0.0, -1.0, -2.0])
# Of a limit, in standard deviations.
_PRECISION = 1e-3
_MOST_DOUBLINGS, _MOST_REFINEMENTS = 12, 8


def _root(q: Array) -> Array:
    if np.isnan(q).any():
        raise FitError(NOT_CONVERGED)
    return np.asarray(np.sqrt(q.clip(0)))


def _crossing(mu: Array, values: Array, level: float) -> float:
    """The first mu at which these values, interpolated, rise through the `level`."""
    curve, last = interpolate.PchipInterpolator(mu, values), int(np.argmax(values > level))
    ends = mu[max(last - 1, 0)], mu[last]
    return float(optimize.brentq(lambda m: curve(m) - level, *ends, xtol=1e-9 * mu[-1]))


def _log_cls(root_q: Array, root_asimov: Array) -> Array:
    """Asymptotic ln CLs for the q-tilde statistic."""
    beyond = (root_q**2 - root_asimov**2) / (2 * np.maximum(root_asimov, 1e-12))
    t = np.where(root_q <= root_asimov, root_q - root_asimov, beyond)
    return np.asarray(special.log_ndtr(-t - root_asimov) - special.log_ndtr(-t))


class AsymptoticCLs:
    """CLs against mu, by the recipe of `pyhf.infer.hypotest` with the statistic q-tilde.

    The Asimov data are those of the fit with no signal. With an envelope, each likelihood is the
    least over its functions. Asimov data have no peak to place, so there the signal's floating
    parameters are held at their fit to the data.
    """

    def __init__(self, members: Members, data: Dataset) -> None:
        self._observed = observed = Profiler(members, data, lowest=0.0)
        kernel = observed.best.kernel
        variances = covariance(kernel, data.y, data.aux(kernel), observed.pars).diagonal()
        self._error = float(np.sqrt(variances[kernel.poi]))
        fitter, pars, _ = observed.null
        self._asimov = Dataset.expected(fitter.kernel, pars)
        fitted = dict(zip(kernel.names, observed.pars.tolist(), strict=True))
        held = {name: fitted[name] for name in floating_in_signal(members.spec)}
        self._members = members.fixed_at(held)
        start = dict(zip(fitter.kernel.names, pars.tolist(), strict=True)) | held
        fitter = self._members.fitter(present_choice(fitter.member.spec))
        self._starts = {fitter: fitter.start_at(start)}

    def _asimov_profile(self, mu: Array) -> Array:
        fits = self._members.along(self._asimov, mu, self._starts)
        return np.asarray(2 * np.fmin.reduce(self._members.penalised(fits)))

    def _root_q(self, mu: Array) -> Array:
        """The square root of the data's q-tilde at each mu."""
        fitted = self._observed.mu
        return _root(self._observed.profiles(np.maximum(mu, fitted)).envelope * (mu > fitted))

    def _root_asimov(self, mu: Array) -> Array:
        """The same of the Asimov data."""
        profile = self._asimov_profile(np.append(0.0, mu))
        return _root(profile[1:] - profile[0])

    def curves(self, mu: Array) -> Array:
        """(mu, 6): the observed CLs, and then the expected ones from -2 to +2 sigma."""
        root_q, root = self._root_q(mu), self._root_asimov(mu)
        band = special.log_ndtr(-_BANDS - root[:, None]) - special.log_ndtr(-_BANDS)
        return np.asarray(np.exp(np.c_[_log_cls(root_q, root), band]))

    def limits(self, confidence_level: float) -> Limits:
        """Solve for CLs = 1 - CL, by interpolating between fits until a fit at each root agrees.

        The expected limits are where the Asimov data's sqrt(q) takes five known values. For the
        observed one, -Phi^-1(CLs / 2) is as nearly a straight line in mu.
        """
        alpha, fitted = 1 - confidence_level, self._observed.mu
        needed = -special.ndtri(alpha * special.ndtr(-_BANDS)) - _BANDS
        levels = np.append(needed, -special.ndtri(alpha / 2))

        def heights(for_band: Array, for_observed: Array) -> tuple[Array, Array]:
            root = self._root_asimov(np.append(for_band, for_observed))
            log_cls = _log_cls(self._root_q(for_observed), root[len(for_band) :])
            return root[: len(for_band)], -special.ndtri_exp(log_cls - np.log(2))

        steps = 6 * self._error * np.linspace(0, 1, 9) ** 1.5
        for _ in range(_MOST_DOUBLINGS):
            of_band, of_observed = heights(steps, fitted + steps)
            if of_band.max() > needed[-1] and of_observed.max() > levels[-1]:
                break
            steps = 2 * steps
        else:
            raise FitError(NOTHING_EXCLUDED)
        grids = np.array([*[steps] * 5, fitted + steps])
        values = np.array([*[of_band] * 5, of_observed])
        roots = np.array(list(map(_crossing, grids, values, levels)))
        for _ in range(_MOST_REFINEMENTS):
            at_roots = np.append(*heights(roots[:5], roots[5:]))
            if np.abs(at_roots - levels).max() < _PRECISION:
                break
            grids, values = np.c_[grids, roots], np.c_[values, at_roots]
            for k, level in enumerate(levels):
                mu, first = np.unique(grids[k], return_index=True)
                roots[k] = _crossing(mu, values[k, first], level)
        return Limits(float(roots[5]), roots[:5], ASYMPTOTIC, self.curves)
