"""Discrete profiling: at each mu, the least penalised -ln L of any of a workspace's functions.

A workspace with no envelope has one member, so these classes serve for every workspace.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np

from .._base import Array, FitError
from .._diagnostics import NOTHING, cautioned
from .._model.floating import fixed_at
from .._model.members import (
    Choice,
    Member,
    all_choices,
    independent_parts,
    member_of,
    present_choice,
)
from .._model.roles import Role
from .._model.spec import HistoSys, Spec
from .choosing import Chooser
from .datasets import Dataset, MemberFitter
from .newton import NOT_CONVERGED, SAME_MINIMUM, Minima
from .starts import floating_components

_GRID, _MOST_WIDENINGS = 31, 8
# In errors of mu: the starts from which several channels' best functions are looked for.
_STARTS = np.array([0.0, -4.0, -2.0, 2.0, 4.0])


def _but_for_the_functions(fitter: MemberFitter, pars: Array) -> dict[str, float]:
    """The parameters by name, without those of the background functions."""
    roles = (Role.BACKGROUND_NORM, Role.BACKGROUND_SHAPE)
    of_functions = {m.name for m in fitter.member.spec.modifiers if m.role in roles}
    pairs = zip(fitter.kernel.names, pars.tolist(), strict=True)
    return {name: value for name, value in pairs if name not in of_functions}


class Members:
    """A workspace's choices of functions. `present` fits the one that it is written with.

    `diagnostics` names each function whose fit failed, although another was lower.
    """

    def __init__(self, spec: Spec, kind: Callable[[Member], MemberFitter] = MemberFitter) -> None:
        self.spec, self._kind, self._fitters = spec, kind, dict[Choice, MemberFitter]()
        self.present, self.diagnostics = self.fitter(present_choice(spec)), NOTHING
        parts = independent_parts(spec) if spec.has_envelope else []
        self.choose_apart = sum(part.has_envelope for part in parts) > 1

    def fitter(self, choice: Choice) -> MemberFitter:
        if choice not in self._fitters:
            self._fitters[choice] = self._kind(member_of(self.spec, choice))
        return self._fitters[choice]

    def fixed_at(self, values: Mapping[str, float]) -> Members:
        return Members(fixed_at(self.spec, values), self._kind) if values else self

    @functools.cached_property
    def _chooser(self) -> Chooser:
        return Chooser(self.present.kernel)

    def candidates(
        self, data: Dataset, mu: Array | None = None, lowest: float = -np.inf
    ) -> dict[MemberFitter, Array | None]:
        """The choices that may be the best at any `mu`, or with mu free, and a start if known.

        Of one channel, that is every function.
        """
        if not self.choose_apart:
            return dict.fromkeys(map(self.fitter, all_choices(self.spec)))
        kernel = self.present.kernel
        first = self.present.natively(data, poi=mu, lowest=lowest)
        start = first.pars
        if mu is None:
            start = np.repeat(start, len(_STARTS), axis=1)
            start[kernel.poi] += _STARTS * np.nan_to_num(first.poi_error)
        y, aux = (np.repeat(x[:, None], start.shape[1], axis=1) for x in (data.y, data.aux(kernel)))
        with np.errstate(all="ignore"):
            fit = self._chooser.minimise(y, aux, start, mu_is_free=mu is None, lowest=lowest)
        starts: dict[MemberFitter, Array | None] = {}
        for column in np.argsort(fit.cost):
            choice, values = self._chooser.choice(fit, column)
            starts.setdefault(self.fitter(choice), self.fitter(choice).start_at(values))
        return starts

    def fits(
        self, data: Dataset, mu: float | None = None, lowest: float = -np.inf
    ) -> dict[MemberFitter, Minima]:
        """Each candidate's fit with mu held, or else free from `lowest` up."""
        candidates = self.candidates(data, None if mu is None else np.array([mu]), lowest)
        fits = {fitter: fitter.at(data, mu, lowest, start) for fitter, start in candidates.items()}
        if len(fits) > 1 and floating_components(self.present.kernel):
            # With one function a component may have found an excess that it missed with another.
            best = min(fits, key=lambda fitter: np.nan_to_num(fits[fitter].nll[0], nan=np.inf))
            misfitting = [f for f in fits if f is not best and not fits[f].nll[0] < len(data.y)]
            values = _but_for_the_functions(best, fits[best].pars[:, 0])
            fits |= {f: f.at(data, mu, lowest, f.start_at(values)) for f in misfitting}
        return fits

    def along(
        self, data: Dataset, mu: Array, starts: Mapping[MemberFitter, Array]
    ) -> dict[MemberFitter, Minima]:
        """Each candidate's fits at these values of mu, from its place in `starts` if it has one."""
        fits = {}
        for fitter, start in (self.candidates(data, mu) | dict(starts)).items():
            fit = fitter(data, start=start, poi=mu)
            # A shape systematic can have a minimum on either side, so try the next mu's too.
            if len(mu) > 1 and any(isinstance(m, HistoSys) for m in fitter.member.spec.modifiers):
                start = np.c_[fit.pars[:, 1:], fit.pars[:, -1]]
                fit = fit.or_lower(fitter(data, start=start, poi=mu, local=True))
            fits[fitter] = fit
        return fits

    def penalised(self, fits: Mapping[MemberFitter, Minima]) -> Array:
        """The penalised -ln L as (fit, column). A column whose lowest fit failed is all NaN."""
        costs = np.array([fit.nll + fitter.member.penalty for fitter, fit in fits.items()])
        converged = np.array([fit.converged for fit in fits.values()])
        known = np.where(converged, costs, np.inf).min(axis=0) < costs.min(axis=0) + SAME_MINIMUM
        for fitter, failed in zip(fits, (~converged & known).any(axis=1), strict=True):
            if failed:
                self.diagnostics += cautioned(
                    f"a fit of the envelope's {fitter.member.name} did not converge, and is left "
                    "out since another function did better. Use wider bins, or a single family"
                )
        return np.where(converged & known, costs, np.nan)

    def best_of(self, fits: Mapping[MemberFitter, Minima]) -> tuple[MemberFitter, Array, float]:
        """Of single fits: the best function, its parameters, and its penalised -ln L."""
        if np.isnan(costs := self.penalised(fits)[:, 0]).all():
            raise FitError(NOT_CONVERGED)
        fitter = list(fits)[np.nanargmin(costs)]
        return fitter, fits[fitter].pars[:, 0], float(np.nanmin(costs))


@dataclasses.dataclass(frozen=True)
class Profiles:
    """Each function's penalised -2 ln L over the least of all, along `mu`. NaN if a fit failed."""

    mu: Array
    functions: dict[str, Array]

    @property
    def envelope(self) -> Array:
        return np.asarray(np.fmin.reduce(list(self.functions.values())))


class Profiler:
    """The profile likelihood of one dataset.

    `fits` has each candidate's free fit, and `excess` its penalised -2 ln L over the `best` one's.
    """

    def __init__(self, members: Members, data: Dataset, lowest: float = -np.inf) -> None:
        self.members, self.data = members, data
        fits = members.fits(data, lowest=lowest)
        self.best, self.pars, self.least = members.best_of(fits)
        self.fits = {fitter: fit for fitter, fit in fits.items() if fit.converged[0]}
        self.excess = {
            fitter: 2 * (float(fit.nll[0]) + fitter.member.penalty - self.least)
            for fitter, fit in self.fits.items()
        }
        self.mu = float(self.pars[self.best.kernel.poi])

    def held_at(self, mu: float) -> tuple[MemberFitter, Array, float]:
        """The best function at this mu, its parameters, and its penalised -ln L."""
        return self.members.best_of(self.members.fits(self.data, mu))

    @functools.cached_property
    def null(self) -> tuple[MemberFitter, Array, float]:
        return self.held_at(0.0)

    def significance(self) -> float:
        """sign(mu) sqrt(-2 ln(L(0) / L(mu))), which is Eq. 8 for an excess."""
        return float(np.sign(self.mu) * np.sqrt(max(2 * (self.null[2] - self.least), 0)))

    def profiles(self, mu: Array) -> Profiles:
        fits = self.members.along(self.data, mu, {f: free.pars for f, free in self.fits.items()})
        curves = 2 * (self.members.penalised(fits) - self.least)
        return Profiles(mu, {f.member.name: curve for f, curve in zip(fits, curves, strict=True)})

    def around_the_fit(self, errors: float) -> Profiles:
        """The profiles, as far as any function reaches within this many standard deviations."""
        ends = []
        for fitter in (f for f, excess in self.excess.items() if excess < errors**2):
            minima = fitter.local_minima(self.data, self.fits[fitter], errors)
            room = errors**2 - 2 * (minima.nll + fitter.member.penalty - self.least)
            mu, inside = minima.pars[fitter.kernel.poi], room > 0
            reach = 1.15 * self.fits[fitter].poi_error[0] * np.sqrt(room[inside])
            ends += [*(mu[inside] - reach), *(mu[inside] + reach)]
        low, high = min(ends), max(ends)
        for _ in range(_MOST_WIDENINGS):  # a profile may rise more slowly than its parabola
            profiles = self.profiles(np.union1d(np.linspace(low, high, _GRID), [self.mu]))
            too_low, too_high = profiles.envelope[[0, -1]] < errors**2
            if not (too_low or too_high):
                break
            low, high = low - too_low * (high - low) / 2, high + too_high * (high - low) / 2
        return profiles

    def interval(self) -> tuple[float, float]:
        """From the first to the last mu at which the envelope is within 1 of its least."""
        profiles = self.around_the_fit(1.3)
        brackets = _brackets(profiles)[0]
        # Fit again inside each bracket, since a change of function may lie there.
        mu = np.linspace(brackets[:, 0], brackets[:, 1], 6, axis=1)
        brackets, roots = _brackets(self.profiles(np.union1d(mu, [self.mu])))
        low, high = map(float, map(np.interp, (1, 1), roots, brackets))
        return low, high


def _brackets(profiles: Profiles) -> tuple[Array, Array]:
    """mu and sqrt(-2 ln L) just inside and just outside each end of the 68% interval."""
    root = np.sqrt(np.nan_to_num(profiles.envelope, nan=1e6).clip(0))
    first, last = np.flatnonzero(root <= 1)[[0, -1]]
    pairs = np.clip([[first, first - 1], [last, last + 1]], 0, len(root) - 1)
    return profiles.mu[pairs], root[pairs]
