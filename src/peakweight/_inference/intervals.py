"""The 68% profile-likelihood interval, for where an error is not parabolic.

A mass systematic that is wider than the peak can give two minima, such as a deficit at one mass and
an excess at another. The interval then runs from the first to the last value within one sigma.
"""

from __future__ import annotations

import copy

import numpy as np

from .._base import Array
from .._fitting.newton import Minima
from .likelihood import Likelihood

# An error is parabolic if its ends lie this close to one standard deviation of the likelihood.
_PARABOLIC = 0.1
# The trial steps of a round, and the rise of the deviation over which it is taken as straight.
_OUTWARD, _BETWEEN = np.array([0.5, 0.85, 1.2, 2.0]), np.array([0.2, 0.4, 0.6, 0.8])
_MOST_ROUNDS, _STRAIGHT = 7, 0.1


class _Profile:
    """The profile likelihood of one parameter about the best fit. mu is not bounded here."""

    def __init__(self, likelihood: Likelihood, name: str) -> None:
        self._data, self._best = likelihood.data, likelihood.fitter.at(likelihood.data)
        self._fitter = copy.copy(likelihood.fitter)
        self._fitter.kernel = self._fitter.kernel.about(name)
        self._fitter.kernel.bounds = likelihood.bounds
        self.converged = bool(self._best.converged[0])
        self.value = float(self._best.pars[self._fitter.kernel.poi, 0])
        minima = likelihood.fitter.local_minima(self._data, self._best, errors=1.0)
        heights = np.append(0.0, self._deviation_of(minima))
        pars = np.c_[self._best.pars, minima.pars][:, heights < 1]
        steps = pars[self._fitter.kernel.poi] - self.value
        outermost = [steps.argmin(), steps.argmax()]
        # On each side: the farthest minimum within one sigma, its distance and its deviation.
        self._outermost = pars[:, outermost]
        self.to_minima, self._at_minima = steps[outermost], heights[heights < 1][outermost]

    def _deviation_of(self, fits: Minima) -> Array:
        return np.asarray(np.sqrt(2 * (fits.nll - self._best.nll[0]).clip(0)))

    def deviations(self, steps: Array) -> Array:
        """sqrt(-2 delta ln L), with the parameter held at these distances from its fit."""
        values = self.value + steps.ravel()
        held = self._fitter(self._data, start=self._best.pars, poi=values)
        if self.to_minima.any():
            start = np.where(values < self.value, *np.hsplit(self._outermost, 2))
            held = held.or_lower(self._fitter(self._data, start=start, poi=values, local=True))
        return self._deviation_of(held).reshape(steps.shape)

    def crossings(self, error: float) -> tuple[float, float]:
        """On each side, step outward until the deviation passes 1, and then narrow that step."""
        sides = np.array([-1.0, 1.0])
        steps = np.c_[self.to_minima, sides * np.inf]
        heights = np.c_[self._at_minima, np.full(2, np.inf)]
        for _ in range(_MOST_ROUNDS):
            inner, outer = steps.T[..., None]
            outward = sides[:, None] * np.maximum(3 * np.abs(inner), error) * _OUTWARD
            tried = np.where(np.isinf(outer), outward, inner + (outer - inner) * _BETWEEN)
            steps = np.c_[inner, tried, outer]
            deviations = np.nan_to_num(self.deviations(tried), nan=1e9, posinf=1e9)
            heights = np.c_[heights[:, 0], deviations, heights[:, 1]]
            bracket = (heights >= 1).argmax(axis=1)[:, None] + [-1, 0]
            steps, heights = (np.take_along_axis(x, bracket, 1) for x in (steps, heights))
            if np.diff(heights).max() < _STRAIGHT:
                break
        share = (1 - heights[:, 0]) / np.diff(heights)[:, 0]
        low, high = self.value + steps[:, 0] + share * np.nan_to_num(np.diff(steps)[:, 0])
        return float(low), float(high)


def profile_interval(likelihood: Likelihood, name: str, error: float) -> tuple[float, float]:
    """Where -2 ln L has risen by 1, as in MINOS. `error` sets the scale of the search."""
    profile = _Profile(likelihood, name)
    return profile.crossings(error) if error > 0 else (profile.value, profile.value)


def interval_unless_parabolic(
    likelihood: Likelihood, name: str, error: float
) -> tuple[float, float] | None:
    """`profile_interval`, or None where the fit plus and minus `error` says the same."""
    profile = _Profile(likelihood, name)
    if not (profile.converged and 0 < error < np.inf):
        return None
    misfit = np.abs(profile.deviations(np.array([-error, error])) - 1).max()
    if misfit < _PARABOLIC and np.abs(profile.to_minima).max() < error:
        return None
    return profile.crossings(error)
