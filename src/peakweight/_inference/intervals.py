"""The 68% profile-likelihood interval, for where an error is not parabolic."""

from __future__ import annotations

import copy

import numpy as np

from .._base import Array
from .likelihood import Likelihood

# An error is parabolic if its ends lie this close to one standard deviation of the likelihood.
_PARABOLIC = 0.1


class _Profile:
    """The profile likelihood of one parameter about the best fit. mu is not bounded here."""

    def __init__(self, likelihood: Likelihood, name: str) -> None:
        self._data, self._best = likelihood.data, likelihood.fitter.at(likelihood.data)
        self._fitter = copy.copy(likelihood.fitter)
        self._fitter.kernel = self._fitter.kernel.about(name)
        self._fitter.kernel.bounds = likelihood.bounds
        self.converged = bool(self._best.converged[0])
        self.value = float(self._best.pars[self._fitter.kernel.poi, 0])

    def deviations(self, steps: Array) -> Array:
        """sqrt(-2 delta ln L), with the parameter held at these distances from its fit."""
        held = self._fitter(self._data, start=self._best.pars, poi=self.value + steps.ravel())
        return np.asarray(np.sqrt(2 * (held.nll - self._best.nll[0]).clip(0)).reshape(steps.shape))

    def crossings(self, error: float) -> tuple[float, float]:
        """On each side, find the crossing's decade and then divide it into eighths three times."""
        inner, outer = np.zeros(2), np.array([-error, error]) * 1e3
        for fractions in (np.geomspace(1e-5, 1, 16), *[np.linspace(0, 1, 9)[1:]] * 3):
            steps = np.c_[inner, inner[:, None] + (outer - inner)[:, None] * fractions]
            beyond = ~(self.deviations(steps[:, 1:]) < 1)
            beyond[:, -1] = True
            first = beyond.argmax(axis=1)
            inner, outer = steps[[0, 1], first], steps[[0, 1], first + 1]
        low, high = self.value + (inner + outer) / 2
        return float(low), float(high)


def profile_interval(likelihood: Likelihood, name: str, error: float) -> tuple[float, float]:
    """Where -2 ln L has risen by 1, as MINOS finds it. `error` sets the scale of the search."""
    profile = _Profile(likelihood, name)
    return profile.crossings(error) if error > 0 else (profile.value, profile.value)


def interval_unless_parabolic(
    likelihood: Likelihood, name: str, error: float
) -> tuple[float, float] | None:
    """`profile_interval`, or None where the fit plus and minus `error` says the same."""
    profile = _Profile(likelihood, name)
    if not (profile.converged and 0 < error < np.inf):
        return None
    if np.abs(profile.deviations(np.array([-error, error])) - 1).max() < _PARABOLIC:
        return None
    return profile.crossings(error)
