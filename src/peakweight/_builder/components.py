"""The backgrounds beside the function: their templates, and their samples in a workspace."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._base import Array, InputError
from .._diagnostics import NOTHING, Diagnostics, Switches, adjusted, cautioned
from .._model.assemble import lognormal
from .._model.roles import Role
from .._model.spec import HistoSys, Modifier, NormFactor, PerBin, Sample
from .._spectra.background import Background
from .._spectra.lineshapes import Peak, analytic, shares, stretches
from .._spectra.moments import Moments, Spectrum, Templates
from .._spectra.noise import without_gaps
from .._spectra.shapes import ERFC
from .inputs import ChannelInput, ComponentInput
from .peaks import with_formula
from .signal import total_events

# A template's noise gets a parameter for each bin once it is this share of a bin's variance.
_NOISE_WORTH_MODELLING = 0.01


def component_of(
    name: str,
    events: float,
    moments: Sequence[Moments],
    edges: Array,
    peak: Peak | None,
    switches: Switches,
) -> ComponentInput:
    """A free component with these `moments`. A formula takes only its weights and widths there."""
    total, widths = total_events(moments), [1.0] * len(moments)
    if peak and peak.shape != ERFC:  # the spread of a step's sample says nothing of its edge
        widths = stretches(moments)
    templates, gaps = [], []
    for region, width in zip(moments, widths, strict=True):
        template, filled = Templates.of(region, total), np.zeros(len(edges) - 1, dtype=bool)
        if peak:
            template = analytic(template, shares(peak, edges, width))
        elif not (template.t1 > 0).any():  # none of its events is in this region
            template = analytic(template, np.diff(edges) / np.ptp(edges))
        elif switches.template_gap_filling:
            template, filled = without_gaps(template)
        elif min(template.t1.min(), template.t2.min()) < 0:
            raise InputError(
                f"{name}: has negative bins, and adjustments.template_gap_filling is off. "
                "Use wider bins"
            )
        templates.append(template)
        gaps.append(filled)
    return ComponentInput(name, events, templates, widths, gaps, peak)


def _effect_on_mu(
    signal: Array,
    variance: Array,
    backgrounds: Sequence[Background],
    components: Sequence[ComponentInput],
) -> Array:
    """d mu / d y_j but for a factor: S / V, less what the functions and the components take up.

    The bins run through all regions. This is least squares, with one more row for each constraint.
    """
    slopes = list(linalg.block_diag(*(background.slopes for background in backgrounds)))
    constraints = [0.0] * len(slopes)
    for k, component in enumerate(components):
        means = [background.others[k].y for background in backgrounds]
        if not component.known:
            slopes.extend(linalg.block_diag(*means))
            constraints += [0.0] * len(means)
        elif component.is_free or component.error:
            slopes.append(np.concatenate(means))
            constraints.append(1 / component.error if component.error else 0.0)
    root = variance**-0.5
    design = np.c_[np.reshape(slopes, (-1, len(signal))) * root, np.diag(constraints)].T
    design = design / np.linalg.norm(design, axis=0).clip(1e-300)
    pulls = np.append(signal * root, np.zeros(len(constraints)))
    left = pulls - design @ np.linalg.lstsq(design, pulls)[0]
    return np.asarray(left[: len(signal)] * root)


def _normalisation(channel: ChannelInput, component: ComponentInput, region: str) -> list[Modifier]:
    name, role = component.name, Role.COMPONENT_NORM
    if not component.known:
        return [NormFactor(f"{name}_norm_{region}", role=role, named_for=region)]
    if component.modifiers is not None:
        return list(component.modifiers)
    if component.error is not None:
        return lognormal(f"{name}_normalisation", component.error, role)
    return [NormFactor(channel.own_name(f"{name}_norm"), role=role, named_for=channel.name or None)]


def _noise_in_each_bin(region: str, variance: Array, noise: Array) -> list[Modifier]:
    if not (noise > _NOISE_WORTH_MODELLING * variance).any():
        return []
    name, role = f"staterror_{region}", Role.COMPONENT_NOISE
    return [PerBin(name, "staterror", np.sqrt(noise), role=role, named_for=region)]


def _noise_along(
    name: str, mean: Array, noise: Array, effect: Array, total: float
) -> list[Modifier]:
    """The bin-by-bin variance `noise` as one parameter, along the direction that moves the yield.

    `effect` is d mu / d y_j in a fit that has each bin's noise in its variance, and `total` is the
    sum of noise effect^2 over all regions. This parameter then gives the yield that fit's error.
    """
    if not total > 0:
        return []
    shift = (noise * effect / np.sqrt(total)).clip(-0.9 * mean, 0.9 * mean)
    return [HistoSys(name, mean + shift, mean - shift, role=Role.COMPONENT_NOISE)]


def component_samples(
    channel: ChannelInput,
    components: Sequence[ComponentInput],
    signals: Sequence[Spectrum],
    backgrounds: Sequence[Background],
) -> list[list[Sample]]:
    """Each region's samples, as the sidebands were fitted, beside its nominal signal."""
    samples: list[list[Sample]] = [[] for _ in channel.regions]
    if not backgrounds[0].others:
        return samples
    # The axes are component, region and bin.
    sums = np.transpose([[fit.y.sum() for fit in background.others] for background in backgrounds])
    templates = [component.templates for component in components]
    events = sums / [[t.t1.sum() for t in row] for row in templates]
    noise = events[..., None] ** 2 * [[t.variance for t in row] for row in templates]
    signal, of_signal = np.swapaxes(signals, 0, 1)
    variance = of_signal.clip(0) + [b.whole.variance for b in backgrounds] + noise.sum(axis=0)
    effects = _effect_on_mu(signal.ravel(), variance.ravel(), backgrounds, components)
    effects = effects.reshape(signal.shape)
    for k, component in enumerate(components):
        fits = [background.others[k] for background in backgrounds]
        total = float(np.sum(noise[k] * effects**2))
        for r, region in enumerate(channel.regions):
            modifiers = _normalisation(channel, component, region)
            if component.noise_per_bin:
                modifiers += _noise_in_each_bin(region, fits[r].q, noise[k, r])
            else:
                name = channel.own_name(f"{component.name}_noise")
                modifiers += _noise_along(name, fits[r].y, noise[k, r], effects[r], total)
            share = float(events[k, r] / len(channel.regions)) if component.known else None
            sample = Sample(component.name, *fits[r], tuple(modifiers), 1.0, share)
            if component.peak:
                stretch = component.stretches[r]
                sample = with_formula(sample, channel, component.peak, stretch, of_signal=None)
            samples[r].append(sample)
    return samples


def released_constraint(component: ComponentInput, switches: Switches) -> Diagnostics:
    """Report a constraint on the events of a peak whose share of the weights is not known."""
    if component.known or component.error is None:
        return NOTHING
    reason = (
        f"component '{component.name}' has no sample, so its mean weight and its share of each "
        "category are not known, and only the unweighted fit can keep its constraint"
    )
    if not switches.constraint_release:
        raise InputError(f"{reason}. Give it `files`, or allow adjustments.constraint_release")
    return adjusted(
        "constraint_release", f"{reason}. Its yield is free in the others. Give it `files`"
    )


def filled_gaps(
    component: ComponentInput, signals: Sequence[Array], backgrounds: Sequence[Background]
) -> Diagnostics:
    """List the filled bins, and warn once they hold a tenth of a bin's error under the peak."""
    if not (count := int(np.sum(component.gaps))):
        return NOTHING
    diagnostics = adjusted(
        "template_gap_filling",
        f"{component.name}: {count} bins are empty or negative. Each run of them gets one "
        "simulated event, with its error",
    )
    for r, (signal, gaps) in enumerate(zip(signals, component.gaps, strict=True)):
        peak = signal >= 0.05 * signal.max()
        guess = component.expected(r).y[gaps & peak].sum()
        if guess**2 > 0.01 * backgrounds[r].whole.variance[peak].mean():
            diagnostics += cautioned(
                f"{component.name}: bins under the peak are empty or negative, and get one "
                "simulated event with its error. Simulate more, or use wider bins"
            )
    return diagnostics
