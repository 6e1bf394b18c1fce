"""Results in words, and whole summaries for the terminal."""

from __future__ import annotations

import textwrap

from .._base import Json
from . import tables


def title(results: Json) -> str:
    marks = [word for word in ("synthetic", "blind") if results.get(word)]
    return str(results["title"]) + (f" [{', '.join(marks).upper()}]" if marks else "")


def failed_checks(results: Json) -> list[str]:
    return [name for name, check in results["checks"].items() if not check["passed"]]


def verdict(results: Json) -> str:
    failed, total = failed_checks(results), len(results["checks"])
    if failed:
        return f"{len(failed)} of {total} checks FAILED: {', '.join(failed)}."
    return f"All {total} checks passed."


def weight(results: Json) -> str:
    w = results["weight"]
    return (
        f"Weight: {w['transform']}, alpha = {w['alpha']:g}, kappa_S = {w['kappa_s']:.3f}, "
        f"N_eff/N = {w['n_eff_fraction']:.3f}, R_Z = {w['r_z']:.3f}."
    )


def calibration(results: Json) -> list[str]:
    return [
        f"Calibrated by toys, the {kind} continuous Z of {tail['asymptotic']:.2f} is "
        f"{tail['significance']:.3f} ± {tail['significance_error']:.3f}."
        for kind in ("expected", "observed")
        if (tail := (results["methods"]["continuous"][kind] or {}).get("calibrated"))
        and tail["significance"] is not None
    ]


def _paragraphs(lines: list[str]) -> str:
    return "\n".join(textwrap.fill(line, 96, subsequent_indent="    ") for line in lines)


def _joined(results: Json, parts: list[object], notes: list[str]) -> str:
    notes = [*notes, *(f"WARNING: {message}" for message in results["warnings"])]
    return "\n\n".join(filter(None, [title(results), *map(str, parts), _paragraphs(notes)]))


def of_run(results: Json) -> str:
    failures = [
        f"FAILED {name}: {results['checks'][name]['summary']}" for name in failed_checks(results)
    ]
    notes = [weight(results), *calibration(results), verdict(results), *failures]
    return _joined(results, [*tables.comparison(results)], notes)


def of_search(results: Json) -> str:
    return _joined(results, [tables.scan(results)], [results["data_used"]])


def of_toys(results: Json) -> str:
    return _joined(results, [*tables.toys(results)], [])
