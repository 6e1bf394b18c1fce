"""What the report shows of a control resonance."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._analysis.channel import Channel
from ..._base import Array
from .densities import Densities, densities_of_input, densities_of_weight

# Subtracted data are noisy, so this many bins are joined.
_JOINED = 2


@dataclasses.dataclass(frozen=True)
class DataAndSimulation:
    """The control peak's shares in bins of some quantity. `axis` tells the bins' scale."""

    axis: Densities
    edges: Array
    data: Array
    error: Array
    simulation: Array

    @classmethod
    def of(
        cls, axis: Densities, data: Array, sweights: Array, simulation: Array, g: Array
    ) -> DataAndSimulation:
        edges = (
            axis.edges
            if len(axis.edges) < 20
            else np.union1d(axis.edges[::_JOINED], axis.edges[-1])
        )
        share = sweights / sweights.sum()
        y, q = (np.histogram(data, edges, weights=share**power)[0] for power in (1, 2))
        return cls(
            axis, edges, y, np.sqrt(q), np.histogram(simulation, edges, weights=g / g.sum())[0]
        )


def control_distributions(channel: Channel) -> dict[str, DataAndSimulation]:
    """Background-subtracted data beside simulation: the weight, and then each input as stored."""
    control, calibration, config = channel.inputs.control_peak, channel.calibration, channel.config
    if not (control and calibration):
        return {}
    data, simulation = control.data.subtracted(), control.simulation
    w, simulated = channel.weights(calibration.data), channel.weights(calibration.simulation)
    axis = densities_of_weight(simulated, simulated, simulation.g)
    shown = {"Event weight w": DataAndSimulation.of(axis, w, data.g, simulated, simulation.g)}
    for name, x, simulated in zip(config.weight.shown, data.x, simulation.x, strict=False):
        axis = densities_of_input(simulated, simulated, simulation.g)
        shown[config.labels.get(name, name)] = DataAndSimulation.of(
            axis, x, data.g, simulated, simulation.g
        )
    return shown
