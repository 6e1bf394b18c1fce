"""Trying candidate weights, and refusing those whose inputs tell the mass."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._channel.method import CONTINUOUS, Method
from .._checks.independence import MassInformation
from .._results.run import Candidate
from .._weights.transform import Transform
from .samples import Samples, Score
from .scorer import TELLS_MASS, Scorer, Trial, preferred, tells_mass

# From the simplest to the most flexible.
_LEARNERS = ("linear", "additive", "network", "deep")
# Standard deviations between signal and background, below which a score is taken for noise.
_SEPARATION = 3.0


def _separates(score: Score) -> bool:
    """Whether the mean of r / (1 + r) is significantly higher in the signal."""
    sidebands, signal = score.scored.sidebands, score.scored.signal
    b, s = (sample.score / (1 + sample.score) for sample in (sidebands, signal))
    share = signal.g / signal.g.sum()
    variance = (b.var() + max(share @ (s - share @ s) ** 2, 0)) / 2
    error = np.sqrt(variance * (1 / len(b) + share @ share))
    return bool(share @ s - b.mean() > _SEPARATION * error + 1e-9)


class Trials:
    """Scores candidate weights on the `samples`, and keeps every trial that was `made`.

    Only an `automatic` weight is capped, or refused for what its score does. That of a method which
    the config names is the user's.
    """

    def __init__(self, scorer: Scorer, samples: Samples, *, automatic: bool = True) -> None:
        self.scorer, self.samples, self._automatic = scorer, samples, automatic
        self.config = scorer.modeller.config
        self.made: list[Trial] = []
        self._information: dict[str, MassInformation | None] = {}

    def of_method(self, score: Score, method: Method) -> Trial:
        self.made.append(self.scorer(score, method))
        return self.made[-1]

    def add(self, score: Score, transform: Transform) -> Trial:
        """Try the weight that this transform makes of the score, in the score's classes."""
        if not self._automatic:
            method = Method(CONTINUOUS, transform=transform, classes=score.classes.count)
            return self.of_method(score, method)
        trial = self.of_method(score, self.scorer.weighting(score, transform))
        if _separates(score):
            return trial
        return self.overruled(trial, "it separates no better than chance")

    def overruled(self, trial: Trial, reason: str | None) -> Trial:
        """Record that a trial is refused for this reason, or accepted for None."""
        changed = self.made[self.made.index(trial)] = trial.refused(reason)
        return changed

    def information(self, score: Score) -> MassInformation | None:
        """The mass model, which all forms of one learner's score share."""
        if score.learner not in self._information:
            self._information[score.learner] = self.scorer.mass_information(
                self.samples.events.sidebands, score.scored.sidebands.score, self.samples.steps
            )
        return self._information[score.learner]

    def first_that_hides_the_mass(
        self,
        trials: Sequence[Trial],
        *,
        forgive: str | None = None,
    ) -> Trial | None:
        """The preferred trial whose inputs do not tell the mass. Those before it are refused.

        The mass model is slow, so it is fitted only for a learner that would be chosen.
        """
        left = {t.refused(None) if t.candidate.refused == forgive else t: t for t in trials}
        while left:
            trial = left.pop(preferred(list(left)))
            tested = self._automatic and self.config.switches.weight_simplification
            if not tested or not tells_mass(trial, self.information(trial.score)):
                return trial
            self.overruled(trial, TELLS_MASS)
            # A more flexible learner could pass only by chance.
            allowed = _LEARNERS[: _LEARNERS.index(trial.score.learner) + 1]
            left = {t: made for t, made in left.items() if t.score.learner in allowed}
        return None

    def blame(self, trial: Trial) -> Array:
        """Each input's part in what this trial's inputs tell of the mass."""
        information = self.information(trial.score)
        assert information is not None
        return information.blame(trial.weights)

    def candidates(self, chosen: Trial) -> list[Candidate]:
        return [dataclasses.replace(t.candidate, chosen=t is chosen) for t in self.made]
