"""A commented first config that runs, from a file's first events."""

from __future__ import annotations

import contextlib
import os
import re
import textwrap
from pathlib import Path

import numpy as np

from ..._base import Array, InputError
from ..._config.schema import Source
from ..._events.inventory import find_files
from .guesses import MOST_COLUMNS, WEIGHT, Table, as_yaml, plain_peak, rounded, spread, usable

_TEMPLATE = """\
# A starting point, guessed from the first events of the file. Check each line marked EDIT.
{listing}
mass:
  expression: {mass}   # EDIT: the resonance mass
  range: [{low:.10g}, {high:.10g}]   # EDIT: the fit range
  bins: {bins}
  window: [{start:.10g}, {stop:.10g}]   # EDIT: where the peak is; hidden until --unblind
  unit: ""   # such as GeV
# define:   # names for expressions
#   pt: sqrt(px**2 + py**2)
# selection: pt > 20   # for every sample
{non_finite}data:
  files: [{file}]   # relative to this config; globs and URLs work too{layout}
signal:
{signal}
  expected_yield: {events:.3g}   # EDIT: selected signal events in the fit range
weight:
{weight}
background: {{family: exppoly, order: auto}}
seed: 1
"""
_FORMULA = """\
  # files: [signal.root]   # EDIT: a weight needs a signal sample with the same columns
  peak: {{shape: gaussian, mass: {0:.10g}, width: {1:.10g}{2}}}   # or the sample's own"""
_SIMULATED = re.compile(r"signal|(?<![a-z])(sig|mc|sim)(?![a-z])", re.I)


def _comment(text: str, indent: str = "") -> str:
    return textwrap.fill(
        " ".join(text.split()), 96, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# "
    )


def _read(file: str, source: Source) -> Table:
    return Table.read(
        find_files(source.model_copy(update={"files": [file]}), Path.cwd(), "init")[0]
    )


def _peaked_mass(data: Table, signal: Table) -> str | None:
    """The mass in which the signal is narrowest beside the data, if it has a peak in any."""
    own, widths = signal.masses(), {}
    for name, values in data.masses().items():
        if name in own and (width := spread(own[name])[1]) > 0:
            widths[name] = width / max(spread(values)[1], 1e-300)
    return min(widths, key=widths.__getitem__, default=None)


def _neighbour(file: str, data: Table, source: Source) -> tuple[str, Table] | None:
    """Of the files beside this one that are named like a simulation, the narrowest peak."""
    found, path = [], Path(file)
    nearby = sorted(path.parent.iterdir()) if "://" not in file and path.is_file() else []
    for other in [p for p in nearby if p.name != path.name and _SIMULATED.search(p.name)][:10]:
        with contextlib.suppress(InputError):
            if mass := _peaked_mass(data, table := _read(str(other), source)):
                (median, width), values = spread(table.masses()[mass]), data.masses()[mass]
                if width < 0.4 * spread(values)[1] and np.nanmin(values) < median < np.nanmax(
                    values
                ):
                    found.append((width / spread(values)[1], str(other), table))
    return min(found, key=lambda own: own[0])[1:] if found else None


def _ranges(values: Array, peak: float, width: float) -> dict[str, float]:
    """A window of 4 widths each side and a range of 16, as far as the data reach."""
    first, last = np.quantile(values, [0.001, 0.999])
    low, high = max(peak - 16 * width, first), min(peak + 16 * width, last)
    if not low < peak < high:
        raise InputError(
            f"the signal peaks at {peak:.4g}, and the data run from {first:.4g} to {last:.4g}"
        )
    start, stop = (
        max(peak - 4 * width, (3 * low + peak) / 4),
        min(peak + 4 * width, (3 * high + peak) / 4),
    )
    ends = {"low": low, "high": high, "start": start, "stop": stop}
    events = np.count_nonzero((values >= low) & (values < high))
    bins = int(np.clip((high - low) / width * (2 if events > 2000 else 1), 20, 64))
    return {key: rounded(end, min(width, peak - low, high - peak)) for key, end in ends.items()} | {
        "bins": bins
    }


def starter_config(file: str, folder: Path, source: Source, signal_file: str | None) -> str:
    """`folder` is where the config will be saved, and `source` says how to read the files."""

    def named(path: str) -> str:
        return as_yaml(path if "://" in path else os.path.relpath(path, folder))

    data = _read(file, source)
    if not (masses := data.masses()):
        raise InputError(f"{file}: has no column with one varying number per event")
    found = (
        (signal_file, _read(signal_file, source)) if signal_file else _neighbour(file, data, source)
    )
    if (mass := _peaked_mass(data, found[1]) if found else next(iter(masses))) is None:
        raise InputError(f"{signal_file}: has none of the data's masses: {', '.join(masses)}")
    values = masses[mass][np.isfinite(masses[mass])]
    layout = "".join(
        f"\n  {key}: {as_yaml(value)}"
        for key in ("tree", "columns")
        if (value := getattr(source, key))
    )
    if found:
        peak, width = spread(found[1].masses()[mass])
        weights = [
            f"\n  event_weight: {as_yaml(n)}" for n in found[1].numbers if WEIGHT.fullmatch(n)
        ]
        signal = f"  files: [{named(found[0])}]   # EDIT: the signal simulation{layout}"
        signal += "".join(weights[:1])
    else:
        low, high = np.quantile(values, [0.02, 0.9])
        peak, width = (seen := plain_peak(values)) or ((low + high) / 2, (high - low) / 32)
        signal = _FORMULA.format(
            rounded(peak, width), rounded(width, width), ", float: [mass, width]" * bool(seen)
        )
    variables, reasons = usable(data, found[1] if found else None, mass)
    weight = [f"  variables: {as_yaml(variables)}   # EDIT: what may tell signal from background"]
    weight = weight if variables else ["  method: none   # EDIT: no column can be a variable"]
    left_out = ", ".join(f"{name} ({reason})" for name, reason in list(reasons.items())[:40])
    more = ", ..." * (len(data.names) > MOST_COLUMNS)
    return _TEMPLATE.format(
        listing=_comment(f"Its columns: {', '.join(data.names[:MOST_COLUMNS])}{more}"),
        mass=as_yaml(mass),
        non_finite="non_finite: drop   # some events have no mass\n"
        * (len(values) < len(masses[mass])),
        file=named(file),
        layout=layout,
        signal=signal,
        events=3 + 4 * np.count_nonzero(np.abs(values - peak) < 2 * width) ** 0.5,
        weight="\n".join(weight + [_comment(f"Left out: {left_out}", "  ")] * bool(reasons)),
        **_ranges(values, peak, width),
    )
