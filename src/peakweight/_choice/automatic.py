"""`method: auto`: the learner and the transform, chosen blind on held-out events.

Each step starts from its simplest candidate, and moves on only for a gain well above its own
error. So the choice adds next to nothing to the figure that the chosen weight is then given.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._channel.method import CONTINUOUS, UNWEIGHTED, Method
from .._channel.scored import Scored
from .._diagnostics import NOTHING, Diagnostics, cautioned
from .._events.table import Events
from .._results.run import Candidate
from .._spectra.peaks import peak_of_events
from .._weights.learners import by_height, ratio_models
from .._weights.network import Network
from .._weights.ratio import held_out
from .._weights.transform import normalised
from .merit import DISCOVERY
from .scorer import HEAVY, SCULPTS, WORTH_HAVING, Scorer, Trial, preferred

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

    def scored(self, models: Sequence[Network], seed: int) -> tuple[Scored, Scored]:
        """The sidebands and the signal, each event scored by the model that did not see it."""
        sidebands, signal = (
            Scored.of_one_class(events.mass, events.g, held_out(models, events, seed))
            for events in (self.sidebands, self.signal)
        )
        return sidebands, signal


@dataclasses.dataclass(frozen=True)
class Choice:
    """Every weight that was tried, and the `best`, whose `models` are None if it is no weight."""

    trials: list[Trial]
    best: Trial
    models: list[Network] | None
    diagnostics: Diagnostics = NOTHING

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


def choose(scorer: Scorer, samples: Samples) -> Choice:
    """Choose the learner, then the transform, and then whether to weight at all."""
    config, (optimal, *milder) = scorer.modeller.config, _options(scorer)
    signal = by_height(samples.signal, *peak_of_events(samples.signal.mass, samples.signal.g))
    models = ratio_models(samples.background, signal, config.weight.folds, config.seed)
    scored = {learner: samples.scored(folds, config.seed) for learner, folds in models.items()}

    def trial(learner: str, option: _Option) -> Trial:
        sidebands, signal = scored[learner]
        method = _weighting(option, sidebands.score, capped=config.switches.weight_capping)
        return scorer(learner, method, sidebands, signal)

    unweighted, learners = scorer(NO_WEIGHT, UNWEIGHTED, *scored["linear"]), []
    for learner in scored:
        learners.append(trial(learner, optimal))
        if not _separates(*scored[learner]):
            learners[-1] = learners[-1].refused("it separates no better than chance")
    # A heavy tail is the transform's fault, and the next step's to mend.
    sound = {t.refused(None): t for t in learners if t.candidate.refused in (None, HEAVY)}
    if not sound:
        sculpts = any(t.candidate.refused == SCULPTS for t in learners)
        return Choice(
            [unweighted, *learners],
            unweighted,
            None,
            cautioned(_ALL_SCULPT) if sculpts else NOTHING,
        )
    first = sound[preferred(list(sound))]
    tempered = [trial(first.candidate.learner, option) for option in milder]
    trials, best = [unweighted, *learners, *tempered], preferred([first, *tempered])
    if best.candidate.refused == SCULPTS or best.gain_over(unweighted)[0] < WORTH_HAVING:
        return Choice(trials, unweighted, None)
    return Choice(trials, best, models[first.candidate.learner])
