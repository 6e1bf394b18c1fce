"""Scoring a candidate weight on held-out events, blind."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import stats

from .._base import Array
from .._channel.method import UNWEIGHTED, Method
from .._channel.modeller import Modeller
from .._channel.scored import Scored
from .._channel.signal import Signal
from .._checks import weights as tail_checks
from .._checks.independence import MassInformation
from .._checks.sculpting import MeanWeight, around
from .._config.schema import Checks as Thresholds
from .._events.table import Events
from .._results.run import Candidate
from .._spectra.background import Background, scaled
from .._spectra.moments import Spectrum
from .._weights.steps import Steps
from .merit import DISCOVERY, InfluenceFunction, OneSpectrum, figure_of, goal_for
from .tuning import peak_purity

# Why a candidate may be refused.
SCULPTS, HEAVY = "it sculpts the background mass spectrum", "its tail is too heavy"
TELLS_MASS = "its inputs tell the mass"
# In standard deviations. Refusing the linear model by chance would cost the whole gain.
_MOST_SCULPTING, _MOST_SCULPTING_IF_LINEAR = 3.3, 4.5
# A config's thresholds decide verdicts, and never the weight.
_LIMITS = Thresholds()
# The smallest relative gain for which a more complex candidate is taken.
WORTH_HAVING = 0.002


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """A candidate weight with its figure of merit, and what gives that figure's error."""

    candidate: Candidate
    method: Method
    influence: InfluenceFunction
    spectrum: OneSpectrum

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


def tells_mass(trial: Trial, sidebands: Scored, information: MassInformation | None) -> bool:
    """Whether it would fail `mass_independence`, or pass it by less than one error."""
    if information is None:
        return False
    weights = trial.spectrum.weights(trial.method, sidebands)
    bound = information.bound(weights, trial.spectrum.variance)
    return bound.figure - bound.error > _LIMITS.mass_independence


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
        self._peak = regions[0].samples[0].mean

    def _backgrounds(self, method: Method, sidebands: Scored) -> list[Background]:
        region, w = method.region_and_weight(sidebands)
        means, mean_squares = (
            np.bincount(region, w**power, len(method.regions)).clip(1e-9) / len(w)
            for power in (1, 2)
        )
        return [scaled(self._unweighted, *pair) for pair in zip(means, mean_squares, strict=True)]

    def _sculpting(self, w: Array, sidebands: Scored) -> float:
        """How far the mean of sqrt(w) rises toward the gap, in standard deviations.

        The root has the lighter tail. A trend that the background function can follow is harmless.
        """
        edges, bins, root = self.modeller.edges, sidebands.bins(self.modeller.edges), np.sqrt(w)
        if root.std() <= 1e-6 * root.mean():
            return 0.0
        counts, *sums = (np.bincount(bins, x, len(edges) - 1) for x in (None, root, w))
        least_order = 2 if self.modeller.config.background.order == "auto" else 1
        mean_weight = MeanWeight(
            edges,
            Spectrum(*sums),
            Spectrum(counts, counts),
            counts > 0,
            order=int(np.clip(len(self._unweighted.curve.tangent), least_order, 5)),
            skewness=float(stats.skew(root[:20_000])),
            leak=self._peak / self._unweighted.mean,
        )
        if not mean_weight.has_power:
            return 0.0
        return abs(mean_weight.largest(around(edges, self._gap))[0].local_significance)

    def _reason_to_refuse(
        self, learner: str, method: Method, sidebands: Scored, backgrounds: list[Background]
    ) -> str | None:
        edges, (region, w) = self.modeller.edges, method.region_and_weight(sidebands)
        limit = _MOST_SCULPTING_IF_LINEAR if learner == "linear" else _MOST_SCULPTING
        if any(
            self._sculpting(w * (region == k), sidebands) > limit for k in range(method.classes)
        ):
            return SCULPTS
        window = (edges[1:] > self._gap[0]) & (edges[:-1] < self._gap[1])
        tail = tail_checks.weight_tail(
            backgrounds, self._unweighted, window, w, _LIMITS.weight_tail, ""
        )
        heaviest = tail_checks.largest_event(w, _LIMITS.largest_event, "")
        return HEAVY if False in (tail.passed, heaviest.passed) else None

    def mass_information(
        self, sidebands: Events, score: Array, steps: Sequence[Steps]
    ) -> MassInformation | None:
        spectra = self.modeller.edges, self._unweighted, self._peak
        return MassInformation.of(sidebands, score, steps, *spectra, self._gap)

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
        return Trial(candidate, method, influence, OneSpectrum.of(regions, self.goal))
