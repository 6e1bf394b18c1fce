"""A channel's regions, from its signal's moments and its fitted backgrounds."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._diagnostics import joined
from .._model import assemble
from .._model.roles import Role
from .._model.spec import SHIFTED_POISSON, HistoSys, Lineshape, Region, Sample, Weighting
from .._spectra.background import Background
from .._spectra.families import NONE
from .._spectra.weight_distribution import EventWeights
from .components import component_samples, filled_gaps, released_constraint
from .inputs import ChannelInput, ComponentInput, SignalInput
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
    signal = region.samples[0]
    sums = signal.events or 0.0, signal.mean.sum(), signal.variance.sum()
    weights = weights or EventWeights.log_normal(*sums)
    return dataclasses.replace(
        region, weighting=dataclasses.replace(region.weighting, weights=weights)
    )


def build_regions(
    channel: ChannelInput,
    signal: SignalInput,
    backgrounds: Sequence[Background],
    components: Sequence[ComponentInput],
    *,
    spurious: float = 0.0,
    bare: bool = False,
) -> list[Region]:
    """Build each region with Asimov data, and with its signal as the first sample.

    `spurious` is the width in mu of a spurious-signal nuisance parameter. `bare` regions are for
    choices and checks. They are shifted-Poisson, with no uncertainty on the signal, no envelope, no
    floating signal and no diagnostics.
    """
    templates = SignalTemplates(channel, signal, backgrounds)
    means = [signal.events * template.t1 for template in templates.nominal]
    modifiers = [[] for _ in means] if bare else templates.modifiers()
    counts = np.array([region.count.values().sum() for region in signal.moments]).clip(0)
    others = component_samples(channel, components, means, backgrounds)
    likelihood = SHIFTED_POISSON if bare else channel.likelihood
    regions = []
    for k, name in enumerate(channel.regions):
        template, fitted, whole = templates.nominal[k], backgrounds[k], backgrounds[k].whole
        first = assemble.signal_sample(
            template, signal.events, counts[k] / counts.sum(), modifiers[k]
        )
        scale = template.scale(whole.variance.sum() / whole.mean.sum())
        if signal.peak and (first.moves or (signal.peak.floating and not bare)):
            first = with_formula(first, channel, signal.peak, templates.widths[k], is_signal=True)
        elif first.moves:
            first = dataclasses.replace(first, lineshape=Lineshape(templates.table(k, scale)))
        samples = [first, *others[k]]
        if fitted.curve.family != NONE or not fitted.others:
            samples.insert(
                1, _function_sample(channel, name, fitted, spurious * means[k], bare=bare)
            )
        weighting = Weighting(
            likelihood, scale, channel.edges, channel.label, synthetic=channel.synthetic
        )
        regions.append(assemble.asimov_region(name, samples, weighting))
    if bare:
        return regions
    diagnostics = joined(
        [
            channel.diagnostics,
            templates.diagnostics,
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
