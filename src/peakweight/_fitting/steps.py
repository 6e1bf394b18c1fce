"""The steps to the minima of many parabolas at once. Axes are p and q parameter, and t dataset."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
from scipy import linalg

from .._base import Array

# Up to so many parameters, Gauss-Jordan over the long axis beats one LAPACK call per matrix.
_FEW_PARAMETERS = 6
# In errors: the step of a difference of two gradients.
_DIFFERENCE = 1e-4
# The least curvature, as a share of Gauss-Newton's, and that in turn as a share of its diagonal.
_FLATTEST, _MOST_DEGENERATE = 1e-4, 1e-9


def solved(matrix: Array, sides: Array) -> Array:
    """`sides` is (side, p, t). A singular matrix gives NaN for its dataset alone."""
    if len(matrix) > _FEW_PARAMETERS:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.solve(matrix.T, sides.T).T
    for i in range(len(matrix)):
        sides[:, i] /= matrix[i, i]
        matrix[i] /= matrix[i, i].copy()
        column = matrix[:, i].copy()
        column[i] = 0
        sides -= column * sides[:, i, None]
        matrix -= column[:, None] * matrix[i]
    return sides


def newton_step(curvature: Array, gradient: Array, moving: Array, poi: int) -> tuple[Array, Array]:
    """The Newton step of the moving parameters, and the POI's variance."""
    index = np.arange(len(gradient))
    unit = moving / np.sqrt(np.maximum(curvature[index, index], 1e-200))
    matrix = curvature * unit * unit[:, None]
    if not np.isfinite(matrix.sum()):
        np.nan_to_num(matrix, copy=False)
    matrix[index, index] = 1 + 1e-11
    sides = np.zeros((2, *gradient.shape))
    sides[0], sides[1, poi] = -gradient * unit, 1
    sides = solved(matrix, sides)
    return sides[0] * unit, sides[1, poi] * unit[poi] ** 2


class Layout:
    """How a curvature is stored. This one is the whole matrix, as (p, q, t)."""

    in_blocks = False

    def newton_step(
        self, curvature: Array, gradient: Array, moving: Array, poi: int
    ) -> tuple[Array, Array]:
        return newton_step(curvature, gradient, moving, poi)

    def times(self, curvature: Array, step: Array) -> Array:
        """sum_q curvature_pq step_q."""
        return np.asarray(np.einsum("pqt,qt->pt", curvature, step))

    def diagonal(self, curvature: Array) -> Array:
        return np.asarray(np.einsum("ppt->pt", curvature))

    def add_to_diagonal(self, curvature: Array, values: Array) -> None:
        index = np.arange(len(values))
        curvature[index, index] += values

    def inverse(self, matrix: Array) -> Array:
        """That of one whole matrix with a unit diagonal, without the directions that it lacks."""
        return np.linalg.pinv(matrix, 1e-13, hermitian=True)

    def second_derivatives(
        self, change_of_gradient: Callable[[Array], Array], steps: Array
    ) -> Array:
        """The whole matrix at one point, from differences over each parameter's step.

        `change_of_gradient` takes steps as (parameter, trial).
        """
        return np.asarray(change_of_gradient(np.diag(steps)) / steps)


DENSE = Layout()


def step_within(
    curvature: Array,
    gradient: Array,
    moving: Array,
    poi: int,
    lowest: Array,
    highest: Array,
    layout: Layout = DENSE,
) -> tuple[Array, Array]:
    """As `newton_step`, for a step that must lie between `lowest` and `highest`.

    The step is followed to the first bound, which holds its parameter, and is then aimed again.
    """
    step, variance = layout.newton_step(curvature, gradient, moving, poi)
    reached, moving = np.zeros_like(step), moving.copy()
    while (beyond := ((step < lowest) | (step > highest)) & moving).any():
        t = np.flatnonzero(beyond.any(axis=0))
        start, aim = reached[:, t], step[:, t]
        bound = np.clip(aim, lowest[:, t], highest[:, t])
        shares = np.full(aim.shape, np.inf)
        np.divide(bound - start, aim - start, out=shares, where=beyond[:, t])
        first = ~(shares > shares.min(axis=0))
        reached[:, t] = np.where(first, bound, start + shares.min(axis=0) * (aim - start))
        moving[:, t] &= ~first
        slope = gradient[:, t] + layout.times(curvature[..., t], reached[:, t])
        onward = layout.newton_step(curvature[..., t], slope, moving[:, t], poi)[0]
        step[:, t] = reached[:, t] + onward
    return step, variance


def along(curvature: Array, step: Array, layout: Layout = DENSE) -> Array:
    """sum_pq step_p curvature_pq step_q, as (t,)."""
    return np.asarray(np.einsum("pt,pt->t", layout.times(curvature, step), step))


def stiffen(curvature: Array, gradient: Array, steepness: Array, layout: Layout = DENSE) -> None:
    """Add the curvature that keeps each step under 1 / `steepness`. It vanishes at a minimum."""
    layout.add_to_diagonal(curvature, np.abs(gradient) * steepness)


def _diagonalised(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of symmetric matrices, which are (t, p, q).

    LAPACK's divide and conquer can fail on a sound matrix. Its slower QR iteration then solves it.
    """
    try:
        return np.linalg.eigh(matrices)
    except np.linalg.LinAlgError:
        values, vectors = zip(*(linalg.eigh(one, driver="ev") for one in matrices), strict=True)
        return np.array(values), np.array(vectors)


def whole_curvature(
    change_of_gradient: Callable[[Array], Array],
    gauss_newton: Array,
    moving: Array,
    steepness: Array,
) -> Array:
    """The second derivative, with the sign of any negative curvature turned so as to lead downhill.

    It comes from differences along the axes of Gauss-Newton's error ellipsoid, where it is near the
    unit matrix however strong the correlations are. `change_of_gradient` takes the steps and gives
    the changes, both as (p, t, axis).
    """
    used = np.flatnonzero(moving.any(axis=1))
    block, diagonal = np.ix_(used, used), np.arange(len(used))
    metric = np.nan_to_num(gauss_newton[block].T)  # (t, p, q)
    metric[:, diagonal, diagonal] += steepness[used].T ** 2
    sizes = np.sqrt(metric[:, diagonal, diagonal].clip(0, 1e300))
    sizes = np.where(moving[used].T & (sizes > 1e-100), sizes, 0.0)
    units = np.where(sizes > 0, 1 / sizes, 0.0)
    correlations = np.nan_to_num(metric * units[:, None] * units[..., None]).clip(-1, 1)
    correlations[:, diagonal, diagonal] = 1
    squares, directions = _diagonalised(correlations)
    roots = np.sqrt(squares.clip(_MOST_DEGENERATE))[:, None]
    axes, duals = units[..., None] * directions / roots, sizes[..., None] * directions * roots

    steps = np.zeros((len(moving), *sizes.shape))
    steps[used] = _DIFFERENCE * axes.swapaxes(0, 1)
    whole = axes.swapaxes(1, 2) @ change_of_gradient(steps)[used].swapaxes(0, 1) / _DIFFERENCE
    whole = np.nan_to_num(whole + whole.swapaxes(1, 2)).clip(-1e12, 1e12) / 2
    values, directions = _diagonalised(whole)
    duals = duals @ directions
    curvature = gauss_newton.copy()
    curvature[block] = ((duals * (np.abs(values) + _FLATTEST)[:, None]) @ duals.swapaxes(1, 2)).T
    return curvature
