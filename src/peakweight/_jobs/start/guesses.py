"""What a file's first events suggest: its mass, its peak, and the columns that can be used."""

from __future__ import annotations

import dataclasses
import json
import keyword
import re
from collections.abc import Mapping

import numpy as np
from scipy import ndimage, stats

from ..._base import Array, InputError
from ..._events.chunk import Chunk
from ..._events.inventory import File
from ..._events.readers import open_reader

_MASS = re.compile(r"m|m_?(gg|yy|ll|ee|mumu|mm|jj|inv|[24]l)|(inv(ariant)?_?)?mass", re.I)
_IDENTIFIER = re.compile(
    r"(run|event|evt|entry|lumi|ls|bx|index|row|unnamed)([\W_]*(n(umber|um|o|r|b)?|id|block|section|osityblock|\d+))?|",
    re.I,
)
WEIGHT = re.compile(r"(gen|event|mc|evt)?_?w(eight|gt)s?", re.I)
_PAIR = ("pt1", "eta1", "phi1", "pt2", "eta2", "phi2")
MOST_COLUMNS, _MOST_EVENTS, _MOST_VARIABLES = 200, 200_000, 12
# A peak in the data places the window only where no scan could have made it from noise.
_BEYOND_DOUBT = 8.0


def spelt(name: str) -> str:
    plain = name.isidentifier() and not keyword.iskeyword(name) and name not in ("pi", "e")
    return name if plain else f"`{name}`"


@dataclasses.dataclass(frozen=True)
class Table:
    """`numbers` has the columns with one number for each event, by their spelling in a config."""

    names: list[str]
    numbers: dict[str, Array]

    @classmethod
    def read(cls, file: File) -> Table:
        numbers = {}
        with open_reader(file.path, file.layout) as reader:
            names = reader.columns
            for name in sorted(
                names, key=lambda n: "mass" not in n.lower() and not _MASS.fullmatch(n)
            )[:MOST_COLUMNS]:
                try:
                    if arrays := next(reader.chunks([name], 0, 1), None):
                        values = Chunk(arrays).leaf(name)
                        if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
                            numbers[spelt(name)] = values[:_MOST_EVENTS].astype(float)
                except InputError:  # text or lists: not something to suggest
                    continue
        size = min(map(len, numbers.values()), default=0)
        return cls(names, {name: values[:size] for name, values in numbers.items()})

    def masses(self) -> dict[str, Array]:
        """The likeliest first: by its name, made from two particles, or else the heaviest."""
        varying = {n: x for n, x in self.numbers.items() if len(np.unique(x[np.isfinite(x)])) > 9}
        named = {n: x for n, x in varying.items() if _MASS.fullmatch(n)}
        if not named and set(_PAIR) <= set(varying):
            pt1, eta1, phi1, pt2, eta2, phi2 = (varying[name] for name in _PAIR)
            squared = 2 * pt1 * pt2 * (np.cosh(eta1 - eta2) - np.cos(phi1 - phi2))
            named = {f"pair_mass({', '.join(_PAIR)})": np.sqrt(squared.clip(0))}
        others = sorted(
            (n for n in varying if re.search("mass|^m_|_m$", n, re.I)),
            key=lambda n: -np.nanmedian(varying[n]),
        )
        rest = [n for n in varying if not is_identifier(n, varying[n])][:1]
        return named | {name: varying[name] for name in others or rest * (not named)}


def is_identifier(name: str, x: Array) -> bool:
    """By its name, or as whole numbers that are huge, nearly all different, or in order."""
    if _IDENTIFIER.fullmatch(name.strip("`")):
        return True
    distinct = len(np.unique(x))
    whole = bool((x == np.round(x)).all())
    counts = np.nanmedian(np.abs(x)) > 1e5 or distinct > 0.9 * len(x) > 20
    return (whole and counts) or (
        whole and distinct > 2 and len(x) > 20 and bool((np.diff(x) >= 0).all())
    )


def usable(data: Table, signal: Table | None, mass: str) -> tuple[list[str], dict[str, str]]:
    """The variables, those that separate most first if a signal says, and why the rest are none."""
    values, kept, reasons = data.masses()[mass], dict[str, float](), {}
    for name, x in data.numbers.items():
        other = x if signal is None else signal.numbers.get(name)
        if name == mass:
            continue
        if other is None:
            reasons[name] = "not in the signal"
        elif not (np.isfinite(x).all() and np.isfinite(other).all()):
            reasons[name] = "has gaps"
        elif np.ptp(x) == 0:
            reasons[name] = "constant"
        elif is_identifier(name, x) or "weight" in name.lower() or WEIGHT.fullmatch(name):
            reasons[name] = "bookkeeping"
        elif abs(stats.spearmanr(x[ok := np.isfinite(values)], values[ok]).statistic) > 0.9:
            reasons[name] = "a copy of the mass"
        else:
            kept[name] = (
                float(stats.ks_2samp(x, other, method="asymp").statistic) if signal else 0.0
            )
    best = set(sorted(kept, key=lambda name: -kept[name])[:_MOST_VARIABLES])
    reasons |= {name: f"beyond the first {_MOST_VARIABLES}" for name in kept if name not in best}
    return [name for name in kept if name in best], reasons


def spread(mass: Array) -> tuple[float, float]:
    """The median, and half the width of the central 68%."""
    low, median, high = np.nanquantile(mass, [0.16, 0.5, 0.84])
    return float(median), float(high - low) / 2


def plain_peak(mass: Array) -> tuple[float, float] | None:
    """The mass and width of a peak that stands far above both of its flanks, if there is one."""
    low, high = np.quantile(mass, [0.0005, 0.9995])
    scale, back = (np.log, np.exp) if 0 < 5 * low < high else (np.asarray, np.asarray)
    counts, edges = np.histogram(scale(mass), 2000, (float(scale(low)), float(scale(high))))
    best, found = _BEYOND_DOUBT, None
    # A resonance is narrow: a broader hump is the background's, where a trigger turns on.
    widest = 0.08 * (1 if scale is np.log else max(abs(low), abs(high))) / (edges[1] - edges[0])
    for half in np.unique(np.geomspace(1, np.clip(widest, 1, 330), 24).astype(int)):
        sums = ndimage.uniform_filter1d(1.0 * counts, size := 2 * half + 1, mode="constant") * size
        middle = np.arange(size + half, len(counts) - size - half)
        flank = np.maximum(sums[middle - size], sums[middle + size])
        z = (sums[middle] - flank) / np.sqrt(sums[middle] + flank + 1)
        # A mass that is stored rounded has a spike at each of its values.
        if (
            z.size
            and z.max() > best
            and np.count_nonzero(counts[middle[z.argmax()] - half :][:size]) > 2
        ):
            best, centre = z.max(), middle[z.argmax()]
            first, last = back(edges[[centre - half, centre + half + 1]])
            found = float(first + last) / 2, float(last - first) / 3
    return found


def rounded(value: float, scale: float) -> float:
    """To about a tenth of `scale`."""
    return round(value, 1 - int(np.floor(np.log10(scale))))


def as_yaml(values: Mapping[str, str] | list[str] | str) -> str:
    return json.dumps(values, ensure_ascii=False)
