"""Discrete profiling: at each mu, the least penalised -ln L of any of a workspace's functions.

A workspace with no envelope has one member, so these serve for every workspace.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array, FitError
from .._model.kernel import Kernel
from .._model.members import Member, members_of
from .._model.spec import Spec
from .batched import Estimates, Fitter, Signed, estimate_one, expectation
from .newton import Minima, minimise

_GRID = 41


@dataclasses.dataclass(frozen=True)
class Profiles:
    """Each function's penalised -2 ln L over the least of all, along `mu`. None if a fit failed."""

    mu: Array
    functions: dict[str, Array]

    @property
    def envelope(self) -> Array:
        return np.asarray(np.fmin.reduce(list(self.functions.values())))


class Profiler:
    """Of one dataset. A function whose own fit fails is left out."""

    def __init__(self, spec: Spec, y: Array, lowest: float = -np.inf) -> None:
        self._y, self.fits = y, dict[Member, tuple[Kernel, Minima]]()
        for member in members_of(spec):
            kernel = Kernel(member.spec)
            self.fits[member] = kernel, minimise(kernel, kernel.counts(y[:, None]), lowest=lowest)
        good = {member: own for member, own in self.fits.items() if own[1].converged[0]}
        if not good:
            next(iter(self.fits.values()))[1].checked()
        self.fits, costs = good, {m: float(fit.nll[0]) + m.penalty for m, (_, fit) in good.items()}
        self.best, self.least = min(costs.items(), key=lambda item: item[1])
        self.excess = {member: 2 * (cost - self.least) for member, cost in costs.items()}
        kernel, fit = good[self.best]
        self.mu, self.error = float(fit.pars[kernel.poi, 0]), float(fit.poi_error[0])

    def profiles(self, mu: Array) -> Profiles:
        found = {}
        for member, (kernel, fit) in self.fits.items():
            counts = kernel.counts(np.repeat(self._y[:, None], len(mu), axis=1))
            own = minimise(kernel, counts, start=fit.pars, poi=mu)
            found[member.name] = np.where(
                own.converged, 2 * (own.nll + member.penalty - self.least), np.nan
            )
        return Profiles(mu, found)

    def around_the_fit(self, errors: float) -> Profiles:
        """As far as any function reaches within this many standard deviations."""
        ends = [
            fit.pars[kernel.poi, 0]
            + sign * 1.15 * fit.poi_error[0] * np.sqrt(errors**2 - self.excess[member])
            for member, (kernel, fit) in self.fits.items()
            for sign in (-1, 1)
            if self.excess[member] < errors**2
        ]
        return self.profiles(np.union1d(np.linspace(min(ends), max(ends), _GRID), [self.mu]))

    def interval(self) -> tuple[float, float]:
        """From the first to the last mu at which the envelope is within 1 of its least."""
        found = self.around_the_fit(1.3)
        mu, root = found.mu, np.sqrt(np.nan_to_num(found.envelope, nan=1e6).clip(0))
        first, last = np.flatnonzero(root <= 1)[[0, -1]]
        pairs = [first, max(first - 1, 0)], [last, min(last + 1, len(mu) - 1)]
        low, high = (float(np.interp(1, root[pair], mu[pair])) for pair in pairs)
        return low, high

    def significance(self) -> float:
        if np.isnan(gain := self.profiles(np.zeros(1)).envelope[0]):
            raise FitError("no function's fit without a signal converged")
        return float(np.sign(self.mu) * np.sqrt(max(gain, 0)))


def plausible(spec: Spec, y: Array) -> list[Spec]:
    """A workspace for each function within one standard deviation of the best."""
    if not spec.has_envelope:
        return [spec]
    return [member.spec for member, excess in Profiler(spec, y, 0.0).excess.items() if excess <= 1]


def estimate(spec: Spec, y: Array) -> Signed:
    """With an envelope, the error is half its interval."""
    if not spec.has_envelope:
        return estimate_one(Kernel(spec), y)
    profiler = Profiler(spec, y)
    return Signed(profiler.mu, float(np.ptp(profiler.interval())) / 2, profiler.significance())


class EnvelopeFitter:
    """Many datasets at once, with each function's profile taken as a parabola.

    The error is the interval's arm on the side of the true `mu`, as pulls need it.
    """

    def __init__(self, spec: Spec, mu: float) -> None:
        typical, self._mu, members = expectation(Kernel(spec), mu)[0], mu, members_of(spec)
        self.fitters = {member.name: Fitter(Kernel(member.spec), typical) for member in members}
        self._penalties = np.array([member.penalty for member in members])[:, None]

    def __call__(self, y: Array, measured: dict[str, Array]) -> Estimates:
        """`measured` has the auxiliary data of each constrained parameter, by name."""
        rows, none = [], np.zeros(y.shape[1])
        for fitter in self.fitters.values():
            rows.append(
                fitter.rows(y, np.array([measured.get(n, none) for n in fitter.kernel.names]))
            )
        if len(rows) == 1:
            return Estimates(*rows[0][:3])
        mu, error, z, nll = np.stack(rows, 1)[:4]
        cost = np.nan_to_num(2 * (nll + self._penalties), nan=np.inf)
        with np.errstate(invalid="ignore"):
            excess, best = cost - cost.min(axis=0), mu[cost.argmin(axis=0), np.arange(y.shape[1])]
            side, reach = np.where(best > self._mu, -1, 1), error * np.sqrt(1 - excess)
            arm = np.fmax.reduce(side * (mu - best) + reach)
            return Estimates(best, arm, np.sign(best) * np.sqrt(np.fmin.reduce(excess + z**2)))
