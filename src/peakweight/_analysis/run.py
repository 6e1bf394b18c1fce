"""The analysis of one known mass, from events to the comparison and its checks."""

from __future__ import annotations

import dataclasses
import importlib.metadata
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import Json, collect_warnings, log, progress, warn
from .._checks.bias import agreement
from .._config.load import ConfigLike
from .._config.schema import Config
from .._files import jsonable
from .._inference.session import Session
from .._model.kernel import Kernel
from .._model.plain import plain_spec
from .._model.workspace import Workspace
from .._parallel import Pool
from .._weights.weight import Weight
from . import comparison, validation, views
from .alternatives import spurious_width
from .choices import Frozen, freeze, weight_figures
from .inputs import Cutflow, Inputs, load_inputs
from .methods import Scored
from .modeller import Spectra, spectra_of

RESULTS_VERSION = 1
# Outside this range a calibration would say nothing new, or outrun the sidebands' own tail.
_CALIBRATED_RANGE = (1.0, 8.0)


@dataclasses.dataclass(frozen=True, repr=False)
class Outcome:
    """`results` is the content of results.json. `spectra` maps method, then channel."""

    results: Json
    weight: Weight
    workspaces: dict[str, Workspace]
    spectra: dict[str, dict[str, views.Spectrum]]
    cutflows: dict[str, Cutflow]
    _config: Config
    _plain: dict[str, Json]
    _variables: dict[str, Json]
    _weights: Json


def provenance(config: Config, kind: str, version: int, *, blind: bool) -> Json:
    packages = ("peakweight", "pyhf", "cabinetry", "iminuit", "numpy", "scipy", "scikit-learn")
    return {
        "format": f"peakweight-{kind}",
        "version": version,
        "title": config.title,
        "synthetic": config.synthetic,
        "blind": blind,
        "seed": config.seed,
        "versions": {name: importlib.metadata.version(name) for name in packages},
    }


def _compare(
    frozen: Frozen, data: dict[str, Spectra] | None, control: Scored | None
) -> tuple[Json, dict[str, Json], dict[str, Json]]:
    """Each method's figures, its blind workspace, and the workspace to hand out."""
    modeller, signal = frozen.modeller, frozen.signal
    figures, blind, final = {}, {}, {}
    for index, (name, method) in enumerate(frozen.methods.items()):
        progress("Fitting", index, len(frozen.methods))
        width = spurious_width(modeller, method, signal, control)
        channels = modeller.channels(method, signal, spurious=width)
        blind[name] = final[name] = modeller.workspace(method, channels)
        expected = comparison.measure(name, blind[name], signal.events, asimov=True)
        figures[name] = {"expected": expected, "observed": None, "thresholds": method.thresholds}
        if data is not None:
            final[name] = modeller.workspace(method, channels, data[name])
            figures[name]["observed"] = comparison.measure(
                name, final[name], signal.events, asimov=False
            )
    progress("Fitting", len(figures), len(figures))
    comparison.add_luminosity_factors(figures)
    return figures, blind, final


def _add_calibration(frozen: Frozen, figures: Json | None, spec: Json) -> None:
    if figures is None:
        return
    z, figures["calibrated"] = figures["significance"], None
    if _CALIBRATED_RANGE[0] <= z <= _CALIBRATED_RANGE[1]:
        tail = validation.calibrated(frozen, Kernel(spec), z)
        figures["calibrated"] = dataclasses.asdict(tail)
        if abs(tail.significance - z) > frozen.modeller.config.checks.asymptotics:
            # Toys know no weight above the heaviest sideband event, so they may flatter.
            warn(
                f"the asymptotic Z of {z:.2f} is worth {tail.significance:.2f} in toys; "
                "quote the smaller"
            )


def _warn_of_choices(config: Config) -> None:
    if config.background.shape == "fixed":
        warn("background.shape is fixed, so the errors leave out the sideband fit's uncertainty")
    if config.likelihood == "gaussian":
        warn("Asimov data are biased for the gaussian likelihood: its expected results are low")


def _analyse(inputs: Inputs, estimator: Any) -> Outcome:
    config = inputs.config
    _warn_of_choices(config)
    frozen = freeze(inputs, estimator)
    modeller, continuous, events = frozen.modeller, frozen.continuous, frozen.signal.events
    control = None if inputs.control is None else Scored.of(inputs.control, frozen.ratio)
    data = None
    if inputs.data is not None:
        scored = Scored.of(inputs.data, frozen.ratio)
        data = {
            name: spectra_of(m.moments(inputs.edges, scored)) for name, m in frozen.methods.items()
        }
        del scored
    methods, blind, final = _compare(frozen, data, control)

    log.info("Checking the weight and the background")
    weighted = methods["continuous"]
    z = weighted["expected"]["significance"]
    checks = validation.blind_checks(inputs, frozen, blind["continuous"], control, z)
    _add_calibration(frozen, weighted["expected"], blind["continuous"])
    _add_calibration(frozen, weighted["observed"], final["continuous"])
    if data is not None:
        mus = weighted["observed"]["mu"], methods["unweighted"]["observed"]["mu"]
        kernels = Kernel(final["continuous"]), Kernel(final["unweighted"])
        checks["agreement"] = agreement(*kernels, mus, events, config.checks.agreement)

    assert continuous.transform is not None
    transform = continuous.transform
    results = {
        **provenance(config, "results", RESULTS_VERSION, blind=data is None),
        "expected_yield": events,
        "methods": methods,
        "weight": {
            "alpha": transform.alpha,
            "transform": transform.kind,
            "rho": transform.rho,
            **weight_figures(modeller, continuous, frozen.signal),
            "alpha_scan": frozen.alpha_scan,
        },
        "families": comparison.family_table(frozen, data["continuous"] if data else None),
        "ranking": Session(final["continuous"]).ranking().parameters,
        "checks": {name: dataclasses.asdict(check) for name, check in checks.items()},
    }
    spectra = {}
    hidden = ~inputs.use if data is None else np.zeros_like(inputs.use)
    for name, method in frozen.methods.items():
        shown = modeller.sideband_spectra(method) if data is None else data[name]
        mu = 1.0 if data is None else methods[name]["observed"]["mu"]
        spectra[name] = {
            channel["name"]: views.spectrum(channel, y, q, hidden, mu)
            for channel, (y, q) in zip(final[name]["channels"], shown, strict=True)
        }
    workspaces = {name: Workspace(spec, validate=False) for name, spec in final.items()}
    plain = {name: plain_spec(spec) for name, spec in final.items()}
    shapes = views.distributions(inputs, frozen)
    return Outcome(
        jsonable(results),
        frozen.weight,
        workspaces,
        spectra,
        inputs.cutflows,
        config,
        plain,
        *shapes,
    )


def analyse(
    source: ConfigLike, tables: Mapping[str, Any], *, unblind: bool, estimator: Any, pool: Pool
) -> Outcome:
    with collect_warnings() as messages:
        inputs = load_inputs(source, tables, unblind=unblind, pool=pool, need_window=True)
        outcome = _analyse(inputs, estimator)
    outcome.results["warnings"] = messages
    return outcome
