"""Each bin's mean and variance by pyhf's definition, for any workspace.

`rates` multiplies a region out into a few fixed vectors, which is quick but cannot hold a parameter
for each bin. Here a moment of a sample is the product that HistFactory defines,

    M_j = (nominal_j + sum of the histosys changes) * prod_m F_mj

and its derivative by a parameter is the product rule. Axes are as in `rates`.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from .._base import Array
from .factors import Factor, FactorTable
from .moving import MEAN, PeakGroup
from .parameters import ParameterTable
from .rates import LARGEST_EXPONENT, PaddedBins
from .spec import HistoSys, Lumi, NormFactor, NormSys, PerBin, Region, Sample, Shape


@dataclasses.dataclass(frozen=True)
class _Part:
    """One factor of the product, which broadcasts to (j, t), with its derivatives.

    Each derivative comes with the index of its parameter, or with one index for each bin.
    """

    value: Array
    derivatives: list[tuple[Array | int, Array | float]]


@dataclasses.dataclass(frozen=True)
class DirectMoment:
    """M as (r, j, t), and the factors of each sample of each region."""

    value: Array
    parts: list[list[list[_Part]]]


def _product_rule(by_sample: list[list[_Part]]) -> Iterator[tuple[Array | int, Array]]:
    """Each term of a region's derivatives, as (j, t), with the index of its parameter."""
    for parts in by_sample:
        # The products of the factors before and after each one, so that nothing is divided.
        before = np.ones_like(parts[0].value)
        after = [before]
        for part in parts[:0:-1]:
            after.append(after[-1] * part.value)
        for part, later in zip(parts, after[::-1], strict=True):
            for index, derivative in part.derivatives:
                yield index, derivative * before * later
            before = before * part.value


class DirectRates(PaddedBins):
    """Has the methods of `Rates`. Its coefficients are the parameters themselves."""

    def __init__(
        self, regions: Sequence[Region], table: ParameterTable, peaks: Sequence[PeakGroup]
    ) -> None:
        super().__init__(regions)
        self._regions, self._peaks = regions, peaks
        self._index = {name: index for index, name in enumerate(table.by_name)}
        self._of_bins = {
            key: np.array([self._index[name] for name in names])
            for key, names in table.of_bins.items()
        }
        interpolated = []
        for modifier in (m for r in regions for s in r.samples for m in s.modifiers):
            if isinstance(modifier, NormSys):
                interpolated.append(Factor("normsys", modifier.name, modifier.hi, modifier.lo))
            elif isinstance(modifier, HistoSys):
                interpolated.append(Factor("rounded_abs", modifier.name))
        self._row = {factor: row for row, factor in enumerate(dict.fromkeys(interpolated))}
        self._table = FactorTable(list(self._row), list(self._index))

    def coefficients(self, pars: Array) -> Array:
        return pars

    def coefficients_and_slopes(self, pars: Array) -> tuple[Array, Array]:
        return pars, pars

    def _template(
        self, kind: int, sample: Sample, unit: Array, pars: Array, factors: tuple[Array, Array]
    ) -> _Part:
        """The nominal moment plus each histosys's change."""
        nominal = sample.mean if kind == MEAN else sample.variance
        value = (nominal / unit)[:, None] + np.zeros(pars.shape[1])
        derivatives: list[tuple[Array | int, Array | float]] = []
        for modifier in sample.of_type(HistoSys):
            up, down = (modifier.hi, modifier.lo) if kind == MEAN else sample.varied_t2(modifier)
            odd = ((up - down) / 2 / unit)[:, None]
            even = (((up + down) / 2 - nominal) / unit)[:, None]
            index, row = self._index[modifier.name], self._row[Factor("rounded_abs", modifier.name)]
            value += odd * pars[index] + even * factors[0][row]
            derivatives.append((index, odd + even * factors[1][row]))
        return _Part(value, derivatives)

    def _factors(
        self, region: Region, sample: Sample, pars: Array, factors: tuple[Array, Array]
    ) -> list[_Part]:
        parts = []
        for modifier in sample.modifiers:
            if isinstance(modifier, PerBin):
                indices = self._of_bins[region.name, modifier.name]
                parts.append(_Part(pars[indices], [(indices, 1.0)]))
            elif isinstance(modifier, NormSys):
                row = self._row[Factor("normsys", modifier.name, modifier.hi, modifier.lo)]
                parts.append(
                    _Part(factors[0][row], [(self._index[modifier.name], factors[1][row])])
                )
            elif isinstance(modifier, NormFactor | Lumi):
                index = self._index[modifier.name]
                parts.append(_Part(pars[index], [(index, 1.0)]))
        for link in dict.fromkeys(shape.link for shape in sample.of_type(Shape)):
            shapes = [shape for shape in sample.of_type(Shape) if shape.link == link]
            bases = [(self._index[shape.name], shape.basis[:, None]) for shape in shapes]
            total = np.sum([basis * pars[index] for index, basis in bases], axis=0)
            if link == "log":
                value = np.exp(np.minimum(total, LARGEST_EXPONENT))
                parts.append(_Part(value, [(index, basis * value) for index, basis in bases]))
            else:
                parts.append(_Part(1 + total, list(bases)))
        return parts

    def _moved(self, kind: int, pars: Array, *, slopes: bool) -> dict[tuple[int, str], _Part]:
        """The templates of the moving peaks, by region and sample."""
        templates = {}
        for peak in self._peaks:
            indices = [self._index[name] for name in peak.names]
            value, derivatives = peak.moment(kind, pars[indices], slopes=slopes)
            for k, r in enumerate(peak.regions):
                unit = self._regions[r].scale[:, None] ** (1 if kind == MEAN else 2)
                pairs = zip(
                    indices, [] if derivatives is None else derivatives[k] / unit, strict=False
                )
                templates[r, peak.samples[k].name] = _Part(value[k] / unit, list(pairs))
        return templates

    def moment(self, kind: int, x: Array, pars: Array, *, slopes: bool = False) -> DirectMoment:
        """The MEAN in units of s_j, or the VARIANCE in units of s_j^2."""
        factors, moved = self._table(pars, slopes=True), self._moved(kind, pars, slopes=slopes)
        value, all_parts = np.zeros((*self.real.shape, pars.shape[1])), []
        for r, region in enumerate(self._regions):
            unit = region.scale if kind == MEAN else region.scale**2
            by_sample = [
                [
                    moved.get((r, sample.name))
                    or self._template(kind, sample, unit, pars, factors),
                    *self._factors(region, sample, pars, factors),
                ]
                for sample in region.samples
            ]
            for template, *others in by_sample:
                product = template.value.copy()
                for part in others:
                    product *= part.value
                value[r, : len(unit)] += product
            all_parts.append(by_sample)
        return DirectMoment(value, all_parts)

    def by_sample(self, kind: int, pars: Array) -> list[list[Array]]:
        """Each region's samples' moment at one point, in the units of `moment`."""
        return [
            [
                functools.reduce(np.multiply, (part.value for part in parts))[:, 0]
                for parts in region
            ]
            for region in self.moment(kind, pars, pars[:, None]).parts
        ]

    def _slopes(self, by_sample: list[list[_Part]]) -> tuple[Array, Array]:
        """The indices of a region's parameters, and dM_j / dtheta_p as (p, j, t)."""
        every = (index for parts in by_sample for p in parts for index, _ in p.derivatives)
        used = np.unique(np.concatenate([np.zeros(0, int), *map(np.atleast_1d, every)]))
        bins, datasets = by_sample[0][0].value.shape
        slopes = np.zeros((len(used), bins, datasets))
        for index, slope in _product_rule(by_sample):
            slopes[np.searchsorted(used, index), np.arange(bins)] += slope
        return used, slopes

    def jacobian(self, pars: Array) -> Array:
        """dM_j / dtheta_p of the mean at one point, as (parameter, bin)."""
        full = np.zeros((len(pars), *self.real.shape))
        for r, by_sample in enumerate(self.moment(MEAN, pars, pars[:, None], slopes=True).parts):
            used, slopes = self._slopes(by_sample)
            full[used, r, : slopes.shape[1]] = slopes[..., 0]
        return full[:, self.real]

    def gradient(self, moment: DirectMoment, first: Array, slopes: Array) -> Array:
        """sum_j first_j dM_j / dtheta_p as (parameter, t)."""
        gradient = np.zeros((len(self._index), first.shape[-1]))
        for r, by_sample in enumerate(moment.parts):
            for index, slope in _product_rule(by_sample):
                by_bin = slope * first[r, : len(slope)]
                np.add.at(gradient, index, by_bin if np.ndim(index) else by_bin.sum(axis=0))
        return gradient

    def by_coefficient(
        self, moment: DirectMoment, first: Array, second: Array
    ) -> tuple[Array, Array]:
        """From a cost's two derivatives by M_j, its gradient and its Gauss-Newton curvature."""
        size, datasets = len(self._index), first.shape[-1]
        gradient, curvature = np.zeros((size, datasets)), np.zeros((size, size, datasets))
        for r, by_sample in enumerate(moment.parts):
            used, slopes = self._slopes(by_sample)
            bins = slopes.shape[1]
            gradient[used] += np.einsum("pjt,jt->pt", slopes, first[r, :bins])
            by_dataset = np.ascontiguousarray(slopes.transpose(2, 0, 1))
            block = (by_dataset * second[r, :bins].T[:, None]) @ by_dataset.swapaxes(1, 2)
            curvature[used[:, None], used] += block.transpose(1, 2, 0)
        return gradient, curvature

    def by_parameter(self, g: Array, h: Array, slopes: Array) -> tuple[Array, Array]:
        return g, h
