"""A commented first config, from a file's columns."""

from __future__ import annotations

import json
import keyword
import os
import re
import textwrap
from pathlib import Path

import numpy as np

from ..._base import Array, InputError
from ..._config.schema import Source
from ..._events.chunk import Chunk
from ..._events.inventory import find_files
from ..._events.readers import open_reader

_MASS = re.compile(r"m|m_?(gg|ll|ee|mumu|jj|inv|[24]l)|.*mass.*", re.I)
_BOOKKEEPING = re.compile(r"run|event|lumi.*|.*weight.*|index|", re.I)
_MOST_COLUMNS = 200
_TEMPLATE = """\
# A starting point, guessed from the first events of the file. Check each line marked EDIT.
{listing}
mass:
  expression: {mass}   # EDIT: the resonance mass
  range: [{low:.4g}, {high:.4g}]   # EDIT: the fit range
  bins: 50
  window: [{start:.4g}, {stop:.4g}]   # EDIT: where the peak is; hidden until --unblind
  unit: ""   # such as GeV
# define:   # names for expressions
#   pt: sqrt(px**2 + py**2)
# selection: pt > 20   # for every sample
data:
  files: [{file}]   # relative to this config; globs and URLs work too{tree}
signal:
  files: [signal.root]   # EDIT: the signal simulation, with the same columns
  # event_weight: genWeight
  expected_yield: 100   # EDIT: selected signal events in the fit range
weight:
  method: histogram   # or classifier, for correlated variables
  variables: [{variables}]   # EDIT: they should separate signal, and not follow the mass
  alpha: auto
background: {{family: exppoly, order: auto, shape: profiled}}
compare: {{cut: true, categories: [4, 8, 16]}}
seed: 1
"""


def _spelt(name: str) -> str:
    plain = name.isidentifier() and not keyword.iskeyword(name)
    return json.dumps(name if plain else f"`{name}`")


def starter_config(file: str, folder: Path, tree: str | None, columns: list[str] | None) -> str:
    """`folder` is where the config will be saved."""
    found = find_files(Source(files=[file], tree=tree, columns=columns), Path.cwd(), "init")[0]
    numbers: dict[str, Array] = {}
    with open_reader(found.path, found.layout) as reader:
        names = reader.columns
        for name in sorted(names, key=lambda n: not _MASS.fullmatch(n))[:_MOST_COLUMNS]:
            try:
                arrays = next(reader.chunks([name], 0, 1), None)
                values = Chunk(arrays).leaf(name) if arrays else np.zeros(0)
            except InputError:  # text or lists: not something to suggest
                continue
            if len(np.unique(values[np.isfinite(values)])) > 2 and not _BOOKKEEPING.fullmatch(name):
                numbers[name] = values[np.isfinite(values)]
            if len(numbers) > 3:
                break
    if not numbers:
        raise InputError(f"{file}: has no column with one varying number per event")
    mass, *variables = numbers
    low, high = np.quantile(numbers[mass], [0.02, 0.98])
    listing = f"Its columns: {', '.join(names[:_MOST_COLUMNS])}" + (
        ", ..." * (len(names) > _MOST_COLUMNS)
    )
    return _TEMPLATE.format(
        listing=textwrap.fill(
            " ".join(listing.split()), 96, initial_indent="# ", subsequent_indent="# "
        ),
        mass=_spelt(mass),
        low=low,
        high=high,
        start=0.6 * low + 0.4 * high,
        stop=0.4 * low + 0.6 * high,
        file=json.dumps(file if "://" in file else os.path.relpath(file, folder)),
        tree=(f"\n  tree: {json.dumps(tree)}" if tree else "")
        + (f"\n  columns: {json.dumps(columns)}" if columns else ""),
        variables=", ".join(map(_spelt, variables)) or "EDIT",
    )
