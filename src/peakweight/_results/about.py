"""What a result says of its own origin."""

from __future__ import annotations

import dataclasses
import importlib.metadata

from .._config.load import Setup

_PACKAGES = ("peakweight", "pyhf", "cabinetry", "iminuit", "numpy", "scipy", "scikit-learn")


@dataclasses.dataclass(frozen=True)
class About:
    title: str
    synthetic: bool
    blind: bool
    seed: int
    versions: dict[str, str]

    @classmethod
    def of(cls, setup: Setup, *, blind: bool) -> About:
        versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
        return cls(setup.title, setup.synthetic, blind, setup.seed, versions)
