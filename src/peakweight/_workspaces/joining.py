"""What two workspaces need, beyond pyhf's rules, to become one."""

from __future__ import annotations

import re

from .._anchoring.anchor import anchored, is_anchored
from .._base import FitError, InputError, Json, warn
from .._model.codec import read_spec, write_spec
from .._model.terms import NotBatchable
from .._spectra.noise import MODE, NOISE

# The names that peakweight gives to what belongs to one channel. They end in its name at the time.
_OWN = re.compile(r"(.+?_(?:norm|shape\d+)|staterror|signal_template_(?:noise|mode\d))_.+")


def _own_parameters(stored: Json) -> list[tuple[str, Json]]:
    """Each such modifier, with the name that it would get in its channel today."""
    exported = read_spec(stored).is_exported
    return [
        (f"{match[1]}_{channel['name']}", modifier)
        for channel in stored["channels"]
        for sample in channel["samples"]
        for modifier in sample["modifiers"]
        if (match := _OWN.fullmatch(modifier["name"]))
        and (
            exported
            or ("weighted" in channel and match[1].startswith(("staterror", NOISE, MODE)))
            or _is_function(sample)
        )
    ]


def _is_function(sample: Json) -> bool:
    return any(
        m["type"] == "second_moment" and "function" in m["data"] for m in sample["modifiers"]
    )


def keep_backgrounds_apart(left: Json, right: Json) -> None:
    """Rename, in place, the parameters that two renamed channels would share by accident."""
    sides = [_own_parameters(stored) for stored in (left, right)]
    clashing = set.intersection(*({modifier["name"] for _, modifier in own} for own in sides))
    for stored, own in zip((left, right), sides, strict=True):
        names = {m["name"]: new for new, m in own if m["name"] in clashing}
        settings = [s for entry in stored["measurements"] for s in entry["config"]["parameters"]]
        for item in (*(modifier for _, modifier in own), *settings):
            item["name"] = names.get(item["name"], item["name"])


def reanchored(stored: Json) -> Json:
    """Anchored at its own best fit, where the other channels have moved a weighted background."""
    spec = read_spec(stored)
    if not spec.is_native or spec.is_blind or not spec.signals:
        return stored
    try:
        return stored if is_anchored(spec) else write_spec(anchored(spec))
    except (FitError, NotBatchable) as reason:
        warn(
            f"the combination keeps each channel's own anchor ({reason}). If its fit moves a "
            "weighted background, build that channel again with the fitted rate"
        )
        return stored


def merge_settings(into: list[Json], more: list[Json]) -> None:
    by_name = {entry["name"]: entry for entry in into}
    for entry in more:
        kept = by_name.setdefault(entry["name"], entry)
        if kept is entry:
            into.append(entry)
            continue
        for key, value in entry.items():
            if key == "bounds" and key in kept:
                kept[key] = [
                    [min(a[0], b[0]), max(a[1], b[1])]
                    for a, b in zip(kept[key], value, strict=True)
                ]
            elif kept.setdefault(key, value) != value and key != "inits":
                raise InputError(f"the workspaces disagree on '{key}' of '{entry['name']}'")
