"""What a check reports."""

from __future__ import annotations

import dataclasses

from .._base import Json


@dataclasses.dataclass(frozen=True)
class Check:
    """`value` is held against `threshold`. `summary` says so, and what to do on a failure."""

    passed: bool
    value: float
    threshold: float
    summary: str
    details: Json = dataclasses.field(default_factory=dict)


def verdict(
    passed: object, value: float, threshold: float, finding: str, remedy: str, **details: object
) -> Check:
    summary = finding if passed else f"{finding} {remedy}"
    return Check(bool(passed), float(value), float(threshold), summary, details)
