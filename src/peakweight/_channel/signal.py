"""The signal hypothesis: its events, and their systematic variations."""

from __future__ import annotations

import dataclasses
import functools

from .._base import Array
from .._config import schema
from .._inputs.loaded import SignalPoint
from .._spectra.lineshapes import Peak
from .._spectra.moments import Moments
from .._weights.ratio import Ratio
from .method import Method
from .scored import Scored


@dataclasses.dataclass(frozen=True)
class Signal:
    events: float
    nominal: Scored
    variations: dict[str, tuple[Scored, Scored | None]] = dataclasses.field(default_factory=dict)
    peak: Peak | None = None

    @classmethod
    def of(cls, point: SignalPoint, ratio: Ratio) -> Signal:
        variations = {
            name: (Scored.of(up, ratio), None if down is None else Scored.of(down, ratio))
            for name, (up, down) in point.variations.items()
        }
        return cls(point.events, Scored.of(point.nominal, ratio), variations, point.peak)

    def moments(self, method: Method, edges: Array) -> list[Moments]:
        return method.moments(edges, self.nominal)

    def varied(self, entry: schema.Systematic, method: Method, edges: Array) -> list[list[Moments]]:
        """The moments with a systematic up and, if given, down. Empty if it varies no events."""
        return [method.moments(edges, side) for side in self.variations.get(entry.name, ()) if side]

    def with_mass_variations(self, config: schema.Config) -> Signal:
        """Add the mass scale (m times 1 +- size) and resolution (its spread about the median)."""
        nominal, variations = self.nominal, dict(self.variations)
        median = functools.cache(lambda: nominal.within(config.mass.edges).peak()[0])
        for entry in config.systematics:
            if entry.size and entry.type in ("mass_scale", "mass_resolution"):
                lever = nominal.mass - (median() if entry.type == "mass_resolution" else 0.0)
                up, down = (
                    dataclasses.replace(nominal, mass=nominal.mass + sign * entry.size * lever)
                    for sign in (1, -1)
                )
                variations[entry.name] = up, down
        return dataclasses.replace(self, variations=variations)
