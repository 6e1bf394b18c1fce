"""The scan over an unknown mass, step by step."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._base import Array, Json, collect_warnings, log, naming, progress, warn
from ..._config.load import Setup
from ..._core.inputs import Given, load_inputs
from ..._core.loaded import Inputs
from ..._core.method import CONTINUOUS
from ..._inference.batched import goodness_of_fit
from ..._model.kernel import Kernel
from ..._model.spec import Spec
from ..._results.about import About
from ..._results.search import BlockSummary, Excess, Scan, SearchResults
from ..._workspaces.hepdata import patch_name, publish
from .blocks import scan_masses, train_block
from .curves import Recorder
from .morphing import Morphing
from .trials import trials_of

# Above this global significance, a peak is taken to distort the fits at other masses.
_DISTORTING = 3.0


@dataclasses.dataclass(frozen=True)
class ScanOutcome:
    results: SearchResults
    background_only: Json
    patchset: Json
    setup: Setup


def scan(
    setup: Setup, given: Given, *, unblind: bool, span: tuple[float, float] | None
) -> ScanOutcome:
    with collect_warnings() as messages:
        morphings = list(
            map(_prepared, load_inputs(setup, given, unblind=unblind, need_window=False))
        )
        masses = scan_masses(morphings, span)
        recorders, blocks = _test_masses(morphings, masses, given)
        scans = {
            name: _summary(name, recorder, morphings, blocks)
            for name, recorder in recorders.items()
        }
        whole, specs = scans.pop(""), recorders[""].specs
        if whole.best:
            _warn_of_distortion(
                whole.best, specs[whole.best.mass], setup.shared.checks.background_fit
            )
        published = publish(setup.title, specs)
    patches = [patch_name(mass) if mass in specs else None for mass in masses.tolist()]
    about = About.of(setup, blind=not unblind)
    return ScanOutcome(
        SearchResults(about, masses.tolist(), patches, whole, scans, messages), *published, setup
    )


def _prepared(inputs: Inputs) -> Morphing:
    config = inputs.config
    if config.likelihood == "gaussian":
        warn("Asimov data are biased for the gaussian likelihood, so CLs is approximate")
    with naming(inputs.name):
        if config.background.shape == "fixed":
            warn("background.shape is profiled in a search: a fixed one would have seen the peaks")
            background = config.background.model_copy(update={"shape": "profiled"})
            inputs = dataclasses.replace(
                inputs, config=config.model_copy(update={"background": background})
            )
        return Morphing(inputs)


def _test_masses(
    morphings: Sequence[Morphing], masses: Array, given: Given
) -> tuple[dict[str, Recorder], dict[str, list[BlockSummary]]]:
    """The whole scan under the name "", and each named channel's own."""
    for morphing in morphings:
        with naming(morphing.inputs.name):
            morphing.warn_of_scaling(masses)
    names, inputs = [m.inputs.name for m in morphings], morphings[0].inputs
    parts = {name: slice(k, k + 1) for k, name in enumerate(names)} | {"": slice(None)}
    recorders = {name: Recorder() for name in parts}
    summaries: dict[str, list[BlockSummary]] = {name: [] for name in names}
    groups = np.array_split(masses, min(inputs.config.search.blocks, len(masses)))
    for number, group in enumerate(groups):
        blocks = [train_block(morphing, group, given.estimator) for morphing in morphings]
        for block in blocks:
            summaries[block.channel.name].append(block.summary)
        for mass in group.tolist():
            progress("Scanning", len(recorders[""].yields), len(masses))
            channels = [block.at(mass) for block in blocks]
            for name, part in parts.items():
                with naming(name):
                    recorders[name].test(channels[part], mass)
        if inputs.data is not None and number == len(groups) // 2:
            log.info("Running toys for the global significance")
            for name, part in parts.items():
                recorders[name].trials = trials_of(blocks[part], masses)
    progress("Scanning", len(masses), len(masses))
    return recorders, summaries


def _data_used(inputs: Inputs, block: BlockSummary) -> str:
    window = inputs.config.mass.window
    region = f"the data outside {window[0]:g} to {window[1]:g}" if window else "all the data"
    text = f"The expected curves rest on a smooth background fitted to {region}. "
    if block.excluded is None:
        return text + "The weight was not trained on the data."
    return text + f"The weight was trained on {region}, less the masses that it tests."


def _summary(
    name: str,
    recorder: Recorder,
    morphings: Sequence[Morphing],
    blocks: dict[str, list[BlockSummary]],
) -> Scan:
    own = [morphing for morphing in morphings if name in ("", morphing.inputs.name)]
    used = {m.inputs.name: _data_used(m.inputs, blocks[m.inputs.name][0]) for m in own}
    alike = len(set(used.values())) == 1
    text = " ".join(set(used.values()) if alike else (f"In {c}: {t}" for c, t in used.items()))
    with naming(name):
        methods = recorder.curves()
    simulated = np.unique(np.concatenate([morphing.masses for morphing in own]))
    return Scan(
        methods[CONTINUOUS].best, text, recorder.yields, simulated, blocks.get(name, []), methods
    )


def _warn_of_distortion(best: Excess, spec: Spec, threshold: float) -> None:
    """Each fit has one peak and a smooth function, which bends to whatever else is there."""
    if best.global_significance > _DISTORTING:
        warn(
            f"the fits at other masses take the peak at {best.mass:.4g} for background, which "
            "biases their p-values and limits. To scan them, narrow mass.range to leave it out"
        )
    if (p := goodness_of_fit(Kernel(spec), spec.observed)) < threshold:
        warn(
            f"even with a peak at {best.mass:.4g} the fit is poor (p = {p:.1g}), so an excess "
            "may be the background function's fault. Raise background.order, or narrow mass.range"
        )
