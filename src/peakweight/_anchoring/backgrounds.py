"""One step of anchoring: moving each background's anchor to a fit.

The anchor is the background at which c_j is computed (docs/model.md). A function takes its fitted
parameters into its template. Any other sample keeps its template, and records its fitted rate.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from .._base import Array
from .._model.kernel import Kernel
from .._model.rates import LARGEST_EXPONENT
from .._model.roles import Role
from .._model.spec import NormFactor, PerBin, Region, Sample, Shape, Spec
from .ranges import starting_at


def without_noise(sample: Sample) -> Sample:
    """Drop the constrained per-bin factors, which would put each bin's noise into the anchor."""
    kept = (m for m in sample.modifiers if not isinstance(m, PerBin) or m.errors is None)
    return dataclasses.replace(sample, modifiers=tuple(kept))


def _distance(sample: Sample, factor: Array) -> float:
    """How far multiplying by `factor` moves a sample, in its own standard deviations."""
    return float(np.sqrt(np.sum((sample.mean * (factor - 1)) ** 2 / sample.variance.clip(1e-300))))


def own_norm(spec: Spec, sample: Sample) -> str | None:
    """The name of a function's normalisation, unless another sample shares its parameters."""
    norms = sample.with_role(Role.BACKGROUND_NORM)
    if not (sample.function and norms):
        return None
    names = [modifier.name for modifier in (*norms, *sample.of_type(Shape))]
    shared = any(other.has(name) for other in spec.samples if other is not sample for name in names)
    return None if shared else norms[0].name


def _absorbed(
    sample: Sample, norm: float, fitted: Mapping[str, float], pace: float
) -> tuple[Sample, float]:
    """A function with its fitted parameters folded into its template, and how far it moved."""
    exponent, linear = (
        pace * sum(fitted[m.name] * m.basis for m in sample.of_type(Shape) if m.link == link)
        for link in ("log", "linear")
    )
    polynomial = np.maximum(1 + linear, 1e-3)
    shape = np.exp(np.minimum(exponent, LARGEST_EXPONENT)) * polynomial
    factor = max(norm, 1e-3) ** pace * shape * np.ones(len(sample.mean))
    # A background may fit to nothing, but its template must keep a shape to grow back from.
    factor = np.maximum(factor, 1e-25 * np.max(factor * sample.mean) / sample.mean)
    one_event = sample.variance.sum() / sample.mean.sum()
    factor *= max(1.0, 1e-3 * one_event / (factor @ sample.mean))
    moved = sample.times(factor, factor)
    modifiers = (
        dataclasses.replace(m, basis=m.basis / polynomial)
        if isinstance(m, Shape) and m.link == "linear"
        else m
        for m in moved.modifiers
    )
    return dataclasses.replace(moved, modifiers=tuple(modifiers)), _distance(sample, factor)


def _fitted_over_nominal(
    spec: Spec, region: Region, sample: Sample, fitted: Mapping[str, float]
) -> Array:
    """A floating peak's own parameters are left out, since the peak itself is moved."""
    modifiers = tuple(m for m in without_noise(sample).modifiers if not m.moves_a_peak)
    if all(isinstance(modifier, NormFactor) for modifier in modifiers):
        return np.full(len(sample.mean), np.prod([fitted[m.name] for m in modifiers]))
    alone = region.with_samples([dataclasses.replace(sample, modifiers=modifiers)])
    kernel = Kernel(spec.with_regions([alone]))
    rate = kernel.moments(np.array([fitted[name] for name in kernel.names]))[0]
    return np.divide(rate, sample.mean, out=np.ones_like(rate), where=sample.mean != 0)


def _with_anchor(sample: Sample, target: Array, pace: float) -> tuple[Sample, float]:
    step = pace * (target - sample.anchor)
    return dataclasses.replace(sample, anchor=sample.anchor + step), _distance(sample, 1 + step)


def _with_signal_anchored(region: Region, poi: str, mu: float, pace: float) -> tuple[Region, float]:
    """Put the fitted signal into the anchor of the bins whose shifted count is negative.

    Such a bin has the right variance at the anchor alone (`costs.stretch`). Without the signal
    there, the emptiest bins would pull the yield down.
    """
    negative = region.y + region.shift < -1e-9 * region.scale
    samples, change = list(region.samples), 0.0
    for k, sample in enumerate(samples if region.weighting and not region.is_gaussian else ()):
        if sample.has(poi) and (negative.any() or np.any(sample.anchor)):
            target = max(mu, 0.0) * negative * (sample.variance > 0) * (sample.mean > 0)
            samples[k], distance = _with_anchor(sample, target, pace)
            change = max(change, distance / max(mu, 1e-3) ** 0.5)
    return region.with_samples(samples), change


def moved_to(spec: Spec, fitted: Mapping[str, float], pace: float) -> tuple[Spec, float]:
    """The workspace anchored a share `pace` of the way to this fit, and how far that moved it."""
    poi, regions, changes, with_starts = spec.measurement.poi, [], [0.0], spec
    for region in spec.regions:
        samples = list(region.samples)
        for k, sample in enumerate(samples if region.weighting else ()):
            if sample.has(poi) or not np.any(sample.anchor):
                continue
            if norm := own_norm(spec, sample):
                samples[k], change = _absorbed(sample, fitted[norm], fitted, pace)
            else:
                target = _fitted_over_nominal(spec, region, sample, fitted).clip(1e-6)
                samples[k], change = _with_anchor(sample, target, pace)
                # Fits must start at the anchor: far from it, the shifted rate can be negative.
                for factor in sample.of_type(NormFactor):
                    with_starts = starting_at(with_starts, factor.name, fitted[factor.name])
            changes.append(change)
        region, change = _with_signal_anchored(region.with_samples(samples), poi, fitted[poi], pace)
        regions.append(region)
        changes.append(change)
    return with_starts.with_regions(regions), max(changes)
