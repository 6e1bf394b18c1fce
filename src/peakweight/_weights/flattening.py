"""Each input as a normal score that does not follow the mass.

An input x becomes t = T(x), with T increasing. Trends in the mean and the width of t are taken out,
and then any that remains in each of its quantiles. All are polynomials of low order in the mass.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.polynomial import polynomial

from .._base import Array, InputError, Json
from .._events.table import Events

FARTHEST = 5.0


@dataclasses.dataclass(frozen=True)
class Reshaping:
    """u + sum_k v^k c_k(u), with c_k linear between `knots`, where it is `terms[k]`."""

    knots: list[float]
    terms: list[list[float]]

    def __call__(self, u: Array, v: Array) -> Array:
        change = np.zeros(len(u))
        for term in self.terms[::-1]:
            change = change * v + np.interp(u, self.knots, term)
        return u + change


@dataclasses.dataclass(frozen=True)
class Column:
    """T is linear between `values`, and level beyond them. Polynomials start at the constant."""

    values: list[float]
    scores: list[float]
    atoms: list[float] = dataclasses.field(default_factory=list)
    mean: list[float] = dataclasses.field(default_factory=lambda: [0.0])
    log_width: list[float] = dataclasses.field(default_factory=lambda: [0.0])
    reshapings: list[Reshaping] = dataclasses.field(default_factory=list)

    def __call__(self, x: Array, v: Array) -> Array:
        """`v` is the mass on the trends' axis, which is 0 at the peak."""
        u = np.interp(x, self.values, self.scores)
        if self.follows_mass:
            u -= polynomial.polyval(v, self.mean)
            u *= np.exp(self.log_width[0] - polynomial.polyval(v, self.log_width))
            u += self.mean[0]
        for reshaping in self.reshapings:
            u = reshaping(u, v)
        for atom in self.atoms:
            u[equals(x, atom)] = np.interp(atom, self.values, self.scores)
        return np.asarray(u.clip(-FARTHEST, FARTHEST))

    @property
    def follows_mass(self) -> bool:
        return len(self.mean) + len(self.log_width) + len(self.reshapings) > 2


def equals(x: Array, atom: float) -> Array:
    """To single precision, in which one sample may be stored and the other not."""
    return np.asarray(np.abs(x - atom) <= 1e-6 * abs(atom))


@dataclasses.dataclass(frozen=True)
class Flattening:
    """The trends run in ln(mass / `peak`) if the `span` is above zero, and are level beyond it."""

    span: tuple[float, float]
    peak: float
    columns: list[Column]

    def __post_init__(self) -> None:
        if not self.span[0] <= self.peak <= self.span[1] or self.span[0] == self.span[1]:
            raise InputError("the flattening's peak must lie inside its span")

    def axis(self, mass: Array) -> Array:
        (low, high), mass = self.span, mass.clip(*self.span)
        if low > 0:
            return np.asarray(np.log(mass / self.peak) / np.log(high / low))
        return np.asarray((mass - self.peak) / (high - low))

    def __call__(self, events: Events) -> Events:
        v = self.axis(events.mass)
        x = [column(values, v) for column, values in zip(self.columns, events.x, strict=True)]
        return dataclasses.replace(events, x=x)

    @property
    def needs_mass(self) -> bool:
        return any(column.follows_mass for column in self.columns)

    @classmethod
    def from_dict(cls, stored: Json) -> Flattening:
        columns = [
            Column(**{**column, "reshapings": [Reshaping(**r) for r in column["reshapings"]]})
            for column in stored["columns"]
        ]
        return cls(tuple(stored["span"]), stored["peak"], columns)
