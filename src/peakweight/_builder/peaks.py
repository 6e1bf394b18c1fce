"""Marking a sample as a formula's peak, with a parameter for whatever floats."""

from __future__ import annotations

import dataclasses

from .._model.floating import at_peak
from .._model.roles import Role
from .._model.spec import Lineshape, Sample, Shape
from .._spectra.lineshapes import Peak
from .inputs import ChannelInput


def with_lineshape(
    sample: Sample, channel: ChannelInput, peak: Peak, stretch: float, suffix: str = ""
) -> Sample:
    """Channels share the mass, and each has its own width. `suffix` tells components apart."""
    shapes, flat = [], 0 * sample.mean
    if "mass" in peak.floating:
        shapes.append(Shape(f"peak_mass{suffix}", "linear", flat, role=Role.PEAK_MASS))
    if "width" in peak.floating:
        name, named_for = channel.own_name(f"peak_width{suffix}"), channel.name or None
        shapes.append(Shape(name, "linear", flat, role=Role.PEAK_WIDTH, named_for=named_for))
    lineshape = Lineshape(peak, stretch, (peak.mass, peak.width), channel.switches.peak_holding)
    sample = dataclasses.replace(
        sample, modifiers=(*sample.modifiers, *shapes), lineshape=lineshape
    )
    return at_peak(sample, channel.edges, peak) if shapes else sample
