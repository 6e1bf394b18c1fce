"""One way to read named columns in chunks, from each kind of file or from memory."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import awkward as ak
import fsspec
import numpy as np
import pyarrow.parquet
import uproot

from .._base import InputError, suggestion
from .inventory import Layout
from .text import TextReader

_CHUNK = 250_000


class Reader(Protocol):
    columns: list[str]

    def chunks(self, names: Sequence[str], part: int, parts: int) -> Iterator[dict[str, Any]]:
        """The arrays of one of `parts` consecutive slices of the events."""


def _spans(boundaries: Sequence[int], part: int, parts: int) -> list[tuple[int, int]]:
    """Chunks that end where the file's own blocks do, so that none is decompressed twice."""
    stops = [0]
    for stop in boundaries:
        if stop - stops[-1] > 4 * _CHUNK:  # blocks too large to hold at once
            stops.extend(range(stops[-1] + 2 * _CHUNK, stop, 2 * _CHUNK))
        if stop - stops[-1] >= _CHUNK or stop == boundaries[-1] > stops[-1]:
            stops.append(stop)
    spans = list(itertools.pairwise(stops))
    return spans[len(spans) * part // parts : len(spans) * (part + 1) // parts]


class _RootReader:
    def __init__(self, file: Any, layout: Layout) -> None:
        kinds = file.classnames(cycle=False)
        trees = [
            name
            for name, kind in kinds.items()
            if kind.startswith(("TTree", "TNtuple", "ROOT::RNTuple"))
        ]
        name = layout.tree or (trees[0] if len(trees) == 1 else "Events")
        if name.split(";")[0] not in trees:
            problem = f"has no tree '{name}'." if layout.tree else "needs `tree:`."
            raise InputError(
                f"{problem}{suggestion(name, trees)} It holds: {', '.join(trees) or 'none'}"
            )
        self._tree = file[name]  # the latest cycle, unless the name gives one
        self._is_ttree = isinstance(self._tree, uproot.behaviors.TTree.TTree)
        self.columns = self._tree.keys(full_paths=not self._is_ttree)

    def chunks(self, names: Sequence[str], part: int, parts: int) -> Iterator[dict[str, Any]]:
        tree = self._tree
        branches = {name: tree[name] for name in names}
        if self._is_ttree:
            common = set.intersection(*(set(b.entry_offsets) for b in branches.values()))
        else:
            common = {cluster.num_first_entry for cluster in tree.cluster_summaries}
        for start, stop in _spans(sorted({*common, tree.num_entries}), part, parts):
            yield {n: b.array(entry_start=start, entry_stop=stop) for n, b in branches.items()}


class _ParquetReader:
    def __init__(self, file: Any) -> None:
        self._file = pyarrow.parquet.ParquetFile(file)
        self.columns = self._file.schema_arrow.names

    def chunks(self, names: Sequence[str], part: int, parts: int) -> Iterator[dict[str, Any]]:
        total = self._file.num_row_groups
        for group in range(total * part // parts, total * (part + 1) // parts):
            for batch in self._file.iter_batches(_CHUNK, [group], list(names), use_threads=False):
                yield {name: ak.from_arrow(batch[name]) for name in names}


class MemoryReader:
    """A mapping of arrays, a structured numpy array, an awkward array or a pandas DataFrame."""

    def __init__(self, table: Any) -> None:
        self._table = table
        if isinstance(table, np.ndarray):
            self.columns = list(table.dtype.names or ())
        elif isinstance(table, ak.Array):
            self.columns = table.fields
        elif isinstance(table, Mapping) or hasattr(table, "columns"):
            self.columns = [name for name in table if isinstance(name, str)]
        else:
            raise InputError(f"a {type(table).__name__} is not a table of named columns")

    def chunks(self, names: Sequence[str], part: int, parts: int) -> Iterator[dict[str, Any]]:
        arrays = {}
        for name in names:
            column = self._table[name]
            column = (
                column.to_numpy(na_value=np.nan)
                if hasattr(column, "iloc") and column.hasnans
                else column
            )
            column = column.to_numpy() if hasattr(column, "iloc") else column
            nested = isinstance(column, list) or getattr(column, "dtype", None) == np.dtype(object)
            arrays[name] = ak.from_iter(column) if nested else column
        lengths = {name: len(array) for name, array in arrays.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"its columns differ in length: {lengths}")
        for start in range(0, max(lengths.values()), _CHUNK):
            yield {name: array[start : start + _CHUNK] for name, array in arrays.items()}


def _access(path: str) -> dict[str, Any]:
    """A local file is read directly, which spares it fsspec's event loop."""
    return (
        {} if "://" in path else {"handler": uproot.MultithreadedFileSource, "use_threads": False}
    )


@contextlib.contextmanager
def open_reader(path: str, layout: Layout) -> Iterator[Reader]:
    """A reader chosen by the file's first bytes. Any failure inside the block names the file."""
    try:
        files, name = fsspec.core.url_to_fs(path)
        with files.open(name, "rb") as raw:
            magic = raw.read(4)
            if magic == b"PAR1":
                yield _ParquetReader(raw)
            elif magic == b"root":
                with uproot.open({path: None}, array_cache=None, **_access(path)) as file:
                    if file.file.fEND > files.size(name):
                        raise InputError("is truncated: it is shorter than its header says")
                    yield _RootReader(file, layout)
            elif path.endswith((".root", ".parquet")):
                raise InputError("is empty or damaged: it does not start as such a file does")
            else:
                yield TextReader(path, layout)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # each decompressor and protocol has its own classes
        problem = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(f"{path}: cannot be read, or is truncated: {problem}") from None
