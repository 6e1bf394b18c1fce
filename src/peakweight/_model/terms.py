"""A workspace's rates as sums of fixed vectors times products of one-parameter factors.

In that form a batch of parameter points costs a few matrix products. The interpolation is pyhf's
default: code4 for normsys, code4p for histosys.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array, Json
from .spec import modifiers_of, moment_of, scale_and_shift

# (kind, parameter, hi, lo), where kind is "value", "normsys" or "bend".
Factor = tuple[str, str, float, float]
_POWERS = np.arange(1, 7)


class NotBatchable(Exception):
    """The workspace uses something that only pyhf evaluates."""


@dataclasses.dataclass(frozen=True)
class Term:
    factors: tuple[Factor, ...]
    mean: Array
    variance: Array


@dataclasses.dataclass(frozen=True)
class ChannelTerms:
    """rate = shift + sum(plain) + sum(curved) * exp(sum theta_k P_k), in units of s_j."""

    plain: list[Term]
    curved: list[Term]
    curvature: dict[str, Array]


def histosys_t2(sample: Json, modifier: Json, side: str) -> Array:
    """A variation's t2: as given, or else following t1 in each bin's nominal ratio."""
    data = modifier["data"]
    if f"{side}_t2" in data:
        return np.array(data[f"{side}_t2"], dtype=float)
    t1, t2 = np.array(sample["data"], float), np.array(moment_of(sample)["t2"], float)
    overall = np.full_like(t1, t2.sum() / t1.sum() if t1.sum() else 1.0)
    return np.asarray(data[f"{side}_data"] * np.divide(t2, t1, out=overall, where=t1 > 0))


def _sample_terms(sample: Json, scale: Array) -> list[Term]:
    common: list[Factor] = []
    nominal = np.array([sample["data"], moment_of(sample)["t2"]], dtype=float)
    parts: list[tuple[list[Factor], Array]] = [([], nominal)]
    bends: list[tuple[list[Factor], Array | float]] = [([], 1.0)]
    for modifier in sample["modifiers"]:
        kind, name, data = modifier["type"], modifier["name"], modifier["data"]
        value: Factor = ("value", name, 0.0, 0.0)
        if kind == "normfactor":
            common.append(value)
        elif kind == "normsys" and min(data["hi"], data["lo"]) > 0:
            common.append(("normsys", name, data["hi"], data["lo"]))
        elif kind == "histosys":
            hi, lo = (
                np.array([data[f"{side}_data"], histosys_t2(sample, modifier, side)])
                for side in ("hi", "lo")
            )
            parts.append(([value], (hi - lo) / 2))
            parts.append(([("bend", name, 0.0, 0.0)], (hi + lo) / 2 - nominal))
        elif kind == "smooth":
            if data["link"] == "linear":
                bends.append(([value], np.array(data["basis"])))
        elif kind != "second_moment":
            raise NotBatchable(f"the {kind} modifier '{name}'")
    return [
        Term((*common, *own, *more), part[0] * bend / scale, part[1] * bend / scale**2)
        for own, part in parts
        for more, bend in bends
    ]


def channel_terms(channel: Json) -> ChannelTerms:
    scale = scale_and_shift(channel)[0]
    found = ChannelTerms([], [], {})
    for sample in channel["samples"]:
        curvature = {
            modifier["name"]: np.array(modifier["data"]["basis"])
            for modifier in modifiers_of(sample, "smooth")
            if modifier["data"]["link"] == "log"
        }
        if curvature and found.curvature:
            raise NotBatchable(f"two smooth samples in channel '{channel['name']}'")
        found.curvature.update(curvature)
        (found.curved if curvature else found.plain).extend(_sample_terms(sample, scale))
    return found


class FactorTable:
    """Values and slopes of a list of factors. An extra last row is the constant 1."""

    def __init__(self, factors: list[Factor], names: list[str]) -> None:
        self.parameter = np.array([names.index(f[1]) for f in factors] + [len(names)])
        kinds = np.array([f[0] for f in factors])
        self._normsys = np.flatnonzero(kinds == "normsys")
        self._bend = np.flatnonzero(kinds == "bend")
        hi, lo = np.array([factors[i][2:] for i in self._normsys]).reshape(-1, 2).T
        up, down = np.log(hi), -np.log(lo)
        self._up, self._down = up[:, None], down[:, None]
        # The sextic that meets each exponential with its first two derivatives at +-1.
        n = _POWERS
        rows = [
            row for x in (1.0, -1.0) for row in (x**n, n * x ** (n - 1), n * (n - 1) * x ** (n - 2))
        ]
        ends = [hi - 1, hi * up, hi * up**2, lo - 1, lo * down, lo * down**2]
        self._sextic = np.linalg.solve(rows, ends)[::-1, :, None]

    def __call__(self, padded: Array, *, slopes: bool) -> tuple[Array, Array]:
        """`padded` holds a row for each parameter, then a row of ones."""
        value = padded[self.parameter]
        slope = np.ones_like(value) if slopes else value
        if self._normsys.size:
            x = value[self._normsys]
            rate = np.where(x > 0, self._up, self._down)
            inside, outer = np.abs(x) < 1, np.exp(rate * x)
            inner = derivative = np.zeros_like(x)
            for coefficient in self._sextic:
                if slopes:
                    derivative = derivative * x + inner + coefficient
                inner = (inner + coefficient) * x
            value[self._normsys] = np.where(inside, 1 + inner, outer)
            if slopes:
                slope[self._normsys] = np.where(inside, derivative, rate * outer)
        if self._bend.size:
            x = value[self._bend]
            inside, x2 = np.abs(x) < 1, x * x
            value[self._bend] = np.where(inside, x2 * (15 + x2 * (3 * x2 - 10)) / 8, np.abs(x))
            if slopes:
                slope[self._bend] = np.where(inside, x * (15 + x2 * (9 * x2 - 20)) / 4, np.sign(x))
        return value, slope
