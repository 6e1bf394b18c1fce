"""Results as tables of text, for the terminal, notebooks and pages alike."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import tabulate

from .._analysis.ensembles import PUBLISHED
from .._base import Json
from .._inference.results import with_error
from .style import method_label


@dataclasses.dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        align = ["left", *["right"] * (len(self.header) - 1)] if self.rows else None
        body = tabulate.tabulate(self.rows, self.header, disable_numparse=True, colalign=align)
        return f"{self.caption}\n{body}"


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _events(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _yield(figures: Json) -> str:
    return with_error(figures["n_signal"], figures["n_signal_error"])


def comparison(results: Json) -> list[Table]:
    header = ["method", "N_S", "stat", "syst", "Z", "95% limit", "lumi. factor"]
    captions = {"expected": "Expected", **({} if results["blind"] else {"observed": "Observed"})}
    tables = []
    for kind, caption in captions.items():
        rows = [
            [
                method_label(name),
                _yield(f),
                _events(f["n_signal_error_stat"]),
                _events(round(f["n_signal_error_syst"], 1)),
                f"{f['significance']:.2f}",
                _events(f["limit"]),
                _shown(f["luminosity_factor"], ".2f"),
            ]
            for name, f in ((name, method[kind]) for name, method in results["methods"].items())
        ]
        tables.append(Table(caption, header, rows))
    return tables


def alpha_scan(results: Json) -> Table:
    forms = {
        "alpha": ("alpha", "g"),
        "r_z": ("R_Z", ".3f"),
        "n_eff_fraction": ("N_eff / N", ".3f"),
        "closure_rms": ("closure RMS", ".2%"),
        "largest_residual": ("largest residual", ".2%"),
        "expected_significance": ("expected Z", ".3f"),
    }
    scan = results["weight"]["alpha_scan"]
    rows = [[_shown(row[key], form) for key, (_, form) in forms.items()] for row in scan]
    return Table("Held-out scan of alpha", [title for title, _ in forms.values()], rows)


def families(results: Json) -> Table:
    kind = "expected" if results["blind"] else "observed"
    rows = [
        [
            row["family"],
            str(row["order"]),
            f"{row['sideband_p_value']:.2g}",
            _yield(row[kind]) if row[kind] else "does not fit",
            _shown(row[kind] and row[kind]["significance"], ".2f"),
        ]
        for row in results["families"]
    ]
    header = ["family", "order", "sideband p", "N_S", "Z"]
    return Table(f"The {kind} continuous result under each background family", header, rows)


def nuisances(results: Json) -> Table:
    events = results["expected_yield"]
    rows = [
        [
            name,
            f"{p['bestfit']:z.3f} ± {p['uncertainty']:.3f}",
            f"{p['postfit_up'] * events:+z.1f}",
            f"{p['postfit_down'] * events:+z.1f}",
        ]
        for name, p in results["ranking"].items()
    ]
    return Table("Nuisance parameters", ["parameter", "fit", "N_S at +1σ", "N_S at −1σ"], rows)


def correlations(results: Json) -> Table:
    details = results["checks"]["correlations"]["details"]
    rows = [
        [name, *(f"{value:z.2f}" for value in row)]
        for name, row in zip(details["names"], details["matrix"], strict=True)
    ]
    return Table("Rank correlations in the sidebands", ["", *details["names"]], rows)


def cutflows(flows: Mapping[str, Sequence[tuple[str, int]]], *, blind: bool) -> list[Table]:
    return [
        Table(
            f"Cutflow: {name}"
            + (", less the selected events in the window" if blind and name == "data" else ""),
            ["step", "events"],
            [
                [step if len(step) < 70 else step[:67] + "...", f"{count:,}"]
                for step, count in steps
            ],
        )
        for name, steps in flows.items()
    ]


def scan(results: Json) -> Table:
    methods, masses = results["methods"], results["masses"]
    if results["blind"]:
        rows = []
        for name, curves in methods.items():
            z = [value for value in curves["expected_significance"] if value is not None]
            limit = [band[2] for band in curves["expected_limit"] if band]
            rows.append(
                [
                    method_label(name),
                    f"{min(z):.2f} to {max(z):.2f}",
                    f"{_events(min(limit))} to {_events(max(limit))}",
                ]
            )
        return Table(f"Expected over {len(masses)} masses", ["method", "Z", "95% limit"], rows)
    rows = [
        [
            method_label(name),
            f"{b['mass']:.5g}",
            _yield(b),
            f"{b['local_significance']:.2f}",
            f"{b['global_significance']:.2f}",
            f"{b['global_p_value']:.2g}",
        ]
        for name, b in ((name, curves["best"]) for name, curves in methods.items())
    ]
    header = ["method", "mass", "N_S", "local Z", "global Z", "global p"]
    return Table(f"The largest excess over {len(masses)} masses", header, rows)


def scan_points(results: Json) -> Table:
    curves, rows = results["methods"]["continuous"], []
    keys = {"expected_significance": "expected Z"}
    if not results["blind"]:
        keys |= {
            "local_significance": "local Z",
            "n_signal": "N_S",
            "observed_limit": "observed limit",
        }
    for index, mass in enumerate(results["masses"]):
        band = curves["expected_limit"][index]
        values = [
            _shown(curves[key][index], ".2f" if keys[key].endswith("Z") else ".1f") for key in keys
        ]
        rows.append([f"{mass:.5g}", *values, _shown(band and band[2], ".1f")])
    return Table(
        "Continuous weighting, mass by mass", ["mass", *keys.values(), "expected limit"], rows
    )


_TOY_ROWS = {
    "mean": ("mean N_S", ".2f"),
    "rms": ("RMS of N_S", ".2f"),
    "mean_error": ("mean error", ".2f"),
    "median_ratio": ("median N_S / error", ".3f"),
    "pull_mean": ("pull mean", "+.4f"),
    "pull_width": ("pull width", ".4f"),
    "coverage_68": ("68% coverage", ".4f"),
    "coverage_95": ("95% coverage", ".4f"),
}


def toys(results: Json) -> list[Table]:
    methods, caption = (
        results["methods"],
        f"{results['n']:,} toys, {results['injected']:g} signal events injected",
    )
    if results["controlled"]:
        rows = [
            [
                title,
                *(
                    format(v, form)
                    for figures, paper in zip(methods.values(), PUBLISHED[key], strict=True)
                    for v in (figures[key], paper)
                ),
            ]
            for key, (title, form) in _TOY_ROWS.items()
        ]
        rows.append(
            ["failed fits", *(v for f in methods.values() for v in (str(f["failed"]), "-"))]
        )
        return [Table(caption, ["", "unweighted", "paper", "continuous", "paper"], rows)]
    columns = {
        "median_significance": ("median Z", ".3f"),
        "median_error": ("median error", ".2f"),
        "bias": ("bias", "+.2f"),
        **{key: _TOY_ROWS[key] for key in ("pull_mean", "pull_width")},
        "coverage_68": ("68%", ".4f"),
        "coverage_95": ("95%", ".4f"),
        "failed": ("failed", "d"),
    }
    pairs = {
        "median_ratio": ("median Z ratio", ".3f"),
        "median_difference": ("median Z diff.", "+.3f"),
        "wins": ("wins", ".1%"),
        "luminosity_factor": ("lumi. factor", ".2f"),
    }
    fits = [
        [method_label(n), *(format(f[k], form) for k, (_, form) in columns.items())]
        for n, f in methods.items()
    ]
    gains = [
        [
            method_label(n),
            f"{f['prefit_gain']:.3f}",
            *(_shown(f.get("paired", {}).get(k), form) for k, (_, form) in pairs.items()),
        ]
        for n, f in methods.items()
    ]
    versus = f"Before the fit, and toy by toy against {method_label(results['paired_with'])}"
    return [
        Table(caption, ["method", *(title for title, _ in columns.values())], fits),
        Table(versus, ["method", "pre-fit gain", *(title for title, _ in pairs.values())], gains),
    ]
