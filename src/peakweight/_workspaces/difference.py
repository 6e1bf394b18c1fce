"""How far a workspace's plain form is from the workspace itself."""

from __future__ import annotations

from typing import NamedTuple

from .._base import FitError, warn
from .._inference.infer import infer
from .._inference.native_engine import NATIVE
from .._inference.regime import ASYMPTOTIC
from .._model.spec import Spec

# A share of a number, or of its error, beyond which the two forms are said to differ.
_DIFFERS = 0.01
ONE_FUNCTION = (
    "the export holds the envelope's best function alone, so its errors leave out the choice of "
    "function. Quote those of the native workspace"
)


class _Numbers(NamedTuple):
    mu: float
    error: float
    z: float
    limit: float

    @classmethod
    def of(cls, spec: Spec) -> _Numbers:
        """Asymptotic ones. Z is that at the fitted peak, as other tools give it."""
        inference = infer(spec, engine=NATIVE, calculator=ASYMPTOTIC)
        strength, z = inference.strength, inference.likelihood.profiler.significance()
        return cls(strength.mu, strength.error, z, inference.engine.limits(0.95, None).observed)

    def __str__(self) -> str:
        return (
            f"mu = {self.mu:.5g} +- {self.error:.4g} and Z = {self.z:.4g}, with a 95% limit of "
            f"{self.limit:.4g}"
        )


def compared(native: Spec, plain: Spec) -> list[str]:
    """Sentences with our numbers, and with the plain form's if they differ. That is a warning."""
    if not native.is_native or not native.signals:
        return []
    reason = "the export only approximates the workspace"
    reason += f", and {ONE_FUNCTION}" if native.has_envelope else ""
    try:
        ours, theirs = _Numbers.of(native), _Numbers.of(plain)
    except FitError as failure:
        warn(f"{reason}, but the two could not be compared: {failure}")
        return []
    units = ours.error, ours.error, max(ours.z, 1), ours.limit
    lines = [f"peakweight fits {ours}."]
    if any(abs(a - b) > _DIFFERS * unit for a, b, unit in zip(ours, theirs, units, strict=True)):
        lines.append(f"This form has {theirs}.")
    if lines[1:] or native.has_envelope:
        warn(f"{reason}. {' '.join(lines)}")
    return lines
