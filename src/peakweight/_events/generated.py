"""The sum of generator weights that a simulation's files record."""

from __future__ import annotations

from pathlib import Path

import fsspec
import pyarrow.parquet
import uproot

from .._base import InputError
from .._config.schema import Source
from .inventory import find_files


def _recorded(path: str) -> float | None:
    """HiggsDNA keeps it in Parquet's metadata, and NanoAOD in the tree Runs."""
    with fsspec.open(path, "rb") as raw:
        if (magic := raw.read(4)) == b"PAR1":
            stored = (pyarrow.parquet.read_metadata(raw).metadata or {}).get(b"sum_genw_presel")
            return None if stored is None else float(stored)
    if magic == b"root":
        with uproot.open({path: None}) as file:
            if "Runs" in file and "genEventSumw" in file["Runs"]:
                return float(sum(file["Runs"]["genEventSumw"].array()))
    return None


def generated_weight(source: Source, folder: Path, sample: str) -> float:
    total = 0.0
    for file in find_files(source, folder, sample) if source.files else [None]:
        try:
            own = _recorded(file.path) if file else None
        except ValueError:  # as for data, where HiggsDNA writes a word
            own = None
        if own is None:
            raise InputError(
                f"{sample}.sum_of_weights: is missing, and {file.path if file else 'a table'} "
                "does not record it. It is the sum of generator weights before any selection"
            )
        total += own
    if not total > 0:
        raise InputError(f"{sample}: its files' sum of generator weights is {total:g}")
    return total
