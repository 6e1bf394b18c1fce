"""Maximum-likelihood fits of many datasets at once, by damped Newton steps on a Kernel."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._base import Array, FitError
from .._model.costs import THIN
from .._model.kernel import Kernel

NOT_CONVERGED = (
    "a fit did not converge. With few effective events in a bin, use wider bins, "
    "a lower background order, or a tempered or log weight"
)
_MAX_STEPS, _SLOW = 300, 60
# In -ln L. At the wall, a thin dataset's minimum is neared step by step and never reached.
_THIN_TOLERANCE = 1e-6
# And a gross misfit, such as that of a large peak without its signal, is known to this share.
_RELATIVE_TOLERANCE = 1e-5


@dataclasses.dataclass(frozen=True)
class Minima:
    """One column, or entry, per dataset. `nll` is -ln L over its saturated value."""

    pars: Array
    nll: Array
    poi_error: Array
    converged: Array

    def checked(self) -> Minima:
        if not self.converged.all():
            raise FitError(NOT_CONVERGED)
        return self


def _solve(hessian: Array, gradient: Array, moving: Array, poi: int) -> tuple[Array, Array]:
    """The Newton step of the moving parameters, and the POI's variance."""
    index = np.arange(len(gradient))
    unit = moving / np.sqrt(np.maximum(hessian[index, index], 1e-200))
    matrix = np.nan_to_num(hessian * unit * unit[:, None], copy=False)
    matrix[index, index] = 1 + 1e-11
    sides = np.zeros((2, *gradient.shape))
    sides[0], sides[1, poi] = -gradient * unit, 1
    if len(index) > 6:
        sides[:] = np.linalg.solve(matrix.T, sides.T).T
    else:  # Gauss-Jordan over the long axis beats one LAPACK call per tiny matrix
        for i in index:
            sides[:, i] /= matrix[i, i]
            matrix[i] /= matrix[i, i].copy()
            column = matrix[:, i].copy()
            column[i] = 0
            sides -= column * sides[:, i, None]
            matrix -= column[:, None] * matrix[i]
    return sides[0] * unit, sides[1, poi] * unit[poi] ** 2


def _along_logarithms(start: Array, end: Array, amplitude: Array) -> Array:
    """The same step, taken in the logarithm of each function's normalisation.

    That straightens the valley between it and the shape, which a sparse fit may follow far.
    """
    relative = end / start - 1
    bent = start * np.exp(relative.clip(-20, 4)) * np.maximum(relative - 3, 1)
    return np.where(amplitude & (start > 0), bent, end)


def minimise(kernel: Kernel, counts: Array, **options: Any) -> Minima:
    """Fit each dataset in `counts` (from `kernel.counts`), with the options of `_descend`."""
    minima = _descend(kernel, counts, **options)
    deficit = minima.pars[kernel.poi] < -2 * minima.poi_error
    if not (kernel.gaussian and options.get("poi") is None and deficit.any()):
        return minima
    # A deficit shrinks the Gaussian's variance, which makes a false minimum on the way down.
    start = minima.pars.copy()
    start[kernel.poi] *= np.where(deficit, 10, 1)
    again = _descend(kernel, counts, **{**options, "start": start})
    better = again.converged & (again.nll < minima.nll - 1e-3)
    pairs = zip(vars(again).values(), vars(minima).values(), strict=True)
    return Minima(*(np.where(better, new, old) for new, old in pairs))


def _descend(
    kernel: Kernel,
    counts: Array,
    *,
    aux: Array | None = None,
    start: Array | None = None,
    poi: Array | float | None = None,
    hold: Array | None = None,
    lowest: float = -np.inf,
    tolerance: float = 1e-8,
) -> Minima:
    """The POI is held at `poi`, or else is free from `lowest` up.

    `hold` marks more parameters to keep at `start`. A fit stops once -ln L is within `tolerance`
    of the minimum, and takes that last step.
    """
    shape = (len(kernel.names), counts.shape[-1])
    aux = np.broadcast_to(kernel.auxdata[:, None] if aux is None else aux, shape)
    pars = np.array(np.broadcast_to(kernel.inits[:, None] if start is None else start, shape))
    free = ~kernel.fixed if hold is None else ~(kernel.fixed | hold)
    if poi is not None:
        pars[kernel.poi], free[kernel.poi] = poi, False
    low, high = kernel.bounds.T[..., None].copy()
    low[kernel.poi], high[kernel.poi] = lowest, np.inf
    low[~free], high[~free] = -np.inf, np.inf
    nll, variance = np.full(shape[1], np.inf), np.full(shape[1], np.nan)
    step, converged = np.zeros(shape), np.zeros(shape[1], dtype=bool)
    length, descent = np.ones(shape[1]), np.full(shape[1], -1.0)
    thin = counts.min(axis=(0, 1)) < THIN
    enough = np.where(thin, max(tolerance, _THIN_TOLERANCE), tolerance)
    active, n = np.arange(shape[1]), counts
    pars = np.clip(pars, low, high)
    with np.errstate(all="ignore"):
        for steps in range(_MAX_STEPS):
            tried, reach = step[:, active], length[active]
            trial = pars[:, active] + reach * tried
            if thin.any():
                trial = _along_logarithms(
                    pars[:, active], trial, kernel.amplitudes[:, None] & thin[active]
                )
            trial = np.clip(trial, low, high)
            value, gradient, hessian = kernel.objective(trial, n, aux[:, active], slopes=True)
            pinned = ((trial <= low) & (gradient > 0)) | ((trial >= high) & (gradient < 0))
            newton, spread = _solve(hessian, gradient, free[:, None] & ~pinned, kernel.poi)
            gain = -(gradient * newton).sum(axis=0) / 2
            # The slack is the rounding in a sum of very large counts.
            better = value <= nll[active] + np.where(thin[active], 0, 1e-6)
            gross = (thin[active] & (value > 1e3)) | ((steps > _SLOW) & (value > 200))
            slack = _RELATIVE_TOLERANCE * value * gross
            near = better & (np.abs(gain) < enough[active] + slack)
            # Nor is there more to gain where even a tiny step goes uphill, as it does at a kink.
            done = near | (~better & (reach < 1e-7) & np.isfinite(nll[active]) & thin[active])
            # Gauss-Newton leaves out the bend of an interpolation, and so can overshoot for ever.
            # The slope at the end of a step tells by how much.
            overshoot = np.fmax(1 - (gradient * tried).sum(axis=0) / descent[active], 0.5)
            damped = np.clip(reach / overshoot, 0.05, 1)
            last = np.clip(trial + damped * newton, low, high)
            pars[:, active] = np.where(
                near & ~thin[active], last, np.where(better, trial, pars[:, active])
            )
            step[:, active] = np.where(better, newton, tried)
            length[active] = np.where(better, damped, reach / 3)
            descent[active] = np.where(better, -2 * gain, descent[active])
            nll[active] = np.where(better, value - gain * near, nll[active])
            variance[active], converged[active] = spread, done
            if done.all():
                break
            if done.any():
                active, n = active[~done], np.compress(~done, n, axis=-1)
        # A deficit that empties a bin has no curvature to speak of: take the error at mu = 0.
        if free[kernel.poi] and (deficit := thin & (pars[kernel.poi] <= 0) & converged).any():
            at = pars[:, deficit]
            at[kernel.poi] = 0.0
            _, gradient, hessian = kernel.objective(
                at, counts[..., deficit], aux[:, deficit], slopes=True
            )
            variance[deficit] = _solve(
                hessian, gradient, free[:, None] & (at < np.inf), kernel.poi
            )[1]
        return Minima(pars, nll, np.sqrt(variance), converged)


def fit_one(kernel: Kernel, y: Array, **options: Any) -> Minima:
    """Fit one spectrum, or raise FitError."""
    return minimise(kernel, kernel.counts(y[:, None]), **options).checked()
