"""What a mismodelled input would do to the yield."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array
from .._channel.kappa import mean_weights
from .._channel.scored import Scored
from .._choice.merit import YIELD, OneSpectrum
from .._events.table import Events
from .._weights.ties import flags_of
from .channel import Channel, signal_in_window
from .importance import to_rescore

# In standard deviations of the signal's input.
_SHIFT = 0.1


def _higher(x: Array, g: Array) -> Array:
    """Sentinels stay, and do not count in the standard deviation."""
    flags = flags_of(x, g)
    measured = ~flags.marks(x) if flags else np.ones(len(x), dtype=bool)
    spread = np.sqrt(np.cov(x[measured], aweights=g[measured], ddof=0))
    return np.where(measured, x + _SHIFT * spread, x)


def input_sensitivity(channel: Channel) -> dict[str, float]:
    """By input, the relative change of the fitted N_S if the real signal had it higher.

    That is the change of the signal's mean effective weight, since the fit divides by the simulated
    one.
    """
    names, ratio, method = channel.config.weight.shown, channel.learned.ratio, channel.main
    if not channel.modeller.has_score:
        return dict.fromkeys(names, 0.0)
    signal = signal_in_window(channel.inputs).nominal.within(*channel.config.mass.range)
    signal = to_rescore(signal, len(names), ratio.seed)
    regions = channel.modeller.regions(method, channel.signal, bare=True)
    # The fit weighs its regions as it does for a yield, whatever the goal.
    factors = OneSpectrum.of(regions, YIELD).factors

    def mean_weight(events: Events) -> float:
        return float(factors @ mean_weights(method, Scored.of(events, ratio)))

    def shifted(k: int) -> Events:
        x = [_higher(x, np.abs(signal.g)) if j == k else x for j, x in enumerate(signal.x)]
        return dataclasses.replace(signal, x=x)

    nominal = mean_weight(signal)
    return {name: mean_weight(shifted(k)) / nominal - 1 for k, name in enumerate(names)}
