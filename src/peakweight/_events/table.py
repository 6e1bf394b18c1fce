"""Selected events as arrays, in an order that does not depend on the files'."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from .._base import Array, InputError

# Keys keep 14 bits of each number, so that a value keeps its fold whether a file stores it in
# single precision, in double precision or as text.
_DROPPED_BITS = 38


def mixed(key: Array, salt: int = 0) -> Array:
    """The splitmix64 finaliser. Stored weights rely on it, so it must never change."""
    key = key + np.uint64((0x9E3779B97F4A7C15 * (salt + 1)) % 2**64)
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(key ^ (key >> np.uint64(31)))


def fold_of(key: Array, folds: int, seed: int) -> Array:
    return (mixed(key, seed) % np.uint64(folds)).astype(np.int8)


def keys_in_folds(key: Array, wanted: Array, folds: int, seed: int) -> Array:
    """For each key, the next one that lies in the `wanted` fold."""
    if not np.array_equal(wanted, np.floor(wanted)):
        raise InputError("weight.fold: must be a whole number for every event")
    key, rows = np.array(np.broadcast_to(key, len(wanted))), np.arange(len(wanted))
    while (rows := rows[fold_of(key[rows], folds, seed) != wanted[rows]]).size:
        key[rows] += np.uint64(1)
    return key


def event_keys(columns: Iterable[Array], *, exact: bool) -> Array:
    """A hash of each event's values."""
    key = np.zeros(1, dtype=np.uint64)
    for column in columns:
        bits = np.add(column, 0.0, dtype=float).view(np.uint64)  # adding zero turns -0 into 0
        if not exact:
            bits = (bits + np.uint64(1 << _DROPPED_BITS - 1)) >> np.uint64(_DROPPED_BITS)
        key = mixed(key ^ bits)
    return key


@dataclasses.dataclass(frozen=True)
class Events:
    """`g` is the event weight, `x` holds the weight's inputs, and `key` decides the fold."""

    mass: Array
    g: Array
    key: Array
    x: list[Array]

    def __len__(self) -> int:
        return len(self.mass)

    def __getitem__(self, rows: Array | slice) -> Events:
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        mass = self.mass[rows]
        # Data's constant weight stays a view of one number.
        g = np.broadcast_to(1.0, len(mass)) if self.g.strides == (0,) else self.g[rows]
        return Events(mass, g, self.key[rows], [column[rows] for column in self.x])

    def within(self, low: float, high: float) -> Events:
        return self[(self.mass >= low) & (self.mass < high)]

    def outside(self, low: float, high: float) -> Events:
        return self[(self.mass < low) | (self.mass >= high)]

    def scaled(self, factor: float) -> Events:
        return dataclasses.replace(self, g=self.g * factor)


def concatenate(parts: Sequence[Events]) -> Events:
    if len(parts) == 1:
        return parts[0]
    mass = np.concatenate([part.mass for part in parts])
    constant = all(part.g.strides == (0,) for part in parts)
    g = np.broadcast_to(1.0, len(mass)) if constant else np.concatenate([p.g for p in parts])
    x = [np.concatenate(columns) for columns in zip(*(part.x for part in parts), strict=True)]
    return Events(mass, g, np.concatenate([part.key for part in parts]), x)


def canonical(events: Events) -> Events:
    """Sorted by content: then even the rounding of sums is the same for shuffled rows."""
    content = event_keys([events.mass, events.g, *events.x], exact=True)
    return events[np.argsort(content + events.key)]


def at_most(events: Events, size: int, salt: int) -> Events:
    """About `size` of the events if there are more, picked by key, with unchanged weights."""
    if len(events) <= size:
        return events
    return events[mixed(events.key, salt) < np.uint64(2**64 * size // len(events))]
