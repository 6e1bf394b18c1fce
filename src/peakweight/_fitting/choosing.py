"""The best functions of many channels' envelopes, at a cost that is linear in the channels.

Call phi the parameters that channels share. With g_cf(phi) the penalised -ln L of channel c with
function f, at its minimum in the channel's other parameters, the envelope is

    -ln L(phi) = sum_c min_f g_cf(phi) + constraints(phi)

So each function is fitted in its channel alone. That sum has a minimum for each good choice of
functions, and the parabolas of the g_cf tell where the lowest one lies.

Axes are c channel, f function, p and q shared parameter, and t dataset.
"""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from .._base import Array
from .._model.kernel import Kernel
from .._model.members import Choice, all_choices, independent_parts, indices_of, member_of
from .fits import Fits
from .steps import newton_step, stiffen

_TOLERANCE, _MOST_STEPS, _MOST_JUMPS = 1e-4, 40, 8
# A parabola may understate a long descent by this share, so such a near miss is fitted too.
_BENEFIT_OF_DOUBT = 0.25
# In errors: where other minima are looked for, and where the 68% interval's ends are.
_ELSEWHERE = np.array([-6.0, -4.0, -2.5, -1.5, -0.7, 0.7, 1.5, 2.5, 4.0, 6.0])
_FOR_INTERVAL = np.linspace(-5, 5, 41)


def _covariance_with(curvature: Array, free: Array, p: int) -> Array:
    """Column p of the inverse of the curvature of the `free` parameters, as (p, t)."""
    unit = np.zeros(curvature.shape[1:])
    unit[p] = -1
    return newton_step(curvature, unit, np.broadcast_to(free, unit.shape), p)[0]


class _Option:
    """One channel with one function."""

    def __init__(self, kernel: Kernel, places: Mapping[str, int], penalty: float) -> None:
        self.kernel, self.places, self.penalty = kernel, places, penalty

    def parabola(
        self, y: Array, aux: Array, start: Array, is_shared: Array, *, warm: bool
    ) -> tuple[Array, Array, Array, Array]:
        """The fitted parameters, and g with its gradient and curvature in the shared ones."""
        kernel, fits = self.kernel, Fits(self.kernel, y, aux, hold=is_shared, tolerance=1e-6)
        if warm:
            fit = fits.local(start)
            fit = fits.also_from_data(fit, ~fit.converged)
        else:
            fit = fits.lowest(start)
        with np.errstate(all="ignore"):
            value, gradient, hessian = kernel.objective(
                fit.pars, kernel.counts(y), aux, slopes=True
            )
        shared = np.flatnonzero(is_shared)
        cost, pull, stiffness = (term[shared] for term in kernel.constraints(fit.pars, aux))
        moving = ~(is_shared | kernel.fixed)[:, None] & (fit.pars != kernel.bounds[:, :1])
        curvature = hessian[np.ix_(shared, shared)]
        for q, index in enumerate(shared):  # less what the channel's own parameters take up
            response = newton_step(hessian, hessian[index], moving, 0)[0]
            curvature[:, q] += np.einsum("pkt,kt->pt", hessian[shared], response)
        curvature[np.diag_indices(len(shared))] -= stiffness
        value = np.nan_to_num(value - cost.sum(axis=0) + self.penalty, nan=np.inf)
        return fit.pars, value, np.nan_to_num(gradient[shared] - pull), np.nan_to_num(curvature)


@dataclasses.dataclass(frozen=True)
class Parabolas:
    """Each g_cf about `phi`: its `values` (c, f, t), `gradients` and `curvatures`.

    The last c holds the shared parameters' constraints. `pars` has each option's fit.
    """

    phi: Array
    values: Array
    gradients: Array
    curvatures: Array
    pars: list[Array]

    @property
    def cost(self) -> Array:
        return np.asarray(self.values.min(axis=1).sum(axis=0))

    def _arrays(self) -> list[Array]:
        return [self.phi, self.values, self.gradients, self.curvatures, *self.pars]

    def take_lower(self, other: Parabolas, columns: Array, slack: float = 0.0) -> Array:
        """Move these `columns` to the `other` point where that is lower, and say where it was."""
        lower = other.cost < self.cost[columns] + slack
        for ours, theirs in zip(self._arrays(), other._arrays(), strict=True):
            ours[..., columns[lower]] = theirs[..., lower]
        return lower

    def at(self, step: Array) -> Array:
        """The parabolas' values, as (c, f, t), a `step` away from phi."""
        slope = self.gradients + np.einsum("cfpqt,qt->cfpt", self.curvatures, step) / 2
        return np.asarray(self.values + np.einsum("cfpt,pt->cft", slope, step))

    def chosen(self, choice: Array) -> list[Array]:
        """The value, gradient and curvature of each channel's function in `choice`, as (c, t)."""
        return [
            np.take_along_axis(x, np.expand_dims(choice, tuple(range(1, x.ndim - 1))), 1)[:, 0]
            for x in (self.values, self.gradients, self.curvatures)
        ]


class Chooser:
    """Minimises the envelope of the `kernel`'s workspace, for many datasets at once.

    `shared` names the parameters phi. The first is mu, and the `watched` ones follow it.
    """

    def __init__(self, kernel: Kernel, watched: Sequence[str] = ()) -> None:
        self._kernel, spec = kernel, kernel.spec
        owner = np.concatenate([[region.name] * len(region.y) for region in spec.in_order])
        self._channels: list[tuple[Array, list[_Option]]] = []
        for part in independent_parts(spec):
            options = []
            for choice in all_choices(part):
                member, places = member_of(part, choice), zip(indices_of(part), choice, strict=True)
                options.append(_Option(Kernel(member.spec), dict(places), member.penalty))
            self._channels.append((np.isin(owner, [r.name for r in part.regions]), options))
        uses = collections.Counter(
            name
            for _, options in self._channels
            for name in {name for option in options for name in option.kernel.names}
        )
        # A peak is moved by the outer steps alone, so that it stays in the minimum it starts in.
        of_peaks = {name for group, _ in kernel.peaks for name in group.names}
        common = (name for name in kernel.names if uses[name] > 1 or name in of_peaks)
        self.shared = list(dict.fromkeys([spec.measurement.poi, *watched, *common]))
        self._index = np.array(list(map(kernel.names.index, self.shared)))

    def parabolas(
        self,
        y: Array,
        aux: Array,
        phi: Array,
        pars: Sequence[Array] = (),
        choice: Array | None = None,
    ) -> Parabolas:
        """Fit every option at `phi`, from its earlier `pars` if there are any.

        With a `choice`, as (c, t), the other functions are not fitted and have an infinite value.
        """
        kernel, (size, datasets) = self._kernel, phi.shape
        shape = len(self._channels) + 1, max(len(options) for _, options in self._channels)
        values = np.full((*shape, datasets), np.inf)
        gradients = np.zeros((*shape, size, datasets))
        curvatures, fitted = np.zeros((*shape, size, size, datasets)), list[Array]()
        measured = dict(zip(kernel.names, aux, strict=True))
        for c, (bins, options) in enumerate(self._channels):
            for f, option in enumerate(options):
                names, inits = option.kernel.names, option.kernel.inits[:, None]
                start = pars[len(fitted)].copy() if pars else np.repeat(inits, datasets, axis=1)
                fitted.append(start)
                t = np.arange(datasets) if choice is None else np.flatnonzero(choice[c] == f)
                if not t.size:
                    continue
                is_shared = np.isin(names, self.shared)
                p = np.array([self.shared.index(n) for n in names if n in self.shared], dtype=int)
                start[is_shared] = phi[p]
                its_aux = np.array([measured.get(name, 0 * phi[0])[t] for name in names])
                start[:, t], values[c, f, t], gradient, curvature = option.parabola(
                    y[np.ix_(bins, t)], its_aux, start[:, t], is_shared, warm=bool(pars)
                )
                gradients[c, f][np.ix_(p, t)] = gradient
                curvatures[c, f][np.ix_(p, p, t)] = curvature
        cost, pull, stiffness = (x[self._index] for x in kernel.constraints(self._whole(phi), aux))
        values[-1, 0], gradients[-1, 0] = cost.sum(axis=0), pull
        curvatures[-1, 0][np.diag_indices(size)] = stiffness
        return Parabolas(phi.copy(), values, gradients, curvatures, fitted)

    def _whole(self, phi: Array) -> Array:
        pars = np.repeat(self._kernel.inits[:, None], phi.shape[1], axis=1)
        pars[self._index] = phi
        return pars

    def choice(self, fit: Parabolas, column: int) -> tuple[Choice, dict[str, float]]:
        """One dataset's best functions, and the parameters with them."""
        places, values, first = dict[str, int](), dict[str, float](), 0
        for (_, options), costs in zip(self._channels, fit.values[..., column], strict=False):
            best = int(costs.argmin())
            places |= options[best].places
            pars = fit.pars[first + best][:, column].tolist()
            values.update(zip(options[best].kernel.names, pars, strict=True))
            first += len(options)
        return tuple(places[index] for index in indices_of(self._kernel.spec)), values

    def minimise(
        self, y: Array, aux: Array, start: Array, *, mu_is_free: bool, lowest: float = -np.inf
    ) -> Parabolas:
        """`aux` and `start` are (parameter, dataset), in the kernel's order."""
        bounds = self._kernel.bounds[self._index].T[..., None].copy()
        bounds[:, 0, 0] = lowest, np.inf
        free = ~self._kernel.fixed[self._index]
        free[0] = mu_is_free
        bounds[:, ~free] = np.array([-np.inf, np.inf])[:, None, None]
        search = _Search(self, y, aux, bounds, free[:, None])
        fit = search.descended(self.parabolas(y, aux, np.clip(start[self._index], *bounds)))
        tried: list[Array] = []
        for _ in range(_MOST_JUMPS):
            choice, step, cost = search.lowest_on_parabolas(fit, tried)
            if not (columns := np.flatnonzero(cost < fit.cost - 10 * _TOLERANCE)).size:
                break
            others = _Search(self, y[:, columns], aux[:, columns], bounds, free[:, None])
            fit.take_lower(others.descended(search.tried(fit, step, columns)), columns)
            tried.append(choice)
        return fit

    def steepness(self, phi: Array) -> Array:
        return np.asarray(self._kernel.steepness(self._whole(phi))[self._index])

    def covariance_with(self, fit: Parabolas, p: int) -> Array:
        """The covariance of each shared parameter with one, for the best functions, as (p, t)."""
        curvature = fit.chosen(fit.values.argmin(axis=1))[2].sum(axis=0)
        return _covariance_with(curvature, ~self._kernel.fixed[self._index, None], p)

    def arms(self, fit: Parabolas) -> tuple[Array, Array]:
        """How far the envelope's 68% interval reaches below and above mu, by the parabolas."""
        column, down, up = self.covariance_with(fit, 0), 0 * fit.cost, 0 * fit.cost
        for errors in _FOR_INTERVAL:
            choice = fit.at(errors * column / np.sqrt(column[0])).argmin(axis=1)
            value, gradient, curvature = (x.sum(axis=0) for x in fit.chosen(choice))
            free = ~self._kernel.fixed[self._index, None] & (gradient < np.inf)
            step, variance = newton_step(curvature, gradient, free, 0)
            excess = 2 * (value - fit.cost) + (gradient * step).sum(axis=0)
            reach = np.sqrt(variance * (1 - excess))  # NaN for functions that stay above 1
            down, up = np.fmax(down, reach - step[0]), np.fmax(up, reach + step[0])
        return down, up


@dataclasses.dataclass(frozen=True)
class _Search:
    """The steps in phi, for some datasets. `free` is (p, 1) and `bounds` is (2, p, 1)."""

    chooser: Chooser
    y: Array
    aux: Array
    bounds: Array
    free: Array

    def tried(
        self, fit: Parabolas, step: Array | float, columns: Array, choice: Array | None = None
    ) -> Parabolas:
        phi, pars = np.clip(fit.phi + step, *self.bounds), [p[:, columns] for p in fit.pars]
        data = self.y[:, columns], self.aux[:, columns]
        chosen = None if choice is None else choice[:, columns]
        return self.chooser.parabolas(*data, phi[:, columns], pars, chosen)

    def _vertex(self, phi: Array, value: Array, gradient: Array, curvature: Array) -> list[Array]:
        """The step to a parabola's minimum, and its value there."""
        low, high = self.bounds
        pinned = ((phi <= low) & (gradient > 0)) | ((phi >= high) & (gradient < 0))
        stiffen(curvature, gradient, self.chooser.steepness(phi))
        step = newton_step(curvature, gradient, self.free & ~pinned, 0)[0]
        return [step, value + (gradient * step).sum(axis=0) / 2]

    def _of_choice(self, fit: Parabolas, choice: Array) -> list[Array]:
        return self._vertex(fit.phi, *(x.sum(axis=0) for x in fit.chosen(choice)))

    def _descend_with(self, fit: Parabolas, choice: Array, wanted: Array) -> Array:
        """Newton steps of the `wanted` datasets with these functions. Marks those that moved."""
        length, moved = 1.0 * wanted, np.zeros(len(wanted), dtype=bool)
        for _ in range(_MOST_STEPS):
            step, cost = self._of_choice(fit, choice)
            if not (columns := np.flatnonzero(length * (fit.cost - cost) > _TOLERANCE)).size:
                break
            lower = fit.take_lower(self.tried(fit, length * step, columns, choice), columns)
            moved[columns] |= lower
            length[columns] = np.where(
                lower, np.minimum(2 * length[columns], 1), length[columns] / 3
            )
        return moved

    def descended(self, fit: Parabolas) -> Parabolas:
        """Descend with the best functions, and then fit the others there, until none is better."""
        choice, unsettled = fit.values.argmin(axis=1), np.ones(len(fit.cost), dtype=bool)
        for _ in range(_MOST_JUMPS):
            if not (columns := np.flatnonzero(self._descend_with(fit, choice, unsettled))).size:
                break
            fit.take_lower(self.tried(fit, 0.0, columns), columns, slack=np.inf)
            unsettled = (fit.values.argmin(axis=1) != choice).any(axis=0)
            choice = fit.values.argmin(axis=1)
        return fit

    def lowest_on_parabolas(self, fit: Parabolas, tried: Sequence[Array]) -> list[Array]:
        """The choice not yet `tried` whose parabolas reach lowest, the step there, and that value.

        The candidates are the best functions along each shared parameter, and then each change of
        one channel's function.
        """
        choice = fit.values.argmin(axis=1)
        step, least = self._of_choice(fit, choice)

        def consider(other: Array, its_step: Array, cost: Array) -> None:
            there = np.take_along_axis(fit.values, other[:, None], 1).sum(axis=(0, 1))
            cost = cost - _BENEFIT_OF_DOUBT * (there - cost)
            lower = cost < least
            for earlier in tried:
                lower &= (other != earlier).any(axis=0)
            for kept, new in ((choice, other), (step, its_step), (least, cost)):
                kept[..., lower] = new[..., lower]

        curvature = fit.chosen(choice)[2].sum(axis=0)
        for p in np.flatnonzero(self.free).tolist():
            column = _covariance_with(curvature, self.free, p)
            for errors in _ELSEWHERE:
                its_step = np.nan_to_num(errors * column / np.sqrt(column[p]))
                if ((other := fit.at(its_step).argmin(axis=1)) != choice).any():
                    other = fit.at(self._of_choice(fit, other)[0]).argmin(axis=1)
                    consider(other, *self._of_choice(fit, other))
        parts, present = (fit.values, fit.gradients, fit.curvatures), choice.copy()
        for c in range(len(choice) - 1):
            rest = [x.sum(axis=0) - x[c] for x in fit.chosen(present)]
            for f in np.flatnonzero(np.isfinite(fit.values[c]).any(axis=1)):
                other = present.copy()
                other[c] = f
                changed = (x + part[c, f] for x, part in zip(rest, parts, strict=True))
                consider(other, *self._vertex(fit.phi, *changed))
        return [choice, step, least]
