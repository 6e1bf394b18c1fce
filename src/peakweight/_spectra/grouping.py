"""Joining neighbouring bins until each group holds enough events for Gaussian formulae."""

from __future__ import annotations

import numpy as np

from .._base import Array


def groups_of(expected: Array, least: float) -> Array:
    """A (group, bin) matrix of zeros and ones. What is left over joins the last group."""
    index, group, held = np.empty(len(expected), dtype=int), 0, 0.0
    for j, events in enumerate(expected):
        index[j], held = group, held + events
        if held >= least:
            group, held = group + 1, 0.0
    return 1.0 * (np.minimum(index, group - 1) == np.arange(group)[:, None])
