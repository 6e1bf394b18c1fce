"""The experiments of `toys` and of `reproduce`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._base import Array, InputError, Json
from .._inference.batched import expectation
from .._model.assemble import assemble
from .._model.kernel import Kernel
from .._toys.controlled import Controlled
from .._toys.experiment import Experiment, Readout
from .._toys.generators import Fast, Generator, Resampling
from .._toys.population import pooled, simulated_pool
from .._toys.store import describe
from .alternatives import spurious_width
from .choices import Frozen
from .methods import Method, Scored

# Table 1 of the paper, for printing beside our figures: (raw, continuous weight).
PUBLISHED = {
    "mean": (999.80, 999.77),
    "rms": (378.14, 184.70),
    "mean_error": (378.37, 184.97),
    "median_ratio": (2.642, 5.398),
    "pull_mean": (-0.0019, -0.0150),
    "pull_width": (0.9994, 0.9989),
    "coverage_68": (0.6832, 0.6843),
    "coverage_95": (0.9502, 0.9501),
}


def _is_explicit(generator: str) -> bool:
    if generator not in ("fast", "explicit"):
        raise InputError(f"generator: must be 'fast' or 'explicit', not {generator!r}")
    return generator == "explicit"


def _prefit_gains(readouts: dict[str, Readout], bins: int) -> Json:
    """The background-dominated gain over unweighted, from the score alone (Eq. 9 and 16)."""
    gains = {}
    for name, readout in readouts.items():
        (with_signal, _), (mean, variance) = (expectation(readout.kernel, mu) for mu in (1.0, 0.0))
        s, v = (x.reshape(-1, bins).sum(axis=1) for x in (with_signal - mean, variance))
        gains[name] = float(np.sqrt(np.sum(s**2 / v)))
    return {name: gain / gains["unweighted"] for name, gain in gains.items()}


def controlled_experiment(generator: str, likelihood: str) -> tuple[Experiment, Json]:
    model = Controlled()
    readouts = {
        "unweighted": Readout(
            Kernel(model.workspace(weighted=False)), model.signal, np.ones((1, 1))
        ),
        "continuous": Readout(
            Kernel(model.workspace(weighted=True, likelihood=likelihood)), model.signal, None
        ),
    }
    if _is_explicit(generator):
        experiment = Experiment(model, readouts, 10)
    else:
        experiment = Experiment(Fast(model.population()), readouts, 20_000)
    return experiment, describe(
        experiment,
        title="The paper's controlled model",
        synthetic=True,
        controlled=True,
        generator=generator,
        injected=model.signal,
        prefit_gains=_prefit_gains(readouts, model.bins),
    )


def score_cells(methods: Sequence[Method]) -> Array:
    """Every method's thresholds together: each channel is then a union of cells."""
    return np.unique(np.concatenate([method.thresholds for method in methods]))


def membership(method: Method, cells: Array) -> Array | None:
    """Which cells each channel counts, or None for the weighted spectrum."""
    if method.transform:
        return None
    channel, w = method.channel_and_weight(np.append(-np.inf, cells))
    return np.asarray((channel == np.arange(len(method.channels))[:, None]) * w)


def paired_experiment(
    frozen: Frozen,
    control: Scored | None,
    generator: str,
    injected: float | None,
    family: str | None,
) -> tuple[Experiment, Json]:
    """Background from the strata, signal resampled, and all methods reading the same events."""
    modeller, signal, config = frozen.modeller, frozen.signal, frozen.modeller.config
    injected = signal.events if injected is None else float(injected)
    if not 0 <= injected < np.inf:
        raise InputError("the injected yield must be zero or more")
    strata = modeller.strata
    if family not in (None, modeller.function.family):
        strata = modeller.stratify(dataclasses.replace(modeller.function, family=str(family)))
    cells, edges = score_cells(list(frozen.methods.values())), modeller.edges
    b, s = modeller.sidebands, signal.nominal.within(edges)
    cell_b, cell_s = (np.searchsorted(cells, sample.score, "right") for sample in (b, s))
    pool = pooled(
        strata.pool(frozen.weights(b), cell_b),
        simulated_pool(s.bins(edges), len(edges) - 1, frozen.weights(s), cell_s, s.g, injected),
    )
    readouts = {}
    for name, method in frozen.methods.items():
        # The fit learns from the generator's own sidebands, as it would from that world's data.
        backgrounds = (
            None if config.background.strata else modeller.fit(method, strata.moments(method))
        )
        width = spurious_width(modeller, method, signal, control)
        channels = modeller.channels(method, signal, backgrounds=backgrounds, spurious=width)
        kernel = Kernel(assemble(channels, modeller.likelihood(method)))
        readouts[name] = Readout(kernel, signal.events, membership(method, cells))
    draw: Generator
    if _is_explicit(generator):
        draw, chunk = Resampling(pool, len(cells) + 1), 100
    else:
        draw, chunk = Fast(pool.population(len(cells) + 1)), 2000
    experiment = Experiment(draw, readouts, chunk, injected / signal.events)
    return experiment, describe(
        experiment,
        title=config.title,
        synthetic=config.synthetic,
        controlled=False,
        generator=generator,
        injected=injected,
        family=family or modeller.function.family,
        prefit_gains=_prefit_gains(readouts, len(edges) - 1),
    )
