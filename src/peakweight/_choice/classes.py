"""Splitting a weighted spectrum into classes of predicted mass resolution, and of the score."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._base import Array
from .._channel.scored import Scored
from .._diagnostics import NOTHING, Diagnostics, adjusted
from .._spectra.peaks import peak_of_events
from .._weights.learners import resolution_models
from .._weights.quantiles import equal_parts
from .._weights.ratio import Classes
from .._weights.transform import Transform
from .merit import YIELD
from .optimised import optimised
from .partitions import FEWEST_IN_CATEGORY
from .samples import Sampled
from .scorer import SCULPTS, WORTH_HAVING, Trial, preferred
from .trials import Trials

# The spread of ln(resolution) below which classes gain under a per mille.
_LEAST_SPREAD = 0.07
# Each class costs a background function, so it must gain this much.
WORTH_A_CLASS = 0.003
# Classes in the score give up the one spectrum that holds the result, so they must gain this much.
WORTH_SPLITTING_THE_SCORE = 0.02
_MOST_CLASSES, _MOST_HALVINGS = 8, 2
# The effective events that each class of resolution needs.
_FEWEST_SIDEBAND, _FEWEST_SIGNAL = 50, 100


def _fewest(sample: Scored, count: int) -> float:
    """The effective events of the emptiest of `count` classes."""
    sums, squares = (np.bincount(sample.part, sample.g**power, count) for power in (1, 2))
    return float(np.min(sums.clip(0) ** 2 / squares.clip(1e-300)))


class Splitter:
    """Chooses the classes of a weight, whose trial as one spectrum is `whole`."""

    def __init__(self, trials: Trials, whole: Trial) -> None:
        assert whole.method.transform is not None
        self._trials, self._whole, self._transform = trials, whole, whole.method.transform
        self._counts = trials.config.weight.class_counts
        self._resolution: Sampled[Array] | None = None

    def _in_resolution(self) -> Iterator[Trial]:
        """Try each number of classes that the config allows and that the events can fill."""
        trials, counts, score = self._trials, self._counts, self._whole.score
        config, events, signal = trials.config, trials.samples.events.signal, score.scored.signal
        asked_for = counts[0] > 1
        insisted = asked_for and not config.switches.category_merging
        peak, width = peak_of_events(events.mass, events.g)
        enough = insisted or _fewest(signal, 1) >= 2 * _FEWEST_SIGNAL
        if counts == [1] or width <= 0 or not enough:
            return
        models = resolution_models(events, peak, width, config.weight.folds, config.seed)
        self._resolution = resolution = trials.samples.held_out(models)
        if not asked_for and np.log(resolution.signal).std() <= _LEAST_SPREAD:
            return
        # The boundaries share out the signal's part in the figure, which grows with its weight.
        weighted = signal.g * self._transform(signal.score)
        for count in (count for count in counts if count > 1):
            edges = equal_parts(resolution.signal, weighted, count)
            split = score.split(Classes(models, edges.tolist()), resolution)
            filled = (
                _fewest(split.scored.sidebands, count) >= _FEWEST_SIDEBAND
                and _fewest(split.scored.signal, count) >= _FEWEST_SIGNAL
            )
            if len(edges) + 1 == count and (filled or insisted):
                trial = trials.add(split, self._transform)
                if insisted or (asked_for and trial.candidate.refused != SCULPTS):
                    trial = trials.overruled(trial, None)
                yield trial

    def by_resolution(self) -> tuple[Trial, Diagnostics]:
        """The best trial, and a report if the classes that were asked for cannot be had."""
        sound = [trial for trial in self._in_resolution() if not trial.candidate.refused]
        if (fewest := self._counts[0]) == 1:
            best = preferred([self._whole.refused(None), *sound], WORTH_A_CLASS)
            return best if best in sound else self._whole, NOTHING
        if sound:
            return sound[0], NOTHING
        return self._whole, adjusted(
            "category_merging",
            f"weight.classes: one spectrum is used, since {fewest} classes would hold too few "
            "events or sculpt the background. Ask for fewer, or leave the key out",
        )

    def _in_score(self, base: Trial, edges: Array, transform: Transform) -> Trial | None:
        """The trial of the `base`'s classes, each split at these scores, if events fill them."""
        classes = dataclasses.replace(base.score.classes, scores=edges.tolist())
        if not edges.size or classes.count > _MOST_CLASSES:
            return None
        split = base.score.split(classes, self._resolution)
        samples = split.scored.sidebands, split.scored.signal
        if min(_fewest(sample, classes.count) for sample in samples) < FEWEST_IN_CATEGORY - 1e-6:
            return None
        return self._trials.add(split, transform)

    def _tempered(self, split: Trial) -> Trial:
        """With the exponent halved for as long as that gains, where the config leaves it open.

        Within a class the weight has less to do, and it costs effective events in the sidebands.
        """
        settings, transform = self._trials.config.weight, self._transform
        if settings.method != "auto" or "alpha" in settings.model_fields_set:
            return split
        for _ in range(_MOST_HALVINGS):
            transform = dataclasses.replace(transform, alpha=transform.alpha / 2)
            milder = self._trials.add(split.score, transform)
            if milder.gain_over(split)[0] < WORTH_HAVING:
                break
            split = milder
        return split

    def _partitions(self) -> list[Array]:
        """The boundaries of the optimised and the equal categories, which the classes thus contain.

        The first are those of four optimised ones.
        """
        scorer, score = self._trials.scorer, self._whole.score
        sidebands, signal = score.scored.sidebands, scorer.signal_in(score)
        signal = dataclasses.replace(signal, events=scorer.strength * signal.events)
        methods = optimised(scorer.modeller, sidebands, signal, (4, 2, 3, 6, 8), scorer.goal)
        partitions = [method.thresholds for method in methods]
        partitions += (equal_parts(sidebands.score, sidebands.g, count) for count in (2, 4, 8))
        return list({edges.tobytes(): edges for edges in partitions}.values())

    def by_score(self, best: Trial) -> list[Trial]:
        """The sound splits in the score, of one spectrum or of the `best`, that may gain enough.

        For a yield, any gain will do: the classes' own background fits, which are not made here,
        move it by percents. For a small signal that would be their noise, which must not be chased.
        """
        if len(self._counts) == 1:
            return []
        whole, (first, *others) = self._whole, self._partitions()
        for_a_yield = self._trials.scorer.goal == YIELD
        probe = self._in_score(whole, first, self._transform)
        # Four classes have most of the gain that any number has.
        gain = probe.gain_over(whole)[0] if probe else 0.0
        if not for_a_yield and gain < WORTH_SPLITTING_THE_SCORE / 2:
            return []
        probe = probe and self._tempered(probe)
        transform = (probe or whole).method.transform or self._transform
        plans = [(whole, edges) for edges in others]
        if best is not whole:
            plans += ((best, edges) for edges in (first, *others))
        tried = [(whole, probe), *((b, self._in_score(b, edges, transform)) for b, edges in plans)]
        return [
            trial
            for base, trial in tried
            if trial
            and not trial.candidate.refused
            and trial.gain_over(base)[0] > (0 if for_a_yield else WORTH_SPLITTING_THE_SCORE)
            and self._trials.first_that_hides_the_mass([trial])
        ]
