"""Splitting a weighted spectrum by the mass resolution that the inputs foretell."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import warn
from .._channel.scored import Scored
from .._spectra.peaks import peak_of_events
from .._weights.learners import resolution_models
from .._weights.quantiles import equal_parts
from .._weights.ratio import Classes, held_out
from .automatic import Samples, preferred, refused
from .scorer import CARVES, Judge, Trial

# The spread of ln(resolution) below which classes gain under a per mille.
_LEAST_SPREAD = 0.07
# Each class costs a background function, so it must gain this much.
_WORTH_A_CLASS = 0.003
_FEWEST_SIDEBAND, _FEWEST_SIGNAL = 50, 100


def _fewest(sample: Scored, count: int) -> float:
    """The effective events of the emptiest class."""
    sums, squares = (np.bincount(sample.part, sample.g**k, count) for k in (1, 2))
    return float(np.min(sums.clip(0) ** 2 / squares.clip(1e-300)))


def split_by_resolution(
    judge: Judge, samples: Samples, whole: Trial, sidebands: Scored, signal: Scored
) -> tuple[Classes | None, Trial, list[Trial]]:
    """The classes, if any, the best trial, and those that were made. `whole` is of one spectrum."""
    config, events = judge.modeller.config, samples.signal
    counts, (peak, width) = config.weight.class_counts, peak_of_events(events.mass, events.g)
    trials: dict[Trial, Classes] = {}
    if counts != [1] and width > 0 and _fewest(signal, 1) >= 2 * _FEWEST_SIGNAL:
        models = resolution_models(events, peak, width, config.weight.folds, config.seed)
        b, s = (held_out(models, e, config.seed) for e in (samples.sidebands, events))
        # The boundaries share out the signal's part in the figure, which grows with its weight.
        worth = signal.g * whole.method.region_and_weight(signal)[1]
        for count in counts if counts[0] > 1 or np.log(s).std() > _LEAST_SPREAD else []:
            edges = equal_parts(s, worth, count) if count > 1 else np.zeros(0)
            own_b, own_s = (
                dataclasses.replace(sample, part=np.searchsorted(edges, x, "right"))
                for sample, x in ((sidebands, b), (signal, s))
            )
            if len(edges) + 1 == count > 1:
                method = dataclasses.replace(whole.method, classes=count)
                if (
                    _fewest(own_b, count) < _FEWEST_SIDEBAND
                    or _fewest(own_s, count) < _FEWEST_SIGNAL
                ):
                    continue
                trial = judge(whole.candidate.learner, method, own_b, own_s)
                if counts[0] > 1 and trial.candidate.refused != CARVES:
                    trial = refused(trial, None)  # they were asked for
                trials[trial] = Classes(models, edges.tolist())
    sound = [trial for trial in trials if not trial.candidate.refused]
    if counts[0] > 1 and not sound:
        warn(
            f"weight.classes: one spectrum is used, since {counts[0]} classes would hold too few "
            "events or bend the background. Ask for fewer, or leave the key out"
        )
    options = sound if counts[0] > 1 and sound else [refused(whole, None), *sound]
    best = preferred(options, _WORTH_A_CLASS)
    return trials.get(best), best if best in trials else whole, list(trials)
