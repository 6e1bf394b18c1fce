"""`method: auto`: the learner and the transform, chosen blind on held-out events.

Each step starts from its simplest candidate, and moves on only for a gain well above its own
error. So the choice adds next to nothing to the figure that the chosen weight is then given.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._channel.method import CONTINUOUS, UNWEIGHTED, Method
from .._channel.scored import Scored
from .._checks.independence import MassInformation
from .._diagnostics import NOTHING, Diagnostics, adjusted, cautioned
from .._events.table import Events
from .._results.run import Candidate
from .._spectra.peaks import peak_of_events
from .._weights.learners import by_height, ratio_models
from .._weights.network import Network
from .._weights.ratio import held_out
from .._weights.steps import NO_STEPS, Steps
from .._weights.transform import normalised
from .merit import DISCOVERY
from .scorer import HEAVY, SCULPTS, TELLS_MASS, WORTH_HAVING, Scorer, Trial, preferred, tells_mass

NO_WEIGHT = "none"
# The weight is capped at that of the sidebands' fifth heaviest event, since the variance of heavier
# ones could not be known.
_EVENTS_AT_THE_CAP = 5
# Standard deviations between signal and background, below which a score is taken for noise.
_SEPARATION = 3.0
_ALL_SCULPT = (
    "weight: every learner sculpts the background mass spectrum, so none is used. Leave out "
    "variables that together fix the mass, or raise background.order"
)


@dataclasses.dataclass(frozen=True)
class Samples:
    """Decorrelated events. The weight is learned from `background`, and scored on `sidebands`."""

    background: Events
    sidebands: Events
    signal: Events
    steps: list[Steps]

    def without(self, k: int) -> Samples:
        """With this input at zero, as one that the weight does not use."""
        samples = (self.background, self.sidebands, self.signal)
        background, sidebands, signal = (
            dataclasses.replace(e, x=[0 * x if j == k else x for j, x in enumerate(e.x)])
            for e in samples
        )
        steps = [NO_STEPS if j == k else s for j, s in enumerate(self.steps)]
        return Samples(background, sidebands, signal, steps)

    def scored(self, models: Sequence[Network], seed: int) -> tuple[Scored, Scored]:
        """The sidebands and the signal, each event scored by the model that did not see it."""
        sidebands, signal = (
            Scored.of_one_class(events.mass, events.g, held_out(models, events, seed))
            for events in (self.sidebands, self.signal)
        )
        return sidebands, signal


@dataclasses.dataclass(frozen=True)
class Choice:
    """Every weight that was tried, and the `best`, whose `models` are None if it is no weight.

    If every learner tells the mass, `blame` has each input's part in that.
    """

    trials: list[Trial]
    best: Trial
    models: list[Network] | None
    diagnostics: Diagnostics = NOTHING
    blame: Array | None = None

    @property
    def candidates(self) -> list[Candidate]:
        return [dataclasses.replace(t.candidate, chosen=t is self.best) for t in self.trials]


class _Option(NamedTuple):
    """A transform before it is normalised."""

    kind: str
    alpha: float
    rho: float


def _separates(sidebands: Scored, signal: Scored) -> bool:
    """Whether the mean of r / (1 + r) is significantly higher in the signal."""
    b, s = (sample.score / (1 + sample.score) for sample in (sidebands, signal))
    share = signal.g / signal.g.sum()
    variance = (b.var() + max(share @ (s - share @ s) ** 2, 0)) / 2
    error = np.sqrt(variance * (1 / len(b) + share @ share))
    return bool(share @ s - b.mean() > _SEPARATION * error + 1e-9)


def _options(scorer: Scorer) -> list[_Option]:
    """The optimal transform for the goal, then ever milder ones, where the config allows."""
    settings, rho = scorer.modeller.config.weight, scorer.purity
    optimal, other = ("log", "purity") if scorer.goal == DISCOVERY else ("purity", "log")
    options = [
        _Option(optimal, 1.0, rho),
        _Option(optimal, 1.2, rho),
        _Option(other, 1.0, rho),
        _Option("purity", 1.0, max(2 * rho, 0.1)),
        _Option(optimal, 0.75, rho),
        _Option(optimal, 0.5, rho),
        _Option(optimal, 0.25, rho),
    ]
    if "transform" in settings.model_fields_set:
        options = [option._replace(kind=settings.transform) for option in options]
    if "alpha" in settings.model_fields_set and settings.alpha != "auto":
        options = [option._replace(alpha=settings.alpha) for option in options]
    if settings.rho:
        options = [option._replace(rho=settings.rho) for option in options]
    return list(dict.fromkeys(options))


def _weighting(option: _Option, score: Array, *, capped: bool) -> Method:
    rank = min(_EVENTS_AT_THE_CAP, len(score))
    top = float(np.partition(score, -rank)[-rank]) if capped else None
    return Method(CONTINUOUS, transform=normalised(*option, score, np.ones(len(score)), top))


class _Trials:
    """Scores each learner's weights, and keeps every trial that was `made`."""

    def __init__(self, scorer: Scorer, samples: Samples, *, only_linear: bool) -> None:
        self._scorer, self._samples, config = scorer, samples, scorer.modeller.config
        signal = by_height(samples.signal, *peak_of_events(samples.signal.mass, samples.signal.g))
        self.models = ratio_models(
            samples.background, signal, config.weight.folds, config.seed, only_linear=only_linear
        )
        self.scored = {name: samples.scored(m, config.seed) for name, m in self.models.items()}
        self.unweighted = scorer(NO_WEIGHT, UNWEIGHTED, *self.scored["linear"])
        self.made = [self.unweighted]
        self.information = functools.cache(self._information)

    def _information(self, learner: str) -> MassInformation | None:
        score = self.scored[learner][0].score
        return self._scorer.mass_information(self._samples.sidebands, score, self._samples.steps)

    def add(self, learner: str, option: _Option) -> Trial:
        (sidebands, signal), config = self.scored[learner], self._scorer.modeller.config
        method = _weighting(option, sidebands.score, capped=config.switches.weight_capping)
        trial = self._scorer(learner, method, sidebands, signal)
        if not _separates(sidebands, signal):
            trial = trial.refused("it separates no better than chance")
        self.made.append(trial)
        return trial

    def first_that_hides_the_mass(
        self, trials: Sequence[Trial], *, forgive: str | None = None
    ) -> Trial | None:
        """The preferred trial whose inputs do not tell the mass. Those before it are refused.

        The mass model is slow, so it is fitted only for a learner that would be chosen.
        """
        left = {t.refused(None) if t.candidate.refused == forgive else t: t for t in trials}
        while left:
            trial = left.pop(preferred(list(left)))
            learner = trial.candidate.learner
            if not self._scorer.modeller.config.switches.weight_simplification or not tells_mass(
                trial, self.scored[learner][0], self.information(learner)
            ):
                return trial
            self.made[self.made.index(trial)] = trial.refused(TELLS_MASS)
            # A more flexible learner could pass only by chance.
            no_more_flexible = list(self.models)[: list(self.models).index(learner) + 1]
            left = {t: made for t, made in left.items() if t.candidate.learner in no_more_flexible}
        return None

    def blame(self, trial: Trial) -> Array:
        learner = trial.candidate.learner
        information = self.information(learner)
        assert information is not None
        return information.blame(trial.spectrum.weights(trial.method, self.scored[learner][0]))


def _simplification(trials: Sequence[Trial], best: Trial) -> Diagnostics:
    """Say so if a better weight was refused since its inputs tell the mass."""
    if not (refused := [t.candidate for t in trials if t.candidate.refused == TELLS_MASS]):
        return NOTHING
    first, chosen = max(refused, key=lambda candidate: candidate.figure), best.candidate
    instead = f"the {chosen.learner} one is used"
    if chosen.learner == NO_WEIGHT:
        instead = "no weight is used. Leave out variables that together fix the mass"
    elif any(candidate.learner == chosen.learner for candidate in refused):
        instead += f", with a milder transform (alpha = {chosen.alpha:g})"
    return adjusted(
        "weight_simplification",
        f"weight: with the {first.learner} learner the inputs tell the mass well enough to bias "
        f"the yield, so {instead}",
    )


def choose(scorer: Scorer, samples: Samples, *, only_linear: bool = False) -> Choice:
    """Choose the learner, then the transform, and then whether to weight at all.

    Where every learner tells the mass, the simplest one is tried with milder transforms.
    """
    (optimal, *milder), trials = _options(scorer), _Trials(scorer, samples, only_linear=only_linear)
    learners, unweighted = [trials.add(name, optimal) for name in trials.models], trials.unweighted
    # A heavy tail is the transform's fault, and the next step's to mend.
    if not (sound := [t for t in learners if t.candidate.refused in (None, HEAVY)]):
        sculpts = any(t.candidate.refused == SCULPTS for t in learners)
        return Choice(trials.made, unweighted, None, cautioned(_ALL_SCULPT) if sculpts else NOTHING)
    first = trials.first_that_hides_the_mass(sound, forgive=HEAVY)
    blame = None if first else trials.blame(sound[0])
    learner = (first or sound[0]).candidate.learner
    tempered = [trials.add(learner, option) for option in milder]
    best = trials.first_that_hides_the_mass([first, *tempered] if first else tempered)
    sculpts = best is not None and best.candidate.refused == SCULPTS
    if best is None or sculpts or best.gain_over(unweighted)[0] < WORTH_HAVING:
        best = unweighted
    models = None if best is unweighted else trials.models[learner]
    return Choice(trials.made, best, models, _simplification(trials.made, best), blame)
