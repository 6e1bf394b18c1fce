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
# A fit that needs more steps than these gets a moving peak's second derivatives.
# One with a loose tolerance mostly ends without them.
_GAUSS_NEWTON_STEPS = 4
# In -ln L. At the wall, a thin dataset's minimum is neared step by step and never reached.
_THIN_TOLERANCE = 1e-6
# And a gross misfit, such as that of a large peak without its signal, is known to this share.
_RELATIVE_TOLERANCE = 1e-5
# A fit has also ended if so many steps have lowered -ln L by less than this: with mu free, and
# with mu held, where only the height of the minimum matters.
_PATIENCE, _STALLED = 7, (2e-5, 1e-3)
# In -ln L. Two fits that end this close are taken to have found one minimum.
SAME_MINIMUM = 1e-2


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

    def columns(self, which: Array | slice) -> Minima:
        return Minima(*(values[..., which] for values in vars(self).values()))

    def or_lower(self, other: Minima, columns: Array | slice = slice(None)) -> Minima:
        """With the `other` fits of these `columns`, where they are lower or the only converged."""
        merged = Minima(*(np.array(values) for values in vars(self).values()))
        # A fit that has not converged wins only by a clear margin.
        margin = SAME_MINIMUM * (1.0 * other.converged - self.converged[columns]) - 1e-6
        better = other.nll < self.nll[columns] + margin
        for values, others in zip(vars(merged).values(), vars(other).values(), strict=True):
            values[..., columns] = np.where(better, others, values[..., columns])
        return merged


def newton_step(hessian: Array, gradient: Array, moving: Array, poi: int) -> tuple[Array, Array]:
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


def stiffen(hessian: Array, gradient: Array, steepness: Array) -> None:
    """Add the curvature that keeps each step under 1 / `steepness`. It vanishes at a minimum."""
    index = np.arange(len(gradient))
    hessian[index, index] += np.abs(gradient) * steepness


def _step_with_bends(hessian: Array, bends: Array, gradient: Array, moving: Array) -> Array:
    """Newton's step with the peaks' second derivatives. It leads downhill at a saddle too.

    Where the data lack the peak, moving it costs next to nothing, while Gauss-Newton's curvature
    is that of a peak which is there. Its steps are then far too short.
    """
    errors, whole = np.einsum("ppt->pt", hessian).clip(1e-200) ** -0.5, hessian + bends
    units = errors * errors[:, None]
    scaled = np.nan_to_num(whole * units * (moving & moving[:, None])).clip(-1e12, 1e12)
    sizes, directions = np.linalg.eigh(scaled.T)
    along = np.einsum("tpk,pt->tk", directions, np.nan_to_num(gradient * errors * moving))
    return np.asarray(
        -np.einsum("tpk,tk->pt", directions, along / (np.abs(sizes) + 1e-11)) * errors * moving
    )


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
    return minima.or_lower(again)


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
    most_steps: int = _MAX_STEPS,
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
    if kernel.poi >= 0:
        low[kernel.poi], high[kernel.poi] = lowest, np.inf
    low[~free], high[~free] = -np.inf, np.inf
    nll, variance = np.full(shape[1], np.inf), np.full(shape[1], np.nan)
    step, converged = np.zeros(shape), np.zeros(shape[1], dtype=bool)
    length, descent = np.ones(shape[1]), np.full(shape[1], -1.0)
    thin = counts.min(axis=(0, 1)) < THIN
    enough = np.where(thin, max(tolerance, _THIN_TOLERANCE), tolerance)
    peak_moves = any(free[indices].any() for _, indices in kernel.peaks)
    earlier, aiming = np.full(shape[1], np.inf), np.ones(shape[1], dtype=bool)
    least_progress = _STALLED[0] if poi is None else _STALLED[1]
    active, n = np.arange(shape[1]), counts
    pars = np.clip(pars, low, high)
    with np.errstate(all="ignore"):
        for steps in range(most_steps):
            tried, reach = step[:, active], length[active]
            trial = pars[:, active] + reach * tried
            if thin.any():
                trial = _along_logarithms(
                    pars[:, active], trial, kernel.amplitudes[:, None] & thin[active]
                )
            trial = np.clip(trial, low, high)
            slow = peak_moves and steps >= _GAUSS_NEWTON_STEPS and (steps > 10 or tolerance < 1e-4)
            value, gradient, hessian, *bends = kernel.objective(
                trial, n, aux[:, active], slopes=True, bends=slow, aiming=aiming[active]
            )
            pinned = ((trial <= low) & (gradient > 0)) | ((trial >= high) & (gradient < 0))
            moving = free[:, None] & ~pinned
            stiffen(hessian, gradient, kernel.steepness(trial))
            newton, spread = newton_step(hessian, gradient, moving, kernel.poi)
            if slow:
                newton = _step_with_bends(hessian, bends[0], gradient, moving)
            gain = -(gradient * newton).sum(axis=0) / 2
            # The slack is the rounding in a sum of very large counts.
            better = value <= nll[active] + np.where(thin[active], 0, 1e-6)
            gross = (thin[active] & (value > 1e3)) | ((steps > _SLOW) & (value > 200))
            slack = _RELATIVE_TOLERANCE * value * gross
            near = better & (np.abs(gain) < enough[active] + slack)
            # Nor is there more to gain where even a tiny step goes uphill, as it does at a kink.
            done = near | (~better & (reach < 1e-7) & np.isfinite(nll[active]) & thin[active])
            if steps % _PATIENCE == _PATIENCE - 1:
                # Along a plateau the curvature misleads, but the fit gets no lower.
                reached = np.where(better, value, nll[active])
                stalled = earlier[active] - reached < np.maximum(enough[active], least_progress)
                done |= stalled & (
                    np.where(better, np.abs(gain), -descent[active] / 2) < SAME_MINIMUM
                )
                earlier[active] = reached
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
            # Where aiming out of the wall leads uphill, go on from here by the true slopes.
            if (turning := active[aiming[active] & ~better & (reach < 1e-3) & ~done]).size:
                aiming[turning], step[:, turning], length[turning] = False, 0.0, 1.0
                nll[turning], earlier[turning] = np.inf, np.inf
            variance[active], converged[active] = spread, done
            if done.all():
                break
            if done.any():
                active, n = active[~done], np.compress(~done, n, axis=-1)
        # A deficit that empties a bin has no curvature to speak of: take the error at mu = 0.
        if (
            kernel.poi >= 0
            and free[kernel.poi]
            and (deficit := thin & (pars[kernel.poi] <= 0) & converged).any()
        ):
            at = pars[:, deficit]
            at[kernel.poi] = 0.0
            _, gradient, hessian = kernel.objective(
                at, counts[..., deficit], aux[:, deficit], slopes=True
            )
            variance[deficit] = newton_step(
                hessian, gradient, free[:, None] & (at < np.inf), kernel.poi
            )[1]
        return Minima(pars, nll, np.sqrt(variance), converged)
