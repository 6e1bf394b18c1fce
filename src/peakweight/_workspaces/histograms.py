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
from .._model.spec import KAPPA, SHIFTED_POISSON, Modifier, NormFactor, PyhfOnly, Sample
from .._spectra.background import Background, sideband_bins
from .._spectra.families import NONE, Smooth
from .._spectra.lineshapes import (
    Peak,
    analytic,
    bins_under,
    extent,
    require_distinct,
    require_visible,
    shares,
    stretches,
)
from .._spectra.mixture import Bins, fit_mixture, functions_of, with_alternatives
from .._spectra.moments import (
    Moments,
    Spectrum,
    Templates,
    as_hist,
    kappa_shifts,
    read_histogram,
    require_same_edges,
)
from .._spectra.noise import Smoother, is_noisy, noise_variations, without_gaps
from .._spectra.peaks import smoothed
from .validate import require_sound_modifiers
from .workspace import Workspace

# A template's own noise gets per-bin parameters once it is this share of a bin's variance.
_NOISE_WORTH_MODELLING = 0.01
# A function whose sidebands have a lower goodness of fit than this is reported.
_MISFIT = 0.001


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


def _simulated_sample(
    name: str, channel: str, given: Simulated, edges: Array, data: Spectrum, signal: Array
) -> Sample:
    template, gaps = without_gaps(Templates.of(_moments(given.moments, name, edges)))
    events = float(given.moments.count.values().sum() if given.events is None else given.events)
    if gaps.all():
        raise InputError(f"{name}: no bin of it has a positive sum of weights")
    peak = signal > 0.05 * signal.max()
    # The filled bins matter once their guess is a tenth of the data's error under the peak.
    if (events * template.t1[gaps & peak].sum()) ** 2 > 0.01 * data.q[peak].sum() / peak.sum():
        warn(
            f"{name}: {np.sum(gaps & peak)} bins under the peak are empty or negative, and get one "
            "simulated event with its error. Simulate more, or use wider bins"
        )
    mean, variance, noise = (
        events * template.t1,
        events * template.t2,
        events**2 * template.variance,
    )
    modifiers = _modifiers(given.modifiers, name, edges)
    if (noise > _NOISE_WORTH_MODELLING * variance).any():
        modifiers.append(PyhfOnly(f"staterror_{channel}", "staterror", np.sqrt(noise)))
    return Sample(name, mean, variance, tuple(modifiers), 1.0, events)


def _function_and_peaks(
    key: str,
    function: Smooth,
    peaks: Mapping[str, Peak],
    bins: Bins,
    data: Spectrum,
    signal: Templates,
) -> Background:
    """Fitted to the sidebands. A peak starts as large as the `signal`, and with its t2 / t1."""
    shapes = [shares(peak, bins.edges) for peak in peaks.values()]
    parts = [Spectrum(signal.t1.sum() * own, signal.t2.sum() * own) for own in shapes]
    unit = data.q[bins.clean].sum() / max(data.y[bins.clean].sum(), 1e-300) or 1.0
    functions = functions_of(function, bins, data.y / unit)
    fits = [fit_mixture(own, bins, data, parts, [True] * len(parts), key) for own in functions]
    return with_alternatives(fits, functions)


def _backgrounds(
    named: Mapping[str, Smooth | Simulated | Peak],
    channel: str,
    edges: Array,
    data: Spectrum,
    window: tuple[float, float] | None,
    signal: Templates,
) -> list[Sample]:
    """The function and the peaks, fitted to what the templates leave, and the templates."""
    functions = {key: value for key, value in named.items() if isinstance(value, Smooth)}
    templates = {key: value for key, value in named.items() if isinstance(value, Simulated)}
    peaks = {key: value for key, value in named.items() if isinstance(value, Peak)}
    if len(functions) > 1 or not 0 < len(named) == len(functions) + len(templates) + len(peaks):
        raise InputError("background: give Simulated templates, Peaks and at most one Smooth()")
    for key, peak in peaks.items():
        require_visible(peak, edges, f"background '{key}'")
    require_distinct(
        {"the signal": signal.t1} | {f"'{k}'": shares(p, edges) for k, p in peaks.items()}
    )
    samples = [
        _simulated_sample(key, channel, t, edges, data, signal.t1) for key, t in templates.items()
    ]
    key, function = next(iter(functions.items()), ("background", Smooth(NONE)))
    if function.family == NONE and not peaks:
        if not samples:
            raise InputError("background: family 'none' needs a template or a peak beside it")
        return samples
    if function.family != NONE and (
        window is None or not edges[0] <= window[0] < window[1] <= edges[-1]
    ):
        raise InputError("window: a background function needs one, inside the bin edges")
    y, q = data.y - sum(s.mean for s in samples), data.q - sum(s.variance for s in samples)
    use = sideband_bins(edges, window)
    if (short := use & ((y < 0) | (q < 0))).any() and function.family != NONE:
        warn(f"the simulated backgrounds exceed the data in {short.sum()} sideband bins")
    taken = [bins_under(p.mass, extent(p), edges) for p in peaks.values()]
    bins = Bins(edges, use, use & ~np.any(taken, axis=0))
    fitted = _function_and_peaks(key, function, peaks, bins, Spectrum(y.clip(0), q.clip(0)), signal)
    others = []
    for (name, peak), own in zip(peaks.items(), fitted.others, strict=True):
        size = max(1.0, signal.t1.sum() * 1e-3 / own.y.sum())
        sample = Sample(
            name, size * own.y, size * own.q, (NormFactor(f"{name}_norm_{channel}"),), 1.0
        )
        others.append(
            assemble.with_lineshape(sample, edges, peak, 1.0, (f"_{name}", f"_{name}_{channel}"))
        )
    if function.family == NONE:
        return samples + others
    # The templates' events add scatter that the function's own fit does not know of.
    share = (
        fitted.variance[use].sum() / sum((s.variance for s in samples), fitted.variance)[use].sum()
    )
    curve = dataclasses.replace(fitted.curve, deviance=share * fitted.curve.deviance)
    if curve.p_value < _MISFIT:
        warn(
            f"{key}: {curve.family} of order {curve.order} is a poor fit to the sidebands "
            f"(p = {curve.p_value:.1g}), which can fake a peak. Raise the order, choose "
            "another family, or narrow the range"
        )
    smooth = assemble.smooth_sample(key, channel, fitted, index=f"{key}_function_{channel}")
    return [smooth, *samples, *others]


def _of_formula(data: Any, peak: Peak, expected_yield: float | None) -> Moments:
    """The moments of a peak whose events all have the weight 1."""
    edges, y, q = read_histogram(data.first if isinstance(data, Moments) else data, "data")
    if expected_yield is None or (q is not None and not np.allclose(y, q)):
        raise InputError(
            "signal: a Peak alone needs expected_yield and unweighted data. For weighted data, "
            "give the signal's Moments, and the Peak as `peak`"
        )
    require_visible(peak, edges, "signal")
    moments = Moments(edges)
    moments.count = moments.first = moments.second = as_hist(edges, shares(peak, edges), 0.0)
    return moments


def build_workspace(
    data: Any,
    signal: Moments | Peak,
    *,
    expected_yield: float | None = None,
    background: Smooth | Simulated | Mapping[str, Smooth | Simulated | Peak] | None = None,
    window: tuple[float, float] | None = None,
    unblind: bool = False,
    name: str = "weighted",
    signal_shape: str = "template",
    signal_modifiers: Sequence[Json] = (),
    variations: Mapping[str, tuple[Moments, Moments | None]] | None = None,
    kappa_uncertainty: float = 0.0,
    likelihood: str = SHIFTED_POISSON,
    label: str = "mass",
    peak: Peak | None = None,
) -> Workspace:
    """A native workspace with one weighted channel.

    Args:
        data: `Moments`, or any UHI histogram or ROOT TH1 of sum(w) with variances sum(w^2).
        signal: the signal simulation's `Moments`, or for unweighted data a `Peak`.
        expected_yield: signal events at mu = 1 (default: the sum of the event weights).
        background: a `Smooth` function (the default), a `Simulated` template, or several by
            name, among which a `Peak` has a free yield. At most one is a function.
        window: the mass interval that a function is not learned from.
        unblind: hold the observed data. Otherwise the workspace holds Asimov data at mu = 1.
        name: the channel's name, which also ends the background parameters' names.
        signal_shape: `template`, `dscb` or `double_gaussian`.
        signal_modifiers: more pyhf modifiers for the signal.
        variations: the signal's (up, down) `Moments` for each systematic; None mirrors up.
        kappa_uncertainty: a relative uncertainty on kappa_S, beyond the simulation's own.
        likelihood: `shifted-poisson` or `gaussian`.
        label: the mass axis's title in figures.
        peak: a formula in place of the simulation's own mass shape.
    """
    if isinstance(signal, Peak):
        peak = signal
        signal = _of_formula(data, peak, expected_yield)
    edges, y, q = _spectrum(data, signal)
    events = float(signal.count.values().sum() if expected_yield is None else expected_yield)
    if not 0 < events < np.inf or not 0 <= kappa_uncertainty <= 1:
        raise InputError("need expected_yield above 0, and kappa_uncertainty from 0 to 1")

    raw = Templates.of(signal)
    if not raw.t1.sum() > 0:
        raise InputError("signal: its weighted sum in the fit range must be above zero")
    named = (
        background if isinstance(background, Mapping) else {"background": background or Smooth()}
    )
    if peak:
        require_visible(peak, edges, "peak")
        (stretch,) = stretches([signal])
        raw = analytic(raw, shares(peak, edges, stretch))
    expected = Templates(events * raw.t1, events * raw.t2, raw.variance)
    backgrounds = _backgrounds(named, name, edges, Spectrum(y, q), window, expected)
    variance = sum(sample.variance for sample in backgrounds) + events * raw.t2.clip(0) + 1e-300
    smoother = Smoother.of([raw], [signal], np.ones(1)) if is_noisy([raw], [variance]) else None

    def templates(moments: Moments, source: str) -> Templates:
        found = Templates.of(_moments(moments, source, edges))
        if peak:
            return analytic(found, raw.t1 / raw.t1.sum())
        return smoothed(smoother([found], [moments])[0] if smoother else found, edges, signal_shape)

    nominal, modifiers = templates(signal, "signal"), _modifiers(signal_modifiers, "signal", edges)
    for source, (up, down) in (variations or {}).items():
        lower = None if down is None else templates(down, source)
        modifiers += assemble.variation(source, nominal, templates(up, source), lower, events)
    if smoother:
        for source, (moved,) in noise_variations([nominal], [variance], edges, events).items():
            modifiers += assemble.variation(f"{source}_{name}", nominal, moved, None, events)
    kappa = assemble.lognormal(KAPPA, kappa_shifts([signal], np.ones(1), kappa_uncertainty)[0])
    samples = [assemble.signal_sample(nominal, events, 1.0, kappa + modifiers), *backgrounds]
    if peak and peak.floating:
        samples[0] = assemble.with_lineshape(samples[0], edges, peak, stretch, ("", f"_{name}"))
    region = assemble.asimov_region(name, edges, samples, nominal.scale(1.0), likelihood, label)
    spec = assemble.assemble([assemble.observing(region, Spectrum(y, q)) if unblind else region])
    Workspace(write_spec(spec))  # names and modifiers are the user's, so check before any fit
    spec = anchored(spec)
    warn_of_negative_bins(spec)
    return Workspace(write_spec(spec))
