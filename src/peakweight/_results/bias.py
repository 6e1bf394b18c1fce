"""What bias.json holds."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

from .about import About
from .codec import INLINE


@dataclasses.dataclass(frozen=True)
class Truth:
    """A family as fitted to the sidebands: its highest order in any spectrum, and how it fits."""

    order: int
    sideband_p_value: float


@dataclasses.dataclass(frozen=True)
class Bias:
    """The mean pull at mu = 0 and at 1, and how often the 68% interval held the truth at each."""

    null: float
    signal: float
    null_coverage: float
    signal_coverage: float
    failed: int


@dataclasses.dataclass(frozen=True)
class BiasResults:
    """`pulls` maps the family that made the toys, and then the one that fitted them."""

    FORMAT: ClassVar[str] = "bias"
    VERSION: ClassVar[int] = 1

    about: About = dataclasses.field(metadata=INLINE)
    n: int
    method: str
    truths: dict[str, Truth]
    envelope: list[str]
    pulls: dict[str, dict[str, Bias]]
    warnings: list[str]
