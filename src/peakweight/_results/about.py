"""What a result says of its own origin."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import os
import platform
from collections.abc import Iterable
from pathlib import Path

from .._base import Json
from .._config.load import Setup
from .._events.inventory import File, checksum
from .codec import OPTIONAL

_PACKAGES = "peakweight pyhf cabinetry iminuit numpy scipy scikit-learn uproot awkward"
# Reading more only for its checksums would undo the cache.
_MOST_CHECKSUMMED = 500_000_000


@dataclasses.dataclass(frozen=True)
class Origin:
    """An event file. A local `path` starts at the config's folder."""

    path: str
    bytes: int
    sha256: str | None


@dataclasses.dataclass(frozen=True)
class Look:
    """An experiment's style, and the words above its figures. `luminosity` is in 1/pb."""

    style: str | None
    label: str
    luminosity: float | None
    energy: str


@dataclasses.dataclass(frozen=True)
class About:
    title: str
    synthetic: bool
    blind: bool
    seed: int
    engine: str
    calculator: str
    versions: dict[str, str]
    config: Json
    files: list[Origin]
    look: Look | None = dataclasses.field(metadata=OPTIONAL)

    @classmethod
    def of(cls, setup: Setup, files: Iterable[File], *, blind: bool) -> About:
        versions = {name: importlib.metadata.version(name) for name in _PACKAGES.split()}
        versions["python"] = platform.python_version()
        origins, look = _origins(files, setup.folder), _look(setup)
        inference = setup.shared.engine, setup.shared.calculator
        return cls(
            setup.title,
            setup.synthetic,
            blind,
            setup.seed,
            *inference,
            versions,
            setup.written,
            origins,
            look,
        )


def _origins(files: Iterable[File], folder: Path) -> list[Origin]:
    distinct = {file.path: file for file in files}.values()
    small = sum(file.size for file in distinct) <= _MOST_CHECKSUMMED
    return [
        Origin(
            file.path.removeprefix(f"{folder}{os.sep}"),
            file.size,
            checksum(file) if small else None,
        )
        for file in distinct
    ]


def _look(setup: Setup) -> Look | None:
    if not (asked := setup.shared.figures).model_fields_set:
        return None
    # Channels with luminosities of their own may be years, which add, or final states.
    alike = len({config.luminosity for config in setup.channels.values()}) == 1
    given = asked.luminosity or (setup.shared.luminosity if alike else None)
    return Look(
        asked.style, asked.label, given.value if given and given.unit else None, asked.energy
    )
