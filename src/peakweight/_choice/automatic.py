"""`method: auto`: the learner, the transform and the classes, chosen blind on held-out events.

Each step starts from its simplest candidate, and moves on only for a gain well above its own
error. So the choice adds next to nothing to the figure that the chosen weight is then given.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._base import Array, warn
from .._channel.method import CONTINUOUS, UNWEIGHTED, Method
from .._channel.scored import Scored
from .._events.table import Events
from .._results.run import Candidate
from .._spectra.peaks import peak_of_events
from .._weights.learners import by_height, ratio_models
from .._weights.network import Network
from .._weights.ratio import held_out
from .._weights.transform import normalised
from .merit import DISCOVERY
from .scorer import CARVES, HEAVY, Judge, Trial

NO_WEIGHT = "none"
# The weight is level above that of the sidebands' fifth heaviest event. The variance of heavier
# ones could not be known.
_ABOVE_THE_TOP = 5
# Standard deviations between signal and background, below which a score is taken for noise.
_SEPARATION = 3.0
_WORTH_HAVING = 0.002


@dataclasses.dataclass(frozen=True)
class Samples:
    """With flattened inputs. The weight is learned from `background`, and judged on `sidebands`."""

    background: Events
    sidebands: Events
    signal: Events

    def scored(self, models: Sequence[Network], seed: int) -> tuple[Scored, Scored]:
        b, s = (
            Scored.of_one_class(e.mass, e.g, held_out(models, e, seed))
            for e in (self.sidebands, self.signal)
        )
        return b, s


@dataclasses.dataclass(frozen=True)
class Choice:
    """Every weight that was tried, and the `best`, whose `models` are None if it is no weight."""

    trials: list[Trial]
    best: Trial
    models: list[Network] | None

    @property
    def candidates(self) -> list[Candidate]:
        return [dataclasses.replace(t.candidate, chosen=t is self.best) for t in self.trials]


def preferred(trials: Sequence[Trial], least: float = _WORTH_HAVING) -> Trial:
    """The first, unless a later one clearly beats it. A refused one only if all are.

    The additive model shrinks to the linear one by itself, so it has less to prove.
    """
    best, *others = [trial for trial in trials if not trial.candidate.refused] or trials[-1:]
    for trial in others:
        gain, error = trial.gain_over(best)
        errors = (
            1 if (trial.candidate.learner, best.candidate.learner) == ("additive", "linear") else 2
        )
        best = trial if gain > max(errors * error, least) else best
    return best


def _separates(sidebands: Scored, signal: Scored) -> bool:
    b, s = (sample.score / (1 + sample.score) for sample in (sidebands, signal))
    share = signal.g / signal.g.sum()
    spread = (b.var() + max(share @ (s - share @ s) ** 2, 0)) / 2
    return bool(
        share @ s - b.mean() > _SEPARATION * np.sqrt(spread * (1 / len(b) + share @ share)) + 1e-9
    )


def _transforms(judge: Judge) -> list[tuple[str, float, float]]:
    """The one that theory gives for the goal, then ever milder ones, where the config lets."""
    settings = judge.modeller.config.weight
    own, other = ("log", "purity") if judge.goal == DISCOVERY else ("purity", "log")
    rho = judge.purity
    options = [
        (own, 1.0, rho),
        (own, 1.2, rho),
        (other, 1.0, rho),
        ("purity", 1.0, max(2 * rho, 0.1)),
        (own, 0.75, rho),
        (own, 0.5, rho),
        (own, 0.25, rho),
    ]
    given = settings.model_fields_set
    kind = settings.transform if "transform" in given else None
    fixed = settings.alpha if "alpha" in given and settings.alpha != "auto" else None
    found = ((kind or k, a if fixed is None else fixed, settings.rho or r) for k, a, r in options)
    return list(dict.fromkeys(found))


def _weighting(option: tuple[str, float, float], score: Array) -> Method:
    top = float(np.partition(score, -(above := min(_ABOVE_THE_TOP, len(score))))[-above])
    return Method(CONTINUOUS, transform=normalised(*option, score, np.ones(len(score)), top))


def choose(judge: Judge, samples: Samples) -> Choice:
    config, (default, *others) = judge.modeller.config, _transforms(judge)
    signal = by_height(samples.signal, *peak_of_events(samples.signal.mass, samples.signal.g))
    models = ratio_models(samples.background, signal, config.weight.folds, config.seed)
    scored = {name: samples.scored(own, config.seed) for name, own in models.items()}
    nothing = judge(NO_WEIGHT, UNWEIGHTED, *scored["linear"])
    learners = []
    for name, (b, s) in scored.items():
        trial = judge(name, _weighting(default, b.score), b, s)
        if not _separates(b, s):
            trial = refused(trial, "it separates no better than chance")
        learners.append(trial)
    # A heavy tail is the transform's fault, and the next step's to mend.
    sound = {refused(t, None): t for t in learners if t.candidate.refused in (None, HEAVY)}
    if not sound:
        if any(trial.candidate.refused == CARVES for trial in learners):
            warn(
                "weight: every learner bends the background around the window, so none is used. "
                "Leave out variables that together fix the mass, or raise background.order"
            )
        return Choice([nothing, *learners], nothing, None)
    first = sound[preferred(list(sound))]
    name = first.candidate.learner
    b, s = scored[name]
    tempered = [judge(name, _weighting(option, b.score), b, s) for option in others]
    best = preferred([first, *tempered])
    if best.candidate.refused == CARVES or best.gain_over(nothing)[0] < _WORTH_HAVING:
        best = nothing
    return Choice([nothing, *learners, *tempered], best, None if best is nothing else models[name])


def refused(trial: Trial, reason: str | None) -> Trial:
    return dataclasses.replace(
        trial, candidate=dataclasses.replace(trial.candidate, refused=reason)
    )
