"""What a check reports."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

from scipy import special


@dataclasses.dataclass(frozen=True)
class NoDetails:
    pass


@dataclasses.dataclass(frozen=True)
class Check:
    """`value` is held against `threshold`. `summary` says so, and what to do on a failure.

    `raw` is the figure as the field defines it, with its `raw_error`, and `value` allows for that
    error. `passed` is None where the check has no power. `details` is a dataclass of its own.
    """

    passed: bool | None
    value: float
    threshold: float
    summary: str
    details: object = NoDetails()
    raw: float = math.nan
    raw_error: float = math.nan


class Raw(NamedTuple):
    """A figure and its error."""

    figure: float
    error: float

    def beyond_noise(self, looks: int = 1) -> float:
        """Its size less two errors, or less as many as are as rare among so many `looks`."""
        errors = -special.ndtri(special.ndtr(-2.0) / looks)
        return float(max(abs(self.figure) - errors * self.error, 0.0))


UNKNOWN = Raw(math.nan, math.nan)


class Checked:
    """A result that has checks."""

    checks: dict[str, Check]

    @property
    def failed_checks(self) -> dict[str, Check]:
        return {name: check for name, check in self.checks.items() if check.passed is False}

    @property
    def untested_checks(self) -> list[str]:
        return [name for name, check in self.checks.items() if check.passed is None]


def verdict(
    passed: object,
    raw: Raw,
    value: float,
    threshold: float,
    finding: str,
    remedy: str,
    details: object = None,
) -> Check:
    summary = finding if passed else f"{finding} {remedy}"
    figures = float(value), float(threshold), summary, details or NoDetails()
    return Check(bool(passed), *figures, float(raw.figure), float(raw.error))


def untested(threshold: float, reason: str, details: object = None, raw: Raw = UNKNOWN) -> Check:
    check = verdict(True, raw, raw.figure, threshold, f"Not tested: {reason}", "", details)
    return dataclasses.replace(check, passed=None)


def chi_squared(value: float, degrees_of_freedom: int) -> Raw:
    """With the spread that it has if the model is right."""
    return Raw(value, math.sqrt(2 * degrees_of_freedom))


def with_trials_factor(p: float, looks: float) -> float:
    """The chance that any of so many independent `looks` has so small a p-value."""
    return float(-special.expm1(looks * special.log1p(-p)))
