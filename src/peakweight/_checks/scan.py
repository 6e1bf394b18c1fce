"""One verdict from a check's verdicts at all the masses of a scan."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

from .verdict import Check


@dataclasses.dataclass(frozen=True)
class Along:
    """A check's value at each mass, None where it was not made, and the masses where it failed."""

    values: list[float | None]
    failed_masses: list[float]


def along(checks: Mapping[float, Check], worst: tuple[float, Check]) -> Check:
    """One check over a scan, which fails if it does at any mass. `worst` is where it does most."""
    failed = [mass for mass, check in checks.items() if check.passed is False]
    details = Along(
        [None if check.passed is None else check.value for check in checks.values()], failed
    )
    mass, check = worst
    if check.passed is None:
        return dataclasses.replace(check, details=details)
    tested = sum(value is not None for value in details.values)
    count = (
        f"Fails at {len(failed)} of {tested} masses." if failed else f"Passes at {tested} masses."
    )
    return dataclasses.replace(
        check,
        summary=f"{count} At {mass:.5g}, {check.summary[0].lower()}{check.summary[1:]}",
        details=details,
    )
