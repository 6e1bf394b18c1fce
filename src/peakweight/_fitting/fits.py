"""Fits from more than one start, for a likelihood that may have more than one minimum.

A background that suits one hypothesis can be all but zero where another needs it. And a mass
systematic that is wider than the resolution gives a minimum at each bump that the peak can reach.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base import Array
from .._model.costs import THIN
from .._model.kernel import Kernel
from .newton import Minima, minimise
from .starts import (
    crowded_into_an_end,
    floating_components,
    floating_tails,
    reaching_for_the_excess,
    shifted_peaks,
    started_at_data,
)

# Each start of a shifted peak takes a few steps. The best go on, if their -ln L is within reach of
# the lowest so far.
_TRIAL_STEPS, _FOLLOWED, _WITHIN_REACH = 4, 2, 1.0
# A second start is given up if it is not the lower one after so many steps.
_STEPS_TO_CATCH_UP = 20
# A Crystal Ball's tail begins alpha widths from the peak. Beyond alpha = _NO_TAIL it has under 4e-4
# of the peak's height, and the fit is then tried again from alpha = _LARGE_TAIL.
_NO_TAIL, _LARGE_TAIL = 4.0, 1.0
# Bins times datasets.
_AT_ONCE = 100_000


class Fits:
    """The fits of the datasets `y`, as (bin, dataset), with the `options` of `minimise`."""

    def __init__(self, kernel: Kernel, y: Array, aux: Array | None = None, **options: Any) -> None:
        self._kernel, self._y, self._counts = kernel, y, kernel.counts(y)
        self._shape = (len(kernel.names), y.shape[1])
        self._aux = np.broadcast_to(kernel.auxdata[:, None] if aux is None else aux, self._shape)
        poi, hold = options.pop("poi", None), options.get("hold")
        self._poi = None if poi is None else np.broadcast_to(poi, y.shape[1])
        self._options = options
        self._free = ~kernel.fixed if hold is None else ~(kernel.fixed | hold)

    @property
    def _thin(self) -> Array:
        """Marks the datasets that have a nearly empty bin."""
        return np.asarray(self._counts.min(axis=(0, 1)) < THIN)

    def local(
        self, start: Array | None, columns: Array | slice = slice(None), **more: Any
    ) -> Minima:
        """The minimum that each of these datasets descends to from its start."""
        return minimise(
            self._kernel,
            self._counts[..., columns],
            aux=self._aux[:, columns],
            start=start,
            poi=None if self._poi is None else self._poi[columns],
            **self._options | more,
        )

    def screened(self, starts: Array, owners: Array, steps: int) -> Minima:
        """A few `steps` from each of many starts, whose datasets are the `owners`."""
        blocks = np.array_split(np.arange(len(owners)), 1 + len(owners) * len(self._y) // _AT_ONCE)
        fits = [self.local(starts[:, b], owners[b], most_steps=steps) for b in blocks if b.size]
        return Minima(*map(np.hstack, zip(*(vars(fit).values() for fit in fits), strict=True)))

    def best_start(self, guess: Array, typical: Array) -> Array:
        """The `guess`, or for a thin dataset the lowest of it, the `typical` fit and its own start.

        With few events a linear estimate can be far off, and leave an event without a rate.
        """
        if not (columns := np.flatnonzero(self._thin)).size:
            return guess
        kernel, starts = self._kernel, guess.copy()
        from_data = started_at_data(kernel, self._y[:, columns])
        candidates = np.array(np.broadcast_arrays(guess[:, columns], typical, from_data))
        low, high = np.where(self._free, kernel.bounds.T, [[-np.inf], [np.inf]])[..., None]
        low[kernel.poi], high[kernel.poi] = self._options.get("lowest", -np.inf), np.inf
        candidates = np.where(self._free[:, None], candidates, guess[:, columns]).clip(low, high)
        if self._poi is not None:
            candidates[:, kernel.poi] = self._poi[columns]
        data = self._counts[..., columns], self._aux[:, columns]
        with np.errstate(all="ignore"):
            costs = [kernel.objective(start, *data, slopes=False)[0] for start in candidates]
        best = np.fmin(costs, np.inf).argmin(axis=0)
        starts[:, columns] = candidates[best, :, np.arange(len(columns))].T
        return starts

    def also_from_data(self, minima: Minima, doubtful: Array) -> Minima:
        """Fit the `doubtful` datasets again, from a start that owes nothing to another fit."""
        if not (columns := np.flatnonzero(doubtful)).size:
            return minima
        start = started_at_data(self._kernel, np.nan_to_num(self._y[:, columns]))
        return self._also_from(start, minima, columns)

    def also_absorbed(self, minima: Minima) -> Minima:
        """Fit again with the floating components at the excess, if there is no signal to take it.

        The same goes for a gross misfit, whose signal is too small.
        """
        in_excess = (minima.nll > len(self._y)) | (self._poi is not None and self._poi == 0)
        columns = np.flatnonzero(np.isfinite(minima.nll) & in_excess)
        if not (columns.size and floating_components(self._kernel)):
            return minima
        starts = [
            reaching_for_the_excess(self._kernel, self._y[:, t], minima.pars[:, t]) for t in columns
        ]
        return self._also_from(np.transpose(starts), minima, columns)

    def also_refilled(self, minima: Minima) -> Minima:
        """Fit again where a function has no events, but would take some at an end of the range.

        An empty function has no slope in its shape, so no descent finds that minimum.
        """
        kernel = self._kernel
        if minima.pars[kernel.amplitudes].all():
            return minima
        for norm_index, slope_index, norm, slope in crowded_into_an_end(kernel):
            is_free = self._free[[norm_index, slope_index]].all()
            columns = np.flatnonzero((minima.pars[norm_index] == 0) & is_free)
            if not columns.size:
                continue
            start = minima.pars[:, columns]
            start[slope_index] = slope
            gradient = kernel.gradient(start, self._counts[..., columns], self._aux[:, columns])
            if (downhill := gradient[norm_index] < 0).any():
                start[norm_index] = norm
                minima = self._also_from(start[:, downhill], minima, columns[downhill])
        return minima

    def also_with_tails(self, minima: Minima) -> Minima:
        """Fit again with a large tail, where a floating one has moved so far out as to vanish.

        A tail that has vanished has no slope, so no descent brings it back.
        """
        for index in floating_tails(self._kernel):
            columns = np.flatnonzero((minima.pars[index] > _NO_TAIL) & self._free[index])
            if columns.size:
                start = minima.pars[:, columns]
                start[index] = np.clip(_LARGE_TAIL, *self._kernel.bounds[index])
                minima = self._also_from(start, minima, columns)
        return minima

    def also_from_the_profile(self, best: Minima) -> Minima:
        """Fit one dataset again, from where mu is held one error to either side of its `best`.

        A function can all but vanish over empty bins, which gives it a second minimum. A scan of mu
        would otherwise fall into that one, and pass below the best fit. So this is done only where
        mu is fitted and a bin is empty.
        """
        kernel, error = self._kernel, best.poi_error[0]
        mu_is_fitted = kernel.poi >= 0 and self._free[kernel.poi] and 0 < error < np.inf
        if self._y.all() or not (mu_is_fitted and best.converged[0]):
            return best
        mu = best.pars[kernel.poi, 0] + np.array([-error, error])
        mu = mu.clip(self._options.get("lowest", -np.inf))
        scan = Fits(kernel, np.repeat(self._y, 2, axis=1), self._aux, poi=mu, **self._options)
        held = scan.lowest(best.pars)
        for column in np.flatnonzero(held.converged):
            best = self._also_from(held.pars[:, [column]], best, np.array([0]))
        return best

    def _also_from(self, start: Array, minima: Minima, columns: Array) -> Minima:
        start = np.where(self._free[:, None], start, minima.pars[:, columns])
        trial = self.local(start, columns, most_steps=_STEPS_TO_CATCH_UP)
        ahead = (trial.nll < minima.nll[columns]) | ~minima.converged[columns]
        if (going_on := np.flatnonzero(ahead & ~trial.converged)).size:
            trial = trial.or_lower(self.local(trial.pars[:, going_on], columns[going_on]), going_on)
        return minima.or_lower(trial, columns)

    def _affordable(self, moving: Array, values: Array, ceiling: Array) -> Array:
        """Marks, as (start, dataset), the starts of `shifted_peaks` near which -ln L may be so low.

        No Poisson term is negative, so -ln L is at least the constraints' sum of pull^2 / 2. That
        rules out most starts for Asimov data, and for few events.
        """
        step = values[:, 1] - values[:, 0]
        spacing = np.linalg.norm(step)
        pulls = ((step @ values)[:, None] - step @ self._aux[moving]) / spacing
        least = (np.abs(pulls) - spacing).clip(0) ** 2 / 2
        return np.asarray(~(least > ceiling.clip(0)) | self._kernel.gaussian)

    def also_shifted(self, minima: Minima, others: Array | None = None) -> Minima:
        """Fit again with each peak started at each place that its systematics can reach.

        The other parameters start at `others`, or else at the minima. Every result rests on the
        free fit of one dataset, so its starts get more steps: beside empty bins a fit is slow.
        """
        datasets = self._shape[1]
        steps = _STEPS_TO_CATCH_UP if datasets == 1 and self._poi is None else _TRIAL_STEPS
        if self._poi is not None and not self._poi.any():
            return minima
        for moving, values in shifted_peaks(self._kernel, self._free):
            base = minima.pars if others is None else np.broadcast_to(others, self._shape)
            starts = np.repeat(base[:, None], values.shape[1], axis=1)
            starts[moving] = values[..., None]  # (parameter, start, dataset)
            owners = np.tile(np.arange(datasets), values.shape[1])
            starts = starts.reshape(len(starts), -1)
            ceiling = np.where(minima.converged, minima.nll, np.inf)
            tried = self._affordable(moving, values, ceiling).ravel()
            if not tried.any():
                continue
            trials = self.screened(starts[:, tried], owners[tried], steps)
            pars, nll = starts, np.full(len(owners), np.inf)
            pars[:, tried], nll[tried] = trials.pars, trials.nll
            # Those that are on their way to the present minimum need not go on.
            spacing = np.linalg.norm(values[:, 1] - values[:, 0])
            near = (
                np.linalg.norm(pars[moving] - minima.pars[moving][:, owners], axis=0) < spacing / 2
            )
            nll = np.where(near & (nll >= minima.nll[owners]), np.inf, nll)
            for ranked in np.argsort(nll.reshape(-1, datasets), axis=0)[:_FOLLOWED]:
                best = ranked * datasets + np.arange(datasets)
                if (columns := np.flatnonzero(nll[best] < minima.nll + _WITHIN_REACH)).size:
                    minima = minima.or_lower(self.local(pars[:, best[columns]], columns), columns)
        return minima

    def at_each_place(self, best: Minima, errors: float) -> Minima:
        """The local minima of one dataset, with a peak at each place that its systematics reach.

        They include the `best`, and those within so many `errors` of it.
        """
        starts, ceiling = [best.pars], best.nll + errors**2 / 2
        for moving, places in shifted_peaks(self._kernel, self._free):
            values = places[:, self._affordable(moving, places, ceiling)[:, 0]]
            starts.append(np.repeat(best.pars, values.shape[1], axis=1))
            starts[-1][moving] = values
        if len(starts) == 1:
            return best
        owners = np.zeros(sum(start.shape[1] for start in starts), int)
        trials = self.screened(np.hstack(starts), owners, _STEPS_TO_CATCH_UP)
        near = ~(trials.nll > ceiling + _WITHIN_REACH)
        return self.local(trials.pars[:, near], owners[near])

    def lowest(self, start: Array | None = None) -> Minima:
        """The lowest minimum that is found.

        A fit from the `start` is trusted if it converges, describes its data, and has events in
        every bin.
        """
        minima = self.local(start)
        doubtful = self._thin | ~minima.converged | (minima.nll > len(self._y))
        minima = self.also_absorbed(self.also_from_data(minima, doubtful))
        # A background that has bent to a held signal at one place is a poor start for another.
        minima = self.also_shifted(minima, None if self._poi is None else start)
        return self.also_refilled(self.also_with_tails(minima))


def fit_one(kernel: Kernel, y: Array, *, start: Array | None = None, **options: Any) -> Minima:
    """Fit one spectrum, or raise FitError."""
    return Fits(kernel, y[:, None], **options).lowest(start).checked()
