"""From a channel's sidebands and simulation to its weight, and its model in that weight's score."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._base import InputError, warn
from .._channel.background import BackgroundModel
from .._channel.components import Component
from .._channel.method import CONTINUOUS, Method
from .._channel.modeller import Modeller
from .._channel.scored import Scored
from .._channel.signal import Signal
from .._events.table import Events, at_most
from .._inputs.loaded import Inputs
from .._results.run import Candidate
from .._spectra.lineshapes import Peak
from .._spectra.peaks import peak_of_events
from .._weights.flattening import Flattening
from .._weights.product import CONSTANT
from .._weights.ratio import Ratio, can_learn, named_models
from .._weights.transform import Transform, normalised
from .._weights.trends import fit_flattening
from .automatic import NO_WEIGHT, Choice, Samples, choose
from .classes import split_by_resolution
from .scorer import Judge

_FEWEST_FOR_A_WEIGHT = 10
# These bound the cost of choosing, however large the samples.
_MOST_SIDEBAND, _MOST_SIGNAL, _MOST_FLATTENED = 300_000, 100_000, 100_000


@dataclasses.dataclass(frozen=True)
class Task:
    """What a weight is learned from. `sidebands` hold no event inside `gap`, unless it is the
    control sample that is learned from. `signal` is in range, and sums to the expected yield."""

    inputs: Inputs
    sidebands: Events
    signal: Events
    gap: tuple[float, float]
    peak: Peak | None

    @property
    def background(self) -> Events:
        control = self.inputs.config.weight.reference == "control"
        return self.inputs.control if control and self.inputs.control else self.sidebands


@dataclasses.dataclass(frozen=True)
class Learned:
    """`transform` is None where it is the config's to set."""

    ratio: Ratio
    learner: str
    transform: Transform | None = None
    candidates: list[Candidate] = dataclasses.field(default_factory=list)

    def without_weight(self) -> Learned:
        candidates = [
            dataclasses.replace(c, chosen=c.learner == NO_WEIGHT) for c in self.candidates
        ]
        ratio = Ratio([CONSTANT], self.ratio.seed)
        return Learned(ratio, NO_WEIGHT, Transform("power", 0.0, 1.0), candidates)


def modeller_in(inputs: Inputs, learned: Learned, signal: Signal) -> Modeller:
    sidebands = Scored.of(inputs.sidebands, learned.ratio)
    if not len(inputs.sidebands):  # a stand-in that adds nothing, so that means are defined
        mass = inputs.edges[:-1][inputs.use][:1]
        sidebands = Scored.of_one_class(mass, np.full(1, 1e-12), np.ones(1))
    components = [
        Component(
            part, signal.nominal if part.sample is None else Scored.of(part.sample, learned.ratio)
        )
        for part in inputs.parts
    ]
    model = BackgroundModel(
        inputs.config.background, inputs.edges, inputs.use, sidebands, components
    )
    return Modeller(inputs.name, inputs.config, model, learned.learner != NO_WEIGHT)


def _flattening(task: Task) -> Flattening:
    config, settings = task.inputs.config, task.inputs.config.weight
    flattening, copies = fit_flattening(
        at_most(task.background, _MOST_FLATTENED, config.seed + 2),
        config.mass.range,
        peak_of_events(task.signal.mass, task.signal.g)[0],
        decorrelate=settings.flattens,
        labels=len(settings.inputs) - len(settings.shown),
    )
    for k in copies:
        warn(
            f"weight: '{settings.inputs[k]}' is nearly a copy of the mass, and would carve a peak. "
            "It is left out"
        )
    return flattening


def _judge(task: Task, flattening: Flattening) -> tuple[Judge, Samples]:
    seed = task.inputs.config.seed + 2
    sidebands = flattening(at_most(task.sidebands, _MOST_SIDEBAND, seed))
    background = sidebands
    if task.background is not task.sidebands:
        background = flattening(at_most(task.background, _MOST_SIDEBAND, seed))
    samples = Samples(background, sidebands, flattening(at_most(task.signal, _MOST_SIGNAL, seed)))
    inputs, all_b, s = task.inputs, task.inputs.sidebands, task.signal
    unscored = Scored.of_one_class(all_b.mass, all_b.g, all_b.g)
    signal = Signal(float(s.g.sum()), Scored.of_one_class(s.mass, s.g, s.g), peak=task.peak)
    components = [
        Component(
            part,
            signal.nominal if (e := part.sample) is None else Scored.of_one_class(e.mass, e.g, e.g),
        )
        for part in inputs.parts
    ]
    model = BackgroundModel(
        inputs.config.background, inputs.edges, inputs.use, unscored, components
    )
    return Judge(Modeller(inputs.name, inputs.config, model), signal, task.gap), samples


def _automatic(task: Task) -> Learned:
    flattening, seed = _flattening(task), task.inputs.config.seed
    judge, samples = _judge(task, flattening)
    choice = choose(judge, samples)
    if choice.models is None:
        return Learned(Ratio([], seed), NO_WEIGHT, None, choice.candidates).without_weight()
    scored = samples.scored(choice.models, seed)
    classes, best, more = split_by_resolution(judge, samples, choice.best, *scored)
    candidates = Choice([*choice.trials, *more], best, choice.models).candidates
    ratio = Ratio(choice.models, seed, flattening, True, classes)
    return Learned(ratio, best.candidate.learner, best.method.transform, candidates)


def _as_named(task: Task, estimator: Any) -> Learned:
    settings, seed = task.inputs.config.weight, task.inputs.config.seed
    split = settings.class_counts != [1]
    flattening = _flattening(task) if settings.flattens or split else None
    background, signal = task.background, task.signal
    if flattening and settings.flattens:
        background, signal = flattening(background), flattening(signal)
    models = named_models(background, signal, settings, seed, estimator)
    ratio = Ratio(models, seed, flattening, settings.flattens)
    if flattening and split:
        judge, samples = _judge(task, flattening)
        b, s = (
            Scored.of(at_most(events, size, seed + 2), ratio)
            for events, size in ((task.sidebands, _MOST_SIDEBAND), (task.signal, _MOST_SIGNAL))
        )
        alpha = 1.0 if settings.alpha == "auto" else settings.alpha
        transform = normalised(
            settings.transform, alpha, settings.rho or judge.purity, b.score, b.g
        )
        whole = judge(settings.method, Method(CONTINUOUS, transform=transform), b, s)
        ratio = dataclasses.replace(
            ratio, classes=split_by_resolution(judge, samples, whole, b, s)[0]
        )
    return Learned(ratio, settings.method)


def learn(task: Task, estimator: Any) -> Learned:
    settings, seed = task.inputs.config.weight, task.inputs.config.seed
    if estimator is not None and settings.method != "classifier":
        raise InputError("an estimator was given, so weight.method must be 'classifier'")
    if settings.method == "none":
        return Learned(Ratio([], seed), NO_WEIGHT).without_weight()
    automatic, constant = (
        settings.method == "auto",
        Learned(Ratio([CONSTANT], seed), settings.method),
    )
    constant = constant.without_weight() if automatic else constant
    if (
        count := len(task.sidebands if automatic else task.inputs.sidebands)
    ) < _FEWEST_FOR_A_WEIGHT:
        warn(
            f"weight: {count} sideband events are too few to tell the variance of "
            "a weighted background, so every event gets the weight 1"
        )
        return constant
    if settings.method != "expression" and not can_learn(
        task.background, task.signal, settings, seed
    ):
        return constant
    return _automatic(task) if automatic else _as_named(task, estimator)
