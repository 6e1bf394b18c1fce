"""The density ratio r(x) = p_S / p_B (Eq. 20), cross-fitted."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._base import Array, InputError, Json, progress, warn
from .._config import schema
from .._events.table import Events, mixed
from .calibration import Calibration, calibrate
from .classifier import Classifier, fit_classifier
from .forest import Forest
from .product import CONSTANT, Product, fit_product

_ROWS, _FEWEST_EVENTS = 1_000_000, 10


@dataclasses.dataclass(frozen=True)
class Given:
    """The user's own expression, taken as the ratio."""

    expression: str

    def __call__(self, x: list[Array]) -> Array:
        if negative := np.count_nonzero(x[0] < 0):
            raise InputError(
                f"weight.expression '{self.expression}' is negative for {negative} events, and a "
                "weight cannot be. To calibrate a classifier's output, use method: score"
            )
        return x[0]

    def to_dict(self) -> Json:
        return {"kind": "given", "expression": self.expression}


FoldModel = Given | Product | Calibration | Classifier


def model_from(stored: Json) -> FoldModel:
    match stored["kind"]:
        case "given":
            return Given(stored["expression"])
        case "product":
            return Product(stored["regions"])
        case "calibration":
            return Calibration(stored["scores"], stored["log_ratios"])
        case "classifier":
            if stored["forest"] is None:
                raise InputError("it was made with a custom estimator, which is not stored")
            forest, knots = Forest(**stored["forest"]), stored["calibration"]
            return Classifier(forest, Calibration(knots["scores"], knots["log_ratios"]), forest)
    raise InputError(f"a fold's kind, {stored['kind']!r}, is unknown")


def fold_of(key: Array, folds: int, seed: int) -> Array:
    return (mixed(key, seed) % np.uint64(folds)).astype(np.int8)


@dataclasses.dataclass(frozen=True)
class Ratio:
    """One model per fold. Every event, in any sample, gets the model that never saw its fold."""

    models: list[FoldModel]
    seed: int

    def __call__(self, events: Events) -> Array:
        ratio = np.empty(len(events))
        for start in range(0, len(events), _ROWS):
            block, into = events[start : start + _ROWS], ratio[start : start + _ROWS]
            fold = fold_of(block.key, len(self.models), self.seed)
            for index, model in enumerate(self.models):
                rows = np.flatnonzero(fold == index)
                into[rows] = model([column[rows] for column in block.x])
        return ratio


def _too_few(background: Events, signal: Events, folds: list[Array], count: int) -> str | None:
    """Which sample leaves a fold too little to train on, if either does."""
    for name, events, fold in zip(
        ("background", "signal"), (background, signal), folds, strict=True
    ):
        if count > 1 and len(events) > 50 and len(np.unique(events.key[:1000])) < count:
            raise InputError(f"event_id: must differ between events, but in the {name} it does not")
        for rows in (fold != index for index in range(count)) if count > 1 else [fold == 0]:
            if rows.sum() < _FEWEST_EVENTS or events.g[rows].sum() <= 0:
                return f"{len(events)} {name} events are too few"
    return None


def learn_ratio(
    background: Events, signal: Events, settings: schema.Weight, seed: int, estimator: Any = None
) -> Ratio:
    if estimator is not None and settings.method != "classifier":
        raise InputError("an estimator was given, so weight.method must be 'classifier'")
    if settings.method == "expression":
        return Ratio([Given(settings.inputs[0])], seed)
    if settings.folds == 1 and settings.reference == "sidebands":
        warn(
            "cross-fitting is off (weight.folds: 1). Overtraining lowers the weights of the "
            "sideband events that it saw, and that fakes a peak in the window"
        )
    folds = [fold_of(events.key, settings.folds, seed) for events in (background, signal)]
    if (problem := _too_few(background, signal, folds, settings.folds)) is not None:
        warn(f"weight: {problem} to learn from, so every event gets the weight 1")
        return Ratio([CONSTANT], seed)
    models: list[FoldModel] = []
    for index in range(settings.folds):
        progress("Learning the weight", index, settings.folds)
        b, s = (
            events if settings.folds == 1 else events[fold != index]
            for events, fold in zip((background, signal), folds, strict=True)
        )
        if settings.method == "histogram":
            models.append(fit_product(b, s, settings))
        elif settings.method == "score":
            models.append(calibrate(b.x[0], b.g, s.x[0], s.g))
        else:
            models.append(fit_classifier(b, s, settings, seed, estimator))
    progress("Learning the weight", settings.folds, settings.folds)
    return Ratio(models, seed)
