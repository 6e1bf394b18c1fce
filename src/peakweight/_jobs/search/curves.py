"""Testing one mass after another, in one channel or in several together."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._base import Array, FitError, warn
from ..._core.channel import Channel, expected_yield, workspace
from ..._core.method import CONTINUOUS
from ..._inference.batched import estimate_one, expectation
from ..._inference.regime import ASYMPTOTIC, TOYS, events_are_few
from ..._model.kernel import Kernel
from ..._model.spec import Spec
from ..._results.search import Curves, Excess
from ..._toys.discovery import few_event_significance
from ..._toys.elsewhere import Trials
from ..._toys.limits import upper_limits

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


def _test(channels: Sequence[Channel], method: str) -> tuple[_Point, Spec]:
    spec, events = workspace(channels, method, observed=False), expected_yield(channels)
    kernel = Kernel(spec)
    expected = estimate_one(kernel, spec.observed).z
    seed = channels[0].config.seed
    if channels[0].data is None:
        limits = upper_limits(spec, expectation(kernel, 0.0)[0], seed=seed)
        return _Point(expected, limits.band * events, limits.method), spec
    spec = workspace(channels, method, observed=True)
    kernel, y = Kernel(spec), spec.observed
    (mu, error, z), limits = estimate_one(kernel, y), upper_limits(spec, y, seed=seed)
    how = ASYMPTOTIC
    if (
        z > _WORTH_CALIBRATING
        and events_are_few(kernel, y)
        and (tail := few_event_significance(spec, z, seed))
    ):
        z, how = tail.significance, TOYS
    found = (
        mu * events,
        error * events,
        z,
        special.ndtr(-z),
        limits.observed * events,
        limits.cls_at_one,
    )
    return _Point(expected, limits.band * events, limits.method, *found, how), spec


def _largest_excess(masses: Sequence[float], points: Sequence[_Point], trials: Trials) -> Excess:
    z, n, error = np.array(
        [(p.local_significance, p.n_signal, p.n_signal_error) for p in points], float
    ).T
    best = int(np.nanargmax(z))
    log_p = trials.log_p_value(z[best])
    return Excess(
        mass=masses[best],
        local_significance=max(z[best], 0.0),
        global_significance=max(float(-special.ndtri_exp(log_p)), 0.0),
        global_p_value=np.exp(log_p),
        global_p_value_upcrossings=np.exp(trials.log_formula(z[best])),
        global_p_value_counted=trials.counted(z[best]),
        upcrossings=trials.upcrossings,
        n_signal=n[best],
        n_signal_error=error[best],
    )


class Recorder:
    """Gathers a scan as it goes. `specs` has the continuous method's workspace at each mass."""

    def __init__(self) -> None:
        self.yields: list[float] = []
        self.specs: dict[float, Spec] = {}
        self.trials: dict[str, Trials] = {}
        self._masses: list[float] = []
        self._points: dict[str, list[_Point]] = {}

    def test(self, channels: Sequence[Channel], mass: float) -> None:
        self._masses.append(mass)
        self.yields.append(expected_yield(channels))
        for method in channels[0].methods:
            try:
                point, spec = _test(channels, method)
            except FitError as error:
                point = _Point()
                warn(f"{method} has no result at mass {mass:g}: {error}")
            else:
                if method == CONTINUOUS:
                    self.specs[mass] = spec
            self._points.setdefault(method, []).append(point)

    def curves(self) -> dict[str, Curves]:
        found, fields = {}, [field.name for field in dataclasses.fields(_Point)]
        for method, points in self._points.items():
            if all(point.expected_significance is None for point in points):
                if method == CONTINUOUS:
                    raise FitError(f"{method}: the fit failed at every mass")
                continue
            known = fields if self.trials else fields[:3]
            best = (
                _largest_excess(self._masses, points, self.trials[method]) if self.trials else None
            )
            found[method] = Curves(
                **{key: [getattr(p, key) for p in points] for key in known}, best=best
            )
        return found
