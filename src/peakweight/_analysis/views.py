"""Histograms of an analysis, for figures and for users."""

from __future__ import annotations

import dataclasses

import hist
import numpy as np

from .._base import Array, Json
from .._model.spec import moment_of
from .._spectra.moments import as_hist
from .choices import Frozen, signal_in_window
from .inputs import Inputs

_BINS = 40


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """One channel. `data` holds y with variances q, and is empty in the `hidden` bins.

    The rest are at the fit, or while blind at the sidebands and the expected signal: N t1 for the
    means, and N t2 for the variances.
    """

    data: hist.Hist
    hidden: Array
    signal_t1: hist.Hist
    signal_t2: hist.Hist
    background_t1: hist.Hist
    background_t2: hist.Hist


def spectrum(channel: Json, y: Array, q: Array, hidden: Array, mu: float) -> Spectrum:
    edges, (signal, background) = np.array(channel["weighted"]["edges"]), channel["samples"]
    parts = [
        as_hist(edges, factor * np.array(values), 0.0)
        for sample, factor in ((signal, mu), (background, 1.0))
        for values in (sample["data"], moment_of(sample)["t2"])
    ]
    return Spectrum(as_hist(edges, y, q), hidden, *parts)


def _densities(background: Array, signal: Array, g: Array, *, log: bool) -> Json:
    ends = [
        np.quantile(x[x > 0] if log else x, [0.001, 0.9999 if log else 0.995])
        for x in (background[:200_000], signal[:200_000])
    ]
    low, high = np.min(ends), np.max(ends)
    if np.isclose(low, high, atol=0):
        low, high = (low / 2, high * 2) if log else (low - 0.5, high + 0.5)
    edges = (np.geomspace if log else np.linspace)(low, high + 1e-9 * abs(high), _BINS + 1)
    return {
        "edges": edges,
        "background": np.histogram(background, edges)[0] / len(background),
        "signal": np.histogram(signal, edges, weights=g)[0] / g.sum(),
    }


def distributions(inputs: Inputs, frozen: Frozen) -> tuple[dict[str, Json], Json]:
    """The share of sideband and signal events per bin: of each variable, and of the weight."""
    config = inputs.config
    signal = signal_in_window(inputs).nominal.within(*config.mass.range)
    names = config.weight.inputs if config.weight.expression else config.weight.variables
    variables = {
        config.labels.get(name, name): _densities(b, s, signal.g, log=False)
        for name, b, s in zip(names, inputs.sidebands.x, signal.x, strict=False)
    }
    scored = frozen.signal.nominal.within(inputs.edges)
    w_b, w_s = frozen.weights(frozen.modeller.sidebands), frozen.weights(scored)
    return variables, _densities(w_b, w_s, scored.g, log=True)
