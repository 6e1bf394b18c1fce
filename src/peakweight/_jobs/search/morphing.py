"""The signal at any mass, from the simulated ones."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._base import Array, InputError, warn
from ..._channel.method import UNWEIGHTED
from ..._channel.scored import Scored
from ..._channel.signal import Signal
from ..._events.table import Events, concatenate
from ..._inputs.loaded import Inputs
from ..._spectra.lineshapes import Peak
from ..._spectra.peaks import peak_of_events
from .rebinning import FineSignal, MovedSignal


def _stacked(parts: Sequence[Scored]) -> Scored:
    columns = zip(*((p.mass, p.g, p.score, p.part) for p in parts), strict=True)
    return Scored(*map(np.concatenate, columns))


class Morphing:
    """Between two simulated masses, the median, width and yield are linear in the mass. Both
    samples are moved onto that median and width and mixed, which interpolates t1 and t2 too.
    Beyond the outermost, or with only one, the nearest is scaled in mass and keeps its yield.

    All of that is done with whole peaks. What then falls outside a fit's range is lost.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self._points = points = inputs.signals
        whole = (point.nominal for point in points)
        self._medians, self._widths = np.transpose([peak_of_events(e.mass, e.g) for e in whole])
        self.totals = np.array([point.at_any_mass for point in points])
        if not self._widths.all():
            raise InputError("signal: its mass has no spread, so there is no resolution to scan by")
        self.masses = np.array(
            [
                p.mass or (p.peak.mass if p.peak else m)
                for p, m in zip(points, self._medians, strict=True)
            ]
        )

    def warn_of_scaling(self, masses: Array) -> None:
        if len(self.masses) == 1:
            warn(f"the signal is scaled from one mass, {self.masses[0]:.4g}, with a constant yield")
        elif masses[0] < self.masses[0] or masses[-1] > self.masses[-1]:
            warn("outside the simulated masses, the signal is scaled from the nearest one")

    def _follow(self, values: Array, mass: float) -> float:
        nearest = np.clip(mass, self.masses[0], self.masses[-1])
        return float(np.interp(mass, self.masses, values) * mass / nearest)

    def resolution(self, mass: float) -> float:
        return self._follow(self._widths, mass)

    def extent(self, mass: float, natural: float) -> float:
        """The resolution, with half of a `natural` width that is relative to the mass."""
        return self.resolution(mass) + natural * mass / 2

    def _shares(self, mass: float) -> dict[int, float]:
        shares = (np.interp(mass, self.masses, row) for row in np.eye(len(self.masses)))
        return {index: float(share) for index, share in enumerate(shares) if share > 0}

    def _moved(self, masses: Array, index: int, mass: float) -> Array:
        stretch = self.resolution(mass) / self._widths[index]
        return np.asarray(
            self._follow(self._medians, mass) + (masses - self._medians[index]) * stretch
        )

    def peak(self, mass: float, natural: float = 0.0) -> Peak | None:
        """The nearest mass's formula, if it has one, moved here. It does not float in a scan."""
        index = int(np.argmin(np.abs(self.masses - mass)))
        if (peak := self._points[index].peak) is None:
            return None
        stretch = self.resolution(mass) / self._widths[index]
        centre = self._moved(np.array([peak.mass]), index, mass)[0]
        return dataclasses.replace(
            peak,
            mass=float(centre),
            width=peak.width * stretch,
            gamma=peak.gamma * stretch + natural * mass,
            floating=(),
        )

    def training_events(self, mass: float) -> Events:
        """Their weights sum to the expected events at any mass."""
        parts, total = [], np.interp(mass, self.masses, self.totals)
        for index, share in self._shares(mass).items():
            events = self._points[index].nominal.scaled(total * share / self.totals[index])
            parts.append(dataclasses.replace(events, mass=self._moved(events.mass, index, mass)))
        return concatenate(parts)

    def at(self, mass: float, scored: Sequence[Signal]) -> Signal:
        """`scored` holds each simulated mass's signal under the weight in use."""
        shares = self._shares(mass)

        def mixed(samples: Sequence[Scored | None]) -> Scored:
            return _stacked(
                [
                    dataclasses.replace(
                        s, mass=self._moved(s.mass, i, mass), g=s.g * shares[i] / self.totals[i]
                    )
                    for i, s in enumerate(samples)
                    if s is not None and i in shares
                ]
            )

        variations = {
            name: (
                mixed([signal.variations[name][0] for signal in scored]),
                down and mixed([signal.variations[name][1] for signal in scored]),
            )
            for name, (_, down) in scored[0].variations.items()
        }
        nominal = mixed([signal.nominal for signal in scored])
        share = nominal.within(self.inputs.edges).g.sum()
        events = float(share * np.interp(mass, self.masses, self.totals))
        return Signal(events, nominal, variations, self.peak(mass))

    def fine(self, scored: Sequence[Signal]) -> list[FineSignal]:
        return list(map(FineSignal, scored, self._medians, self._widths))

    def moved(
        self, mass: float, natural: float, fine: Sequence[FineSignal], edges: Array
    ) -> MovedSignal:
        """As `at`, but quickly, with a `natural` width relative to the mass, and in these bins."""
        parts = tuple((fine[index], share) for index, share in self._shares(mass).items())
        total = float(np.interp(mass, self.masses, self.totals))
        shape = self._follow(self._medians, mass), self.resolution(mass), natural * mass
        stand_in, peak = parts[0][0].signal.nominal, self.peak(mass, natural)
        signal = MovedSignal(total, stand_in, {}, peak, parts, *shape)
        (inside,) = signal.moments(UNWEIGHTED, edges)
        return dataclasses.replace(signal, events=total * float(inside.count.values().sum()))
