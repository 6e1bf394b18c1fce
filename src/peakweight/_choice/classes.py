"""Splitting a weighted spectrum into classes of predicted per-event mass resolution."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._channel.scored import Scored
from .._diagnostics import NOTHING, Diagnostics, adjusted
from .._spectra.peaks import peak_of_events
from .._weights.learners import resolution_models
from .._weights.quantiles import equal_parts
from .._weights.ratio import Classes, held_out
from .automatic import Samples
from .scorer import SCULPTS, Scorer, Trial, preferred

# The spread of ln(resolution) below which classes gain under a per mille.
_LEAST_SPREAD = 0.07
# Each class costs a background function, so it must gain this much.
_WORTH_A_CLASS = 0.003
# The effective events that each class needs.
_FEWEST_SIDEBAND, _FEWEST_SIGNAL = 50, 100


@dataclasses.dataclass(frozen=True)
class Split:
    """The chosen `classes`, or None for one spectrum, the `best` trial, and the new `trials`."""

    classes: Classes | None
    best: Trial
    trials: list[Trial]
    diagnostics: Diagnostics


def _fewest(sample: Scored, count: int) -> float:
    """The effective events of the emptiest of `count` classes."""
    sums, squares = (np.bincount(sample.part, sample.g**power, count) for power in (1, 2))
    return float(np.min(sums.clip(0) ** 2 / squares.clip(1e-300)))


def _trials(
    scorer: Scorer, samples: Samples, whole: Trial, sidebands: Scored, signal: Scored
) -> dict[Trial, Classes]:
    """Try each number of classes that the config allows and that the events can fill."""
    config, events = scorer.modeller.config, samples.signal
    counts = config.weight.class_counts
    asked_for = counts[0] > 1
    insisted = asked_for and not config.switches.category_merging
    peak, width = peak_of_events(events.mass, events.g)
    if counts == [1] or width <= 0 or not (insisted or _fewest(signal, 1) >= 2 * _FEWEST_SIGNAL):
        return {}
    models = resolution_models(events, peak, width, config.weight.folds, config.seed)
    of_sidebands, of_signal = (
        held_out(models, e, config.seed) for e in (samples.sidebands, events)
    )
    if not asked_for and np.log(of_signal).std() <= _LEAST_SPREAD:
        return {}
    # The boundaries share out the signal's part in the figure, which grows with its weight.
    weighted = signal.g * whole.method.region_and_weight(signal)[1]
    trials = {}
    for count in (count for count in counts if count > 1):
        edges = equal_parts(of_signal, weighted, count)
        split_sidebands = dataclasses.replace(
            sidebands, part=np.searchsorted(edges, of_sidebands, "right")
        )
        split_signal = dataclasses.replace(signal, part=np.searchsorted(edges, of_signal, "right"))
        filled = (
            _fewest(split_sidebands, count) >= _FEWEST_SIDEBAND
            and _fewest(split_signal, count) >= _FEWEST_SIGNAL
        )
        if len(edges) + 1 == count and (filled or insisted):
            method = dataclasses.replace(whole.method, classes=count)
            trial = scorer(whole.candidate.learner, method, split_sidebands, split_signal)
            if insisted or (asked_for and trial.candidate.refused != SCULPTS):
                trial = trial.refused(None)
            trials[trial] = Classes(models, edges.tolist())
    return trials


def split_by_resolution(
    scorer: Scorer, samples: Samples, whole: Trial, sidebands: Scored, signal: Scored
) -> Split:
    """Choose the number of classes for a weight, whose trial as one spectrum is `whole`."""
    trials = _trials(scorer, samples, whole, sidebands, signal)
    sound = [trial for trial in trials if not trial.candidate.refused]
    fewest, diagnostics = scorer.modeller.config.weight.class_counts[0], NOTHING
    if fewest > 1 and not sound:
        diagnostics = adjusted(
            "category_merging",
            f"weight.classes: one spectrum is used, since {fewest} classes would hold too few "
            "events or sculpt the background. Ask for fewer, or leave the key out",
        )
    options = sound if fewest > 1 and sound else [whole.refused(None), *sound]
    best = preferred(options, _WORTH_A_CLASS)
    return Split(trials.get(best), best if best in trials else whole, list(trials), diagnostics)
