"""The backgrounds of a workspace that is built from histograms."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import Array, InputError, Json, warn
from .._model import assemble
from .._model.codec import read_modifier
from .._model.spec import Modifier, NormFactor, PyhfOnly, Sample
from .._spectra.background import Background, sideband_bins
from .._spectra.categorised import Patterns
from .._spectra.families import NONE, Smooth
from .._spectra.lineshapes import (
    Peak,
    bins_under,
    extent,
    require_distinct,
    require_visible,
    shares,
)
from .._spectra.mixture import Bins, fit_mixture, functions_of, with_alternatives
from .._spectra.moments import (
    Moments,
    Spectrum,
    Templates,
    require_same_edges,
)
from .._spectra.noise import without_gaps
from .validate import require_sound_modifiers

# A template's own noise gets per-bin parameters once it is this share of a bin's variance.
_NOISE_WORTH_MODELLING = 0.01
# A function whose sidebands have a lower goodness of fit than this is reported.
_MISFIT = 0.001


@dataclasses.dataclass(frozen=True)
class Simulated:
    """A background from simulation.

    `events` is its expected yield in the fit range (default: the sum of its event weights).
    `modifiers` are pyhf modifiers, such as a normfactor shared with a control region.
    With categorised histograms, `moments` names its data sets.
    """

    moments: Moments | Patterns
    events: float | None = None
    modifiers: Sequence[Json] = ()


def checked_moments(given: Any, name: str, edges: Array) -> Moments:
    if not isinstance(given, Moments):
        raise InputError(
            f"{name}: need Moments, not one histogram. A simulation's variances are sum(g^2 w^2), "
            "which is not t2. Use Moments.fill or Moments.from_histograms"
        )
    require_same_edges(edges, given.edges, name)
    return given


def checked_modifiers(given: Sequence[Json], name: str, edges: Array) -> list[Modifier]:
    require_sound_modifiers(given, len(edges) - 1, name)
    return list(map(read_modifier, given))


def _simulated_sample(
    name: str, channel: str, given: Simulated, edges: Array, data: Spectrum, signal: Array
) -> Sample:
    moments = checked_moments(given.moments, name, edges)
    template, gaps = without_gaps(Templates.of(moments))
    events = float(moments.count.values().sum() if given.events is None else given.events)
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
    modifiers = checked_modifiers(given.modifiers, name, edges)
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


def background_samples(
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
