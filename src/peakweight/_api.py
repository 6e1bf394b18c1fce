"""Each whole job as one call. Nothing is written unless `out` is given."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ._analysis.choices import freeze
from ._analysis.ensembles import controlled_experiment, paired_experiment
from ._analysis.inputs import load_inputs
from ._analysis.methods import Scored
from ._analysis.run import Outcome, analyse
from ._analysis.search import ScanOutcome, scan
from ._base import Array, Json, collect_warnings, log, warn
from ._config.load import ConfigLike
from ._files import PathLike, jsonable, require_writable
from ._parallel import Pool
from ._report import outputs, tables, text
from ._report.toy_figures import Ensemble
from ._toys import store
from ._toys.summary import summarise


class RunResult(Outcome):
    """Has `results` (as results.json), `weight`, `workspaces`, `spectra` and `cutflows`."""

    def save(self, out: PathLike) -> None:
        outputs.save_run(self, out)

    def __repr__(self) -> str:
        return text.of_run(self.results)

    def _repr_html_(self) -> str:
        lines = [
            text.weight(self.results),
            *text.calibration(self.results),
            text.verdict(self.results),
        ]
        return outputs.notebook_html(self.results, tables.comparison(self.results), lines)


class SearchResult(ScanOutcome):
    """Has `results` (as search.json), `background_only` and `patchset`."""

    def save(self, out: PathLike) -> None:
        outputs.save_search(self, out)

    def __repr__(self) -> str:
        return text.of_search(self.results)

    def _repr_html_(self) -> str:
        return outputs.notebook_html(
            self.results, [tables.scan(self.results)], [self.results["data_used"]]
        )


class ToyResult(Ensemble):
    """Has `results` (as toys.json) and `fits`: by method, rows of N_S, its error and signed Z."""

    def __repr__(self) -> str:
        return text.of_toys(self.results)

    def _repr_html_(self) -> str:
        return outputs.notebook_html(self.results, tables.toys(self.results), [])


def _require_out(out: PathLike | None) -> None:
    if out is not None:
        require_writable(out)


def _warn_again(results: Json) -> None:
    """A script that never looks at the result must still hear of its problems."""
    for message in results["warnings"]:
        warn(message)
    for name in text.failed_checks(results) if "checks" in results else ():
        warn(f"the {name} check FAILED. {results['checks'][name]['summary']}")


def run(
    config: ConfigLike,
    out: PathLike | None = None,
    *,
    unblind: bool = False,
    data: Any = None,
    signal: Any = None,
    control: Any = None,
    estimator: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> RunResult:
    """Learn the weight, compare the methods at one mass, and run the checks.

    Args:
        config: a YAML file, or a mapping with the same keys.
        out: the folder for the results, workspaces, figures and report.
        unblind: also fit the data in the window.
        data, signal, control: tables in place of the config's files: mappings of arrays, or
            numpy, awkward or pandas objects. Several signal samples take a list.
        estimator: a scikit-learn-compatible classifier, for `method: classifier`.
        workers: local processes that read files (default: every core, for large inputs).
        scheduler: a Dask scheduler's address, in place of local processes.
    """
    _require_out(out)
    given = {"data": data, "signal": signal, "control": control}
    outcome = analyse(
        config, given, unblind=unblind, estimator=estimator, pool=Pool(workers, scheduler)
    )
    result = RunResult(**vars(outcome))
    if out is not None:
        log.info("Drawing the report")
        result.save(out)
    _warn_again(result.results)
    return result


def search(
    config: ConfigLike,
    out: PathLike | None = None,
    *,
    unblind: bool = False,
    mass_range: tuple[float, float] | None = None,
    data: Any = None,
    signal: Any = None,
    control: Any = None,
    estimator: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> SearchResult:
    """Scan the mass for local p-values, limits and the global significance.

    `mass_range` replaces the config's `search.range`. The other arguments are those of `run`.
    """
    _require_out(out)
    given, pool = {"data": data, "signal": signal, "control": control}, Pool(workers, scheduler)
    outcome = scan(config, given, unblind=unblind, span=mass_range, estimator=estimator, pool=pool)
    result = SearchResult(**vars(outcome))
    if out is not None:
        result.save(out)
    _warn_again(result.results)
    return result


def _toy_result(
    study: Json,
    seeds: dict[int, int],
    fits: Array,
    out: PathLike | None,
    earlier: Sequence[str] = (),
) -> ToyResult:
    with collect_warnings() as messages:
        results = jsonable(summarise(study, seeds, fits))
    results["warnings"] = [*earlier, *messages]
    result = ToyResult(results, dict(zip(study["methods"], fits, strict=True)))
    if out is not None:
        outputs.save_toys(result, out)
    _warn_again(results)
    return result


def toys(
    config: ConfigLike,
    n: int,
    out: PathLike | None = None,
    *,
    injected: float | None = None,
    family: str | None = None,
    generator: str = "fast",
    seed: int | None = None,
    data: Any = None,
    signal: Any = None,
    control: Any = None,
    estimator: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> ToyResult:
    """Fit `n` pseudo-experiments with every method. It uses sidebands and simulation only.

    Args:
        out: the folder for the results. A run that was interrupted there resumes.
        injected: the mean number of signal events (default: the expected yield).
        family: the background family to generate with (default: the one that is fitted).
        generator: `fast`, or `explicit` to resample every event.
        seed: for the toys alone (default: the config's). Give each batch job its own.

    The other arguments are those of `run`.
    """
    _require_out(out)
    given, pool = {"data": data, "signal": signal, "control": control}, Pool(workers, scheduler)
    with collect_warnings() as messages:
        inputs = load_inputs(config, given, unblind=False, pool=pool, need_window=True)
        frozen = freeze(inputs, estimator, scan=False)
        scored = None if inputs.control is None else Scored.of(inputs.control, frozen.ratio)
        experiment, study = paired_experiment(frozen, scored, generator, injected, family)
    seed = inputs.config.seed if seed is None else seed
    fits = store.run_toys(experiment, study, n, seed, out, pool)
    return _toy_result(study, {seed: n}, fits, out, messages)


def reproduce(
    n: int,
    out: PathLike | None = None,
    *,
    generator: str = "fast",
    likelihood: str = "shifted-poisson",
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
) -> ToyResult:
    """The paper's controlled study (its Table 1) with `n` toys. Arguments are as for `toys`."""
    _require_out(out)
    experiment, study = controlled_experiment(generator, likelihood)
    fits = store.run_toys(experiment, study, n, seed, out, Pool(workers, scheduler))
    return _toy_result(study, {seed: n}, fits, out)


def merge_toys(folders: Sequence[PathLike], out: PathLike | None = None) -> ToyResult:
    """Join finished jobs of one study. Two with the same seed are refused."""
    _require_out(out)
    return _toy_result(*store.merge(folders, out), out)
