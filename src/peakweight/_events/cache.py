"""Skims on disk, so that a change of weight or fit does not read the events again."""

from __future__ import annotations

import hashlib
import json
import math
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path

import joblib
import numpy as np

from .._base import InputError, log, progress
from .._files import atomic
from .._parallel import Pool
from .inventory import File
from .skim import UNDECIDED, Recipe, Skim, joined, skim_slice

# Raise this when a change to reading or selecting could alter a skim.
_VERSION = 1
_SLICE_BYTES, _WORTH_PROCESSES = 32_000_000, 150_000_000


def cache_folder(setting: bool | str, config_folder: Path) -> Path | None:
    if isinstance(setting, str):
        return config_folder / os.path.expanduser(setting)
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("PEAKWEIGHT_CACHE") or home / "peakweight") if setting else None


def _entry(folder: Path | None, file: File, recipe: Recipe) -> Path | None:
    if folder is None or file.stamp is None:
        return None
    key = [
        _VERSION,
        file.path,
        recipe.source.model_dump(include={"tree", "columns", "delimiter", "decimal"}),
        recipe.certified,
        recipe.triggers,
        [(name, objects.model_dump()) for name, objects in recipe.objects.items()],
        recipe.selecting,
        recipe.scope.reach(recipe.selecting)[1],
    ]
    return folder / f"{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32]}.npz"


def _read(entry: Path | None, file: File, leaves: list[str], *, peek: bool = False) -> Skim | None:
    """The stored skim, if it is of this very file and has these leaves."""
    if entry is None:
        return None
    try:
        with open(entry, "rb") as raw, np.load(raw, allow_pickle=False) as stored:
            about = json.loads(str(stored["about"]))
            if about["stamp"] != file.stamp or not set(leaves) <= set(about["names"]):
                return None
            wanted = [] if peek else [*leaves, UNDECIDED]
            columns = {name: stored[f"arr_{about['names'].index(name)}"] for name in wanted}
            return Skim(columns, about["cutflow"], about["triggers"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def _write(entry: Path, file: File, skim: Skim) -> None:
    about = {
        "stamp": file.stamp,
        "names": list(skim.columns),
        "cutflow": skim.cutflow,
        "triggers": skim.triggers,
    }
    try:
        with atomic(entry) as scratch, open(scratch, "wb") as raw:
            np.savez(raw, *skim.columns.values(), about=json.dumps(about))
    except InputError as error:
        log.info("Not cached: %s", error)


def skims(
    files: list[File], recipe: Recipe, folder: Path | None, pool: Pool, label: str
) -> Iterator[Skim]:
    """Each file's skim in turn: from the cache, or read in slices by the pool."""
    entries = [_entry(folder, file, recipe) for file in files]
    unread = [
        f for f, e in zip(files, entries, strict=True) if not _read(e, f, recipe.leaves, peek=True)
    ]
    # Opening a file costs time, so slice it only when there are too few files to go round.
    workers = 64 if pool.scheduler else pool.workers or joblib.cpu_count()
    most = 1 if workers == 1 else math.ceil(4 * workers / max(len(unread), 1))
    parts = {file: max(1, min(most, file.size // _SLICE_BYTES)) for file in unread}
    tasks = [(file.path, recipe, k, n) for file, n in parts.items() for k in range(n)]
    results = pool.map(skim_slice, tasks, small=sum(f.size for f in unread) < _WORTH_PROCESSES)
    for index, (file, entry) in enumerate(zip(files, entries, strict=True)):
        progress(f"Reading {label}", index, len(files))
        skim = None if file in parts else _read(entry, file, recipe.leaves)
        if skim is None:
            fresh = [next(results) for _ in range(parts.get(file, 0))]
            skim = joined(fresh or [skim_slice((file.path, recipe, 0, 1))])
            if entry is not None:
                _write(entry, file, skim)
        yield skim
    next(results, None)  # lets the pool close
    progress(f"Reading {label}", len(files), len(files))
