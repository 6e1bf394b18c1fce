"""Certified luminosity sections, in CMS's JSON form: {"run": [[first, last], ...]}."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from .._base import Array, InputError
from .._files import read_json

COLUMNS = ("run", "luminosityBlock")


def read_certified(path: Path) -> list[list[int]]:
    """Sorted [first, last] ranges of run * 2^32 + section."""
    content = read_json(path)
    try:
        return sorted(
            [(int(run) << 32) + int(first), (int(run) << 32) + int(last)]
            for run, spans in content.items()
            for first, last in spans
        )
    except (AttributeError, OverflowError, TypeError, ValueError):
        raise InputError(f'{path}: needs the form {{"run": [[first, last], ...]}}') from None


def is_certified(ranges: list[list[int]], run: Array, section: Array) -> Array:
    first, last = np.array([[-1, -1], *ranges], dtype=np.int64).T
    key = (run.astype(np.int64) << 32) + section.astype(np.int64)
    return np.asarray(key <= np.maximum.accumulate(last)[np.searchsorted(first, key, "right") - 1])
