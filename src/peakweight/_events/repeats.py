"""Events that a sample holds twice, told apart from those that only look alike by rounding."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._base import Array
from .table import Events, event_keys

_UNLIKELY = 1e-4


def _pairs(values: Array) -> float:
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1.0)) / 2


def repeated(events: Events, *, identified: bool) -> Array:
    """Marks each event that equals the one before it, in a sample in canonical order.

    Nothing is marked if rounding explains them: by chance, P_m P_x / P of all P pairs are equal,
    where P_m are equal in the mass and P_x in the rest. `identified` says that keys are ids.
    """
    again = np.zeros(len(events), dtype=bool)
    again[1:] = (events.mass[1:] == events.mass[:-1]) & (events.key[1:] == events.key[:-1])
    if not again.any():
        return again
    rest = event_keys([events.g, *events.x], exact=True) ^ (events.key if identified else 0)
    again[1:] &= rest[1:] == rest[:-1]
    chance = _pairs(events.mass) * _pairs(rest) / (len(events) * (len(events) - 1) / 2)
    # Three times that, since the rest may depend a little on the mass.
    return again & (special.pdtrc(max(again.sum() - 1, 0), 3 * chance) < _UNLIKELY)


def fingerprint(events: Events) -> tuple[int, int]:
    """The same for the same events in any order."""
    return len(events), int(event_keys([events.mass, *events.x], exact=True).sum())
