"""The sum of generator weights that a simulation's files record."""

from __future__ import annotations

import math
from pathlib import Path
from typing import NamedTuple

import fsspec
import pyarrow.parquet
import uproot

from .._base import InputError
from .._config.schema import Source
from .inventory import find_files


class Generated(NamedTuple):
    """The sum of generator weights, and the number of generated `events`, or NaN if unknown."""

    weight: float
    events: float


def _recorded(path: str) -> Generated | None:
    """HiggsDNA keeps it in Parquet's metadata, and NanoAOD in the tree Runs."""
    with fsspec.open(path, "rb") as raw:
        if (magic := raw.read(4)) == b"PAR1":
            stored = (pyarrow.parquet.read_metadata(raw).metadata or {}).get(b"sum_genw_presel")
            return None if stored is None else Generated(float(stored), math.nan)
    if magic == b"root":
        with uproot.open({path: None}) as file:
            if "Runs" in file and "genEventSumw" in (runs := file["Runs"]):
                count = sum(runs["genEventCount"].array()) if "genEventCount" in runs else math.nan
                return Generated(float(sum(runs["genEventSumw"].array())), float(count))
    return None


def generated(source: Source, folder: Path, sample: str) -> Generated:
    """Of all the source's files together."""
    records = []
    for file in find_files(source, folder, sample) if source.files else [None]:
        try:
            record = _recorded(file.path) if file else None
        except ValueError:  # as for data, where HiggsDNA writes a word
            record = None
        if record is None:
            raise InputError(
                f"{sample}.sum_of_weights: is missing, and {file.path if file else 'a table'} "
                "does not record it. It is the sum of generator weights before any selection"
            )
        records.append(record)
    total = Generated(*map(sum, zip(*records, strict=True)))
    if not total.weight > 0:
        raise InputError(f"{sample}: its files' sum of generator weights is {total.weight:g}")
    return total
