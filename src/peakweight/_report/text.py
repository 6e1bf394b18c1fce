"""Results in words, and whole summaries for the terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from .._core.method import CONTINUOUS
from .._results.about import About
from .._results.run import Findings, RunResults, WeightSummary
from .._results.search import SearchResults
from .._results.toys import ToyResults
from . import tables


def title(about: About | ToyResults) -> str:
    marks = ["SYNTHETIC"] * about.synthetic + ["BLIND"] * (isinstance(about, About) and about.blind)
    return about.title + (f" [{', '.join(marks)}]" if marks else "")


def verdict(findings: Findings) -> str:
    failed, untested, total = findings.failed_checks, findings.untested_checks, len(findings.checks)
    rest = f" Not tested: {', '.join(untested)}." if untested else ""
    if failed:
        return f"{len(failed)} of {total} checks FAILED: {', '.join(failed)}.{rest}"
    return (
        f"{total - len(untested)} of {total} checks passed.{rest}"
        if untested
        else f"All {total} checks passed."
    )


def weight(summary: WeightSummary) -> str:
    w = summary.figures
    return (
        f"Weight: {summary.transform}, alpha = {w.alpha:g}, kappa_S = {w.kappa_s:.3f}, "
        f"N_eff/N = {w.n_eff_fraction:.3f}, R_Z = {w.r_z:.3f}."
    )


def calibration(findings: Findings) -> list[str]:
    result = findings.methods[CONTINUOUS]
    return [
        f"Calibrated by toys, the {kind} continuous Z of {tail.asymptotic:.2f} is "
        f"{tail.significance:.3f} ± {tail.significance_error:.3f}."
        for kind, measured in (("expected", result.expected), ("observed", result.observed))
        if measured and (tail := measured.calibrated) and 0 < tail.p_value < 1
    ]


def notes(findings: Findings) -> list[str]:
    failures = [f"FAILED {name}: {check.summary}" for name, check in findings.failed_checks.items()]
    about_weight = [weight(findings.weight)] if findings.weight else []
    return [*about_weight, *calibration(findings), verdict(findings), *failures]


def warnings(messages: Sequence[str]) -> list[str]:
    return [f"WARNING: {message}" for message in messages]


def _joined(heading: str, shown: Sequence[tables.Table], lines: Sequence[str]) -> str:
    wrapped = "\n".join(textwrap.fill(line, 96, subsequent_indent="    ") for line in lines)
    return "\n\n".join(filter(None, [heading, *map(str, shown), wrapped]))


def of_run(results: RunResults) -> str:
    lines = [*notes(results.findings), *warnings(results.warnings)]
    return _joined(title(results.about), tables.of_run(results), lines)


def of_search(results: SearchResults) -> str:
    lines = [results.scan.data_used, *warnings(results.warnings)]
    return _joined(title(results.about), tables.of_search(results), lines)


def of_toys(results: ToyResults) -> str:
    return _joined(title(results), tables.of_toys(results), warnings(results.warnings))
