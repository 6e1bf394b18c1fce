"""Background-only scans, for the global significance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base import Array
from ..._core.ensemble import background_pool, cell_count, readout
from ..._inference.batched import expectation, influence
from ..._model.assemble import assemble
from ..._model.kernel import Kernel
from ..._toys.elsewhere import Trials, unskewed
from ..._toys.generators import Fast
from ..._toys.population import side_by_side
from .blocks import Block

_TOYS_AT_ONCE = 1000


def trials_of(blocks: Sequence[Block], masses: Array) -> dict[str, Trials]:
    """With one block's weight in each channel, and each fit taken as linear in the data."""
    channels = [block.channel for block in blocks]
    config, names = channels[0].config, list(channels[0].methods)
    slopes: dict[str, list[Array]] = {name: [] for name in names}
    skews: dict[str, list[float]] = {name: [] for name in names}
    specs = {}
    for mass in masses:
        signals = [block.morphing.at(mass, block.signals) for block in blocks]
        for name in names:
            specs[name] = assemble(
                region
                for channel, signal in zip(channels, signals, strict=True)
                for region in channel.modeller.regions(channel.methods[name], signal, bare=True)
            )
            kernel = Kernel(specs[name])
            a, variance = influence(kernel, 0.0), expectation(kernel, 0.0)[1]
            slopes[name].append(a)
            skews[name].append(a**3 @ (kernel.scale * variance) / (a**2 @ variance) ** 1.5)
    readouts = {name: readout(channels, name, spec) for name, spec in specs.items()}
    pool = side_by_side([background_pool(c, c.background.strata) for c in channels])
    generate, rng = (
        Fast(pool.population(cell_count(channels))),
        np.random.default_rng([config.seed, 0x1EE]),
    )
    fits: dict[str, list[Array]] = {name: [] for name in names}
    for done in range(0, config.search.toys, _TOYS_AT_ONCE):
        draw = generate(rng, min(_TOYS_AT_ONCE, config.search.toys - done))
        for name in names:
            fits[name].append(np.array(slopes[name]) @ readouts[name].spectrum(draw))
    found = {}
    for name, spec in specs.items():
        truth = {
            region: np.transpose(spectrum)
            for c in channels
            for region, spectrum in zip(
                c.modeller.region_names(c.methods[name]),
                c.background.strata.spectra(c.methods[name]),
                strict=True,
            )
        }
        (mean, variance), a = spec.stacked(truth).T, np.array(slopes[name])
        z = (np.hstack(fits[name]) - (a @ mean)[:, None]) / np.sqrt(a**2 @ variance)[:, None]
        found[name] = Trials.of(unskewed(z, np.array(skews[name])[:, None]))
    return found
