"""Channels as a source of pseudo-experiments, and how each method reads one.

An experiment's bins are those of each channel in turn, and within it of each resolution class.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._model.kernel import Kernel
from .._model.spec import Spec
from .._toys.experiment import Readout, Tap
from .._toys.population import EventPool, Population, side_by_side
from .channel import Channel, expected_yield
from .scored import Scored
from .strata import Strata


def _thresholds(channel: Channel) -> Array:
    """Every method's together, so that each of their regions is a union of the cells between."""
    return np.unique(np.concatenate([method.thresholds for method in channel.methods.values()]))


def cell_count(channels: Sequence[Channel]) -> int:
    return max(len(_thresholds(channel)) for channel in channels) + 1


def cells_of(channel: Channel, sample: Scored) -> Array:
    return np.searchsorted(_thresholds(channel), sample.score, "right")


def background_pool(channel: Channel, strata: Strata) -> EventPool:
    sidebands = channel.background.sidebands
    return strata.pool(
        channel.weights(sidebands), cells_of(channel, sidebands), channel.continuous.classes
    )


def weighted_background(channels: Sequence[Channel]) -> Population:
    """The law of the continuous method's background, with its bins in the workspace's order."""
    pools = []
    for channel in sorted(channels, key=lambda c: c.modeller.region_names(c.continuous)):
        w = channel.weights(channel.background.sidebands)
        cells = np.zeros(len(w), dtype=np.int8)
        pools.append(channel.background.strata.pool(w, cells, channel.continuous.classes))
    return side_by_side(pools).population(1)


def readout(channels: Sequence[Channel], name: str, spec: Spec) -> Readout:
    taps, first = {}, 0
    for channel in channels:
        method, size = channel.methods[name], len(channel.inputs.use)
        starts = first + size * np.arange(channel.continuous.classes + 1)
        blocks = [slice(*ends) for ends in itertools.pairwise(starts.tolist())]
        scores = np.append(0.0, _thresholds(channel))
        region, w = method.region_and_weight(Scored.of_one_class(scores, scores, scores))
        for k, own in enumerate(channel.modeller.region_names(method)):
            cells = np.flatnonzero((region == k) * w)
            taps[own] = Tap((blocks[k],)) if method.transform else Tap(tuple(blocks), cells)
        first = blocks[-1].stop
    return Readout(Kernel(spec), expected_yield(channels), [taps[r.name] for r in spec.in_order])
