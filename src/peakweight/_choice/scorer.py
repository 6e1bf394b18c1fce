"""Scoring a candidate weight on held-out events, blind."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._channel.method import UNWEIGHTED, Method
from .._channel.modeller import Modeller
from .._channel.scored import Scored
from .._channel.signal import Signal
from .._checks import weights as tail_checks
from .._results.run import Candidate
from .._spectra.background import Background, scaled
from .merit import DISCOVERY, InfluenceFunction, figure_of, goal_for
from .sculpting import sculpting_significance
from .tuning import peak_purity

# Why a candidate may be refused.
SCULPTS, HEAVY = "it sculpts the background mass spectrum", "its tail is too heavy"
# In standard deviations. Refusing the linear model by chance would cost the whole gain.
_MOST_SCULPTING, _MOST_SCULPTING_IF_LINEAR = 3.3, 4.5
# The smallest relative gain for which a more complex candidate is taken.
WORTH_HAVING = 0.002


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """A candidate weight with its figure of merit, and what gives that figure's error."""

    candidate: Candidate
    method: Method
    influence: InfluenceFunction

    def gain_over(self, other: Trial) -> tuple[float, float]:
        """The relative gain in the figure of merit, and its error."""
        gain = self.candidate.figure / max(other.candidate.figure, 1e-300) - 1
        return gain, self.influence.error_against(other.influence)

    def refused(self, reason: str | None) -> Trial:
        """The same trial, refused for this reason, or accepted for None."""
        return dataclasses.replace(
            self, candidate=dataclasses.replace(self.candidate, refused=reason)
        )


def preferred(trials: Sequence[Trial], least_gain: float = WORTH_HAVING) -> Trial:
    """The first trial, unless a later one beats it by two errors. A refused one only if all are.

    The additive model shrinks to the linear one by itself, so one error is enough for that step.
    """
    best, *others = [trial for trial in trials if not trial.candidate.refused] or trials[-1:]
    for trial in others:
        gain, error = trial.gain_over(best)
        learners = trial.candidate.learner, best.candidate.learner
        errors_needed = 1 if learners == ("additive", "linear") else 2
        if gain > max(errors_needed * error, least_gain):
            best = trial
    return best


class Scorer:
    """`modeller` has all the sidebands, unscored. `gap` is where the training saw no background.

    A candidate's background is the unweighted function times its mean weight. So all candidates
    share that fit's noise, and a part of the events is enough to score them.
    """

    def __init__(self, modeller: Modeller, signal: Signal, gap: tuple[float, float]) -> None:
        self.modeller, self._signal, self._gap = modeller, signal, gap
        self._unweighted = modeller.background.plain
        regions = modeller.regions(UNWEIGHTED, signal, bare=True)
        self.goal = goal_for(modeller.config.weight.goal, figure_of(regions, DISCOVERY))
        self.purity = peak_purity(modeller, signal)
        self._leak = regions[0].samples[0].mean / self._unweighted.mean

    def _backgrounds(self, method: Method, sidebands: Scored) -> list[Background]:
        region, w = method.region_and_weight(sidebands)
        means, mean_squares = (
            np.bincount(region, w**power, len(method.regions)).clip(1e-9) / len(w)
            for power in (1, 2)
        )
        return [scaled(self._unweighted, *pair) for pair in zip(means, mean_squares, strict=True)]

    def _reason_to_refuse(
        self, learner: str, method: Method, sidebands: Scored, backgrounds: list[Background]
    ) -> str | None:
        edges, config = self.modeller.edges, self.modeller.config
        # A trend that the background function can follow does no harm.
        least_order = 2 if config.background.order == "auto" else 1
        order = max(min(len(self._unweighted.curve.tangent), 5), least_order)
        limit = _MOST_SCULPTING_IF_LINEAR if learner == "linear" else _MOST_SCULPTING
        if sculpting_significance(method, sidebands, edges, self._gap, order, self._leak) > limit:
            return SCULPTS
        window = (edges[1:] > self._gap[0]) & (edges[:-1] < self._gap[1])
        w = method.region_and_weight(sidebands)[1]
        checks = (
            tail_checks.largest_event(w, config.checks.largest_event),
            tail_checks.weight_tail(
                backgrounds, self._unweighted, window, config.checks.weight_tail
            ),
        )
        return HEAVY if any(check.passed is False for check in checks) else None

    def __call__(self, learner: str, method: Method, sidebands: Scored, signal: Scored) -> Trial:
        backgrounds, transform = self._backgrounds(method, sidebands), method.transform
        regions = self.modeller.regions(
            method,
            dataclasses.replace(self._signal, nominal=signal),
            backgrounds=backgrounds,
            bare=self.goal == DISCOVERY,
        )
        candidate = Candidate(
            learner, None, None, None, method.classes, figure_of(regions, self.goal)
        )
        if transform:
            candidate = dataclasses.replace(
                candidate,
                transform=transform.kind,
                alpha=transform.alpha,
                rho=transform.rho,
                refused=self._reason_to_refuse(learner, method, sidebands, backgrounds),
            )
        influence = InfluenceFunction.of(regions, method, (sidebands, signal), self.goal)
        return Trial(candidate, method, influence)
