"""The entry for frameworks that run their own event loop: histograms in, a workspace out."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import Array, InputError, Json, warn
from .._inference.anchor import anchored
from .._model import assemble
from .._model.codec import read_modifier, write_spec
from .._model.pdf import warn_of_negative_bins
from .._model.spec import KAPPA, SHIFTED_POISSON, Modifier, PyhfOnly, Sample
from .._spectra.background import Smooth, fit_background, sideband_bins
from .._spectra.moments import (
    Moments,
    Spectrum,
    Templates,
    kappa_shifts,
    read_histogram,
    require_same_edges,
)
from .._spectra.peaks import smoothed
from .validate import require_sound_modifiers
from .workspace import Workspace

# A template's own noise gets per-bin parameters once it is this share of a bin's variance.
_NOISE_WORTH_MODELLING = 0.01


@dataclasses.dataclass(frozen=True)
class Simulated:
    """A background from simulation.

    `events` is its expected yield in the fit range (default: the sum of its event weights).
    `modifiers` are pyhf modifiers, such as a normfactor shared with a control region.
    """

    moments: Moments
    events: float | None = None
    modifiers: Sequence[Json] = ()


def _moments(given: Any, name: str, edges: Array) -> Moments:
    if not isinstance(given, Moments):
        raise InputError(
            f"{name}: need Moments, not one histogram. A simulation's variances are sum(g^2 w^2), "
            "which is not t2. Use Moments.fill or Moments.from_histograms"
        )
    require_same_edges(edges, given.edges, name)
    return given


def _modifiers(given: Sequence[Json], name: str, edges: Array) -> list[Modifier]:
    require_sound_modifiers(given, len(edges) - 1, name)
    return list(map(read_modifier, given))


def _spectrum(data: Any, signal: Any) -> tuple[Array, Array, Array]:
    edges, y, q = read_histogram(data.first if isinstance(data, Moments) else data, "data")
    template = Templates.of(_moments(signal, "signal", edges))
    if q is None or (np.array_equal(y, q) and not np.allclose(template.t1, template.t2)):
        raise InputError(
            "data: weighted data need their sum of squared weights, and the signal's weight. "
            "Fill with storage=Weight() in hist, or call Sumw2() in ROOT"
        )
    if (y < 0).any() or ((y > 0) & (q == 0)).any():
        raise InputError("data: a bin is negative, or has content but no sum of squared weights")
    return edges, y, q


def _simulated_sample(name: str, channel: str, given: Simulated, edges: Array) -> Sample:
    template = Templates.of(_moments(given.moments, name, edges))
    events = float(given.moments.count.values().sum() if given.events is None else given.events)
    if (template.t2 < 0).any():
        raise InputError(f"{name}: negative event weights outweigh the rest in a bin; merge bins")
    mean, variance, noise = (
        events * template.t1,
        events * template.t2,
        events**2 * template.variance,
    )
    modifiers = _modifiers(given.modifiers, name, edges)
    if (noise > _NOISE_WORTH_MODELLING * variance).any():
        modifiers.append(PyhfOnly(f"staterror_{channel}", "staterror", np.sqrt(noise)))
    return Sample(name, mean, variance, tuple(modifiers), 1.0, events)


def build_workspace(
    data: Any,
    signal: Moments,
    *,
    expected_yield: float | None = None,
    background: Smooth | Simulated | Mapping[str, Smooth | Simulated] | None = None,
    window: tuple[float, float] | None = None,
    unblind: bool = False,
    name: str = "weighted",
    signal_shape: str = "template",
    signal_modifiers: Sequence[Json] = (),
    variations: Mapping[str, tuple[Moments, Moments | None]] | None = None,
    kappa_uncertainty: float = 0.0,
    likelihood: str = SHIFTED_POISSON,
    label: str = "mass",
) -> Workspace:
    """A native workspace with one weighted channel.

    Args:
        data: `Moments`, or any UHI histogram or ROOT TH1 of sum(w) with variances sum(w^2).
        signal: the signal simulation's `Moments`.
        expected_yield: signal events at mu = 1 (default: the sum of the event weights).
        background: a `Smooth` function (the default), a `Simulated` template, or several by
            name. At most one is a function; it takes what the templates leave.
        window: the mass interval that a function is not learned from.
        unblind: hold the observed data. Otherwise the workspace holds Asimov data at mu = 1.
        name: the channel's name, which also ends the background parameters' names.
        signal_shape: `template`, `dscb` or `double_gaussian`.
        signal_modifiers: more pyhf modifiers for the signal.
        variations: the signal's (up, down) `Moments` for each systematic; None mirrors up.
        kappa_uncertainty: a relative uncertainty on kappa_S, beyond the simulation's own.
        likelihood: `shifted-poisson` or `gaussian`.
        label: the mass axis's title in figures.
    """
    edges, y, q = _spectrum(data, signal)
    events = float(signal.count.values().sum() if expected_yield is None else expected_yield)
    if not 0 < events < np.inf or not 0 <= kappa_uncertainty <= 1:
        raise InputError("need expected_yield above 0, and kappa_uncertainty from 0 to 1")

    def templates(moments: Moments, source: str) -> Templates:
        return smoothed(Templates.of(_moments(moments, source, edges)), edges, signal_shape)

    nominal, modifiers = templates(signal, "signal"), _modifiers(signal_modifiers, "signal", edges)
    if not nominal.t1.sum() > 0:
        raise InputError("signal: its weighted sum in the fit range must be above zero")
    for source, (up, down) in (variations or {}).items():
        lower = None if down is None else templates(down, source)
        modifiers += assemble.variation(source, nominal, templates(up, source), lower, events)
    shift = kappa_shifts([signal], np.ones(1), kappa_uncertainty)[0]
    samples = [
        assemble.signal_sample(nominal, events, 1.0, assemble.lognormal(KAPPA, shift) + modifiers)
    ]

    named = (
        background if isinstance(background, Mapping) else {"background": background or Smooth()}
    )
    functions = {key: value for key, value in named.items() if isinstance(value, Smooth)}
    if (
        len(functions) > 1
        or not named
        or not all(isinstance(value, Smooth | Simulated) for value in named.values())
    ):
        raise InputError("background: give Simulated(moments) templates and at most one Smooth()")
    simulated = [
        _simulated_sample(key, name, value, edges)
        for key, value in named.items()
        if isinstance(value, Simulated)
    ]
    for key, function in functions.items():
        if window is None or not edges[0] <= window[0] < window[1] <= edges[-1]:
            raise InputError("window: a background function needs one, inside the bin edges")
        rest_y = y - sum(s.mean for s in simulated)
        rest_q = q - sum(s.variance for s in simulated)
        use = sideband_bins(edges, window)
        if (short := use & ((rest_y < 0) | (rest_q < 0))).any():
            warn(f"the simulated backgrounds exceed the data in {short.sum()} sideband bins")
        fitted = fit_background(function, edges, rest_y.clip(0), rest_q.clip(0), use, key)
        samples.append(assemble.smooth_sample(key, name, fitted))
    scale = assemble.signal_scale(nominal, 1.0)
    region = assemble.asimov_region(name, edges, samples + simulated, scale, likelihood, label)
    spec = assemble.assemble([assemble.observing(region, Spectrum(y, q)) if unblind else region])
    Workspace(write_spec(spec))  # names and modifiers are the user's, so check before any fit
    spec = anchored(spec)
    warn_of_negative_bins(spec)
    return Workspace(write_spec(spec))
