"""Moving a workspace's anchor to its fitted background."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping

import numpy as np

from .._base import Array, FitError, warn
from .._fitting.envelope import Profiler
from .._fitting.newton import fit_one
from .._model.floating import held_as_given, kind_of, parameters_of, signal_floats, stepped
from .._model.kernel import Kernel
from .._model.members import members_of
from .._model.spec import SHIFTED_POISSON, NormFactor, PyhfOnly, Region, Sample, Shape, Spec
from .._spectra.lineshapes import NARROWEST, extent

_ROUNDS, _ROUGH_ROUNDS, _UNDAMPED = 40, 12, 8
# How far a background still moves between rounds, in its own standard deviations.
_STABLE, _USABLE, _ROUGH = 1e-3, 0.3, 2.0
# A floating peak needs this many standard deviations, and stays within so many of its widths.
_TO_PLACE_A_PEAK, _FARTHEST = 2.0, 6.0
_TO_TELL_A_VARIANCE = 30.0  # effective events


def _lean(sample: Sample) -> Sample:
    """Per-bin parameters hardly move a smooth anchor, so they stay at their nominal values."""
    modifiers = tuple(m for m in sample.modifiers if not isinstance(m, PyhfOnly))
    return dataclasses.replace(sample, modifiers=modifiers)


def _as_poisson(region: Region) -> Region:
    weighting = region.weighting and dataclasses.replace(
        region.weighting, likelihood=SHIFTED_POISSON
    )
    return dataclasses.replace(region, weighting=weighting)


def _batchable(spec: Spec) -> Spec:
    regions = [dataclasses.replace(r, samples=tuple(map(_lean, r.samples))) for r in spec.regions]
    if not all(region.is_gaussian for region in regions):  # the kernel takes one likelihood
        regions = list(map(_as_poisson, regions))
    return Spec(tuple(regions), spec.measurements)


def _best_fit(spec: Spec) -> tuple[dict[str, float], float]:
    """The fitted parameters by name, and the error of mu."""
    kernel = Kernel(_batchable(spec))
    fit = fit_one(kernel, spec.observed)
    return dict(zip(kernel.names, fit.pars[:, 0].tolist(), strict=True)), float(fit.poi_error[0])


def _distance(sample: Sample, factor: Array) -> float:
    return float(np.sqrt(np.sum((sample.mean * (factor - 1)) ** 2 / sample.variance.clip(1e-300))))


def _absorbed(sample: Sample, fitted: Mapping[str, float], pace: float) -> tuple[Sample, float]:
    """A function with its fitted parameters folded into its template, and how far it moved."""
    exponent, linear = (
        pace * sum(fitted[m.name] * m.basis for m in sample.of_type(Shape) if m.link == link)
        for link in ("log", "linear")
    )
    polynomial = np.maximum(1 + linear, 1e-3)
    norm = max(fitted[sample.of_type(NormFactor)[0].name], 1e-3) ** pace
    factor = norm * np.exp(np.minimum(exponent, 50.0)) * polynomial + 0 * sample.mean
    # A background may fit to nothing, but its template must keep a shape to grow back from.
    factor = np.maximum(factor, 1e-25 * np.max(factor * sample.mean) / sample.mean)
    factor *= max(1.0, 1e-3 * sample.variance.sum() / sample.mean.sum() / (factor @ sample.mean))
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
    if all(isinstance(m, NormFactor) or kind_of(m.name) for m in sample.modifiers):
        return np.full(
            len(sample.mean), np.prod([fitted[m.name] for m in sample.of_type(NormFactor)])
        )
    alone = Kernel(
        Spec((dataclasses.replace(region, samples=(_lean(sample),)),), spec.measurements)
    )
    rate = alone.moments(np.array([0.0 if kind_of(n) else fitted[n] for n in alone.names]))[0]
    return np.divide(rate, sample.mean, out=np.ones_like(rate), where=sample.mean != 0)


def _owns_its_parameters(spec: Spec, sample: Sample) -> bool:
    """Only then can a function take them into its template."""
    own = [m.name for m in sample.of_type(NormFactor)[:1]] + [m.name for m in sample.of_type(Shape)]
    shared = any(other.has(name) for other in spec.samples if other is not sample for name in own)
    return bool(sample.function and sample.of_type(NormFactor)) and not shared


def _moved_to(spec: Spec, fitted: Mapping[str, float], pace: float) -> tuple[Spec, float]:
    """The workspace anchored at this fit, and how far its backgrounds moved."""
    regions, changes, poi, settled = [], [0.0], spec.measurement.poi, spec
    for region in spec.regions:
        samples = list(region.samples)
        for k, sample in enumerate(samples if region.weighting else ()):
            if sample.has(poi) or not np.any(sample.anchor):
                continue
            if _owns_its_parameters(spec, sample):
                samples[k], change = _absorbed(sample, fitted, pace)
            else:
                anchor = _fitted_over_nominal(spec, region, sample, fitted).clip(1e-6)
                anchor = sample.anchor + pace * (anchor - sample.anchor)
                samples[k], change = (
                    dataclasses.replace(sample, anchor=anchor),
                    _distance(sample, 1 + anchor - sample.anchor),
                )
                # Fits must start at the anchor: far from it, the shifted rate can be negative.
                for name in (m.name for m in sample.of_type(NormFactor)):
                    settled = _starting_at(settled, name, fitted[name])
            changes.append(change)
        region, change = _with_signal(
            dataclasses.replace(region, samples=tuple(samples)), poi, fitted[poi], pace
        )
        regions.append(region)
        changes.append(change)
    return Spec(tuple(regions), settled.measurements), max(changes)


def _with_signal(region: Region, poi: str, mu: float, pace: float) -> tuple[Region, float]:
    """A bin with a negative count keeps its variance at the anchor alone. So there the anchor
    holds the fitted signal too, or else the emptiest bins would pull the yield down."""
    negative, samples, change = (
        region.y + region.shift < -1e-9 * region.scale,
        list(region.samples),
        0.0,
    )
    for k, sample in enumerate(samples if region.weighting and not region.is_gaussian else ()):
        if sample.has(poi) and (negative.any() or np.any(sample.anchor)):
            wanted = max(mu, 0.0) * negative * (sample.variance > 0) * (sample.mean > 0)
            anchor = sample.anchor + pace * (wanted - sample.anchor)
            samples[k] = dataclasses.replace(sample, anchor=anchor)
            change = max(
                change, _distance(sample, 1 + anchor - sample.anchor) / max(mu, 1e-3) ** 0.5
            )
    return dataclasses.replace(region, samples=tuple(samples)), change


def _starting_at(spec: Spec, name: str, value: float) -> Spec:
    setting = spec.measurement.setting(name)
    roomy = [[0.0, float(f"{10 * value:.3g}")]] if value > 5 else None
    return spec.with_setting(
        dataclasses.replace(setting, inits=[value], bounds=setting.bounds or roomy)
    )


def _with_room(spec: Spec, mu: float, error: float) -> Spec:
    """With ranges that bind neither the fit nor the one without signal, for stock tools too."""
    reach, poi = max(10 * error, abs(mu)), spec.measurement.setting(spec.measurement.poi)
    bounds = [min(mu, 0.0) - reach, max(mu, 1.0) + max(2 * reach, 1.0)]
    spec = spec.with_setting(dataclasses.replace(poi, bounds=[[float(f"{b:.3g}") for b in bounds]]))
    for region in spec.regions:
        for sample in (s for s in region.samples if _owns_its_parameters(spec, s)):
            norm = spec.measurement.setting(sample.of_type(NormFactor)[0].name)
            if (most := 2 * region.y.sum() / sample.mean.sum()) > 10 and norm.bounds is None:
                spec = spec.with_setting(
                    dataclasses.replace(norm, bounds=[[0.0, float(f"{5 * most:.3g}")]])
                )
    return spec


def _with_own_second_moment(region: Region, poi: str, mu: float) -> Region:
    """A peak with no sample of its own takes its t2 / t1 from the data's sum of squared weights."""
    samples = list(region.samples)
    for k, sample in enumerate(samples):
        if sample.lineshape and sample.events is None and region.q is not None:
            rates = [
                (max(mu, 0.0) if s.has(poi) else s.anchor) * np.array([s.mean, s.variance])
                for s in samples
            ]
            (mean, variance), own = np.sum(rates, axis=0), rates[k][1]
            variance = variance.clip(1e-12 * variance.max())
            share = (own / variance).clip(0, 1)
            if share @ (share * mean**2 / variance) > _TO_TELL_A_VARIANCE:
                unit = variance.sum() / mean.sum()  # y's own fluctuation says nothing of the ratio
                factor = 1 + share @ (region.q - variance - unit * (region.y - mean)) / (
                    share @ own
                )
                samples[k] = dataclasses.replace(
                    sample, variance=sample.variance * np.clip(factor, 0.2, 5)
                )
    return dataclasses.replace(region, samples=tuple(samples))


def _settled(spec: Spec, stable: float) -> Spec:
    for done in range(_ROUGH_ROUNDS if stable == _ROUGH else _ROUNDS):
        fitted, error = _best_fit(spec)
        if all(region.is_asimov for region in spec.regions):
            break
        pace, poi = 1.0 if done < _UNDAMPED else 0.4, spec.measurement.poi
        spec, change = _moved_to(spec, fitted, pace)
        spec = Spec(
            tuple(_with_own_second_moment(r, poi, fitted[poi]) for r in spec.regions),
            spec.measurements,
        )
        if steps := {name: pace * value for name, value in fitted.items() if kind_of(name)}:
            reach = (spec.measurement.setting(name).bounds or [[0.0, 1.0]] for name in steps)
            change = max(
                change, *(10 * abs(s) / r[0][1] for s, r in zip(steps.values(), reach, strict=True))
            )
            spec = stepped(spec, steps)
        if change < stable:
            break
    else:
        if change > max(_USABLE, stable):
            if any(map(parameters_of, spec.samples)):
                raise FitError("a floating peak does not settle")
            warn(
                f"the anchor background still moves by {change:.1f} of its error, as bins hold "
                "few effective events. Use wider bins, a lower order, or a tempered or log weight"
            )
    return _with_room(spec, fitted[spec.measurement.poi], error)


def _with_best_function(spec: Spec, stable: float) -> Spec:
    spec = _settled(spec, stable)
    for _ in range(3 if spec.has_envelope and not spec.is_blind else 0):
        best = Profiler(_batchable(spec), spec.observed).best.name
        chosen = next(member.spec for member in members_of(spec) if member.name == best)
        if all(a.function == b.function for a, b in zip(spec.samples, chosen.samples, strict=True)):
            break
        spec = _settled(_anchored_at_itself(chosen), stable)
    return spec


def _anchored_at_itself(spec: Spec) -> Spec:
    regions = (
        dataclasses.replace(
            r,
            samples=tuple(
                dataclasses.replace(s, anchor=1.0) if s.envelope else s for s in r.samples
            ),
        )
        for r in spec.regions
    )
    return Spec(tuple(regions), spec.measurements)


def _is_lost(spec: Spec, sample: Sample) -> bool:
    """Whether a floating peak has left for where its fit means nothing."""
    assert sample.lineshape is not None
    edges = next(r.weighting.edges for r in spec.regions if r.weighting and sample in r.samples)
    peak, (mass, width) = sample.lineshape.peak, sample.lineshape.given
    assert edges is not None
    narrow = extent(peak) < NARROWEST * np.diff(edges).min()
    return (
        narrow
        or peak.width > _FARTHEST * width
        or abs(peak.mass - mass) > _FARTHEST * (width + peak.gamma)
        or not edges[0] < peak.mass < edges[-1]
    )


def anchored(spec: Spec, *, roughly: bool = False) -> Spec:
    """Refit and re-anchor until stable, with the best of an envelope's functions, and with each
    floating peak at its fit. One that the data cannot place is held as given, with a warning.

    `roughly` is for a scan: it stops once a round moves the anchor by under two of its errors.
    """
    stable = _ROUGH if roughly else _STABLE
    for held in (lambda sample: False, lambda sample: sample.has(spec.measurement.poi)):
        trial = held_as_given(spec, held)
        if not any(map(parameters_of, trial.samples)):
            return _with_best_function(trial, stable)
        with contextlib.suppress(FitError):
            found = _with_best_function(trial, stable)
            if weak := signal_floats(found) and not found.is_blind:
                fitted, error = _best_fit(found)
                weak = fitted[spec.measurement.poi] < _TO_PLACE_A_PEAK * error
            if not weak and not any(_is_lost(found, s) for s in found.samples if parameters_of(s)):
                return found
        whose = "the signal's" if signal_floats(trial) else "a component's"
        warn(f"{whose} peak is too weak for its mass and width to be fitted, so they are as given")
    return _with_best_function(held_as_given(spec, lambda sample: True), stable)


def as_given(spec: Spec) -> Spec:
    """For a significance or a limit, which are those of the signal at its given mass and width."""
    if not signal_floats(spec):
        return spec
    return anchored(held_as_given(spec, lambda sample: sample.has(spec.measurement.poi)))


def is_anchored(spec: Spec) -> bool:
    """Whether each weighted background's variance is within a percent of that at the best fit."""
    moved = _moved_to(spec, _best_fit(spec)[0], 1.0)[0]
    pairs = (
        (a.anchor_count, b.anchor_count) for a, b in zip(spec.regions, moved.regions, strict=True)
    )
    return all(np.abs(new - old).sum() <= 0.01 * old.sum() for old, new in pairs)
