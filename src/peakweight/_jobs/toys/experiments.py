"""The experiments of `toys` and of `reproduce`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._analysis.channel import Channel, expected_yield
from ..._analysis.ensemble import cell_count, experiment_pool, readout
from ..._anchoring.anchor import as_given
from ..._base import Array, InputError, naming
from ..._channel.strata import Strata
from ..._fitting.batched import expectation
from ..._model.assemble import assemble
from ..._model.kernel import Kernel
from ..._model.spec import Region, Spec
from ..._results.toys import Study
from ..._spectra.families import FAMILIES
from ..._toys.controlled import Controlled
from ..._toys.experiment import Experiment, Readout, Tap
from ..._toys.generators import Fast, Resampling
from ..._toys.population import EventPool


def _is_explicit(generator: str) -> bool:
    if generator not in ("fast", "explicit"):
        raise InputError(f"generator: must be 'fast' or 'explicit', not {generator!r}")
    return generator == "explicit"


def _prefit_gains(specs: dict[str, Spec]) -> dict[str, float]:
    """The background-dominated gain over unweighted, from the score alone (Eq. 9 and 16)."""
    gains = {}
    for name, spec in specs.items():
        kernel, starts = Kernel(spec), np.cumsum([0, *(len(r.y) for r in spec.in_order)])[:-1]
        (with_signal, _), (mean, variance) = (expectation(kernel, mu) for mu in (1.0, 0.0))
        s, v = (np.add.reduceat(x, starts) for x in (with_signal - mean, variance))
        gains[name] = float(np.sqrt(np.sum(s**2 / v)))
    return {name: gain / gains["unweighted"] for name, gain in gains.items()}


def _beside_nominal(kernel: Kernel, step: float) -> Array:
    """Each parameter moved by the step, or by less where a peak changes faster."""
    steps = np.full(len(kernel.names), step)
    for group, indices in kernel.peaks:
        steps[indices] = step / group.steepness(kernel.inits[indices, None])[:, 0].clip(1)
    return np.asarray(kernel.inits + steps)


def _marks(experiment: Experiment) -> dict[str, list[bool | int | float]]:
    """A few numbers of each model, away from the nominal point so that each modifier shows."""
    found: dict[str, list[bool | int | float]] = {}
    for name, kernel in ((name, own.kernel) for name, own in experiment.readouts.items()):
        mean, variance = kernel.moments(_beside_nominal(kernel, 0.5))
        sums = mean.sum(), variance.sum(), mean @ np.arange(len(mean))
        found[name] = [kernel.gaussian, len(kernel.names), *map(float, sums)]
    return found


def _fingerprint(pool: EventPool, readouts: dict[str, Readout]) -> list[float]:
    """Sums that change with any part of the generator or of a fit, but not with rounding."""

    def projected(values: Array) -> float:
        return float(np.abs(values).ravel() @ (2 + np.cos(np.arange(values.size) ** 1.5)))

    by_group = (np.bincount(pool.group, pool.share * x) for x in (pool.w, pool.w**2, pool.cell))
    found = [*map(projected, pool.spectra), *map(projected, by_group)]
    for kernel in (own.kernel for own in readouts.values()):
        found += projected(kernel.scale), projected(kernel.scale + kernel.shift)
        for step in (-0.7, 0.7):
            found += map(
                projected,
                (
                    *kernel.moments(_beside_nominal(kernel, step)),
                    *kernel.jacobian(_beside_nominal(kernel, step)),
                ),
            )
    return [value + 1e-3 for value in found]  # so that a zero's rounding does not count


def controlled_experiment(generator: str, likelihood: str) -> tuple[Experiment, Study]:
    model = Controlled()
    specs = {
        "unweighted": model.spec(weighted=False),
        "continuous": model.spec(weighted=True, likelihood=likelihood),
    }
    readouts = {
        name: Readout(Kernel(spec), model.signal, [tap], spec)
        for (name, spec), tap in zip(specs.items(), (Tap(cells=np.array([0])), Tap()), strict=True)
    }
    if _is_explicit(generator):
        experiment = Experiment(model, readouts, 10)
    else:
        experiment = Experiment(Fast(model.population()), readouts, 20_000)
    about = "The paper's controlled model", True, True, generator, model.signal
    return experiment, Study(
        list(specs), experiment.chunk, _marks(experiment), *about, _prefit_gains(specs)
    )


def _truth(channel: Channel, family: str | None) -> Strata:
    model = channel.background
    if family is not None and family not in FAMILIES:
        raise InputError(
            f"family: toys are generated with one function, of {', '.join(FAMILIES)}, and not "
            f"with {family!r}"
        )
    if family is None or family == model.stated.family:
        return model.strata
    with naming(channel.name):
        return model.stratify(dataclasses.replace(model.function, family=family))


def _model(channel: Channel, strata: Strata, name: str) -> list[Region]:
    """The fit learns from the generator's own sidebands, as it would from that world's data."""
    if channel.config.background.strata:
        return channel.model(name)
    method = channel.methods[name]
    return channel.model(name, channel.background.refitted(method, strata))


def paired_experiment(
    channels: Sequence[Channel],
    title: str,
    generator: str,
    injected: float | None,
    family: str | None,
) -> tuple[Experiment, Study]:
    """Background from the strata, signal resampled, and all methods reading the same events."""
    expected, cells = expected_yield(channels), cell_count(channels)
    injected = expected if injected is None else float(injected)
    if not 0 <= injected < np.inf:
        raise InputError("the injected yield must be zero or more")
    mu, truths = injected / expected, {channel: _truth(channel, family) for channel in channels}
    pool = experiment_pool(truths, mu)
    specs = {
        name: assemble(region for c, strata in truths.items() for region in _model(c, strata, name))
        for name in channels[0].methods
    }
    for spec in specs.values():
        spec.diagnostics.show()
    if not mu:  # an absent peak has no mass to fit
        specs = {name: as_given(spec) for name, spec in specs.items()}
    readouts = {name: readout(channels, name, spec) for name, spec in specs.items()}
    if _is_explicit(generator):
        experiment = Experiment(Resampling(pool, cells), readouts, 100, mu)
    else:
        experiment = Experiment(Fast(pool.population(cells)), readouts, 2000, mu)
    about = title, any(c.config.synthetic for c in channels), False, generator, injected
    family = family or ", ".join(dict.fromkeys(c.background.stated.family for c in channels))
    return experiment, Study(
        list(specs),
        experiment.chunk,
        _marks(experiment),
        *about,
        _prefit_gains(specs),
        family,
        _fingerprint(pool, readouts),
        experiment.floating,
    )
