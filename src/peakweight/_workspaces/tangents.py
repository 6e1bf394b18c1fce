"""What HistFactory cannot hold, replaced by what it can: a form that is exact at the best fit.

A moving peak becomes its template at the fit, with a histosys for each parameter. An exponential
background becomes its tangent there, with one bend that leads to the fit with no signal.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from .._base import Array, Json
from .._fitting.batched import covariance
from .._fitting.fits import Fits
from .._model.factors import rounded_abs, rounded_abs_slope
from .._model.kernel import Kernel
from .._model.moving import MEAN, PeakGroup
from .._model.rates import LARGEST_EXPONENT
from .._model.spec import (
    HistoSys,
    NormFactor,
    PeakParameter,
    PeakShift,
    Sample,
    Setting,
    Shape,
    Spec,
)

# A floating parameter's histosys is this many errors wide. Its constraint then takes 0.1% of that
# error, and leaves a fit with no signal, which no longer depends on it, a minimum to find.
_LOOSELY = 20.0
_MOVING = (PeakParameter, PeakShift)


def _alone_in_their_regions(spec: Spec) -> list[str]:
    """The strengths whose regions have no signal left once they are zero."""
    together = [{sample.strength for sample in region.samples} - {None} for region in spec.regions]
    return [name for name in spec.strengths if all(len(s) == 1 for s in together if name in s)]


class Tangents:
    """`best` and `null` are the workspace's fits with and without a signal, by parameter.

    `rates` are the samples' at the best fit, with mu = 1. `stand_ins` replace the moving samples,
    by region and name, and `settings` are those of their floating parameters.
    """

    def __init__(self, spec: Spec) -> None:
        self._spec, self._kernel = spec, Kernel(spec)
        kernel, y = self._kernel, spec.observed[:, None]
        self._pars = null = kernel.inits
        if kernel.poi >= 0 and any(s.moves or s.of_type(Shape) for s in spec.samples):
            self._pars = Fits(kernel, y).lowest().pars[:, 0]
            absent = np.isin(kernel.names, _alone_in_their_regions(spec))
            start = np.where(absent, 0.0, kernel.inits)[:, None]
            null = Fits(kernel, y, poi=0.0, hold=absent).lowest(start).pars[:, 0]
        self.best = dict(zip(kernel.names, self._pars.tolist(), strict=True))
        self.null = dict(zip(kernel.names, null.tolist(), strict=True))
        is_strength = kernel.strengths | (np.arange(len(null)) == kernel.poi)
        self.rates = kernel.by_sample(np.where(is_strength, 1.0, self._pars))
        self.stand_ins, self.settings = dict[tuple[str, str], Sample](), list[Setting]()
        for group, indices in kernel.peaks:
            samples = self._stand_ins(group, self._pars[indices])
            for r, sample in zip(group.regions, samples, strict=True):
                self.stand_ins[spec.in_order[r].name, sample.name] = sample

    def _floating(self, name: str, slope: Array, reach: float) -> tuple[Array, Setting]:
        """A floating parameter's change of the template at +1, and its range of one `reach`."""
        kernel, index = self._kernel, self._kernel.names.index(name)
        variance = covariance(kernel, self._spec.observed, kernel.auxdata, self._pars)[index, index]
        unit = _LOOSELY * min(np.sqrt(variance) or reach, reach)
        bound = min(reach / unit, 5.0)
        return unit * slope, Setting(
            name, [0.0], [[-bound, bound]], bool(kernel.fixed[index]) or None
        )

    def _templates(
        self, group: PeakGroup, fitted: Array
    ) -> tuple[Array, dict[str, tuple[Array, Array]]]:
        """The nominal templates as (region, bin), and each parameter's change at +1 and at -1.

        They have the peak's value and slopes at the fit. A shift that is short beside the peak's
        width has its curvature too, unless a floating parameter can undo it.
        """
        moving = {m.name: m for m in group.samples[0].modifiers if isinstance(m, _MOVING)}
        theta = np.where(np.isin(group.names, list(moving)), fitted, 0.0)[:, None]
        centre, slopes = group.moment(MEAN, theta, slopes=True)
        assert slopes is not None
        nominal, changes, reaches = centre[..., 0], {}, 1 / group.steepness(theta).clip(1e-300)
        for p, name in enumerate(group.names):
            slope, at, reach = slopes[:, p, :, 0], theta[p, 0], float(reaches[p, 0])
            if isinstance(moving.get(name), PeakParameter):
                odd, setting = self._floating(name, slope, reach)
                changes[name] = odd, -odd
                self.settings.append(setting)
                continue
            ends = np.where(np.arange(len(theta))[:, None] == p, [1.0, 0.0, -1.0], theta)
            up, middle, down = np.moveaxis(group.moment(MEAN, ends)[0], -1, 0)
            odd, even = (up - down) / 2, (up + down) / 2 - middle
            if name in moving:
                if group.floating or reach < 1 + abs(at):
                    even = 0 * even
                odd = slope - even * rounded_abs_slope(np.array(at))
                nominal = nominal - odd * at - even * rounded_abs(at)
            changes[name] = even + odd, even - odd
        return nominal, changes

    def _stand_ins(self, group: PeakGroup, fitted: Array) -> Iterator[Sample]:
        nominal, changes = self._templates(group, fitted)
        for r, sample in enumerate(group.samples):
            replaced = [m for m in sample.modifiers if isinstance(m, (HistoSys, *_MOVING))]
            modifiers = [m for m in sample.modifiers if m not in replaced]
            for name, old in {m.name: m for m in replaced}.items():
                hi, lo = (nominal[r] + change[r] for change in changes[name])
                about: Json = {"role": old.role, "named_for": old.named_for, "range": old.range}
                modifiers.append(HistoSys(name, hi, lo, **about))
            yield dataclasses.replace(
                sample, mean=nominal[r], modifiers=tuple(modifiers), lineshape=None
            )


def _exponential(sample: Sample, values: Mapping[str, float]) -> Array:
    shapes = (shape for shape in sample.of_type(Shape) if shape.link == "log")
    exponent = sum((values[shape.name] * shape.basis for shape in shapes), 0 * sample.mean)
    return np.asarray(np.exp(exponent.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT)))


def linearised(
    sample: Sample, best: Mapping[str, float], null: Mapping[str, float]
) -> tuple[Sample, Array, Array]:
    """The sample B at its fitted shape, and the rows P_k and R_k of its plain form

        B [n (1 + sum_k theta_k P_k) + (n - n_best) sum_k theta_k R_k]

    n is its normalisation, and theta is counted from the best fit. R makes the exact fit with no
    signal a point of this form. Without it a Z of 15 comes out 2% high.
    """
    shapes, norms = sample.of_type(Shape), sample.of_type(NormFactor)
    at_best = _exponential(sample, best)
    moved = sample.times(at_best, at_best)
    basis = np.reshape([shape.basis for shape in shapes], (-1, len(at_best)))
    if not (norms and shapes and all(shape.link == "log" for shape in shapes)):
        return moved, basis, 0 * basis
    at_null = sample.mean * _exponential(sample, null) * null[norms[0].name]
    theta = np.array([null[shape.name] - best[shape.name] for shape in shapes])
    n_best, n_null = best[norms[0].name], null[norms[0].name]
    # The bend grows with n, so it needs a path along which n changes. Where the shape alone takes
    # up the signal, a constant in P moves half of that growth into n.
    if (growth := at_null.sum() / moved.mean.sum() - n_best) > 0:
        n_null = max(n_null, n_best + growth / 2)
    change = (n_null - n_best) * moved.mean.sum()
    n_changes = abs(change) > 0.1 * np.abs(at_null - n_best * moved.mean).sum()
    if not (n_changes and n_null > 0 and theta @ theta > 1e-12):
        return moved, basis, 0 * basis
    along = theta[:, None] / (theta @ theta)
    ratio = at_null / n_null / moved.mean.clip(1e-200)
    basis = basis + along * np.log(max(null[norms[0].name], 1e-300) / n_null)
    # Along theta the form has that fit's value, and across it that fit's slopes.
    bends = along * (ratio - 1 - theta @ basis) + (basis - along * (theta @ basis)) * (ratio - 1)
    return moved, basis, bends * n_null / (n_null - n_best)
