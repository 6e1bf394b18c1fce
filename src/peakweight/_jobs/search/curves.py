"""Testing one mass after another, in one channel or in several together."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from scipy import special

from ..._analysis.channel import Channel, expected_yield, unfitted
from ..._anchoring.anchor import anchored
from ..._base import Array, FitError, warn
from ..._fitting.batched import expectation
from ..._fitting.envelope import estimate
from ..._inference.regime import ASYMPTOTIC, TOYS, events_are_few
from ..._model.kernel import Kernel
from ..._model.spec import Spec
from ..._results.search import Curves, Excess
from ..._toys.discovery import few_event_significance
from ..._toys.limits import upper_limits
from .scanner import Hypothesis, Scanner
from .trials import excess_at, trials_of

_WORTH_CALIBRATING = 2.0


@dataclasses.dataclass(frozen=True)
class _Point:
    """One method at one mass, under the names of `Curves`. A failed fit leaves it empty."""

    expected_significance: float | None = None
    expected_limit: Array | None = None
    limit_method: str | None = None
    n_signal: float | None = None
    n_signal_error: float | None = None
    local_significance: float | None = None
    p0: float | None = None
    observed_limit: float | None = None
    cls: float | None = None
    significance_method: str | None = None


def _test(
    scanner: Scanner, at: Hypothesis, method: str, scope: str, channels: Sequence[Channel]
) -> tuple[_Point, Spec]:
    spec, events = unfitted(channels, method, observed=False), expected_yield(channels)
    expected, seed = estimate(spec, spec.observed).z, channels[0].config.seed
    if scanner.blind:
        limits = upper_limits(spec, expectation(Kernel(spec), 0.0)[0], seed=seed)
        return _Point(expected, limits.band * events, limits.method), spec
    spec, (mu, error, z) = scanner.fit(at, method, scope, channels)
    limits, how = upper_limits(spec, spec.observed, seed=seed), ASYMPTOTIC
    if (
        z > _WORTH_CALIBRATING
        and events_are_few(Kernel(spec), spec.observed)
        and (tail := few_event_significance(spec, z, seed))
    ):
        z, how = tail.significance, TOYS
    found = mu * events, error * events, z, special.ndtr(-z), limits.observed * events
    return _Point(
        expected, limits.band * events, limits.method, *found, limits.cls_at_one(), how
    ), spec


class Recorder:
    """Gathers one scope's scan. `specs` has the main method's workspace for each hypothesis."""

    def __init__(self, scanner: Scanner, scope: str) -> None:
        self._scanner, self._scope = scanner, scope
        self.yields: dict[float, float] = {}
        self.specs: dict[Hypothesis, Spec] = {}
        self._points: dict[str, dict[Hypothesis, _Point]] = {name: {} for name in scanner.methods}

    def test(self, at: Hypothesis, channels: Sequence[Channel]) -> None:
        self.yields[at.mass] = expected_yield(channels)
        for method, points in self._points.items():
            try:
                points[at], spec = _test(self._scanner, at, method, self._scope, channels)
            except FitError as error:
                points[at] = _Point()
                warn(f"{method} has no result at mass {at.mass:g}: {error}")
            else:
                if method == self._scanner.main:
                    self.specs[at] = anchored(spec) if self._scanner.blind else spec

    def _best(self, method: str) -> Excess | None:
        """Over all widths."""
        scanner, points = self._scanner, self._points[method]
        z = {
            at: p.local_significance for at, p in points.items() if p.local_significance is not None
        }
        if not z:
            return None
        trials = trials_of(scanner, method, self._scope)
        at = max(z, key=z.__getitem__)
        by_toys = method == scanner.main or points[at].significance_method == TOYS
        return excess_at(scanner, at, method, self._scope, trials, by_toys=by_toys)

    def curves(self) -> dict[float, dict[str, Curves]]:
        """By width, and then by method."""
        fields = [field.name for field in dataclasses.fields(_Point)][
            : 3 if self._scanner.blind else None
        ]
        found: dict[float, dict[str, Curves]] = {width: {} for width in self._scanner.widths}
        for method, points in self._points.items():
            if all(point.expected_significance is None for point in points.values()):
                if method == self._scanner.main:
                    raise FitError(f"{method}: the fit failed at every mass")
                continue
            best = self._best(method)
            for width, methods in found.items():
                own = [point for at, point in points.items() if at.width == width]
                methods[method] = Curves(
                    **{k: [getattr(p, k) for p in own] for k in fields}, best=best
                )
        return found
