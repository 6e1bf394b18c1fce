"""Moving a workspace's anchor to its fitted background."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from .._base import Array, FitError, warn
from .._model.kernel import Kernel
from .._model.spec import HistoSys, Modifier, NormFactor, PyhfOnly, Region, Sample, Shape, Spec
from .newton import fit_one

_ROUNDS, _STABLE, _USABLE = 30, 1e-5, 0.1


def _lean(sample: Sample) -> Sample:
    """Per-bin parameters hardly move a smooth anchor, so they stay at their nominal values."""
    modifiers = tuple(m for m in sample.modifiers if not isinstance(m, PyhfOnly))
    return dataclasses.replace(sample, modifiers=modifiers)


def _best_fit(spec: Spec) -> tuple[dict[str, float], float]:
    """The fitted parameters by name, and the error of mu."""
    regions = (dataclasses.replace(r, samples=tuple(map(_lean, r.samples))) for r in spec.regions)
    kernel = Kernel(Spec(tuple(regions), spec.measurements))
    fit = fit_one(kernel, spec.observed)
    return dict(zip(kernel.names, fit.pars[:, 0].tolist(), strict=True)), float(fit.poi_error[0])


def _absorbed(sample: Sample, fitted: Mapping[str, float]) -> tuple[Sample, float]:
    """A function with its fitted parameters folded into its template, and how far it moved."""
    exponent, linear = (
        sum(fitted[m.name] * m.basis for m in sample.of_type(Shape) if m.link == link)
        for link in ("log", "linear")
    )
    polynomial = np.maximum(1 + linear, 1e-3)
    norm = max(fitted[sample.of_type(NormFactor)[0].name], 1e-3)
    factor: Array = norm * np.exp(exponent) * polynomial

    def moved(modifier: Modifier) -> Modifier:
        if isinstance(modifier, Shape) and modifier.link == "linear":
            return dataclasses.replace(modifier, basis=modifier.basis / polynomial)
        if isinstance(modifier, HistoSys):
            sides = modifier.hi, modifier.lo, modifier.hi_t2, modifier.lo_t2
            hi, lo, *t2 = (x if x is None else x * factor for x in sides)
            return HistoSys(modifier.name, np.asarray(hi), np.asarray(lo), *t2)
        return modifier

    absorbed = dataclasses.replace(
        sample,
        mean=sample.mean * factor,
        variance=sample.variance * factor,
        modifiers=tuple(map(moved, sample.modifiers)),
    )
    return absorbed, float(np.sum(sample.mean * np.abs(factor - 1)) / sample.mean.sum())


def _following(
    spec: Spec, region: Region, sample: Sample, fitted: Mapping[str, float]
) -> tuple[Sample, float]:
    """A simulated background whose anchor is its fitted over its nominal rate, and the change."""
    alone = Kernel(
        Spec((dataclasses.replace(region, samples=(_lean(sample),)),), spec.measurements)
    )
    rate = alone.moments(np.array([fitted[name] for name in alone.names]))[0]
    anchor = np.divide(rate, sample.mean, out=np.ones_like(rate), where=sample.mean != 0)
    return dataclasses.replace(sample, anchor=anchor), float(np.abs(anchor - sample.anchor).max())


def _moved_to(spec: Spec, fitted: Mapping[str, float]) -> tuple[Spec, float]:
    """The workspace anchored at this fit, and the largest relative change of a background."""
    regions, changes = [], [0.0]
    for region in spec.regions:
        samples = []
        for sample in region.samples:
            change = 0.0
            if sample.function:
                sample, change = _absorbed(sample, fitted)
            elif np.any(sample.anchor):
                sample, change = _following(spec, region, sample, fitted)
                # Fits must start at the anchor: far from it, the shifted rate can be negative.
                for name in {m.name for m in sample.of_type(NormFactor)} - {spec.measurement.poi}:
                    setting = spec.measurement.setting(name)
                    spec = spec.with_setting(dataclasses.replace(setting, inits=[fitted[name]]))
            samples.append(sample)
            changes.append(change)
        regions.append(dataclasses.replace(region, samples=tuple(samples)))
    return Spec(tuple(regions), spec.measurements), max(changes)


def anchored(spec: Spec) -> Spec:
    """Refit and re-anchor until stable, then give mu a range that cannot bind the fit."""
    for _ in range(_ROUNDS):
        fitted, error = _best_fit(spec)
        if all(region.is_asimov for region in spec.regions):
            break
        spec, change = _moved_to(spec, fitted)
        if change < _STABLE:
            break
    else:
        problem = "the anchor background does not settle, as bins hold too few effective events"
        remedy = "Use wider bins, a lower order, or a tempered or log weight"
        if change > _USABLE:
            raise FitError(f"{problem}. {remedy}")
        warn(f"{problem}: it still moves by {change:.1%}. {remedy}")
    poi = spec.measurement.setting(spec.measurement.poi)
    mu = fitted[poi.name]
    reach = max(10 * error, abs(mu))
    bounds = [min(mu, 0.0) - reach, max(mu, 1.0) + max(2 * reach, 1.0)]
    return spec.with_setting(dataclasses.replace(poi, bounds=[[float(f"{b:.3g}") for b in bounds]]))
