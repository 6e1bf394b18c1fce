"""One chunk of events as flat numbers, with elements taken from per-event lists."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from .._base import Array, InputError
from .._config.schema import Objects
from .expression import Evaluator, Scope, split_leaf
from .functions import both, number


def _unpacked(name: str, array: Any) -> tuple[Array, Array | None]:
    """A column's numbers, and for lists the count in each event."""
    counts = None
    layout = getattr(array, "layout", None)
    if array.ndim == 2 and isinstance(layout, ak.contents.ListOffsetArray):
        offsets = np.asarray(layout.offsets)  # the usual case, without awkward's copies
        counts, array = np.diff(offsets), ak.Array(layout.content[offsets[0] : offsets[-1]])
    elif array.ndim == 2:
        counts = np.ma.filled(ak.to_numpy(ak.num(array)), 0)
        array = ak.flatten(array)
    try:
        values = ak.to_numpy(array) if isinstance(array, ak.Array) else array
    except (ValueError, TypeError):
        values = np.array("")
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise InputError(f"column '{name}' does not hold numbers, or lists of numbers")
    return (
        values.astype(float).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)
    ), counts


class Chunk:
    """`rows` are the events still alive, and `leaf` gives values for just those."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self._columns = {name: _unpacked(name, array) for name, array in arrays.items()}
        self.rows = np.arange(len(next(iter(arrays.values()))))
        self.undecided = np.zeros(len(self.rows), dtype=bool)
        self._size = len(self.rows)
        # For a collection: positions of its kept objects in order, and their count in each event.
        self._kept: dict[str, tuple[Array, Array]] = {}

    def fresh(self) -> Chunk:
        """A chunk to select from, which shares the unpacked columns of this untouched one."""
        twin = copy.copy(self)
        twin.undecided, twin._kept = self.undecided.copy(), {}
        return twin

    def keep(self, verdict: Array) -> None:
        """Drop the events that fail. One whose verdict is NaN stays, marked as undecided."""
        if verdict.dtype != bool:
            self.undecided[self.rows[np.isnan(verdict)]] = True
        self.rows = self.rows[verdict != 0]

    def leaf(self, leaf: str) -> Array:
        name, index = (leaf, None) if leaf in self._columns else split_leaf(leaf)
        values, counts = self._columns[name]
        if counts is None and index is None:
            return values if len(self.rows) == self._size else values[self.rows]
        if counts is None:
            raise InputError(f"column '{name}' has one value per event, so it takes no index")
        if index is None:
            raise InputError(
                f"column '{name}' is a list in each event: use {name}[0] or count({name})"
            )
        owners = [c for c in self._kept if name.startswith((f"{c}_", f"{c}."))]
        order = None
        if owners:
            order, counts = self._kept[max(owners, key=len)]
        if index < 0:
            return np.asarray(counts[self.rows])
        present = counts[self.rows] > index
        position = (np.cumsum(counts) - counts)[self.rows[present]] + index
        found = np.full(len(self.rows), np.nan)
        found[present] = values[position if order is None else order[position]]
        return found

    def select_objects(self, collection: str, objects: Objects, scope: Scope) -> None:
        """Keep a collection's passing objects, highest `sort_by` first, and require enough."""
        lists = [
            c
            for n, (_, c) in self._columns.items()
            if n.startswith((f"{collection}_", f"{collection}.")) and c is not None
        ]
        if not lists or any(not np.array_equal(c, lists[0]) for c in lists):
            raise InputError(
                f"objects.{collection}: needs list columns {collection}_*, equally long"
            )
        counts = lists[0]
        alive = np.zeros(self._size, dtype=bool)
        alive[self.rows] = counts[self.rows] >= objects.at_least
        position = np.flatnonzero(np.repeat(alive, counts))
        event = np.repeat(np.flatnonzero(alive), counts[alive])

        def read(name: str) -> Array:
            if name not in self._columns:
                raise InputError(f"objects.{collection}: '{name}' cannot be indexed here")
            values, own = self._columns[name]
            if own is not None and not np.array_equal(own, counts):
                raise InputError(f"objects.{collection}: '{name}' belongs to another collection")
            return np.asarray(values[event if own is None else position])

        evaluate = Evaluator(scope, read, len(event))
        verdict = np.ones(len(event), dtype=bool)
        for cut in objects.selection.values():
            verdict = both(verdict, evaluate(cut))
        passing = np.flatnonzero(verdict != 0)
        rank = -number(evaluate(objects.sort_by or "0")[passing])
        self.undecided[event[passing[np.isnan(verdict[passing] * rank)]]] = True
        kept = np.bincount(event[passing], minlength=self._size)
        same_event = event[passing][1:] == event[passing][:-1]
        if (same_event & ~(rank[1:] >= rank[:-1])).any():  # most files come sorted
            passing = passing[np.lexsort((rank, event[passing]))]
        self._kept[collection] = position[passing], kept
        self.keep(kept[self.rows] >= objects.at_least)
