"""A smooth function of flattened inputs, as plain numbers."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array, Json

_ROWS = 16_384


@dataclasses.dataclass(frozen=True)
class Curve:
    """A function of one input: linear between `knots`, and level beyond them."""

    input: int
    knots: list[float]
    values: list[float]


@dataclasses.dataclass(frozen=True)
class Network:
    """f(u) = offset + slopes . u + sum_c curve_c(u) + outer . tanh(inner u + biases)."""

    offset: float
    slopes: list[float]
    curves: list[Curve] = dataclasses.field(default_factory=list)
    inner: list[list[float]] = dataclasses.field(default_factory=list)
    biases: list[float] = dataclasses.field(default_factory=list)
    outer: list[float] = dataclasses.field(default_factory=list)

    def log(self, x: list[Array]) -> Array:
        """f itself."""
        f = np.full(len(x[0]), float(self.offset))
        for column, slope in zip(x, self.slopes, strict=True):
            f += slope * column
        for curve in self.curves:
            f += np.interp(x[curve.input], curve.knots, curve.values)
        inner, biases, outer = map(np.array, (self.inner, self.biases, self.outer))
        for start in range(0, len(f) if self.outer else 0, _ROWS):
            block = np.array([column[start : start + _ROWS] for column in x])
            f[start : start + _ROWS] += outer @ np.tanh(inner @ block + biases[:, None])
        return f

    def __call__(self, x: list[Array]) -> Array:
        return np.asarray(np.exp(self.log(x).clip(-30, 30)))

    def to_dict(self) -> Json:
        return {"kind": "network", **dataclasses.asdict(self)}

    @classmethod
    def from_dict(cls, stored: Json) -> Network:
        curves = [Curve(**curve) for curve in stored["curves"]]
        units = (stored[key] for key in ("inner", "biases", "outer"))
        return cls(stored["offset"], stored["slopes"], curves, *units)
