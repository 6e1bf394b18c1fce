"""Histograms as frameworks fill them, with string-category axes for data set and variation."""

from __future__ import annotations

import fnmatch
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import hist
import uproot

from .._base import InputError, suggestion
from .moments import Moments

_MOMENTS = ("count", "first", "second")
_ROLES = {
    "dataset": ("dataset", "data_set", "datasets", "sample", "process"),
    "variation": ("variation", "systematic", "syst", "shift"),
    "class": ("class",),
}
_NOMINAL = ("nominal", "central", "")
_SIDE = re.compile(r"(.+?)[_.]*(up|down|dn)", re.I)
Patterns = str | Sequence[str]


def is_categorised(source: Any) -> bool:
    return isinstance(source, str | os.PathLike | Mapping) or len(getattr(source, "axes", ())) > 1


def _read(path: str) -> dict[str, Any]:
    try:
        with uproot.open({path: None}) as file:
            return {key: file[key].to_hist() for key in _MOMENTS}
    except (OSError, KeyError, ValueError, AttributeError, uproot.DeserializationError) as error:
        problem = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path}: needs the histograms count, first and second: {problem}"
        ) from None


class Categorised:
    """Three histograms, filled with g, with g w and with g w^2.

    They come as a mapping or a ROOT file with the keys `count`, `first` and `second`, or as one
    histogram with a `moment` axis that has those labels.
    """

    def __init__(self, source: Any) -> None:
        if isinstance(source, str | os.PathLike):
            source = _read(os.fspath(source))
        elif not isinstance(source, Mapping):
            source = hist.Hist(source)
            moments = source.axes["moment"] if "moment" in source.axes.name else ()
            source = {key: source[{"moment": key}] for key in _MOMENTS if key in moments}
        if missing := [key for key in _MOMENTS if key not in source]:
            raise InputError(
                f"the histograms lack the moment '{missing[0]}'. Fill count with g, first with "
                "g*w and second with g*w**2"
            )
        self._parts = {key: hist.Hist(source[key]) for key in _MOMENTS}
        self._axes: dict[str, int] = {}
        for k, axis in enumerate(axes := self._parts["first"].axes):
            if isinstance(axis, hist.axis.StrCategory | hist.axis.IntCategory | hist.axis.Integer):
                called = {axis.name.lower(), axis.label.lower()}
                role = next((role for role, names in _ROLES.items() if called & set(names)), None)
                if role is None:
                    raise InputError(
                        f"the axis '{axis.name}' is none of {', '.join(_ROLES)}: select or sum it"
                    )
                self._axes[role] = k
        if "dataset" not in self._axes or len(axes) != len(self._axes) + 1:
            raise InputError(
                "the histograms need one axis of mass, and a string-category one called dataset"
            )

    def labels(self, role: str) -> list[Any]:
        return list(self._parts["first"].axes[self._axes[role]]) if role in self._axes else [None]

    def matching(self, patterns: Patterns, purpose: str) -> list[str]:
        known, found = self.labels("dataset"), list[str]()
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            own = [
                n for n in known if n == pattern or fnmatch.fnmatchcase(n.lower(), pattern.lower())
            ]
            if not own:
                raise InputError(
                    f"{purpose}: no data set matches '{pattern}'.{suggestion(pattern, known)}"
                )
            found += own
        return list(dict.fromkeys(found))

    @property
    def nominal(self) -> str | None:
        labels = self.labels("variation")
        if found := [label for label in labels if label is None or label.lower() in _NOMINAL]:
            return found[0]
        raise InputError(f"no variation is called 'nominal'. They are: {', '.join(labels)}")

    def _one(self, key: str, **at: Any) -> Any:
        places = {
            self._axes[role]: hist.loc(label) for role, label in at.items() if role in self._axes
        }
        return self._parts[key][places]

    def summed(self, key: str, sets: Sequence[str], part: Any, variation: str | None = None) -> Any:
        """A data set that was not filled for a variation has its nominal events there."""
        found = []
        for name in sets:
            label = variation if variation and self._has(name, variation) else self.nominal
            found.append(self._one(key, dataset=name, variation=label, **{"class": part}))
        return sum(found[1:], found[0])

    def _has(self, name: str, variation: str) -> bool:
        return bool(self._one("count", dataset=name, variation=variation).values().any())

    def moments(self, sets: Sequence[str], part: Any, variation: str | None = None) -> Moments:
        return Moments.from_histograms(
            **{key: self.summed(key, sets, part, variation) for key in _MOMENTS}
        )

    def variations(
        self, sets: Sequence[str], part: Any
    ) -> dict[str, tuple[Moments, Moments | None]]:
        """NAMEUp and NAMEDown are one systematic. One that has a single side is mirrored."""
        sides: dict[str, dict[bool, Moments]] = {}
        for label in self.labels("variation"):
            if label != self.nominal and any(self._has(name, label) for name in sets):
                name, side = match.groups() if (match := _SIDE.fullmatch(label)) else (label, "up")
                sides.setdefault(name, {})[side.lower() != "up"] = self.moments(sets, part, label)
        return {
            name: (own[min(own)], own[True] if len(own) > 1 else None)
            for name, own in sides.items()
        }
