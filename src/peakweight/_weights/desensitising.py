"""Tilting a score so that the signal's mean weight depends less on its systematic variations.

The score f = ln r gains a term beta . phi(x), where phi are the decorrelated inputs and their
squares. With psi = phi d ln w / d f, and means over the signal that count each event by its weight,
the squared relative error of the yield is to second order

    (1 + beta . C beta) / F^2 + sum_a (delta_a + G_a . beta)^2

F is the yield over its statistical error, and C the covariance of psi. Variation a changes the mean
weight by the share delta_a, and the mean of psi by G_a. The tilt minimises that sum.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import Array
from .._events.table import Events, fold_of
from .network import Curve, Network
from .transform import Transform

_STEP = 0.1
# An input's square is stored as a curve through these knots.
_KNOTS = np.arange(-3.0, 3.5, 0.5)


class WithScore(NamedTuple):
    """A sample with decorrelated inputs, and each event's density ratio."""

    events: Events
    score: Array


class _Weighted(NamedTuple):
    """The `mean` weight, each event's `share` of it, and `psi` as (term, event)."""

    mean: float
    share: Array
    psi: Array


@dataclasses.dataclass(frozen=True)
class Tilt:
    """One fold's terms: C as the `covariance`, delta as `shifts`, and G as `slopes`."""

    covariance: Array
    shifts: Array
    slopes: Array

    def applied(self, model: Network, precision: float) -> Network:
        """The model with the tilt that is best for F = `precision`."""
        # The ridge settles terms that are constant, or nearly copies of one another.
        ridge = 1e-3 * np.diag(np.diag(self.covariance) + 1e-9)
        curvature = (self.covariance + ridge) / precision**2 + self.slopes.T @ self.slopes
        beta = np.linalg.solve(curvature, -self.slopes.T @ self.shifts)
        of_inputs, of_squares = np.split(beta, 2)
        curves = [
            Curve(k, _KNOTS.tolist(), (factor * _KNOTS**2).tolist())
            for k, factor in enumerate(of_squares)
        ]
        slopes = (model.slopes + of_inputs).tolist()
        return dataclasses.replace(model, slopes=slopes, curves=[*model.curves, *curves])


def _weighted(sample: WithScore, transform: Transform) -> _Weighted:
    x, g = sample.events.x, sample.events.g
    w = transform(sample.score)
    response = np.log(transform(sample.score * np.exp(_STEP)) / w) / _STEP
    terms = [*x, *(np.interp(u, _KNOTS, _KNOTS**2) for u in x)]
    return _Weighted(float(g @ w / g.sum()), g * w / (g @ w), response * np.array(terms))


def tilts(
    nominal: WithScore,
    variations: Sequence[Sequence[WithScore]],
    transform: Transform,
    folds: int,
    seed: int,
) -> list[Tilt]:
    """Each fold's, from the other folds' events. A variation has its up and perhaps its down side.

    A tilt that had seen an event could cancel a variation's statistical noise, and so hide it.
    """

    def training(sample: WithScore, fold: int) -> _Weighted:
        rows = (fold_of(sample.events.key, folds, seed) != fold) | (folds == 1)
        part = WithScore(sample.events[rows], sample.score[rows])
        return _weighted(part, transform)

    by_fold = []
    for fold in range(folds):
        central = training(nominal, fold)
        centred = central.psi - (central.psi @ central.share)[:, None]
        shifts, slopes = [], []
        for sides in variations:
            for varied in (training(side, fold) for side in sides):
                # Each of two sides is half of its variation's square.
                shifts.append(np.log(varied.mean / central.mean) / len(sides) ** 0.5)
                change = varied.psi @ varied.share - central.psi @ central.share
                slopes.append(change / len(sides) ** 0.5)
        covariance = (centred * np.abs(central.share)) @ centred.T
        by_fold.append(Tilt(covariance, np.array(shifts), np.array(slopes)))
    return by_fold
