"""Delimited text, as people and spreadsheets save it."""

from __future__ import annotations

import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import IO, Any

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._base import InputError
from .._files import encoding_of
from .inventory import Layout

_SAMPLE_LINES, _LONGEST_LINE, _BLOCK = 1000, 1 << 20, 1 << 23
_NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)|true|false", re.I)
_NO_DATA = re.compile(r'^[ \t,;|"\x1a\xa0]*(#.*)?\n', re.M)
_WORDS = {"true": "1", "false": "0", **dict.fromkeys(("", "na", "n/a", "null", "none"), "nan")}


def _fields(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _numbers_in(fields: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in fields)


def _guess_delimiter(rows: Sequence[str]) -> str:
    """The one that splits the last rows into most numbers. A comma may be a decimal mark."""

    def merit(delimiter: str) -> tuple[bool, int, int]:
        cells = [cell for row in rows[-20:] for cell in _fields(row, delimiter)]
        splits = sum(len(_fields(row, delimiter)) > 1 for row in rows[-20:])
        return 2 * splits > len(rows[-20:]), _numbers_in(cells) * 4 // max(len(cells), 1), splits

    return max(";\t|, ", key=merit)


class TextReader:
    def __init__(self, path: str, layout: Layout) -> None:
        self._path = path
        with self._open() as file:
            lines = list(
                itertools.islice(iter(lambda: file.readline(_LONGEST_LINE), ""), _SAMPLE_LINES)
            )
        if any("\0" in line or len(line) >= _LONGEST_LINE for line in lines):
            raise InputError("is not a ROOT, Parquet or text table")
        rows = {
            i: line for i, line in enumerate(lines) if not _NO_DATA.match(line.rstrip("\n") + "\n")
        }
        if not rows and not layout.columns:
            raise InputError("is empty: it has not even a header row")
        self._delimiter = layout.delimiter or _guess_delimiter(list(rows.values()))
        cells = {i: _fields(row, self._delimiter) for i, row in rows.items()}
        data = {i: row for i, row in cells.items() if _numbers_in(row)}
        widths = collections.Counter(map(len, data.values()))
        width = widths.most_common(1)[0][0] if data else None
        # A title padded with delimiters may hold a number, but is mostly empty.
        self._skip = next(
            (
                i
                for i, row in data.items()
                if len(row) == width and 2 * sum(map(bool, row)) >= width
            ),
            len(lines),
        )
        header = self._header(lines[: self._skip], width)
        self.columns = list(layout.columns or (header[1] if header else ()))
        if not self.columns:
            raise InputError("has no header row above its numbers; name them with `columns:`")
        if any(
            header is None or i > header[0] for i in data if i < self._skip and len(data[i]) > 1
        ):
            # Rows of numbers under the header are data, however odd: let the parser judge them.
            self._skip = header[0] + 1 if header else min(data)
        self._width = width or len(self.columns)
        spare = [row[len(self.columns) :] for i, row in data.items() if i >= self._skip]
        if len(self.columns) > self._width or (layout.columns and any(map(any, spare))):
            raise InputError(f"has {self._width} columns, but {len(self.columns)} names for them")
        numbers = [cell for i, row in data.items() if i >= self._skip for cell in row]
        self._decimal = layout.decimal or self._guess_decimal(numbers)

    @contextlib.contextmanager
    def _open(self) -> Iterator[IO[str]]:
        files, path = fsspec.core.url_to_fs(self._path)
        with files.open(path, "rb") as raw:
            compression = "gzip" if raw.read(2) == b"\x1f\x8b" else "infer"
        with files.open(path, "rb", compression=compression) as raw:
            encoding = encoding_of(raw.read(4))
        with files.open(path, "rb", compression=compression) as raw:
            # Numbers are ASCII in any code page; a name that is not shows up as a missing column.
            yield io.TextIOWrapper(raw, encoding, errors="replace")

    def _header(self, above: list[str], width: int | None) -> tuple[int, list[str]] | None:
        """The last line above the data with a name for each column. It may be commented out."""
        for commented in (False, True):
            for index, line in reversed(list(enumerate(above))):
                if line.lstrip().startswith("#") == commented:
                    names = _fields(line.lstrip("# ") if commented else line, self._delimiter)
                    named = sum(map(bool, names))
                    fits = width is None or (len(names) <= width and named >= width - 1)
                    if named and fits and not _numbers_in(names):
                        return index, names
        return None

    def _guess_decimal(self, cells: list[str]) -> str:
        commas = [cell for cell in cells if "," in cell and _NUMBER.fullmatch(cell)]
        if commas and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
            raise InputError(
                f"the comma in '{commas[0]}' may mark decimals or thousands. "
                "Set `decimal: ','`, or save the file without thousands separators"
            )
        return "," if commas else "."

    def _to_numbers(self, name: str, column: Any) -> Any:
        column = pc.utf8_trim_whitespace(column)
        if self._decimal == ",":
            if pc.any(pc.match_substring(column, ".")).as_py():
                raise InputError(f"column '{name}' mixes decimal points with decimal commas")
            column = pc.replace_substring(column, ",", ".")
        with contextlib.suppress(pa.ArrowInvalid):
            return pc.cast(column, pa.float64()).to_numpy()
        values = np.empty(len(column))
        for row, cell in enumerate(column.to_pylist()):
            try:
                values[row] = float(_WORDS.get(cell.lower(), cell).replace("−", "-"))
            except ValueError:
                raise InputError(f"column '{name}' holds '{cell[:40]}', not a number") from None
        return values

    def chunks(self, names: Sequence[str], part: int, parts: int) -> Iterator[dict[str, Any]]:
        """Text cannot be split without reading it, so part 0 is the whole file."""
        if twice := [name for name in names if self.columns.count(name) > 1]:
            raise InputError(f"has two columns named '{twice[0]}'")
        keys = {name: str(self.columns.index(name)) for name in names}
        options = {
            "read_options": pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(self._width))), use_threads=False
            ),
            "parse_options": pyarrow.csv.ParseOptions(delimiter=self._delimiter),
            "convert_options": pyarrow.csv.ConvertOptions(
                include_columns=list(keys.values()),
                column_types=dict.fromkeys(keys.values(), pa.string()),
            ),
        }
        with self._open() as file:
            for _ in range(self._skip):
                file.readline()
            while part == 0 and (block := file.read(_BLOCK) + file.readline()):
                block = _NO_DATA.sub("", block + "\n")
                if self._delimiter == " ":
                    block = "\n".join(" ".join(line.split()) for line in block.split("\n"))
                elif ' "' in block:
                    block = block.replace(f'{self._delimiter} "', f'{self._delimiter}"')
                if block.strip():
                    table = pyarrow.csv.read_csv(io.BytesIO(block.encode()), **options)
                    yield {name: self._to_numbers(name, table[key]) for name, key in keys.items()}
