"""What a check reports."""

from __future__ import annotations

import dataclasses


@dataclasses.dataclass(frozen=True)
class NoDetails:
    pass


@dataclasses.dataclass(frozen=True)
class Check:
    """`value` is held against `threshold`. `summary` says so, and what to do on a failure.

    `details` is a dataclass of the check's own.
    """

    passed: bool
    value: float
    threshold: float
    summary: str
    details: object = NoDetails()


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
