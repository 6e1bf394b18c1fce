"""Fitting and re-anchoring in turn, until the anchor is the fitted background."""

from __future__ import annotations

import numpy as np

from .._diagnostics import cautioned
from .._fitting.batched import covariance
from .._fitting.datasets import Dataset
from .._fitting.envelope import Members, Profiler
from .._fitting.fits import fit_one
from .._fitting.newton import Minima
from .._model.kernel import Kernel
from .._model.members import member_of, present_choice
from .._model.spec import Spec
from .backgrounds import moved_to, without_noise
from .ranges import starting_at, with_ranges, with_room_for_mu

# After so many full steps, the rest are damped, which ends an oscillation.
_ROUNDS, _UNDAMPED, _DAMPED_PACE = 40, 8, 0.4
# How far a background still moves between rounds, in its own standard deviations.
_STABLE, _USABLE = 1e-3, 0.3
_CHANGES_OF_FUNCTION = 3


def _best_fit(spec: Spec, earlier: Minima | None = None) -> tuple[Kernel, Minima]:
    kernel = Kernel(spec.with_each_sample(without_noise))
    return kernel, fit_one(kernel, spec.observed, start=earlier.pars if earlier else None)


def _depends_on_anchor(spec: Spec) -> bool:
    """Plain counts have s_j = 1 and c_j = 0, whatever the fit."""
    return any(region.is_gaussian or not region.holds_counts for region in spec.regions)


def _settled(spec: Spec) -> Spec:
    kernel, fit = _best_fit(spec)
    if not all(region.is_asimov for region in spec.regions):
        for done in range(_ROUNDS):
            pace = 1.0 if done < _UNDAMPED else _DAMPED_PACE
            spec, change = moved_to(spec, kernel, fit.pars[:, 0], pace)
            if change < _STABLE or not _depends_on_anchor(spec):
                break
            kernel, fit = _best_fit(spec, fit)
        else:
            if change > _USABLE:
                message = (
                    "the iterated background fit did not converge, as bins hold few effective "
                    "events. Use wider bins, a lower background.order, or a lower weight.alpha"
                )
                spec = spec.reporting(cautioned(message))
        spec = starting_at(spec, kernel, fit.pars[:, 0])
    errors = {spec.measurement.poi: float(fit.poi_error[0])}
    if others := [name for name in spec.strengths if name != spec.measurement.poi]:
        variances = covariance(kernel, spec.observed, kernel.auxdata, fit.pars[:, 0]).diagonal()
        errors |= {name: float(np.sqrt(variances[kernel.index[name]])) for name in others}
    for name, error in errors.items():
        spec = with_room_for_mu(spec, name, float(fit.pars[kernel.index[name], 0]), error)
    return with_ranges(spec)


def settled_at_best_function(spec: Spec) -> Spec:
    """Anchor the workspace at its best fit, which with an envelope is that of its best function."""
    spec = _settled(spec)
    for _ in range(_CHANGES_OF_FUNCTION if spec.has_envelope and not spec.is_blind else 0):
        members = Members(spec.with_each_sample(without_noise))
        profiler = Profiler(members, Dataset(spec.observed))
        if profiler.best is members.present:
            break
        chosen = member_of(spec, present_choice(profiler.best.member.spec)).spec
        spec = _settled(starting_at(chosen, profiler.best.kernel, profiler.pars))
    return spec


def is_anchored(spec: Spec) -> bool:
    """Whether each weighted background's variance is within a percent of that at the best fit."""
    kernel, fit = _best_fit(spec)
    moved = moved_to(spec, kernel, fit.pars[:, 0])[0]
    return all(
        np.abs(new.anchor_count - old.anchor_count).sum() <= 0.01 * old.anchor_count.sum()
        for old, new in zip(spec.regions, moved.regions, strict=True)
    )
