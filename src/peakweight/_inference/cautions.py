"""What to know about a workspace or its fit before trusting the numbers."""

from __future__ import annotations

import numpy as np

from .._diagnostics import NOTHING, Diagnostics, cautioned, joined
from .._model.members import MOST_COMBINATIONS, combinations_in
from .._model.pdf import GAUSSIAN_ASIMOV, negative_counts
from .._model.spec import SHIFT_SAMPLE, Spec
from .native_engine import NativeEngine

NO_EVENTS = "the HistFactory export has no distribution of weights. Use the native workspace"
MIXED_BLINDNESS = (
    "a blind channel holds Asimov data with a signal, beside the real data of another, so no "
    "result of the combination is an observed one. Unblind it, or fit Asimov data"
)
# A parameter is at its bound if it is within this share of its error of it.
_AT_A_BOUND = 0.02


def knows_its_events(spec: Spec) -> bool:
    """False for the plain form of a weighted spectrum, whose bins are no longer events."""
    return not any(sample.name == SHIFT_SAMPLE for sample in spec.samples)


def of_expectation(spec: Spec) -> Diagnostics:
    gaussian = any(region.is_gaussian for region in spec.regions)
    return cautioned(GAUSSIAN_ASIMOV) if gaussian else NOTHING


def _of_envelope(spec: Spec) -> Diagnostics:
    if (combinations := combinations_in(spec)) <= MOST_COMBINATIONS:
        return NOTHING
    return cautioned(
        f"the channels' envelopes have {combinations:,} combinations. Only those that change one "
        "channel or all alike are tried, so the significance may be too high. Give some channels "
        "a single family"
    )


def of_data(spec: Spec, *, asimov: bool) -> Diagnostics:
    if asimov:
        return _of_envelope(spec) + of_expectation(spec)
    mixed = len({region.is_asimov for region in spec.regions}) > 1
    of_blindness = cautioned(MIXED_BLINDNESS) if mixed else NOTHING
    return _of_envelope(spec) + negative_counts(spec) + of_blindness


def of_fit(engine: NativeEngine) -> Diagnostics:
    kernel, pars, parts = engine.likelihood.kernel, engine.best.pars, []
    errors = np.sqrt(engine.covariance.diagonal().clip(0))
    near = np.abs(engine.bounds - pars[:, None]).min(axis=1) < _AT_A_BOUND * errors
    for index in np.flatnonzero(near):
        parts.append(
            cautioned(
                f"'{kernel.names[index]}' is fitted at its bound, {pars[index]:.3g}, so its error "
                "is not reliable. Widen the bound, or quote a limit"
            )
        )
    if kernel.gaussian and pars[kernel.poi] < 0:
        regions = engine.likelihood.spec.in_order
        at_anchor = np.concatenate([r.anchor_count * r.scale**2 for r in regions])
        if (kernel.moments(pars)[1] < 0.5 * at_anchor).any():
            parts.append(
                cautioned(
                    "the fitted deficit takes away most of the gaussian likelihood's variance, so "
                    "its error is too small. Use the shifted-poisson likelihood"
                )
            )
    return joined(parts)
