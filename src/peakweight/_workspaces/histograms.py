"""The entry for frameworks that run their own event loop: histograms in, a workspace out."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._anchoring.anchor import anchored
from .._base import Array, InputError, Json, warn
from .._model import assemble
from .._model.codec import write_spec
from .._model.pdf import warn_of_negative_bins
from .._model.spec import KAPPA, SHIFTED_POISSON
from .._spectra.categorised import Categorised, Patterns, is_categorised
from .._spectra.families import Smooth
from .._spectra.lineshapes import (
    Peak,
    analytic,
    require_visible,
    shares,
    stretches,
)
from .._spectra.moments import (
    Moments,
    Spectrum,
    Templates,
    as_hist,
    kappa_shifts,
    read_histogram,
)
from .._spectra.noise import Smoother, is_noisy, noise_variations
from .._spectra.peaks import smoothed
from .backgrounds import Simulated, background_samples, checked_modifiers, checked_moments
from .workspace import Workspace


def _spectrum(data: Any, signal: Any) -> tuple[Array, Array, Array]:
    edges, y, q = read_histogram(data.first if isinstance(data, Moments) else data, "data")
    template = Templates.of(checked_moments(signal, "signal", edges))
    if q is None or (np.array_equal(y, q) and not np.allclose(template.t1, template.t2)):
        raise InputError(
            "data: weighted data need their sum of squared weights, and the signal's weight. "
            "Fill with storage=Weight() in hist, or call Sumw2() in ROOT"
        )
    if (y < 0).any() or ((y > 0) & (q == 0)).any():
        raise InputError("data: a bin is negative, or has content but no sum of squared weights")
    return edges, y, q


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


def _of_categories(
    given: Categorised,
    signal: Any,
    *,
    data_sets: Patterns,
    background: Any,
    expected_yield: float | None,
    name: str,
    variations: Any,
    **options: Any,
) -> Workspace:
    """With an axis of classes, each is a channel."""
    if isinstance(signal, Moments | Peak) or variations:
        raise InputError(
            "signal: with categorised histograms, name its data sets and give no variations"
        )
    observed, simulated = given.matching(data_sets, "data_sets"), given.matching(signal, "signal")
    if both := set(observed) & set(simulated):
        raise InputError(f"signal: the data set '{min(both)}' is among data_sets too")
    named = (
        background if isinstance(background, Mapping) else {"background": background or Smooth()}
    )
    options["vary_rate"] = True
    classes, found = sorted(given.labels("class")), []

    def part_of(sets: Sequence[str], part: Any, events: float | None) -> float | None:
        counts = {own: given.summed("count", sets, own).values().sum() for own in classes}
        return events and events * counts[part] / sum(counts.values())

    for number, part in enumerate(classes, start=1):
        backgrounds = dict(named)
        for key, own in named.items():
            if isinstance(own, Simulated) and not isinstance(own.moments, Moments):
                sets = given.matching(own.moments, key)
                if varied := given.variations(sets, part):
                    warn(
                        f"{key}: its variations ({', '.join(varied)}) are not used. "
                        "Give them as its modifiers"
                    )
                backgrounds[key] = Simulated(
                    given.moments(sets, part), part_of(sets, part, own.events), own.modifiers
                )
        found.append(
            build_workspace(
                given.summed("first", observed, part),
                given.moments(simulated, part),
                expected_yield=part_of(simulated, part, expected_yield),
                background=backgrounds,
                name=f"{name}_class_{number}" if classes[1:] else name,
                variations=given.variations(simulated, part),
                **options,
            )
        )
    return functools.reduce(Workspace.combine, found)


def build_workspace(
    data: Any,
    signal: Moments | Peak | Patterns,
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
    data_sets: Patterns = "data*",
    vary_rate: bool = False,
) -> Workspace:
    """A native workspace with one weighted channel.

    Args:
        data: `Moments`, or any UHI histogram or ROOT TH1 of sum(w) with variances sum(w^2).
            Or a framework's histograms with category axes for the data set and the variation:
            a mapping or a ROOT file of `count`, `first` and `second`, filled with g, g*w and
            g*w**2. `signal` then names data sets, with wildcards, and their variations are taken.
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
        data_sets: of categorised histograms, those that are the data.
        vary_rate: whether a variation changes the signal's events too, and not only its mean
            weight and shape. Those of categorised histograms always do.
    """
    if is_categorised(data):
        options = {key: value for key, value in locals().items() if key not in ("data", "signal")}
        return _of_categories(Categorised(data), signal, **options)
    if not isinstance(signal, Peak):
        signal = checked_moments(signal, "signal", getattr(signal, "edges", np.zeros(0)))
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
    backgrounds = background_samples(named, name, edges, Spectrum(y, q), window, expected)
    variance = sum(sample.variance for sample in backgrounds) + events * raw.t2.clip(0) + 1e-300
    smoother = Smoother.of([raw], [signal], np.ones(1)) if is_noisy([raw], [variance]) else None

    def templates(moments: Moments, source: str) -> Templates:
        total = signal.count.values().sum() if vary_rate else None
        found = Templates.of(checked_moments(moments, source, edges), total)
        if peak:
            return analytic(found, raw.t1 / raw.t1.sum())
        return smoothed(smoother([found], [moments])[0] if smoother else found, edges, signal_shape)

    nominal, modifiers = (
        templates(signal, "signal"),
        checked_modifiers(signal_modifiers, "signal", edges),
    )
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
