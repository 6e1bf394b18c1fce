"""Finding each floating peak, and holding those parameters that the data cannot place.

A fluctuation makes a peak of two standard deviations somewhere in most spectra. So the farther a
fit lies from its given value, the more evidence it needs. With d that distance, in widths for a
mass and in e-folds for a width, a parameter floats if the events that it shapes have

    Z^2 > 4 + 4 ln(1 + d^2)

That is 2 sigma at the given value, 3.6 at three widths from it, and 4.7 at ten.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import numpy as np

from .._base import Array
from .._diagnostics import Diagnostics, adjusted, joined
from .._fitting.fits import Fits
from .._fitting.newton import Minima
from .._model.floating import (
    formula_of,
    given_value,
    held_as_given,
    held_at,
    parameters_of,
    released,
)
from .._model.kernel import Kernel
from .._model.spec import NormFactor, PeakParameter, Region, Sample, Setting, Spec
from .._spectra.lineshapes import extent
from .backgrounds import without_noise
from .ranges import starting_at

TO_PLACE_A_PEAK = 2.0
# The starts of a search: widths as multiples of the given one, and masses so many widths apart.
_WIDTHS, _SPACING = (1.0, 1 / 3, 3.0, 9.0), 1.5
# How many widths to each side a peak with no window is looked for.
_REACH = 8.0
# A peak that is fitted within this distance d, and above this Z, is not looked for elsewhere.
_NEAR, _CONFIRMED = 1.0, 5.0
_BEST_STARTS, _STEPS_OF_A_START = 3, 10
# In -ln L: how well a start is fitted to rank it, and a fit to compare it with another.
_TO_RANK, _TO_COMPARE = 1e-2, 1e-3
# With its range as a prior, the data determine a parameter if they leave less of its variance.
_UNDETERMINED = 0.25
_ADJUSTMENT = "peak_holding"


@dataclasses.dataclass(frozen=True)
class _Parameter:
    """One that floats. `index` is its place in the kernel, and it shapes the sample `peak`.

    `switch` is the index of a factor on those of the peak's events that it shapes.
    """

    modifier: PeakParameter
    peak: str
    index: int
    switch: int
    given: float
    extent: float
    may_hold: bool

    def distance(self, pars: Array, widening: Array | float) -> Array:
        """d, where the peak is fitted `widening` times wider than it was given."""
        if self.modifier.of == "mass":
            return np.asarray((pars[self.index] - self.given) / self.extent / np.fmax(widening, 1))
        return np.log(pars[self.index] / self.given) if self.modifier.of == "width" else 0 * pars[0]


def _switch_of(name: str) -> str:
    return f"{name} (its events)"


def _with_switches(spec: Spec) -> Spec:
    def switched(sample: Sample) -> Sample:
        switches = (NormFactor(_switch_of(m.name)) for m in sample.of_type(PeakParameter))
        return dataclasses.replace(sample, modifiers=(*sample.modifiers, *switches))

    for name in {m.name for m in spec.modifiers if isinstance(m, PeakParameter)}:
        spec = spec.with_setting(Setting(_switch_of(name), fixed=True))
    return spec.with_each_sample(without_noise).with_each_sample(switched)


class _Search:
    """`pars` is the fit so far. Parameters that are not `floating` stay at their values in it."""

    def __init__(self, spec: Spec, *, of_signal: bool) -> None:
        self.kernel = kernel = Kernel(_with_switches(spec))
        self._y, self.pars = spec.observed, kernel.inits.copy()
        parameters: dict[str, _Parameter] = {}
        # By mass parameter: from where to where it is looked for, and the size of a bin.
        self._starts: dict[str, tuple[float, float, float]] = {}
        poi = spec.measurement.poi
        pairs = [
            (r, s) for r in spec.regions for s in r.samples if of_signal or not s.is_signal(poi)
        ]
        for region, sample in sorted(pairs, key=lambda pair: not pair[1].is_signal(poi)):
            for of, m in parameters_of(sample).items():
                peak, shape = formula_of(sample), sample.lineshape
                if m.name in parameters or spec.measurement.setting(m.name).fixed:
                    continue
                assert peak is not None and shape is not None
                index, switch = map(kernel.names.index, (m.name, _switch_of(m.name)))
                given, width = given_value(sample, m), extent(peak)
                parameters[m.name] = _Parameter(
                    m, sample.peak_name, index, switch, given, width, shape.may_hold
                )
                if of == "mass":
                    low, high = kernel.bounds[index]
                    around = given + _REACH * width * np.array([-1, 1])
                    first, last = np.clip(shape.window or around, low, high)
                    self._starts[m.name] = first, last, float(np.diff(region.edges).min())
        self.parameters, self.floating = list(parameters.values()), list(parameters.values())
        self.reset(self.parameters)

    def reset(self, parameters: Iterable[_Parameter]) -> None:
        for parameter in parameters:
            self.pars[parameter.index] = parameter.given

    def _fits(self, columns: int, floating: Iterable[_Parameter], tolerance: float = 1e-6) -> Fits:
        hold = np.isin(np.arange(len(self.pars)), [p.index for p in self.parameters])
        hold[[p.index for p in floating]] = False
        y = np.repeat(self._y[:, None], columns, axis=1)
        return Fits(self.kernel, y, hold=hold, lowest=0.0, tolerance=tolerance)

    def refit(self) -> Minima:
        fit = self._fits(1, self.floating).lowest(self.pars[:, None])
        self.pars = fit.pars[:, 0]
        return fit

    def _distances(self, parameter: _Parameter, pars: Array) -> Array:
        widths = [
            p for p in self.parameters if p.peak == parameter.peak and p.modifier.of == "width"
        ]
        widening = np.min([pars[p.index] / p.given for p in widths], axis=0) if widths else 1.0
        return parameter.distance(pars, widening)

    def needed(self, parameter: _Parameter, pars: Array) -> Array:
        """The Z^2 that lets it float to these values. No evidence takes a peak out of its range."""
        values, (low, high) = pars[parameter.index], self.kernel.bounds[parameter.index]
        if parameter.modifier.of == "mass":
            lost = (values <= low) | (values >= high)
        else:
            lost = (values >= high) & (parameter.modifier.of == "width")
        needed = TO_PLACE_A_PEAK**2 * (1 + np.log1p(self._distances(parameter, pars) ** 2))
        return np.where(lost, np.inf, needed)

    def _grid(self, of_peak: list[_Parameter]) -> Array:
        """(parameter, start), of which the first is the given one."""
        widths = [p for p in of_peak if p.modifier.of == "width"]
        masses, starts = [p for p in of_peak if p.modifier.of == "mass"], []
        for factor in _WIDTHS if widths else (1.0,):
            start = self.pars.copy()
            for p in widths:
                start[p.index] = np.clip(factor * p.given, *self.kernel.bounds[p.index])
            starts.append(start)
            for p in masses:
                first, last, size = self._starts[p.modifier.name]
                for mass in np.arange(first, last, max(_SPACING * factor * p.extent, size))[1:]:
                    starts.append(np.where(np.arange(len(start)) == p.index, mass, start))
        return np.transpose(starts)

    def _ranked(self, of_peak: list[_Parameter], pars: Array, nll: Array) -> tuple[Array, Array]:
        """The columns from best to worst, with a far one held to more evidence, and their costs."""
        # A width that one channel loses is held later, and does not speak against the mass.
        needs = [self.needed(p, pars) for p in of_peak if p.modifier.of == "mass"]
        widths = [self._distances(p, pars) ** 2 for p in of_peak if p.modifier.of == "width"]
        cost = (
            2 * nll
            + sum(needs)
            + TO_PLACE_A_PEAK**2 * np.log1p(np.min(widths or [np.zeros(len(nll))], axis=0))
        )
        return np.argsort(cost, kind="stable"), cost

    def _find(self, peak: str) -> None:
        """Try the peak at each start with its parameters held, and release it from the best."""
        of_peak = [p for p in self.parameters if p.peak == peak]
        self.refit()
        grid = self._grid(of_peak)
        trials = self._fits(1, (), _TO_RANK).screened(
            grid, np.zeros(grid.shape[1], dtype=int), _STEPS_OF_A_START
        )
        pars, nll = trials.pars, trials.nll
        columns = np.union1d(self._ranked(of_peak, pars, nll)[0][:_BEST_STARTS], [0])
        fit = self._fits(len(columns), of_peak, _TO_COMPARE).lowest(pars[:, columns])
        order, cost = self._ranked(of_peak, fit.pars, fit.nll)
        if np.isfinite(cost[order[0]]):
            self.pars = fit.pars[:, order[0]]

    def evidence(self) -> Array:
        """Fit what floats, and give the Z^2 of the events that each such parameter shapes."""
        fit = self.refit()
        if not self.floating:
            return np.zeros(0)
        starts = np.repeat(fit.pars, len(self.floating), axis=1)
        starts[[p.switch for p in self.floating], np.arange(len(self.floating))] = 0.0
        return 2 * (self._fits(len(self.floating), (), _TO_COMPARE).lowest(starts).nll - fit.nll)

    def find_all(self) -> Array:
        """Descend from the given values, and search for each peak that is not plainly there.

        Returns the `evidence`.
        """
        evidence = self.evidence()
        pairs = list(zip(self.floating, evidence, strict=True))
        plain = {p.peak for p, z2 in pairs if z2 > _CONFIRMED**2}
        far = (p for p in self.floating if abs(self._distances(p, self.pars)) > _NEAR)
        plain -= {p.peak for p in far}
        if not (doubtful := [p for p in self.parameters if p.peak not in plain]):
            return evidence
        self.reset(doubtful)
        self.floating = []
        for peak in dict.fromkeys(parameter.peak for parameter in doubtful):
            self._find(peak)
        self.floating = list(self.parameters)
        return self.evidence()

    def least_placed(self, evidence: Array) -> _Parameter | None:
        """Of the weakest peak that fails the rule, the parameter to hold first."""
        failing = [
            (p.modifier.of == "mass", z2, k)
            for k, (p, z2) in enumerate(zip(self.floating, evidence, strict=True))
            if p.may_hold and not z2 > self.needed(p, self.pars)
        ]
        return self.floating[min(failing)[2]] if failing else None

    def least_determined(self) -> _Parameter | None:
        """One that has run to the end of its range, or on which the fit has ceased to depend."""
        kernel, indices = self.kernel, [p.index for p in self.floating]
        low, high = kernel.bounds[indices].T
        data = kernel.counts(self._y[:, None]), kernel.auxdata[:, None]
        curvature = kernel.objective(self.pars[:, None], *data, slopes=True)[2][..., 0]
        information = curvature[np.ix_(indices, indices)] * np.outer(high - low, high - low)
        vagueness = np.diag(np.linalg.pinv(information + np.eye(len(indices))))
        vagueness = np.where(
            (self.pars[indices] <= low) | (self.pars[indices] >= high), 1, vagueness
        )
        failing = [
            (p.modifier.of in ("mass", "width"), -size, k)
            for k, (p, size) in enumerate(zip(self.floating, vagueness, strict=True))
            if p.may_hold and size > _UNDETERMINED
        ]
        return self.floating[min(failing)[2]] if failing else None


def _whose(parameter: _Parameter, spec: Spec) -> str:
    signals = {s.peak_name for s in spec.samples if s.is_signal(spec.measurement.poi)}
    whose = f"the peak of component '{parameter.peak}'"
    if parameter.peak in signals:
        whose = f"the peak of '{parameter.peak}'" if len(signals) > 1 else "the signal's peak"
    channel = parameter.modifier.named_for
    return f"{whose} in channel '{channel}'" if channel else whose


def _summaries(
    spec: Spec, weak: list[_Parameter], open_ended: dict[_Parameter, float]
) -> Diagnostics:
    by_peak: dict[str, list[str]] = {}
    whole = {p.peak: p for p in weak if p.modifier.of == "mass"}
    for parameter in sorted(weak, key=lambda p: p.modifier.of != "mass"):
        names = by_peak.setdefault(_whose(whole.get(parameter.peak, parameter), spec), [])
        names.append(parameter.modifier.of)
    summaries = [
        f"{whose} is too weak for the data to place it, so it is held with its given "
        + " and ".join(dict.fromkeys(names))
        for whose, names in by_peak.items()
    ]
    summaries += [
        f"the data do not determine the {p.modifier.of} of {_whose(p, spec)}, so it is held at "
        f"{value:.4g}, where the fit left it. Take it out of `float`"
        for p, value in open_ended.items()
    ]
    return joined(adjusted(_ADJUSTMENT, summary) for summary in summaries)


def _without_earlier_holds(region: Region) -> Region:
    if not (weighting := region.weighting):
        return region
    kept = tuple(a for a in weighting.diagnostics.adjustments if a.name != _ADJUSTMENT)
    diagnostics = dataclasses.replace(weighting.diagnostics, adjustments=kept)
    return dataclasses.replace(
        region, weighting=dataclasses.replace(weighting, diagnostics=diagnostics)
    )


def placed(spec: Spec) -> Spec:
    """The workspace with each floating parameter starting at its fit, or else held.

    Each that is held is listed in its diagnostics. Asimov data have their peaks where they are
    given, and their signal's always floats, so that its expected errors are known.
    """
    afresh = released(spec)
    afresh = afresh.with_regions(map(_without_earlier_holds, afresh.regions))
    observed = not all(region.is_asimov for region in spec.regions)
    samples = (s for s in afresh.samples if observed or not s.is_signal(spec.measurement.poi))
    if not any(map(parameters_of, samples)):
        return spec
    search = _Search(afresh, of_signal=observed)
    evidence = search.find_all() if observed else search.evidence()
    weak: list[_Parameter] = []
    open_ended: dict[_Parameter, float] = {}
    while search.floating:
        if parameter := search.least_placed(evidence):
            # A peak that has no mass has no shape either.
            whole = [p for p in (*search.floating, *open_ended) if p.peak == parameter.peak]
            held = whole if parameter.modifier.of == "mass" else [parameter]
            weak += held
            search.reset(held)
        elif parameter := search.least_determined():
            held, open_ended[parameter] = [parameter], float(search.pars[parameter.index])
        else:
            break
        search.floating = [p for p in search.floating if p not in held]
        evidence = search.evidence()
    open_ended = {p: value for p, value in open_ended.items() if p not in weak}
    spec = starting_at(afresh, search.kernel, search.pars) if observed else afresh
    spec = held_as_given(spec, {p.modifier.name for p in weak})
    spec = held_at(spec, {p.modifier.name: value for p, value in open_ended.items()})
    return spec.reporting(_summaries(spec, weak, open_ended))
