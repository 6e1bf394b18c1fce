"""Boosted trees as plain arrays, so that a stored weight needs no pickle."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._base import Array, InputError, Json

_FIELDS = {"feature": "feature_idx", "threshold": "num_threshold", "left": "left", "right": "right"}


@dataclasses.dataclass(frozen=True)
class Forest:
    """In each tree a node with `left` = 0 is a leaf, and children come after their parent."""

    baseline: float
    trees: list[Json]

    def __post_init__(self) -> None:
        for tree in self.trees:
            left, right = np.array(tree["left"]), np.array(tree["right"])
            if ((left > 0) & (np.minimum(left, right) <= np.arange(len(left)))).any():
                raise InputError("a tree's nodes go round in a circle")

    def __call__(self, matrix: Array) -> Array:
        columns, total = matrix.T.copy(), np.full(len(matrix), self.baseline)
        for tree in self.trees:
            waiting = [(0, np.arange(len(matrix)))]
            while waiting:
                node, rows = waiting.pop()
                if not tree["left"][node]:
                    total[rows] += tree["value"][node]
                elif rows.size:
                    low = columns[tree["feature"][node]][rows] <= tree["threshold"][node]
                    waiting += [(tree["left"][node], rows[low]), (tree["right"][node], rows[~low])]
        return total


def export(estimator: Any, probe: Array) -> Forest:
    """The trees of a HistGradientBoostingClassifier.

    scikit-learn has no public view of them, so the copy is checked against it on `probe`.
    """
    trees = [
        {key: tree.nodes[field].tolist() for key, field in {**_FIELDS, "value": "value"}.items()}
        for (tree,) in estimator._predictors
    ]
    forest = Forest(float(np.ravel(estimator._baseline_prediction)[0]), trees)
    if not np.allclose(forest(probe), estimator.decision_function(probe), rtol=0, atol=1e-9):
        raise RuntimeError("this scikit-learn stores its trees in a way peakweight cannot read")
    return forest
