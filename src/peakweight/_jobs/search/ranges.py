"""The sliding fit range: a channel cut down to the bins around some masses."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._analysis.channel import Channel
from ..._base import Array
from ..._channel.background import BackgroundModel
from ..._channel.components import Component
from ..._inputs.loaded import Inputs
from ..._inputs.parts import Part
from ..._spectra.moments import Spectrum

_FEWEST_BINS = 10


def bins_around(inputs: Inputs, low: float, high: float) -> slice:
    """From `low` to `high`, and further where that holds too few bins of plain sidebands."""
    size, clean = len(inputs.use), inputs.clean
    first = max(int(np.searchsorted(inputs.edges, low, "right")) - 1, 0)
    last = min(int(np.searchsorted(inputs.edges, high)), size)
    while clean[first:last].sum() < _FEWEST_BINS and last - first < size:
        first, last = max(first - 1, 0), min(last + 1, size)
    return slice(first, last)


def _part_within(part: Part, edges: Array, bins: slice) -> Part | None:
    """None where it leaves next to no events. A mere tail of a peak does not float."""
    share = float(part.shape(edges)[bins].sum())
    if share < 1e-3 and share * part.events < 1:
        return None
    peak = part.peak and dataclasses.replace(
        part.peak, floating=part.peak.floating if share > 0.8 else ()
    )
    return dataclasses.replace(part, events=part.events * share, peak=peak)


def narrowed_inputs(inputs: Inputs, bins: slice) -> Inputs:
    if (bins.start, bins.stop) == (0, len(inputs.use)):
        return inputs
    edges = inputs.edges[bins.start : bins.stop + 1]
    span = float(edges[0]), float(edges[-1])
    mass = inputs.config.mass.model_copy(update={"range": span, "bins": edges.tolist()})
    return dataclasses.replace(
        inputs,
        config=inputs.config.model_copy(update={"mass": mass}),
        edges=edges,
        use=inputs.use[bins],
        sidebands=inputs.sidebands.within(*span),
        data=inputs.data and inputs.data.within(*span),
        control=inputs.control and inputs.control.within(*span),
        parts=[
            kept_part
            for part in inputs.parts
            if (kept_part := _part_within(part, inputs.edges, bins))
        ],
    )


def narrowed(channel: Channel, bins: slice, without: str | None) -> Channel:
    """With the same weight and methods. The component `without` is the signal that is tested, so
    it is no background, and its bins are no sidebands."""
    inputs, model = channel.inputs, channel.background
    if without is None and (bins.start, bins.stop) == (0, len(inputs.use)):
        return channel
    edges, use, components = inputs.edges[bins.start : bins.stop + 1], inputs.use.copy(), []
    for component, events in zip(model.components, model.yields, strict=True):
        if component.part.name == without:
            use &= ~component.part.stands_in(inputs.edges)
        elif part := _part_within(
            dataclasses.replace(component.part, events=events), inputs.edges, bins
        ):
            components.append(Component(part, component.sample))
    kept = np.append(
        use & (np.arange(len(use)) >= bins.start) & (np.arange(len(use)) < bins.stop), False
    )
    sidebands = model.sidebands[kept[model.sidebands.bins(inputs.edges)]]
    narrowed_model = BackgroundModel(
        model.settings,
        edges,
        use[bins],
        sidebands if len(sidebands.mass) else model.sidebands[:1],
        components,
        model.switches,
        model.weighted,
    )
    data = channel.data and {
        name: [Spectrum(y[bins], q[bins]) for y, q in spectra]
        for name, spectra in channel.data.items()
    }
    return dataclasses.replace(
        channel,
        inputs=dataclasses.replace(
            inputs, edges=edges, use=inputs.use[bins], parts=[c.part for c in components]
        ),
        modeller=dataclasses.replace(channel.modeller, background=narrowed_model),
        data=data,
    )
