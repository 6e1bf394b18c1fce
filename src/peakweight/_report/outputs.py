"""Writing a result's files: JSON, figures and the page."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2
import yaml
from matplotlib.figure import Figure

from .._analysis.run import Outcome
from .._analysis.search import ScanOutcome
from .._base import Json
from .._files import PathLike, staged, write_json, write_text
from . import figures, scan_figures, spectra, tables, text, toy_figures
from .style import save_figures

_PAGES = jinja2.Environment(loader=jinja2.PackageLoader(__package__), autoescape=True)


def notebook_html(results: Json, shown: Sequence[tables.Table], lines: Sequence[str]) -> str:
    notes = [*lines, *(f"Warning: {message}" for message in results["warnings"])]
    return _PAGES.get_template("notebook.html").render(
        title=text.title(results), shown=shown, lines=notes
    )


def _write_page(
    folder: Path, template: str, result: Outcome | ScanOutcome, drawn: dict[str, Figure]
) -> None:
    images = save_figures(drawn, folder / "figures")
    config = result._config.model_dump(mode="json", exclude_unset=True)
    page = _PAGES.get_template(template).render(
        results=result.results,
        images={name: base64.b64encode(image).decode() for name, image in images.items()},
        config=yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True),
        unit=result._config.mass.unit,
        tables=tables,
        text=text,
    )
    write_text(folder / "report.html", page)


def save_run(result: Outcome, out: PathLike) -> None:
    draw = (
        figures.comparison,
        figures.variables,
        figures.weight,
        figures.alpha_scan,
        figures.closure,
        figures.ranking,
    )
    drawn = {function.__name__: function(result) for function in draw}
    drawn |= {
        f"spectrum_{name}": spectra.spectrum(result, name) for name in ("unweighted", "continuous")
    }
    with staged(out, "run") as folder:
        write_json(folder / "results.json", result.results)
        result.weight.save(folder / "weight.json")
        for name, workspace in result.workspaces.items():
            workspace.save(folder / "workspaces" / f"{name}.json")
            write_json(folder / "workspaces" / f"{name}.histfactory.json", result._plain[name])
        flows = tables.cutflows(result.cutflows, blind=result.results["blind"])
        write_text(folder / "cutflow.txt", "\n\n".join(map(str, flows)) + "\n")
        _write_page(folder, "run.html", result, drawn)


def save_search(result: ScanOutcome, out: PathLike) -> None:
    drawn = {"p0": scan_figures.p0(result), "limits": scan_figures.limits(result)}
    with staged(out, "search") as folder:
        write_json(folder / "search.json", result.results)
        write_json(folder / "hepdata" / "background_only.json", result.background_only)
        write_json(folder / "hepdata" / "patchset.json", result.patchset)
        _write_page(folder, "search.html", result, drawn)


def save_toys(result: toy_figures.Ensemble, out: PathLike) -> None:
    draw = (toy_figures.pulls, toy_figures.significances, toy_figures.paired)
    drawn = {function.__name__: function(result) for function in draw}
    if result.results["controlled"]:
        drawn |= toy_figures.controlled_figures(result, int(next(iter(result.results["seeds"]))))
    with staged(out, "toys") as folder:
        write_json(folder / "toys.json", result.results)
        save_figures(drawn, folder / "figures")
