"""The scan over an unknown mass."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from .._base import Array, FitError, Json, collect_warnings, log, progress, warn
from .._config.load import ConfigLike
from .._config.schema import Config
from .._files import jsonable
from .._inference.batched import Exclusion, estimate_one, expectation, goodness_of_fit, influence
from .._model.assemble import assemble
from .._model.kernel import Kernel
from .._model.spec import observed
from .._model.workspace import warn_of_negative_bins
from .._parallel import Pool
from .._toys.elsewhere import Trials, unskewed
from .._toys.experiment import Readout
from .._toys.generators import Fast
from .ensembles import membership, score_cells
from .hepdata import patch_name, publish
from .hypotheses import Block, scan_masses, split, train_block
from .inputs import Inputs, load_inputs
from .methods import Method
from .morphing import Morphing
from .run import provenance
from .signal import Signal

SEARCH_VERSION = 1
_OBSERVED = ("n_signal", "n_signal_error", "local_significance", "p0", "observed_limit", "cls")
_EXPECTED = ("expected_significance", "expected_limit")
_TOYS_AT_ONCE = 1000
# Above this global significance, a peak is taken to distort the fits at other masses.
_DISTORTING = 3.0


@dataclasses.dataclass(frozen=True, repr=False)
class ScanOutcome:
    """`results` is the content of search.json."""

    results: Json
    background_only: Json
    patchset: Json
    _config: Config


def _test(block: Block, method: Method, signal: Signal) -> tuple[Json, Json]:
    """One hypothesis's figures, and its workspace."""
    channels, events = block.channels(method, signal), signal.events
    spec = block.modeller.workspace(method, channels)
    kernel = Kernel(spec)
    row: Json = {"expected_significance": estimate_one(kernel, observed(spec))[2]}
    if block.data is None:
        band = Exclusion(kernel, expectation(kernel, 0.0)[0]).limits()[1]
        return {**row, "expected_limit": band * events}, spec
    spec = block.modeller.workspace(method, channels, block.data[method.name])
    warn_of_negative_bins(spec)
    kernel, y = Kernel(spec), observed(spec)
    (mu, error, z), exclusion = estimate_one(kernel, y), Exclusion(kernel, y)
    limit, band = exclusion.limits()
    found = (mu * events, error * events, z, special.ndtr(-z), limit * events, exclusion.cls(1.0))
    return {
        **row,
        "expected_limit": band * events,
        **dict(zip(_OBSERVED, found, strict=True)),
    }, spec


def _trials(block: Block, morphing: Morphing, masses: Array) -> dict[str, Trials]:
    """Background-only scans with one block's weight, each fit taken as linear in the data."""
    modeller, config = block.modeller, block.modeller.config
    slopes: dict[str, list[Array]] = {method.name: [] for method in block.methods}
    skews: dict[str, list[float]] = {method.name: [] for method in block.methods}
    readouts, cells = {}, score_cells(block.methods)
    for mass in masses:
        signal = morphing.at(mass, block.signals)
        for method in block.methods:
            kernel = Kernel(assemble(modeller.channels(method, signal, systematics=False)))
            a, variance = influence(kernel, 0.0), expectation(kernel, 0.0)[1]
            slopes[method.name].append(a)
            skews[method.name].append(a**3 @ (kernel.scale * variance) / (a**2 @ variance) ** 1.5)
            readouts[method.name] = Readout(kernel, signal.events, membership(method, cells))
    score = modeller.sidebands.score
    w, cell = block.methods[-1].channel_and_weight(score)[1], np.searchsorted(cells, score, "right")
    generate = Fast(modeller.strata.pool(w, cell).population(len(cells) + 1))
    rng, fits = (
        np.random.default_rng([config.seed, 0x1EE]),
        {name: list[Array]() for name in slopes},
    )
    for done in range(0, config.search.toys, _TOYS_AT_ONCE):
        draw = generate(rng, min(_TOYS_AT_ONCE, config.search.toys - done))
        for name, readout in readouts.items():
            fits[name].append(np.array(slopes[name]) @ readout.spectrum(draw))
    found = {}
    for method in block.methods:
        mean, variance = np.hstack(modeller.strata.moments(method))
        a, mu = np.array(slopes[method.name]), np.hstack(fits[method.name])
        z = (mu - (a @ mean)[:, None]) / np.sqrt(a**2 @ variance)[:, None]
        found[method.name] = Trials.of(unskewed(z, np.array(skews[method.name])[:, None]))
    return found


def _best(masses: Array, curves: Json, trials: Trials) -> Json:
    z = np.array(curves["local_significance"], dtype=float)
    index = int(np.nanargmax(z))
    log_p = trials.log_p_value(z[index])
    return {
        "mass": masses[index],
        "local_significance": max(z[index], 0.0),
        "global_significance": max(float(-special.ndtri_exp(log_p)), 0.0),
        "global_p_value": np.exp(log_p),
        "global_p_value_upcrossings": np.exp(trials.log_formula(z[index])),
        "global_p_value_counted": trials.counted(z[index]),
        "upcrossings": trials.upcrossings,
        "n_signal": curves["n_signal"][index],
        "n_signal_error": curves["n_signal_error"][index],
    }


def _warn_of_distortion(best: Json, spec: Json, config: Config) -> None:
    """Each fit has one peak and a smooth function, which bends to whatever else is there."""
    if best["global_significance"] > _DISTORTING:
        warn(
            f"the fits at other masses take the peak at {best['mass']:.4g} for background, which "
            "biases their p-values and limits. To scan them, narrow mass.range to leave it out"
        )
    if (p := goodness_of_fit(Kernel(spec), observed(spec))) < config.checks.background_fit:
        warn(
            f"even with a peak at {best['mass']:.4g} the fit is poor (p = {p:.1g}), so an excess "
            "may be the background function's fault. Raise background.order, or narrow mass.range"
        )


def _data_used(inputs: Inputs, blocks: list[Json]) -> str:
    window = inputs.config.mass.window
    region = f"the data outside {window[0]:g} to {window[1]:g}" if window else "all the data"
    text = f"The expected curves rest on a smooth background fitted to {region}. "
    if blocks[0]["excluded"] is None:
        return text + "The weight was not trained on the data."
    return text + f"The weight was trained on {region}, less the masses that it tests."


def _scan(inputs: Inputs, span: tuple[float, float] | None, estimator: Any) -> ScanOutcome:
    config, morphing = inputs.config, Morphing(inputs)
    masses = scan_masses(inputs, morphing, span)
    if len(morphing.masses) == 1:
        warn(f"the signal is scaled from one mass, {morphing.masses[0]:.4g}, with a constant yield")
    elif masses[0] < morphing.masses[0] or masses[-1] > morphing.masses[-1]:
        warn("outside the simulated masses, the signal is scaled from the nearest one")
    rows: dict[str, list[Json]] = {}
    specs, blocks, yields, trials = {}, [], list[float](), {}
    groups = split(inputs, masses)
    for number, group in enumerate(groups):
        block = train_block(inputs, morphing, group, estimator)
        transform = block.methods[-1].transform
        blocks.append(
            {
                "masses": group[[0, -1]],
                "excluded": block.excluded,
                "alpha": transform and transform.alpha,
            }
        )
        for mass in group.tolist():
            progress("Scanning", len(yields), len(masses))
            signal = block.signal(morphing, mass)
            yields.append(signal.events)
            for method in block.methods:
                try:
                    row, spec = _test(block, method, signal)
                except FitError as error:
                    row = {}
                    warn(f"{method.name} has no result at mass {mass:g}: {error}")
                else:
                    if method.transform:
                        specs[mass] = spec
                rows.setdefault(method.name, []).append(row)
        if inputs.data is not None and number == len(groups) // 2:
            log.info("Running toys for the global significance")
            trials = _trials(block, morphing, masses)
    progress("Scanning", len(masses), len(masses))
    methods: Json = {}
    for name, found in rows.items():
        if not any(found):
            raise FitError(f"{name}: the fit failed at every mass")
        curves: Json = {key: [row.get(key) for row in found] for key in _EXPECTED}
        curves |= {key: [row.get(key) for row in found] if trials else None for key in _OBSERVED}
        methods[name] = {**curves, "best": _best(masses, curves, trials[name]) if trials else None}
    if best := methods["continuous"]["best"]:
        _warn_of_distortion(best, specs[best["mass"]], config)
    results = {
        **provenance(config, "search", SEARCH_VERSION, blind=inputs.data is None),
        "best": best,
        "data_used": _data_used(inputs, blocks),
        "masses": masses,
        "patches": [patch_name(mass) if mass in specs else None for mass in masses.tolist()],
        "expected_yield": yields,
        "simulated_masses": morphing.masses,
        "blocks": blocks,
        "methods": methods,
    }
    return ScanOutcome(jsonable(results), *publish(config.title, specs), config)


def scan(
    source: ConfigLike,
    tables: Mapping[str, Any],
    *,
    unblind: bool,
    span: tuple[float, float] | None,
    estimator: Any,
    pool: Pool,
) -> ScanOutcome:
    with collect_warnings() as messages:
        inputs = load_inputs(source, tables, unblind=unblind, pool=pool, need_window=False)
        config = inputs.config
        if config.background.shape == "fixed":
            warn("background.shape is profiled in a search: a fixed one would have seen the peaks")
            background = config.background.model_copy(update={"shape": "profiled"})
            inputs = dataclasses.replace(
                inputs, config=config.model_copy(update={"background": background})
            )
        if config.likelihood == "gaussian":
            warn("Asimov data are biased for the gaussian likelihood, so CLs is approximate")
        outcome = _scan(inputs, span, estimator)
    outcome.results["warnings"] = messages
    return outcome
