"""The ranges that Minuit is given. One that nobody chose must never decide a result."""

from __future__ import annotations

import numpy as np
import pyhf

from .._base import Array, InputError
from .._model.spec import Spec


class Bounds:
    """Each parameter's range. pyhf's defaults widen on demand, as does our own range of mu."""

    def __init__(self, spec: Spec, model: pyhf.Model) -> None:
        config = model.config
        self._ranges = np.array(config.suggested_bounds(), dtype=float).reshape(-1, 2)
        for name, init, (low, high) in zip(
            config.par_names, config.suggested_init(), self._ranges, strict=True
        ):
            if not low <= init <= high:
                raise InputError(f"$.measurements[0].config: '{name}' starts outside its bounds")
        self.widened, self._soft = False, np.zeros(self._ranges.shape, dtype=bool)
        for name in config.par_order:
            self._soft[config.par_slice(name)] = spec.measurement.setting(name).bounds is None
        if config.poi_index is not None and spec.measurement.name == "peakweight":
            # A plain form's lower bound is where a rate turns negative.
            self._soft[config.poi_index] = spec.is_native, True
        # A factor's floor at zero is physics.
        self._soft[:, 0] &= self._ranges[:, 0] < 0

    @property
    def pairs(self) -> list[tuple[float, float]]:
        return [(low, high) for low, high in self._ranges.tolist()]

    def clip(self, values: Array) -> Array:
        return np.asarray(np.clip(values, *self._ranges.T))

    def near(self, values: Array, margins: Array) -> Array:
        """(parameter, 2): whether each value is within its margin of the lower or upper bound."""
        return np.asarray((self._ranges - values[:, None]) * [-1, 1] <= margins[:, None])

    def widen(self, values: Array, margins: Array) -> bool:
        """Move the arbitrary bounds that these values come near, and say whether any moved."""
        moved = self.near(values, margins) & self._soft
        room = 4 * (np.abs(values) + margins + 1)[:, None]
        self._ranges = np.where(moved, values[:, None] + room * [-1, 1], self._ranges)
        self.widened |= bool(moved.any())
        return bool(moved.any())

    def raise_floor(self, index: int) -> None:
        """Keep this parameter from going below zero."""
        self._ranges[index, 0], self._soft[index, 0] = 0.0, False

    def include(self, index: int, span: tuple[float, float]) -> None:
        low, high = self._ranges[index]
        self._ranges[index] = min(low, span[0]), max(high, span[1])
