"""A background component under a channel's weight."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array
from .._builder.components import component_of
from .._builder.inputs import ComponentInput
from .._diagnostics import Switches
from .._inputs.parts import Part
from .method import Method
from .scored import Scored


def _edges_around(mass: Array) -> Array:
    """Bins that resolve the peak of these masses."""
    low, median, high = np.quantile(mass[:: len(mass) // 10_000 + 1], [0.16, 0.5, 0.84])
    return np.asarray(median + max(high - low, 1e-9 * abs(median), 1e-12) * np.linspace(-8, 8, 97))


@dataclasses.dataclass(frozen=True, eq=False)
class Component:
    """A Part with its scored `sample`. A peak with none borrows the signal's, as a first guess."""

    part: Part
    sample: Scored
    _inputs: dict[Method, ComponentInput] = dataclasses.field(default_factory=dict, init=False)

    def under(self, method: Method, edges: Array, switches: Switches) -> ComponentInput:
        """Its templates in each of the method's regions, with the yield that the config gives."""
        if method not in self._inputs:
            part = self.part
            # A formula takes only weights and widths from its sample, wherever that lies.
            bins = _edges_around(self.sample.mass) if part.peak else edges
            moments = method.moments(bins, self.sample)
            component = component_of(part.name, part.events, moments, edges, part.peak, switches)
            known = part.sample is not None or not (method.transform or method.thresholds.size)
            self._inputs[method] = dataclasses.replace(component, known=known, error=part.error)
        return self._inputs[method]
