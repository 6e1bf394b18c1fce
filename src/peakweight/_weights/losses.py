"""What the smooth learners minimise. Each is a weighted sum over events of a function of f."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from .._base import Array


class Slopes(NamedTuple):
    """The loss, and each event's first and (never negative) second derivative by its f."""

    value: float
    first: Array
    second: Array


def _positive(g: Array) -> Array:
    return np.asarray(np.abs(g) * (g.sum() / np.abs(g).sum()))


class Separation:
    """The logistic loss with both classes summing to one, whose minimum is f = ln(p_S / p_B).

    Events are the background's and then the signal's. The loss is linear in their weights, so
    negative ones count as they should.
    """

    def __init__(self, background: Array, signal: Array, precision: type = np.float64) -> None:
        classes = background / background.sum(), signal / signal.sum()
        self.g: Array = np.concatenate(classes).astype(precision)
        self.size: Array = np.concatenate(list(map(_positive, classes))).astype(precision)
        self._sign: Array = np.repeat([1, -1], list(map(len, classes))).astype(precision)

    def __call__(self, f: Array) -> Slopes:
        odds = np.exp((self._sign * f).clip(-30, 30))  # of the wrong class
        wrong = odds / (1 + odds)
        value = np.sum(self.g * np.log1p(odds), dtype=np.float64)
        return Slopes(float(value), self.g * self._sign * wrong, self.size * wrong / (1 + odds))


@dataclasses.dataclass
class Spread:
    """The Laplace likelihood of distances d, whose minimum is f = ln(mean d)."""

    g: Array
    distance: Array

    def __post_init__(self) -> None:
        self.g = self.g / self.g.sum()
        self.size = _positive(self.g)

    def __call__(self, f: Array) -> Slopes:
        f = f.clip(-3, 3)
        scaled = self.distance * np.exp(-f)
        return Slopes(float(self.g @ (f + scaled)), self.g * (1 - scaled), self.size)


Loss = Separation | Spread


def events_worth(slopes: Slopes) -> float:
    """The factor that makes the loss a log-likelihood, whose curvature is its slope's variance."""
    return float(slopes.second.sum() / max(slopes.first @ slopes.first, 1e-300))
