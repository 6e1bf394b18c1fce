"""The formula of each peak shape, once, for numpy and for jax.

A shape is a function of z = (m - mass) / width. Its `gamma` is a natural full width in units of
the width. Bin edges run along the last axis but one, and parameters broadcast against `z`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

GAUSSIAN, DOUBLE_GAUSSIAN, DSCB, VOIGTIAN, ERFC = SHAPES = (
    "gaussian",
    "double_gaussian",
    "dscb",
    "voigtian",
    "erfc",
)
# What each shape has beside its mass and its width.
OTHER_PARAMETERS = {
    GAUSSIAN: (),
    DOUBLE_GAUSSIAN: ("fraction", "ratio"),
    DSCB: ("alpha_low", "n_low", "alpha_high", "n_high"),
    VOIGTIAN: ("gamma",),
    ERFC: (),
}
_ROOT_TWO_PI = float(np.sqrt(2 * np.pi))


def _nodes_in_u() -> tuple[Any, Any]:
    """A Breit-Wigner is a Gaussian of width gamma / (2 u), averaged over a half-normal u.

    The trapezoidal rule in ln u gives that average to a few parts in a million. Below u = 0.001 the
    integrand is linear out to a hundred times gamma, so one node at the mean serves for all.
    """
    u = np.exp(np.arange(-24.0, 1.7, 0.4))
    weights, small = u * np.exp(-(u**2) / 2), u < 1e-3
    lumped = weights[small].sum()
    nodes = np.append(weights[small] @ u[small] / lumped, u[~small])
    return nodes, np.append(lumped, weights[~small]) / weights.sum()


_U, _U_WEIGHTS = _nodes_in_u()
# Where another shape is sampled, to fold it with a Breit-Wigner.
_FOLDING_GRID = np.sinh(np.linspace(-5, 5, 161))


@dataclasses.dataclass(frozen=True)
class Library:
    """An array namespace, with its normal distribution function."""

    xp: Any
    ndtr: Callable[[Any], Any]


NUMPY = Library(np, special.ndtr)


class Binned(NamedTuple):
    """Each bin's area under a curve, and the curve's height at each edge.

    `by_gamma` is the areas' derivative by a natural width, where it comes at little cost.
    """

    areas: Any
    heights: Any
    by_gamma: Any = None


def across_bins(at_edges: Any) -> Any:
    """Each bin's upper edge less its lower one."""
    return at_edges[..., 1:, :] - at_edges[..., :-1, :]


def _normal_density(z: Any, lib: Library) -> Any:
    return lib.xp.exp(-z * z / 2) / _ROOT_TWO_PI


def _gaussians(z: Any, parts: list[tuple[Any, Any]], gamma: Any, lib: Library) -> Binned:
    """A sum of centred Gaussians, each a share and a width, with a natural width if `gamma`.

    Each side is counted from its own tail, where a difference of two areas keeps its digits.
    """
    side, beyond, heights, by_gamma = lib.xp.where(z < 0, -1.0, 1.0), 0.0, 0.0, 0.0
    inward = -side * z
    for share, width in parts:
        if gamma is None:
            beyond = beyond + share * lib.ndtr(inward / width)
            heights = heights + share / width * _normal_density(inward / width, lib)
            continue
        u, weights = (x.reshape(-1, *[1] * z.ndim) for x in (_U, _U_WEIGHTS))  # a new first axis
        widths = lib.xp.sqrt(width**2 + (gamma / (2 * u)) ** 2)
        distance = inward / widths
        terms = lib.xp.exp(-0.5 * distance**2) * (share * weights / (widths * _ROOT_TWO_PI))
        beyond = beyond + share * lib.xp.tensordot(_U_WEIGHTS, lib.ndtr(distance), 1)
        heights = heights + terms.sum(axis=0)
        by_gamma = by_gamma - z * (terms * (gamma / (2 * u * widths) ** 2)).sum(axis=0)
    areas = across_bins(side) / 2 - across_bins(side * beyond)
    return Binned(areas, heights, None if gamma is None else across_bins(by_gamma))


def _crystal_ball_side(distance: Any, alpha: Any, n: Any, lib: Library) -> tuple[Any, Any]:
    """The area from `distance` out to alpha, which is negative in the tail, and the height.

    The tail is phi(alpha) (1 + alpha (distance - alpha) / n)^-n. Its area is taken from alpha, and
    not from infinity, so that it is finite for every n > 0.
    """
    xp = lib.xp
    core = xp.where(distance < alpha, distance, alpha)
    log_base, core_height = xp.log1p(alpha / n * (distance - core)), _normal_density(core, lib)
    exponent = (1 - n) * log_base
    tiny = xp.abs(exponent) < 1e-7  # (e^x - 1) / x is 0 / 0 at n = 1
    relative = xp.where(tiny, 1 + exponent / 2, xp.expm1(exponent) / xp.where(tiny, 1.0, exponent))
    tail = core_height * n / alpha * log_base * relative
    return lib.ndtr(-core) - lib.ndtr(-alpha) - tail, core_height * xp.exp(-n * log_base)


def _crystal_ball(z: Any, values: Mapping[str, Any], lib: Library) -> Binned:
    xp, low = lib.xp, z < 0
    side = xp.where(low, -1.0, 1.0)
    alpha = xp.where(low, values["alpha_low"], values["alpha_high"])
    n = xp.where(low, values["n_low"], values["n_high"])
    outward, heights = _crystal_ball_side(side * z, alpha, n, lib)
    core = 1 - lib.ndtr(-values["alpha_low"]) - lib.ndtr(-values["alpha_high"])
    return Binned(core * across_bins(side) / 2 - across_bins(side * outward), heights)


def _falling_step(z: Any, lib: Library) -> Binned:
    """erfc(z / sqrt(2)) / 2, whose area beyond z is phi(z) - z Phi(-z)."""
    heights = lib.ndtr(-z)
    return Binned(-across_bins(_normal_density(z, lib) - z * heights), heights)


def _folded(shape: str, z: Any, values: Mapping[str, Any], gamma: Any, lib: Library) -> Binned:
    """A shape, taken as a fine histogram, folded with a Breit-Wigner in closed form."""
    xp, grid, half = lib.xp, _FOLDING_GRID[:, None], gamma / 2
    levels = binned(shape, grid, values, None, lib).areas / across_bins(grid)
    steps = across_bins(xp.concatenate([0 * levels[:1], levels, 0 * levels[:1]]))
    below, heights = 0.0, 0.0
    for k, point in enumerate(_FOLDING_GRID):
        angle = xp.arctan((z - point) / half)
        integral = (z - point) * angle - half / 2 * xp.log1p(((z - point) / half) ** 2)
        below, heights = below + steps[k] * integral, heights + steps[k] * angle
    return Binned(across_bins(below) / np.pi, heights / np.pi)


def binned(
    shape: str, z: Any, values: Mapping[str, Any], gamma: Any = None, lib: Library = NUMPY
) -> Binned:
    """The shape between the edges `z`, up to a constant factor. `gamma` is None for no such width.

    `values` has the shape's other parameters by name.
    """
    if shape in (DSCB, ERFC):
        if gamma is not None:
            return _folded(shape, z, values, gamma, lib)
        return _crystal_ball(z, values, lib) if shape == DSCB else _falling_step(z, lib)
    parts = [(1.0, 1.0)]
    if shape == DOUBLE_GAUSSIAN:
        parts = [(values["fraction"], 1.0), (1 - values["fraction"], values["ratio"])]
    return _gaussians(z, parts, gamma, lib)
