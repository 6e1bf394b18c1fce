"""The masses of a scan, and a weight for each block of them that never saw their peaks."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._base import Array, InputError
from .._model.assemble import Channel
from .alternatives import spurious_width
from .choices import categories, continuous_method, learn
from .inputs import Inputs
from .methods import UNWEIGHTED, Method, Scored
from .modeller import Modeller, Spectra, spectra_of
from .morphing import Morphing
from .signal import Signal

MAX_MASSES = 2000
# In units of the resolution: the margin at the ends of the range, and what training leaves out.
_MARGIN, _EXCLUDED = 3.0, 4.0


def scan_masses(inputs: Inputs, morphing: Morphing, span: tuple[float, float] | None) -> Array:
    settings, (low, high) = inputs.config.search, inputs.config.mass.range
    if low < 0 or morphing.masses[0] <= 0:
        raise InputError(
            "mass.range: a search scales the signal in mass, so needs masses above zero"
        )
    if settings.masses and not span:
        masses = sorted(set(settings.masses))
    else:
        first = max(low, 0.02 * high)
        inner = (
            first + _MARGIN * morphing.resolution(first),
            high - _MARGIN * morphing.resolution(high),
        )
        start, stop = span or settings.range or inner
        if not low < start <= stop < high:
            raise InputError(
                f"search.range: [{start:g}, {stop:g}] must increase, inside mass.range"
            )
        masses = [start]
        while len(masses) <= MAX_MASSES and masses[-1] <= stop + 1e-9 * high:
            masses.append(masses[-1] + (settings.step or morphing.resolution(masses[-1]) / 2))
        if masses.pop() <= stop:
            raise InputError(f"search.step: gives more than the limit of {MAX_MASSES} masses")
    if not low < masses[0] <= masses[-1] < high:
        raise InputError("search.masses: must lie inside mass.range")
    return np.unique([float(f"{mass:.6g}") for mass in masses])


@dataclasses.dataclass(frozen=True)
class Block:
    """Neighbouring hypotheses that share a weight, trained on data outside `excluded`."""

    masses: Array
    excluded: tuple[float, float] | None
    modeller: Modeller
    methods: list[Method]
    signals: list[Signal]
    data: dict[str, Spectra] | None
    control: Scored | None

    def signal(self, morphing: Morphing, mass: float) -> Signal:
        return morphing.at(mass, self.signals).with_mass_variations(self.modeller.config)

    def channels(self, method: Method, signal: Signal) -> list[Channel]:
        width = spurious_width(self.modeller, method, signal, self.control)
        return self.modeller.channels(method, signal, spurious=width)


def split(inputs: Inputs, masses: Array) -> list[Array]:
    return np.array_split(masses, min(inputs.config.search.blocks, len(masses)))


def train_block(inputs: Inputs, morphing: Morphing, masses: Array, estimator: Any) -> Block:
    config, centre = inputs.config, float(np.median(masses))
    low, high = (
        m + k * _EXCLUDED * morphing.resolution(m) for m, k in ((masses[0], -1), (masses[-1], 1))
    )
    learns_from_data = (
        config.weight.reference == "sidebands" and config.weight.method != "expression"
    )
    outside = (
        (inputs.sidebands.mass < low) | (inputs.sidebands.mass >= high) | (not learns_from_data)
    )
    if outside.sum() < 50:
        raise InputError(
            f"search: only {outside.sum()} events lie outside mass.window and {low:.4g} to "
            f"{high:.4g} to learn from. Raise search.blocks, or widen mass.range"
        )
    ratio = learn(inputs, inputs.sidebands[outside], morphing.training_events(centre), estimator)
    modeller = Modeller(inputs, Scored.of(inputs.sidebands, ratio))
    signals = [Signal.of(point, ratio) for point in inputs.signals]
    reference = modeller.sidebands[outside]
    continuous, _ = continuous_method(modeller, morphing.at(centre, signals), reference, scan=False)
    methods = [UNWEIGHTED, categories(reference, config.search.categories), continuous]
    data = None
    if inputs.data is not None:
        scored = Scored.of(inputs.data, ratio)
        data = {method.name: spectra_of(method.moments(inputs.edges, scored)) for method in methods}
    control = None if inputs.control is None else Scored.of(inputs.control, ratio)
    excluded = (float(low), float(high)) if learns_from_data else None
    return Block(masses, excluded, modeller, methods, signals, data, control)
