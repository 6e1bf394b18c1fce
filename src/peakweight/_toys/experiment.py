"""One seeded chunk of experiments, fitted by every method."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array
from .._inference.batched import Fitter, expectation
from .._model.kernel import Kernel
from .generators import Draw, Generator

# Toys generated together. Results depend on it, so a change needs a new toy-file version.
_BATCH = 1000


@dataclasses.dataclass(frozen=True)
class Tap:
    """One region of an experiment: over these blocks of bins, the counts of these cells, or y."""

    blocks: tuple[slice, ...] = (slice(None),)
    cells: Array | None = None

    def __call__(self, draw: Draw) -> Array:
        if self.cells is None:
            first, *rest = (draw.y[bins] for bins in self.blocks)
        else:
            first, *rest = (draw.counts[self.cells, bins].sum(axis=0) for bins in self.blocks)
        return np.asarray(sum(rest, first))


@dataclasses.dataclass(frozen=True)
class Readout:
    """How a method sees an experiment. The taps are in the kernel's order of regions."""

    kernel: Kernel
    events: float
    taps: list[Tap]

    def spectrum(self, draw: Draw) -> Array:
        return np.concatenate([tap(draw) for tap in self.taps])


@dataclasses.dataclass(frozen=True)
class Experiment:
    generator: Generator
    readouts: dict[str, Readout]
    chunk: int
    mu: float = 1.0


def run_chunk(task: tuple[Experiment, int, int]) -> Array:
    """N_S, its error and the signed Z as (method, 3, toy). It depends only on seed and index."""
    experiment, seed, index = task
    rng = np.random.default_rng([seed, index])
    readouts = list(experiment.readouts.values())
    kernels = [readout.kernel for readout in readouts]
    fitters = [Fitter(r.kernel, expectation(r.kernel, experiment.mu)[0]) for r in readouts]
    nuisances = sorted({k.names[i] for k in kernels for i in np.flatnonzero(k.constrained)})
    found = np.empty((len(kernels), 3, experiment.chunk), dtype=np.float32)
    for first in range(0, experiment.chunk, _BATCH):
        toys = min(_BATCH, experiment.chunk - first)
        draw = experiment.generator(rng, toys)
        # The methods share each auxiliary measurement, as they share the events.
        measured = {name: rng.standard_normal(toys) for name in nuisances}
        for into, readout, fitter in zip(found, readouts, fitters, strict=True):
            aux = np.array([measured.get(name, np.zeros(toys)) for name in readout.kernel.names])
            fits = fitter(readout.spectrum(draw), aux)
            into[:, first : first + toys] = (
                fits.mu * readout.events,
                fits.error * readout.events,
                fits.z,
            )
    return found
