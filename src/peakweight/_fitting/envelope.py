"""Discrete profiling: at each mu, the least penalised -ln L of any of a workspace's functions.

A workspace with no envelope has one member, so these classes serve for every workspace.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import Array, FitError
from .._model.kernel import Kernel
from .._model.members import Member, members_of
from .._model.spec import HistoSys, Spec
from .batched import Estimates, Fitter
from .newton import NOT_CONVERGED, Minima, minimise

_GRID = 41


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """The bins `y`, and by name any auxiliary measurement that replaces the workspace's."""

    y: Array
    measured: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def aux(self, kernel: Kernel) -> Array:
        pairs = zip(kernel.names, kernel.auxdata, strict=True)
        return np.array([self.measured.get(name, value) for name, value in pairs])

    @classmethod
    def expected(cls, kernel: Kernel, pars: Array) -> Dataset:
        """The Asimov data of these parameters.

        A fit may leave the rate of an empty bin just behind the wall at zero. It expects no count.
        """
        constrained = np.flatnonzero(kernel.constrained)
        y = np.maximum(kernel.moments(pars)[0], -kernel.shift)
        return cls(y, {kernel.names[k]: float(pars[k]) for k in constrained})


class MemberFitter:
    """Fits one dataset with one choice of background functions."""

    def __init__(self, member: Member) -> None:
        self.member, self.kernel = member, Kernel(member.spec)
        self._done: dict[tuple[Dataset, float | None, float], Minima] = {}

    def at(self, data: Dataset, mu: float | None = None, lowest: float = -np.inf) -> Minima:
        """The fit with mu held, or else free from `lowest` up. Many results share one such fit."""
        key, unbounded = (data, mu, lowest), self._done.get((data, mu, -np.inf))
        if unbounded and unbounded.converged[0] and unbounded.pars[self.kernel.poi, 0] > lowest:
            return unbounded
        if key not in self._done:
            self._done[key] = self(data, poi=None if mu is None else np.array([mu]), lowest=lowest)
        return self._done[key]

    def __call__(
        self,
        data: Dataset,
        *,
        poi: Array | None = None,
        start: Array | None = None,
        hold: Array | None = None,
        lowest: float = -np.inf,
    ) -> Minima:
        """One fit for each value of `poi`, or one with mu free. The rest is as for `minimise`."""
        kernel = self.kernel
        counts = kernel.counts(np.repeat(data.y[:, None], 1 if poi is None else len(poi), axis=1))
        aux = data.aux(kernel)[:, None]
        return minimise(kernel, counts, aux=aux, start=start, poi=poi, hold=hold, lowest=lowest)


def fitters_of(spec: Spec) -> list[MemberFitter]:
    return list(map(MemberFitter, members_of(spec)))


@dataclasses.dataclass(frozen=True)
class Profiles:
    """Each function's penalised -2 ln L over the least of all, along `mu`. NaN if a fit failed."""

    mu: Array
    functions: dict[str, Array]

    @property
    def envelope(self) -> Array:
        return np.asarray(np.fmin.reduce(list(self.functions.values())))


def _penalised(fits: Mapping[MemberFitter, Minima]) -> dict[MemberFitter, float]:
    """The penalised -ln L of each fit that converged."""
    costs = {f: float(fit.nll[0]) + f.member.penalty for f, fit in fits.items() if fit.converged[0]}
    if not costs:
        raise FitError(NOT_CONVERGED)
    return costs


class Profiler:
    """The profile likelihood of one dataset. A function whose free fit fails is left out.

    `fits` has each function's free fit, and `excess` its penalised -2 ln L over that of the `best`.
    """

    def __init__(
        self, fitters: Sequence[MemberFitter], data: Dataset, lowest: float = -np.inf
    ) -> None:
        self.data = data
        fits = {fitter: fitter.at(data, lowest=lowest) for fitter in fitters}
        costs = _penalised(fits)
        self.fits = {fitter: fits[fitter] for fitter in costs}
        self.best, self.least = min(costs.items(), key=lambda item: item[1])
        self.excess = {fitter: 2 * (cost - self.least) for fitter, cost in costs.items()}
        self.pars = self.fits[self.best].pars[:, 0]
        self.mu = float(self.pars[self.best.kernel.poi])

    def held_at(self, mu: float) -> tuple[MemberFitter, Array, float]:
        """The best function at this mu, its parameters, and its penalised -ln L."""
        fits = {fitter: fitter.at(self.data, mu) for fitter in self.fits}
        fitter, cost = min(_penalised(fits).items(), key=lambda item: item[1])
        return fitter, fits[fitter].pars[:, 0], cost

    @functools.cached_property
    def null(self) -> tuple[MemberFitter, Array, float]:
        return self.held_at(0.0)

    def significance(self) -> float:
        """sign(mu) sqrt(-2 ln(L(0) / L(mu))), which is Eq. 8 for an excess."""
        return float(np.sign(self.mu) * np.sqrt(max(2 * (self.null[2] - self.least), 0)))

    def profiles(self, mu: Array) -> Profiles:
        curves = {}
        for fitter, free in self.fits.items():
            fit = fitter(self.data, start=free.pars, poi=mu)
            nll = np.where(fit.converged, fit.nll, np.nan)
            # A shape systematic can have a minimum on either side, so try the next mu's too.
            if any(isinstance(m, HistoSys) for m in fitter.member.spec.modifiers):
                fit = fitter(self.data, start=np.c_[fit.pars[:, 1:], fit.pars[:, -1]], poi=mu)
                nll = np.fmin(nll, np.where(fit.converged, fit.nll, np.nan))
            curves[fitter.member.name] = 2 * (nll + fitter.member.penalty - self.least)
        return Profiles(mu, curves)

    def around_the_fit(self, errors: float) -> Profiles:
        """The profiles, as far as any function reaches within this many standard deviations."""
        ends = [
            fit.pars[fitter.kernel.poi, 0]
            + sign * 1.15 * fit.poi_error[0] * np.sqrt(errors**2 - self.excess[fitter])
            for fitter, fit in self.fits.items()
            for sign in (-1, 1)
            if self.excess[fitter] < errors**2
        ]
        return self.profiles(np.union1d(np.linspace(min(ends), max(ends), _GRID), [self.mu]))

    def interval(self) -> tuple[float, float]:
        """From the first to the last mu at which the envelope is within 1 of its least."""
        profiles = self.around_the_fit(1.3)
        mu, root = profiles.mu, np.sqrt(np.nan_to_num(profiles.envelope, nan=1e6).clip(0))
        first, last = np.flatnonzero(root <= 1)[[0, -1]]
        pairs = [first, max(first - 1, 0)], [last, min(last + 1, len(mu) - 1)]
        low, high = (float(np.interp(1, root[pair], mu[pair])) for pair in pairs)
        return low, high


class EnvelopeFitter:
    """Fits many datasets at once, which scatter about `typical`, with every function.

    mu and Z are exact. For the error, each function's profile is taken as a parabola. It is the
    68% interval's arm on the side of the `truth`, as pulls need it, or else half the interval.
    `options` are those of `Fitter`.
    """

    def __init__(
        self,
        members: Sequence[MemberFitter],
        typical: Array,
        truth: float | None = None,
        **options: Any,
    ) -> None:
        self._truth = truth
        self._fitters = [Fitter(fitter.kernel, typical, **options) for fitter in members]
        self._penalties = np.array([fitter.member.penalty for fitter in members])[:, None]

    def __call__(self, y: Array, measured: Mapping[str, Array]) -> Estimates:
        """`y` is (bin, dataset), and `measured` has each dataset's auxiliary data, by name."""
        rows = []
        for fitter in self._fitters:
            pairs = zip(fitter.kernel.names, fitter.kernel.auxdata, strict=True)
            aux = [measured.get(name, np.full(y.shape[1], value)) for name, value in pairs]
            rows.append(fitter.rows(y, np.array(aux)))
        if len(rows) == 1:
            return Estimates(*rows[0][:3])
        mu, error, z, nll = np.stack(rows, 1)
        cost = np.nan_to_num(2 * (nll + self._penalties), nan=np.inf)
        with np.errstate(invalid="ignore"):
            excess = cost - cost.min(axis=0)
            best = mu[cost.argmin(axis=0), np.arange(y.shape[1])]
            reach = error * np.sqrt(1 - excess)
            down, up = (np.fmax.reduce(side * (mu - best) + reach) for side in (-1, 1))
            arm = (down + up) / 2 if self._truth is None else np.where(best > self._truth, down, up)
            return Estimates(best, arm, np.sign(best) * np.sqrt(np.fmin.reduce(excess + z**2)))
