"""Fitting and re-anchoring in turn, until the anchor is the fitted background."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from .._base import FitError
from .._diagnostics import Diagnostics, cautioned
from .._fitting.envelope import Dataset, Profiler, fitters_of
from .._fitting.newton import fit_one
from .._model.floating import parameters_of, stepped
from .._model.kernel import Kernel
from .._model.members import members_of
from .._model.spec import Sample, Spec
from .backgrounds import moved_to, own_norm, without_noise
from .ranges import with_room_for_all_data, with_room_for_mu
from .second_moments import with_second_moments_from_data

# After so many full steps, the rest are damped, which ends an oscillation.
_ROUNDS, _UNDAMPED, _DAMPED_PACE = 40, 8, 0.4
# How far a background still moves between rounds, in its own standard deviations.
_STABLE, _USABLE = 1e-3, 0.3
_CHANGES_OF_FUNCTION = 3


def best_fit(spec: Spec) -> tuple[dict[str, float], float]:
    """The fitted parameters by name, and the error of mu."""
    kernel = Kernel(spec.with_each_sample(without_noise))
    fit = fit_one(kernel, spec.observed)
    return dict(zip(kernel.names, fit.pars[:, 0].tolist(), strict=True)), float(fit.poi_error[0])


def reporting(spec: Spec, diagnostics: Diagnostics) -> Spec:
    """Keep these diagnostics with the workspace."""
    return spec.with_regions(region.reporting(diagnostics) for region in spec.regions)


def _step(spec: Spec, fitted: dict[str, float], pace: float) -> tuple[Spec, float]:
    """Move the anchor and each floating peak toward a fit, and say how far they moved."""
    poi = spec.measurement.poi
    spec, change = moved_to(spec, fitted, pace)
    spec = spec.with_regions(
        with_second_moments_from_data(region, poi, fitted[poi]) for region in spec.regions
    )
    steps = {m.name: pace * fitted[m.name] for m in spec.modifiers if m.moves_a_peak}
    for name, step in steps.items():
        ((_, reach),) = spec.measurement.setting(name).bounds or [[0.0, 1.0]]
        change = max(change, 10 * abs(step) / reach)
    return stepped(spec, steps) if steps else spec, change


def _settled(spec: Spec) -> Spec:
    for done in range(_ROUNDS):
        fitted, error = best_fit(spec)
        if all(region.is_asimov for region in spec.regions):
            break
        spec, change = _step(spec, fitted, 1.0 if done < _UNDAMPED else _DAMPED_PACE)
        if change < _STABLE:
            break
    else:
        if change > _USABLE and any(map(parameters_of, spec.samples)):
            raise FitError("the fit of a floating peak did not converge")
        if change > _USABLE:
            message = (
                "the iterated background fit did not converge, as bins hold few effective events. "
                "Use wider bins, a lower order, or a tempered or log weight"
            )
            spec = reporting(spec, cautioned(message))
    spec = with_room_for_mu(spec, fitted[spec.measurement.poi], error)
    for region in spec.regions:
        for sample in region.samples:
            if norm := own_norm(spec, sample):
                spec = with_room_for_all_data(spec, region, sample, norm)
    return spec


def _anchored_at_itself(sample: Sample) -> Sample:
    return dataclasses.replace(sample, anchor=1.0) if sample.envelope else sample


def anchored_at(spec: Spec, fitted: Mapping[str, float]) -> Spec:
    """The workspace with its anchor at these parameters."""
    return moved_to(spec.with_each_sample(_anchored_at_itself), fitted, 1.0)[0]


def settled_at_best_function(spec: Spec) -> Spec:
    """Anchor the workspace at its best fit, which with an envelope is that of its best function."""
    spec = _settled(spec)
    for _ in range(_CHANGES_OF_FUNCTION if spec.has_envelope and not spec.is_blind else 0):
        fitters = fitters_of(spec.with_each_sample(without_noise))
        best = Profiler(fitters, Dataset(spec.observed)).best.member.name
        chosen = next(member.spec for member in members_of(spec) if member.name == best)
        if all(a.function == b.function for a, b in zip(spec.samples, chosen.samples, strict=True)):
            break
        spec = _settled(chosen.with_each_sample(_anchored_at_itself))
    return spec


def is_anchored(spec: Spec) -> bool:
    """Whether each weighted background's variance is within a percent of that at the best fit."""
    moved = moved_to(spec, best_fit(spec)[0], 1.0)[0]
    return all(
        np.abs(new.anchor_count - old.anchor_count).sum() <= 0.01 * old.anchor_count.sum()
        for old, new in zip(spec.regions, moved.regions, strict=True)
    )
