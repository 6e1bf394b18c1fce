"""A classifier's calibrated density ratio."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import Array, InputError, Json
from .._config import schema
from .._events.table import Events, mixed
from .calibration import Calibration, calibrate
from .forest import Forest, export

# Boosted trees gain nothing from more events of a class than this; the rest help to calibrate.
_MOST_FOR_TRAINING = 400_000


@dataclasses.dataclass(frozen=True)
class Classifier:
    """`forest` is None for a user's own estimator, which cannot be stored."""

    score: Callable[[Array], Array]
    calibration: Calibration
    forest: Forest | None

    def __call__(self, x: list[Array]) -> Array:
        return self.calibration([self.score(np.column_stack(x))]) if len(x[0]) else np.zeros(0)

    def to_dict(self) -> Json:
        forest = self.forest and dataclasses.asdict(self.forest)
        return {"kind": "classifier", "forest": forest, "calibration": self.calibration.to_dict()}


def _trees(seed: int, **options: Any) -> Any:
    from sklearn.ensemble import HistGradientBoostingClassifier  # slow to import

    return HistGradientBoostingClassifier(random_state=seed % 2**32, **options)


def _positive_weights(events: Events, seed: int) -> Array:
    """Weights of one sign with the same density: |g| times the local mean of sign(g)."""
    if (events.g >= 0).all():
        return events.g
    matrix, size = np.column_stack(events.x), np.abs(events.g)
    signs = _trees(seed, max_leaf_nodes=8, min_samples_leaf=100, max_iter=50, early_stopping=False)
    signs.fit(matrix, events.g > 0, sample_weight=size / size.mean())
    return np.asarray(size * (2 * signs.predict_proba(matrix)[:, 1] - 1).clip(1e-3))


def _scorer(estimator: Any) -> Callable[[Array], Array]:
    if hasattr(estimator, "decision_function"):
        return estimator.decision_function

    def logit(matrix: Array) -> Array:
        p = estimator.predict_proba(matrix)[:, 1].clip(1e-9, 1 - 1e-9)
        return np.asarray(np.log(p / (1 - p)))

    return logit


def _fit(estimator: Any, training: list[Events], seed: int) -> None:
    from sklearn.utils.validation import has_fit_parameter

    matrix = np.vstack([np.column_stack(events.x) for events in training])
    labels = np.repeat([0, 1], [len(events) for events in training])
    weights = np.concatenate([(g := _positive_weights(e, seed)) / g.mean() for e in training])
    if np.allclose(weights, 1):
        estimator.fit(matrix, labels)
    elif has_fit_parameter(estimator, "sample_weight"):
        estimator.fit(matrix, labels, sample_weight=weights)
    else:
        keep = np.random.default_rng(seed).random(len(weights)) * weights.max() < weights
        estimator.fit(matrix[keep], labels[keep])


def fit_classifier(
    background: Events, signal: Events, settings: schema.Weight, seed: int, estimator: Any = None
) -> Classifier:
    """Train on three quarters of the events, and calibrate on the rest."""
    from sklearn.base import clone

    training, held_out = [], []
    for events in (background, signal):
        share = min(0.75, _MOST_FOR_TRAINING / len(events))
        trains = mixed(events.key, seed + 1) / 2.0**64 < share
        training.append(events[trains])
        held_out.append(events[~trains])
    if min(map(len, training + held_out)) < 20:
        raise InputError("weight: too few events to train a classifier; use method: histogram")
    if estimator is None:
        model = _trees(seed, **settings.classifier.model_dump())
    else:
        model = clone(estimator)
        unseeded = [
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed % 2**32))
    _fit(model, training, seed)
    score = _scorer(model)
    b, s = (score(np.column_stack(events.x)) for events in held_out)
    forest = export(model, np.column_stack(held_out[1][:2000].x)) if estimator is None else None
    return Classifier(score, calibrate(b, held_out[0].g, s, held_out[1].g), forest)
