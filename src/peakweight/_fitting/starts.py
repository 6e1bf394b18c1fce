"""The points from which a fit is started. `fits.py` decides when each is tried."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._model.kernel import Kernel
from .._model.moving import PeakGroup
from .._model.rates import LARGEST_EXPONENT
from .._model.roles import Role
from .._model.spec import Region, Sample, Shape
from .._spectra.families import EXCLUDED

# A peak is started at every second width, as far as this many standard deviations of its shift.
_SPACING, _FARTHEST = 2.0, 6.0
# The e-folds over the range of a function that is started at one end of it.
_STEEPEST = 100.0
# Added to each bin's effective events, so that an empty one has a logarithm.
_IF_EMPTY = 0.1


def _function_like(sample: Sample, y: Array) -> tuple[Array, Array]:
    """The normalisation, and the Shapes' parameters, with which a function is most like `y`.

    An exponential is fitted to ln y by least squares. That has one solution, wherever the template
    lies, and it leaves no bin without a rate.
    """
    shapes, mean = sample.of_type(Shape), sample.mean
    allowed = mean > 2 * EXCLUDED * mean.max()
    mean, y = mean[allowed, None], y[allowed].clip(0)
    one_event = sample.variance[allowed, None] / mean
    theta = np.zeros((len(shapes), y.shape[1]))
    if shapes and all(shape.link == "log" for shape in shapes):
        design = np.c_[np.ones(len(mean)), np.transpose([m.basis[allowed] for m in shapes])]
        design = design / (lengths := np.linalg.norm(design, axis=0).clip(1e-300))
        events = y / one_event + _IF_EMPTY
        roots = np.sqrt(events).T[..., None]  # (dataset, bin, 1)
        targets = np.log(events * one_event / mean).T[..., None]
        solution = (np.linalg.pinv(design * roots) @ (targets * roots))[..., 0].T
        theta = solution[1:] / lengths[1:, None]
        exponent = design[:, 1:] @ solution[1:]
        mean = mean * np.exp(exponent.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT))
    return (y.sum(axis=0) + _IF_EMPTY * one_event.mean()) / mean.sum(axis=0), theta


def _functions_like(regions: Sequence[Region], y: Array) -> dict[str, Array]:
    """By parameter, the values with which each background function describes all of `y`."""
    values, first = {}, 0
    for region in regions:
        spectra, first = y[first : first + len(region.y)], first + len(region.y)
        for sample in region.samples:
            if (norms := sample.with_role(Role.BACKGROUND_NORM)) and sample.variance.min() > 0:
                values[norms[0].name], theta = _function_like(sample, spectra)
                values |= zip((shape.name for shape in sample.of_type(Shape)), theta, strict=True)
    return values


@functools.lru_cache(maxsize=4)
def _functions_like_one(regions: tuple[Region, ...], y: bytes) -> dict[str, Array]:
    """Kept, since one dataset is fitted at many values of mu."""
    return _functions_like(regions, np.frombuffer(y)[:, None])


def started_at_data(kernel: Kernel, y: Array) -> Array:
    """(parameter, dataset): no signal, and each background function describing all of `y`."""
    start, regions = np.repeat(kernel.inits[:, None], y.shape[1], axis=1), kernel.spec.in_order
    if kernel.poi >= 0:
        start[kernel.poi] = 0.0
    if (y == y[:, :1]).all():
        values = _functions_like_one(tuple(regions), y[:, 0].astype(float).tobytes())
    else:
        values = _functions_like(regions, y)
    for name, value in values.items():
        start[kernel.index[name]] = value
    return start


class _CrowdedFunction(NamedTuple):
    """The indices of a function's normalisation and slope, and the values to start them at."""

    norm_index: int
    slope_index: int
    norm: float
    slope: float


def crowded_into_an_end(kernel: Kernel) -> Iterator[_CrowdedFunction]:
    """Each exponential function as one event at either end of the range."""
    for sample in kernel.spec.samples:
        norms, shapes = sample.with_role(Role.BACKGROUND_NORM), sample.of_type(Shape)
        if norms and shapes and shapes[0].link == "log" and sample.variance.min() > 0:
            basis, events = shapes[0].basis, sample.mean**2 / sample.variance
            for slope in np.array([-1, 1]) * _STEEPEST / np.ptp(basis):
                norm = 1 / (events @ np.exp((slope * basis).clip(max=LARGEST_EXPONENT)))
                indices = kernel.index[norms[0].name], kernel.index[shapes[0].name]
                yield _CrowdedFunction(*indices, norm, slope)


def reaching_for_the_excess(kernel: Kernel, y: Array, pars: Array) -> Array:
    """A start with each floating component as near as it may be to what the fit `pars` leaves over.

    Its width spans the rest of the way. A component that the fit has emptied has no slope in its
    mass or width, so no descent finds that minimum.
    """
    start, regions = started_at_data(kernel, y[:, None])[:, 0], kernel.spec.in_order
    ends = np.cumsum([len(region.y) for region in regions])[:-1]
    left_over = np.split((y - kernel.moments(pars)[0]) / kernel.scale, ends)
    for group, indices in floating_components(kernel):
        excess = np.sum([left_over[r] for r in group.regions], axis=0)
        target, mass = group.edges[excess.argmax() :][:2].mean(), group.peak.mass
        if "mass" in group.floating:
            p, offset = group.floating["mass"]
            start[indices[p]] = np.clip(target - offset, *kernel.bounds[indices[p]])
            mass = start[indices[p]] + offset
        if "width" in group.floating:
            index = indices[group.floating["width"][0]]
            start[index] = max(start[index], abs(target - mass))
    return start


def floating_components(kernel: Kernel) -> list[tuple[PeakGroup, list[int]]]:
    """The peaks, other than the signal's, that have a floating parameter, with their indices."""
    return [
        (group, indices)
        for group, indices in kernel.peaks
        if not group.samples[0].has(kernel.spec.measurement.poi)
        and not (group.samples[0].strength and len(kernel.spec.strengths) > 1)
        and any(not kernel.fixed[indices[p]] for p, _ in group.floating.values())
    ]


def floating_tails(kernel: Kernel) -> list[int]:
    """The indices of the parameters that say where a Crystal Ball's tail begins."""
    tails = {
        indices[p]
        for group, indices in kernel.peaks
        for quantity, (p, _) in group.floating.items()
        if quantity in ("alpha_low", "alpha_high")
    }
    return sorted(tails)


def shifted_peaks(kernel: Kernel, free: Array) -> Iterator[tuple[Array, Array]]:
    """For each peak that systematics alone can move far: those parameters, and their starts.

    The starts, as (parameter, start), lie along the direction that moves the mass most cheaply.
    """
    seen = set()
    for group, indices in kernel.peaks:
        place, of_mass, *_ = group.tangent(kernel.inits[indices, None])
        slopes = of_mass[:, 0] * free[indices]
        if not slopes.any() or slopes[~kernel.constrained[indices]].any():
            continue
        length, moving = np.linalg.norm(slopes), np.array(indices)[slopes != 0]
        step = _SPACING * float(group.extent(place)[0]) / length
        if step < _FARTHEST and (key := (moving.tobytes(), np.ceil(np.log2(step)))) not in seen:
            seen.add(key)
            count, (low, high) = int(_FARTHEST / step), kernel.bounds[moving].T[..., None]
            starts = np.outer(slopes[slopes != 0] / length, step * np.arange(-count, count + 1))
            inside = ((starts >= low) & (starts <= high)).all(axis=0)
            if inside.sum() > 1:
                yield moving, starts[:, inside]
