"""A channel's regions, from its signal's moments and its fitted backgrounds."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._diagnostics import NOTHING, Diagnostics, joined
from .._model import assemble
from .._model.roles import Role
from .._model.spec import (
    SHIFTED_POISSON,
    HistoSys,
    Lineshape,
    Region,
    Sample,
    Weighting,
    strength_parameter,
)
from .._model.strengths import mixed_scale
from .._spectra.background import Background
from .._spectra.families import NONE
from .._spectra.moments import Spectrum
from .._spectra.weight_distribution import EventWeights
from .components import component_samples, filled_gaps, released_constraint
from .inputs import ChannelInput, ComponentInput, SignalInput
from .migration import by_true_bin
from .peaks import with_formula
from .signal import SignalTemplates


def _function_sample(
    channel: ChannelInput, region: str, fitted: Background, spurious: Array, *, bare: bool
) -> Sample:
    """`spurious` is the false signal at one standard deviation of its nuisance parameter."""
    modifiers = []
    if spurious.any():
        up, down = fitted.mean + spurious, fitted.mean - spurious
        name = channel.own_name("spurious_signal")
        modifiers.append(HistoSys(name, up, down, role=Role.SPURIOUS_SIGNAL))
    index = None if bare else channel.own_name(f"{channel.function}_function")
    return assemble.smooth_sample(channel.function, region, fitted, modifiers, index)


def _with_weights(region: Region, weights: EventWeights | None) -> Region:
    """Counts need no distribution of weights. One that is not known is taken as log-normal."""
    if region.weighting is None or region.holds_counts:
        return region
    sums = ((s.events or 0.0, s.mean.sum(), s.variance.sum()) for s in region.samples if s.strength)
    weights = weights or EventWeights.log_normal(*np.sum(list(sums), axis=0))
    return dataclasses.replace(
        region, weighting=dataclasses.replace(region.weighting, weights=weights)
    )


def _signal_samples(
    channel: ChannelInput, signal: SignalInput, backgrounds: Sequence[Background], *, bare: bool
) -> tuple[list[list[Sample]], Diagnostics]:
    """One signal's samples in each region, each with its own s_j."""
    templates, by_region = SignalTemplates(channel, signal, backgrounds), []
    modifiers = [[] for _ in backgrounds] if bare else templates.modifiers()
    counts = np.array([region.count.values().sum() for region in signal.moments]).clip(0)
    strength = strength_parameter(signal.strength)
    for k, (template, background) in enumerate(zip(templates.nominal, backgrounds, strict=True)):
        share, whole = counts[k] / counts.sum(), background.whole
        sample = assemble.signal_sample(template, signal.events, share, modifiers[k], strength)
        scale = template.scale(whole.variance.sum() / whole.mean.sum())
        sample = dataclasses.replace(sample, name=signal.own_name(sample.name), scale=scale)
        if signal.peak and (sample.moves or (signal.peak.floating and not bare)):
            stretch = templates.widths[k]
            sample = with_formula(sample, channel, signal.peak, stretch, of_signal=signal.peak_name)
        elif sample.moves:
            sample = dataclasses.replace(sample, lineshape=Lineshape(templates.table(k, scale)))
        migration = signal.migration
        by_region.append(list(by_true_bin(sample, migration, k)) if migration else [sample])
    return by_region, NOTHING if bare else templates.diagnostics


def _with_one_scale(signals: list[Sample]) -> tuple[list[Sample], Array]:
    """A region's signals, and its s_j for their nominal mixture. A lone one keeps no s_j."""
    scales = [signal.scale for signal in signals if signal.scale is not None]
    if len(signals) == 1:
        return [dataclasses.replace(signals[0], scale=None)], scales[0]
    return signals, mixed_scale(scales, [signal.mean for signal in signals], [1.0] * len(signals))


def build_regions(
    channel: ChannelInput,
    signals: Sequence[SignalInput],
    backgrounds: Sequence[Background],
    components: Sequence[ComponentInput],
    *,
    spurious: float = 0.0,
    bare: bool = False,
) -> list[Region]:
    """Build each region with Asimov data, and with its signals as the first samples.

    `spurious` is the width in mu of a spurious-signal nuisance parameter. `bare` regions are for
    choices and checks. They are shifted-Poisson, with no uncertainty on the signal, no envelope, no
    floating signal and no diagnostics.
    """
    built = [_signal_samples(channel, signal, backgrounds, bare=bare) for signal in signals]
    of_signals = [
        [sample for by_region, _ in built for sample in by_region[k]]
        for k in range(len(backgrounds))
    ]
    nominal = [
        Spectrum(*np.sum([(sample.mean, sample.variance) for sample in samples], axis=0))
        for samples in of_signals
    ]
    means = [spectrum.y for spectrum in nominal]
    others = component_samples(channel, components, nominal, backgrounds)
    likelihood = SHIFTED_POISSON if bare else channel.likelihood
    regions = []
    for k, (name, fitted) in enumerate(zip(channel.regions, backgrounds, strict=True)):
        samples, scale = _with_one_scale(of_signals[k])
        if fitted.curve.family != NONE or not fitted.others:
            samples.append(_function_sample(channel, name, fitted, spurious * means[k], bare=bare))
        samples += others[k]
        weighting = Weighting(
            likelihood, scale, channel.edges, channel.label, synthetic=channel.synthetic
        )
        regions.append(assemble.asimov_region(name, samples, weighting))
    if bare:
        return regions
    diagnostics = joined(
        [
            channel.diagnostics,
            *(of_templates for _, of_templates in built),
            *(background.diagnostics for background in backgrounds),
            *(filled_gaps(component, means, backgrounds) for component in components),
            *(released_constraint(component, channel.switches) for component in components),
        ]
    ).in_channel(channel.prefix)
    weights = channel.weights or [None] * len(regions)
    return [
        _with_weights(region, its_weights).reporting(diagnostics)
        for region, its_weights in zip(regions, weights, strict=True)
    ]
