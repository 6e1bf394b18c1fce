"""The envelope's fits of many datasets, for pseudo-experiments and for `fit_many`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from .._base import Array
from .._model.kernel import Kernel
from .._model.members import all_choices
from .batched import Estimates, Fitter
from .choosing import Chooser
from .envelope import Members
from .fits import Fits

# Datasets whose parabolas are held in memory together.
_BLOCK = 500


@dataclasses.dataclass(frozen=True)
class Outcomes:
    """The `estimates`, and the watched `values` and `errors`, each (parameter, dataset)."""

    estimates: Estimates
    values: Array
    errors: Array


def _aux(kernel: Kernel, measured: Mapping[str, Array], datasets: int) -> Array:
    pairs = zip(kernel.names, kernel.auxdata, strict=True)
    return np.array([measured.get(name, np.full(datasets, value)) for name, value in pairs])


class EnvelopeFitter:
    """Fits many datasets at once, which scatter about `typical`, with every function.

    mu and Z are those of the best functions' fits. For the error, each function's profile is taken
    as a parabola. The error is the 68% interval's arm on the side of the `truth`, as pulls need it,
    or else half the interval.
    """

    def __init__(
        self,
        members: Members,
        typical: Array,
        truth: float | None = None,
        watched: Sequence[str] = (),
    ) -> None:
        self._truth, self._watched, self._kernel = truth, watched, members.present.kernel
        self._chooser = Chooser(self._kernel, watched) if members.choose_apart else None
        if self._chooser:
            self._start = Fits(self._kernel, typical[:, None]).lowest().pars
            return
        fitters = list(map(members.fitter, all_choices(members.spec)))
        self._fitters = [Fitter(fitter.kernel, typical, watched=watched) for fitter in fitters]
        self._penalties = np.array([fitter.member.penalty for fitter in fitters])[:, None]

    def _arm(self, mu: Array, down: Array, up: Array) -> Array:
        return (down + up) / 2 if self._truth is None else np.where(mu > self._truth, down, up)

    def _of_each_function(self, y: Array, measured: Mapping[str, Array]) -> Array:
        rows = [
            fitter.rows(y, _aux(fitter.kernel, measured, y.shape[1])) for fitter in self._fitters
        ]
        if len(rows) == 1:
            return np.delete(rows[0], 3, axis=0)
        mu, error, z, nll, *_ = by_function = np.stack(rows, 1)
        cost = np.nan_to_num(2 * (nll + self._penalties), nan=np.inf)
        best = by_function[:, cost.argmin(axis=0), np.arange(y.shape[1])]
        excess = cost - cost.min(axis=0)
        reach = error * np.sqrt(1 - excess)
        down, up = (np.fmax.reduce(side * (mu - best[0]) + reach) for side in (-1, 1))
        z = np.sign(best[0]) * np.sqrt(np.fmin.reduce(excess + z**2))
        return np.vstack([best[0], self._arm(best[0], down, up), z, best[4:]])

    def _channel_by_channel(self, chooser: Chooser, y: Array, aux: Array) -> Array:
        fits = Fits(self._kernel, y, aux, tolerance=1e-3)
        start = fits.also_shifted(fits.local(self._start)).pars
        free = chooser.minimise(y, aux, start, mu_is_free=True)
        start[self._kernel.poi] = 0.0
        gain = chooser.minimise(y, aux, start, mu_is_free=False).cost - free.cost
        mu, watched = free.phi[0], range(1, 1 + len(self._watched))
        errors = (np.sqrt(chooser.covariance_with(free, p)[p]) for p in watched)
        z = np.sign(mu) * np.sqrt(2 * gain.clip(0))
        rows = np.array([mu, self._arm(mu, *chooser.arms(free)), z, *free.phi[watched], *errors])
        return np.where(np.isfinite(gain) & (gain > -1e-2), rows, np.nan)

    @np.errstate(all="ignore")  # a failed fit is NaN
    def __call__(self, y: Array, measured: Mapping[str, Array]) -> Outcomes:
        """`y` is (bin, dataset), and `measured` has each dataset's auxiliary data, by name."""
        if self._chooser:
            aux = _aux(self._kernel, measured, y.shape[1])
            rows = np.full((3 + 2 * len(self._watched), y.shape[1]), np.nan)
            usable = np.flatnonzero(np.isfinite(y.sum(axis=0) + aux.sum(axis=0)))
            for part in (usable[first : first + _BLOCK] for first in range(0, len(usable), _BLOCK)):
                rows[:, part] = self._channel_by_channel(self._chooser, y[:, part], aux[:, part])
        else:
            rows = self._of_each_function(y, measured)
        return Outcomes(Estimates(*rows[:3]), *np.split(rows[3:], 2))
