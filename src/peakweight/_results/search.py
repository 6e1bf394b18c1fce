"""What search.json holds. Each curve runs along `masses`, with None where a fit failed."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

from .._base import Array
from .._checks.verdict import Check, Checked
from .._diagnostics import Adjustment
from .about import About
from .codec import INLINE, OPTIONAL
from .samples import SampleYield

Curve = list[float | None]


@dataclasses.dataclass(frozen=True)
class Excess:
    """`width` is the natural one, over the mass. The calibration is None where toys cannot tell."""

    mass: float
    width: float
    local_significance: float
    calibrated_significance: float | None
    global_significance: float
    global_p_value: float
    global_p_value_upcrossings: float
    global_p_value_counted: float
    upcrossings: float
    n_signal: float
    n_signal_error: float


@dataclasses.dataclass(frozen=True)
class Curves:
    """One method's scan. All but the expected curves are None while blind.

    `adjustments` has each kind of change to the model that was made at any mass.
    """

    expected_significance: Curve
    expected_limit: list[Array | None]
    limit_method: list[str | None]
    n_signal: Curve | None = None
    n_signal_error: Curve | None = None
    local_significance: Curve | None = None
    p0: Curve | None = None
    observed_limit: Curve | None = None
    cls: Curve | None = None
    significance_method: list[str | None] | None = None
    best: Excess | None = None
    adjustments: list[Adjustment] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class BlockSummary:
    """The first and last mass that share a weight, and the masses that it was not trained on."""

    masses: tuple[float, float]
    excluded: tuple[float, float] | None
    alpha: float | None


@dataclasses.dataclass(frozen=True)
class CrossSections:
    """sigma x BR along the masses: that of mu = 1, and the main method's limits on it."""

    unit: str
    theory: list[float]
    expected_limit: list[Array | None]
    observed_limit: Curve | None


@dataclasses.dataclass(frozen=True)
class WidthScan:
    width: float
    methods: dict[str, Curves]


@dataclasses.dataclass(frozen=True)
class Scan(Checked):
    """Of one channel, or of a combination, whose blocks are its channels' own.

    `methods` are of the narrowest width, and each `best` is over all of them. Only the whole
    analysis claims `peaks`.
    """

    best: Excess | None
    peaks: list[Excess]
    checks: dict[str, Check]
    data_used: str
    expected_yield: list[float]
    simulated_masses: Array
    blocks: list[BlockSummary]
    methods: dict[str, Curves]
    widths: list[WidthScan] = dataclasses.field(metadata=OPTIONAL)
    cross_section: CrossSections | None = dataclasses.field(metadata=OPTIONAL)
    samples: list[SampleYield] = dataclasses.field(default_factory=list, metadata=OPTIONAL)

    @property
    def main(self) -> str:
        return list(self.methods)[-1]

    @property
    def tested(self) -> dict[str, Curves]:
        """The methods that have a result at any mass."""
        return {
            name: curves
            for name, curves in self.methods.items()
            if any(z is not None for z in curves.expected_significance)
        }


@dataclasses.dataclass(frozen=True)
class SearchResults:
    FORMAT: ClassVar[str] = "search"
    VERSION: ClassVar[int] = 1

    about: About = dataclasses.field(metadata=INLINE)
    masses: list[float]
    patches: list[str | None]
    scan: Scan = dataclasses.field(metadata=INLINE)
    channels: dict[str, Scan] = dataclasses.field(metadata=OPTIONAL)
    warnings: list[str]
