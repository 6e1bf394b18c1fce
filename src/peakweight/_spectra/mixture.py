"""A background function fitted beside other components, and the functions of an envelope."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._diagnostics import ALL_ON, Switches
from .background import Background, fit_background
from .families import (
    ARGUS,
    ENVELOPE,
    FAMILIES,
    NONE,
    THRESHOLD,
    Curve,
    Smooth,
    deviance,
    highest_order,
    rising_orders,
    unsuited,
)
from .grouping import groups_of
from .moments import Spectrum

_ROUNDS = 8
# A component that the sidebands do not show keeps this share of its start, to grow back from.
_LEAST_SCALE = 1e-3
# A free component is sized by the sidebands if they hold this share of it.
_SEEN = 0.3
# CMS's rule: orders up to an F-test's p of 0.1, of which those stay that fit with p > 0.01.
_F_TEST_LEVEL, FITS = 0.1, 0.01
_HIGHEST = {"exppoly": 4, "bernstein": 6, "powerlaw": 3, "laurent": 3, "expsum": 3, "dijet": 4}
_HIGHEST |= {THRESHOLD: 3, ARGUS: 2}


@dataclasses.dataclass(frozen=True)
class Bins:
    """`use` marks the sidebands, and `clean` those of them that no known peak stands in."""

    edges: Array
    use: Array
    clean: Array


def is_seen(mean: Array, use: Array) -> bool:
    return bool(mean[use].sum() > _SEEN * mean.sum())


def _with_goodness(fitted: Background, y: Array, use: Array, parameters: int) -> Background:
    whole = fitted.whole
    unit = (whole.variance / whole.mean)[use]
    merge = groups_of(whole.mean[use] / unit, 10.0)
    misfit = deviance(merge @ (y[use] / unit), merge @ (whole.mean[use] / unit))
    return dataclasses.replace(
        fitted,
        curve=dataclasses.replace(fitted.curve, deviance=misfit, dof=len(merge) - parameters),
    )


def fit_mixture(
    model: Smooth,
    bins: Bins,
    data: Spectrum,
    parts: Sequence[Spectrum],
    free: Sequence[bool],
    name: str,
    switches: Switches = ALL_ON,
) -> Background:
    """By expectation maximisation: each bin's events are shared out in the ratio of the last fit.

    The `parts` that are `free` are scaled, if the sidebands see them.
    """
    edges, use, (y, q) = bins.edges, bins.use, data
    if not parts:
        return fit_background(model, edges, y, q, bins.clean, name, switches)
    shapes: Array = np.array(parts)  # (part, moment, bin)
    scales, floats = np.ones(len(parts)), np.array(free) & [is_seen(p.y, use) for p in parts]
    if model.family == NONE:
        tiny = 1e-12 * shapes.sum(axis=(0, 2))[:, None] * np.diff(edges) / np.ptp(edges)
        fitted = Background(
            tiny[0], tiny[1], Curve(NONE, 0, tiny[0], np.zeros((0, len(y))), 0, 0), False
        )
    else:
        rest = (np.array(data) - shapes[~floats].sum(axis=0)).clip(0.1 * np.array(data))
        fitted = fit_background(model, edges, rest[0], rest[1], bins.clean, name, switches)
    for _ in range(_ROUNDS):
        for _ in range(30):
            seen = (y / (fitted.mean + scales @ shapes[:, 0]))[use]
            wanted = (
                scales * (shapes[:, 0, use] @ seen) / shapes[:, 0, use].sum(axis=1).clip(1e-300)
            )
            scales = np.where(floats, wanted.clip(_LEAST_SCALE), 1.0)
        if model.family != NONE:
            smooth = np.array([fitted.mean, fitted.variance])
            share = smooth / (smooth + np.tensordot(scales, shapes, 1))
            # Under a peak the second moment is the peak's, so the function keeps its own ratio.
            mine = y * share[0]
            squares = np.where(bins.clean, q * share[1], mine * smooth[1] / smooth[0])
            fitted = fit_background(model, edges, mine, squares, use, name, switches, share[0])
    others = tuple(Spectrum(*(scale * shape)) for scale, shape in zip(scales, shapes, strict=True))
    parameters = (
        len(fitted.curve.tangent)
        + (model.family != NONE)
        + int((floats & [is_seen(p.y, bins.clean) for p in parts]).sum())
    )
    return _with_goodness(dataclasses.replace(fitted, others=others), y, bins.clean, parameters)


def with_alternatives(fits: Sequence[Background], functions: Sequence[Smooth]) -> Background:
    """The first of these. Each keeps its function's name, even if few events lowered its order."""
    if len(fits) == 1:
        return fits[0]
    named = tuple(
        dataclasses.replace(fit, curve=dataclasses.replace(fit.curve, order=int(function.order)))
        for fit, function in zip(fits, functions, strict=True)
    )
    return dataclasses.replace(named[0], alternatives=named)


def functions_of(model: Smooth, bins: Bins, counts: Array) -> list[Smooth]:
    """The model itself, or an envelope's functions with the best for these counts first.

    `counts` are what the components leave, in units that make them Poisson-like.
    """
    if model.family != ENVELOPE:
        return [model]
    edges, use, tried = bins.edges, bins.clean, {}
    filled = int(np.count_nonzero(counts[use] > 0))
    for family in FAMILIES if filled > 2 else ():
        if not unsuited(member := dataclasses.replace(model, family=family, order="auto"), edges):
            highest = min(_HIGHEST[family], highest_order(member, filled))
            for curve in rising_orders(member, highest, edges, counts, use, _F_TEST_LEVEL):
                # These two start as an exponential and as a power law.
                if curve.order > 1 or family not in ("expsum", "dijet"):
                    function = dataclasses.replace(member, order=curve.order)
                    p = fit_background(function, edges, counts, counts, use, "").curve.p_value
                    tried[function] = curve.deviance + len(curve.tangent), p
    ranked = sorted(tried, key=lambda function: tried[function][0])
    good = [function for function in ranked if tried[function][1] > FITS]
    # Where none fits, each family's best stays: `background_fit` then says that they misfit.
    best = list({function.family: function for function in ranked[::-1]}.values())
    return (
        good
        or [f for f in ranked if f in best]
        or [dataclasses.replace(model, family="exppoly", order=0)]
    )
