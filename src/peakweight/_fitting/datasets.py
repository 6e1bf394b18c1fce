"""One dataset, and its fits with one choice of background functions."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import Array
from .._model.kernel import Kernel
from .._model.members import Member
from .batched import poi_error
from .fits import Fits
from .newton import Minima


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

    def at(
        self,
        data: Dataset,
        mu: float | None = None,
        lowest: float = -np.inf,
        start: Array | None = None,
    ) -> Minima:
        """The fit with mu held, or else free from `lowest` up. Many results share one such fit.

        The fit with no bound comes first, since a descent that stops at the bound can miss a lower
        minimum. A limit then rests on the same fit as the yield, whichever is asked for first.
        """
        if lowest > -np.inf and start is None:
            unbounded = self.at(data, mu)
            if unbounded.converged[0] and unbounded.pars[self.kernel.poi, 0] > lowest:
                return unbounded
        if (key := (data, mu, lowest)) not in self._done or start is not None:
            poi = None if mu is None else np.array([mu])
            fit = self(data, poi=poi, start=start, lowest=lowest)
            self._done[key] = self._done.get(key, fit).or_lower(fit)
        return self._done[key]

    def adopt(self, data: Dataset, fit: Minima) -> None:
        """Take the free fit that was made of the same model with another POI."""
        error = poi_error(self.kernel, data.y, data.aux(self.kernel), fit.pars[:, 0])
        self._done[data, None, -np.inf] = dataclasses.replace(fit, poi_error=np.array([error]))

    def __call__(self, data: Dataset, **options: Any) -> Minima:
        """As `natively`. Another engine's fitter goes on from there."""
        return self.natively(data, **options)

    def natively(
        self,
        data: Dataset,
        *,
        poi: Array | None = None,
        start: Array | None = None,
        hold: Array | None = None,
        lowest: float = -np.inf,
        local: bool = False,
    ) -> Minima:
        """One fit for each value of `poi`, or one with mu free. The rest is as for `minimise`.

        A `local` fit tries no other start.
        """
        kernel = self.kernel
        y = np.repeat(data.y[:, None], 1 if poi is None else len(poi), axis=1)
        aux = data.aux(kernel)[:, None]
        fits = Fits(kernel, y, aux, poi=poi, hold=hold, lowest=lowest)
        if local:
            return fits.local(start)
        fit = fits.lowest(start)
        return fit if poi is not None else fits.also_from_the_profile(fit)

    def local_minima(self, data: Dataset, best: Minima, errors: float) -> Minima:
        """The `best` free fit, and those within `errors` of it that have a peak elsewhere."""
        fits = Fits(self.kernel, data.y[:, None], data.aux(self.kernel)[:, None])
        return fits.at_each_place(best, errors)

    def start_at(self, values: Mapping[str, float]) -> Array:
        """(parameter, 1): these values by name, and the workspace's starts for the others."""
        pairs = zip(self.kernel.names, self.kernel.inits, strict=True)
        return np.array([[values.get(name, init)] for name, init in pairs])
