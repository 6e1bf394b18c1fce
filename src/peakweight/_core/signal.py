"""The signal hypothesis: its events, and their systematic variations."""

from __future__ import annotations

import dataclasses
import functools

from .._config import schema
from .._spectra.lineshapes import Peak
from .._weights.ratio import Ratio
from .loaded import SignalPoint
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
