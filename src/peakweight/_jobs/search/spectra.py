"""The spectra that a search's report draws: all the data, and the fit at each excess."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._analysis.channel import Channel, workspace
from ..._base import Array, FitError
from ..._channel.method import UNWEIGHTED
from ..._config.schema import Mass
from ..._fitting.fits import fit_one
from ..._model.kernel import Kernel
from ..._spectra.sweights import SPlot
from .peaks import with_fitted_shape
from .scanner import Hypothesis, Scanner


@dataclasses.dataclass(frozen=True)
class LocalFit:
    """One method's sums y and q in the fit range of one mass, with its classes added together.

    `variance` is the model's.
    """

    edges: Array
    y: Array
    q: Array
    background: Array
    signal: Array
    variance: Array


@dataclasses.dataclass(frozen=True)
class ShownExcess:
    """A peak if it is `claimed`, with the fit of each method that converged."""

    mass: float
    claimed: bool
    fits: dict[str, LocalFit]


@dataclasses.dataclass(frozen=True)
class ScanSpectrum:
    """One channel's `counts`, which are NaN where they are blinded.

    The `excesses` are the claimed peaks, or else the largest excess. Blind, there are none. The
    `resonance` is the fit of one that makes or calibrates the signal sample.
    """

    mass: Mass
    counts: Array
    excesses: list[ShownExcess]
    resonance: SPlot | None


def _local_fit(channel: Channel, method: str) -> LocalFit:
    spec = workspace([channel], method, observed=True)
    kernel, edges = Kernel(spec), channel.inputs.edges
    pars = fit_one(kernel, spec.observed).pars[:, 0]
    (mean, variance), (_, (background, _)) = (
        kernel.moments(pars),
        kernel.signal_and_background(pars),
    )
    assert channel.data is not None
    y, q = np.sum(channel.data[method], axis=0)
    summed = (x.reshape(-1, len(y)).sum(axis=0) for x in (background, mean - background, variance))
    return LocalFit(edges, y, q, *summed)


def _shown(mass: float, channel: Channel, methods: Sequence[str], *, claimed: bool) -> ShownExcess:
    fits = {}
    for method in methods:
        # The scan has already warned of a fit that fails there.
        with contextlib.suppress(FitError):
            fits[method] = _local_fit(channel, method)
    return ShownExcess(mass, claimed, fits)


def spectra_of(scanner: Scanner, largest: Hypothesis | None) -> dict[str, ScanSpectrum]:
    """By channel."""
    methods = list(dict.fromkeys([UNWEIGHTED.name, scanner.main]))
    at_excess = [(peak.mass, with_fitted_shape(scanner, peak)) for peak in scanner.peaks]
    if largest and not at_excess:
        at_excess = [(largest.mass, scanner.channels(largest))]
    spectra = {}
    for k, inputs in enumerate(morphing.inputs for morphing in scanner.morphings):
        events = inputs.sidebands if inputs.data is None else inputs.data
        counts = np.histogram(events.mass, inputs.edges)[0].astype(float)
        counts[~inputs.use & scanner.blind] = np.nan
        excesses = [
            _shown(mass, channels[k], methods, claimed=bool(scanner.peaks))
            for mass, channels in at_excess
        ]
        resonance = inputs.resonances[-1].splot if inputs.resonances else None
        spectra[inputs.name] = ScanSpectrum(inputs.config.mass, counts, excesses, resonance)
    return spectra
