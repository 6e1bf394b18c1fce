"""What a check reports."""

from __future__ import annotations

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class NoDetails:
    pass


@dataclasses.dataclass(frozen=True)
class Check:
    """`value` is held against `threshold`. `summary` says so, and what to do on a failure.

    `passed` is None where the check could not be made. `details` is a dataclass of its own.
    """

    passed: bool | None
    value: float
    threshold: float
    summary: str
    details: object = NoDetails()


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
    value: float,
    threshold: float,
    finding: str,
    remedy: str,
    details: object = None,
) -> Check:
    summary = finding if passed else f"{finding} {remedy}"
    return Check(bool(passed), float(value), float(threshold), summary, details or NoDetails())


def untested(
    threshold: float, reason: str, details: object = None, value: float = math.nan
) -> Check:
    return Check(
        None, float(value), float(threshold), f"Not tested: {reason}", details or NoDetails()
    )
