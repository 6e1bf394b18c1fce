"""Anchoring a workspace at its best fit."""

from __future__ import annotations

from .._model.floating import held_as_given, held_in
from .._model.spec import PeakParameter, Spec
from .iteration import settled_at_best_function
from .placing import placed


def anchored(spec: Spec) -> Spec:
    """Find each floating peak, and then take s_j and c_j at the best fit."""
    return settled_at_best_function(placed(spec))


def as_given(spec: Spec) -> Spec:
    """The workspace with its signal's peak as the analysis states it, for a local significance."""
    names = {m.name for sample in spec.signals for m in sample.of_type(PeakParameter)}
    names = {
        name for name in names if not spec.measurement.setting(name).fixed or name in held_in(spec)
    }
    return settled_at_best_function(held_as_given(spec, names)) if names else spec
