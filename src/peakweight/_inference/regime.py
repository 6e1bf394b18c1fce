"""Whether the asymptotic formulae hold, and an interval for where the error is not parabolic."""

from __future__ import annotations

import numpy as np

from .._base import Array
from .._fitting.newton import Minima, minimise
from .._model.kernel import Kernel

ASYMPTOTIC, TOYS = "asymptotic", "toys"
# Unweighted, this is about 15 background events under the peak: the asymptotic limit is 4% low.
_FEWEST_EFFECTIVE_EVENTS = 10.0
# An error is parabolic if its ends lie this close to one standard deviation of the likelihood.
_PARABOLIC = 0.1


def signal_and_background(kernel: Kernel, pars: Array) -> tuple[Array, Array]:
    """The mean and the variance, as (2, bin), of the signal at mu = 1 and of the background."""
    points = np.repeat(pars[None], 2, axis=0)
    points[:, kernel.poi] = 0, 1
    background, both = (np.array(kernel.moments(point)) for point in points)
    return (both - background).clip(0), background.clip(1e-300)


def effective_signal(kernel: Kernel, pars: Array, mu: float = 0.0) -> tuple[float, float]:
    """The signal that a fit can just see, at 2 sigma or else at `mu`, and its effective events.

    With each bin weighted by a = S / V, they number (sum a S)^2 / sum a^2 t2_S.
    """
    (s, t2), (_, variance) = signal_and_background(kernel, pars)
    if not s @ t2 > 0:
        return np.inf, np.inf
    reach = t2.sum() / s.sum() ** 2
    for _ in range(20):
        reach = max(2 / np.sqrt(np.sum(s**2 / (variance + reach * t2))), mu)
    a = s / (variance + reach * t2)
    return float(reach), float(reach * (a @ s) ** 2 / (a**2 @ t2))


def events_are_few(kernel: Kernel, y: Array) -> bool:
    """Whether a limit or a significance would rest on a handful of events."""
    pars = minimise(kernel, kernel.counts(y[:, None]), lowest=0.0).pars[:, 0]
    return effective_signal(kernel, pars)[1] < _FEWEST_EFFECTIVE_EVENTS


def profile_interval(kernel: Kernel, y: Array, fit: Minima) -> tuple[float, float] | None:
    """Where -2 ln L has risen by 1, or None if that is the fit plus and minus its error."""
    mu, error = float(fit.pars[kernel.poi, 0]), float(fit.poi_error[0])

    def roots(steps: Array) -> Array:
        counts = kernel.counts(np.repeat(y[:, None], steps.size, axis=1))
        found = minimise(kernel, counts, start=fit.pars, poi=mu + steps.ravel())
        return np.asarray(np.sqrt(2 * (found.nll - fit.nll[0]).clip(0)).reshape(steps.shape))

    ends = np.array([-error, error])
    if np.abs(roots(ends) - 1).max() < _PARABOLIC:
        return None
    inner, outer = 0 * ends, ends * 1e3
    for fractions in (np.geomspace(1e-5, 1, 16), *[np.linspace(0, 1, 9)[1:]] * 3):
        steps = np.c_[inner, inner[:, None] + (outer - inner)[:, None] * fractions]
        beyond = ~(roots(steps[:, 1:]) < 1)
        beyond[:, -1] = True
        first = beyond.argmax(axis=1)
        inner, outer = steps[[0, 1], first], steps[[0, 1], first + 1]
    low, high = mu + (inner + outer) / 2
    return float(low), float(high)
