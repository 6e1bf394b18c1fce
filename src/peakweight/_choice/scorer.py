"""Scoring a candidate weight on held-out events, blind."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array, collect_warnings
from .._channel.method import UNWEIGHTED, Method
from .._channel.modeller import Modeller
from .._channel.scored import Scored
from .._channel.signal import Signal
from .._checks import weights as tail_checks
from .._results.run import Candidate
from .._spectra.background import Background, scaled
from .._spectra.moments import Moments
from .merit import DISCOVERY, Leverage, figure_of, goal_for
from .sculpting import carving
from .tuning import peak_purity

CARVES, HEAVY = "it bends the background around the window", "its tail is too heavy"
# In standard deviations. Refusing the linear model by chance would cost the whole gain.
_MOST_CARVING, _MOST_CARVING_IF_LINEAR = 3.3, 4.5


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    candidate: Candidate
    method: Method
    leverage: Leverage

    def gain_over(self, other: Trial) -> tuple[float, float]:
        """Relative, with its error."""
        gain = self.candidate.figure / max(other.candidate.figure, 1e-300) - 1
        return gain, self.leverage.error_against(other.leverage)


class Judge:
    """`modeller` has all the sidebands, unscored. `gap` is where the training saw no background.

    A candidate's background is the unweighted function times its mean weight. So all candidates
    share that fit's noise, and a part of the events is enough to judge by.
    """

    def __init__(self, modeller: Modeller, signal: Signal, gap: tuple[float, float]) -> None:
        self.modeller, self._signal, self._gap = modeller, signal, gap
        with collect_warnings():
            self.plain = modeller.background.plain
            regions = modeller.regions(UNWEIGHTED, signal, bare=True)
        self.goal = goal_for(modeller.config.weight.goal, figure_of(regions, DISCOVERY))
        self.purity = peak_purity(modeller, signal)
        self._leak = regions[0].samples[0].mean / self.plain.mean

    def backgrounds(self, method: Method, sidebands: Scored) -> list[Background]:
        region, w = method.region_and_weight(sidebands)
        sums = (np.bincount(region, w**k, len(method.regions)).clip(1e-9) / len(w) for k in (1, 2))
        return [scaled(self.plain, *own) for own in zip(*sums, strict=True)]

    def _fault(
        self, learner: str, method: Method, sidebands: Scored, backgrounds: list[Background]
    ) -> str | None:
        model, config = self.modeller.background, self.modeller.config
        order = max(
            min(len(self.plain.curve.tangent), 5), 2 if config.background.order == "auto" else 1
        )
        limit = _MOST_CARVING_IF_LINEAR if learner == "linear" else _MOST_CARVING
        if carving(method, sidebands, model.edges, self._gap, order, self._leak) > limit:
            return CARVES
        window: Array = (model.edges[1:] > self._gap[0]) & (model.edges[:-1] < self._gap[1])
        w = method.region_and_weight(sidebands)[1]
        checks = (
            tail_checks.largest_event(w, config.checks.largest_event),
            tail_checks.weight_tail(backgrounds, self.plain, window, config.checks.weight_tail),
        )
        return HEAVY if any(check.passed is False for check in checks) else None

    def __call__(self, learner: str, method: Method, sidebands: Scored, signal: Scored) -> Trial:
        modeller, backgrounds = self.modeller, self.backgrounds(method, sidebands)
        moments: list[Moments] = method.moments(modeller.edges, signal)
        with collect_warnings():
            regions = modeller.regions(
                method,
                dataclasses.replace(self._signal, nominal=signal),
                backgrounds=backgrounds,
                moments=moments,
                bare=self.goal == DISCOVERY,
            )
        t = method.transform
        candidate = Candidate(
            learner,
            t.kind if t else None,
            t.alpha if t else None,
            t.rho if t else None,
            method.classes,
            figure_of(regions, self.goal),
            self._fault(learner, method, sidebands, backgrounds) if t else None,
        )
        return Trial(
            candidate, method, Leverage.of(regions, method, (sidebands, signal), self.goal)
        )
