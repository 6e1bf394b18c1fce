"""Anchoring a workspace, and holding a floating peak that the data cannot place."""

from __future__ import annotations

import contextlib

import numpy as np

from .._base import FitError
from .._diagnostics import adjusted
from .._model.floating import held_as_given, parameters_of, signal_floats
from .._model.spec import Region, Sample, Spec
from .._spectra.lineshapes import NARROWEST, extent
from .iteration import best_fit, reporting, settled_at_best_function

# A floating peak needs this many standard deviations, and stays within so many of its widths.
_TO_PLACE_A_PEAK, _FARTHEST = 2.0, 6.0


def _is_lost(region: Region, sample: Sample) -> bool:
    """Whether a floating peak has left for where its fit means nothing."""
    assert sample.lineshape and region.weighting and region.weighting.edges is not None
    peak, edges = sample.lineshape.peak, region.weighting.edges
    mass, width = sample.lineshape.given
    return bool(
        extent(peak) < NARROWEST * np.diff(edges).min()
        or peak.width > _FARTHEST * width
        or abs(peak.mass - mass) > _FARTHEST * (width + peak.gamma)
        or not edges[0] < peak.mass < edges[-1]
    )


def _peaks_are_placed(spec: Spec) -> bool:
    if signal_floats(spec) and not spec.is_blind:
        fitted, error = best_fit(spec)
        if fitted[spec.measurement.poi] < _TO_PLACE_A_PEAK * error:
            return False
    return not any(_is_lost(r, s) for r in spec.regions for s in r.samples if parameters_of(s))


def _with_signal_held(spec: Spec) -> Spec:
    return held_as_given(spec, lambda sample: sample.has(spec.measurement.poi))


def anchored(spec: Spec) -> Spec:
    """Anchor the workspace at its best fit, with each floating peak at its fitted mass and width.

    If the data cannot place the peaks, the signal's is held as given, and then the others are too.
    That is listed in the workspace's diagnostics.
    """
    while any(s.lineshape and s.lineshape.may_hold and parameters_of(s) for s in spec.samples):
        with contextlib.suppress(FitError):
            if _peaks_are_placed(settled := settled_at_best_function(spec)):
                return settled
        if signal_floats(spec):
            whose, spec = "the signal's", _with_signal_held(spec)
        else:
            whose, spec = "a component's", held_as_given(spec, lambda sample: True)
        summary = (
            f"{whose} peak is too weak for its mass and width to be fitted, so they are as given"
        )
        spec = reporting(spec, adjusted("peak_holding", summary))
    return settled_at_best_function(spec)


def as_given(spec: Spec) -> Spec:
    """The workspace with its signal at the given mass and width, for a significance or a limit."""
    return anchored(_with_signal_held(spec)) if signal_floats(spec) else spec
