"""Opening workspaces of versions 1 and 2, which told what a modifier is only by its name.

This is the one place that reads meaning from a name.
"""

from __future__ import annotations

import copy
import re

from .._base import Json
from .._model.codec import VERSION, VERSION_KEY, marked_roles, role_mark
from .._model.roles import Role
from .._model.spec import EVENTS_PARAMETER, SHIFT_SAMPLE
from .linear_peaks import with_exact_peaks

# By the start of a name. What follows it was the channel's name, if anything.
_OF_ANY_SAMPLE = {"peak_mass": Role.PEAK_MASS, "peak_width": Role.PEAK_WIDTH}
_OF_THE_SIGNAL = re.compile(r"signal_template_(?:noise|mode\d)(?:_(.+))?")
_OF_A_BACKGROUND = (
    (re.compile(r".+?_shape\d+_(.+)"), Role.BACKGROUND_SHAPE),
    (re.compile(r"staterror_(.+)"), Role.COMPONENT_NOISE),
    (re.compile(r"spurious_signal(?:_.+)?()"), Role.SPURIOUS_SIGNAL),
)
_NORM = re.compile(r".+?_norm_(.+)")


def _role_on_signal(modifier: Json, sample: Json) -> tuple[Role | None, str | None]:
    name = modifier["name"]
    if match := _OF_THE_SIGNAL.fullmatch(name):
        return Role.TEMPLATE_NOISE, match[1]
    if any(m["name"] == name and m["type"] == "histosys" for m in sample["modifiers"]):
        return Role.VARIATION, None
    if modifier["type"] == "normsys" and name.startswith("kappa"):
        return Role.MEAN_WEIGHT, None
    return None, None


def _role_on_background(
    modifier: Json, sample: Json, *, plain: bool
) -> tuple[Role | None, str | None]:
    """A function's parameters are known by their place, since users may have renamed them."""
    name, modifiers = modifier["name"], sample["modifiers"]
    is_function = any(m["type"] == "second_moment" and "function" in m["data"] for m in modifiers)
    norm = _NORM.fullmatch(name)
    if is_function and modifier is next((m for m in modifiers if m["type"] == "normfactor"), None):
        return Role.BACKGROUND_NORM, norm and norm[1]
    for pattern, role in _OF_A_BACKGROUND:
        if match := pattern.fullmatch(name):
            return role, match[1] or None
    if is_function and modifier["type"] == "smooth":
        return Role.BACKGROUND_SHAPE, None
    return (Role.BACKGROUND_NORM, norm[1]) if plain and norm else (None, None)


def _role(
    modifier: Json, sample: Json, measurement: Json, *, plain: bool
) -> tuple[Role | None, str | None]:
    """The modifier's role, and the spectrum that it was named for."""
    name, poi = modifier["name"], measurement["config"]["poi"]
    if modifier["type"] == "second_moment":
        return None, None
    if name == poi:
        return Role.SIGNAL_STRENGTH if measurement["name"] == "peakweight" else None, None
    for start, role in _OF_ANY_SAMPLE.items():
        if name.startswith(start) and modifier["type"] == ("normfactor" if plain else "smooth"):
            return role, None
    if any(m["name"] == poi for m in sample["modifiers"]):
        return _role_on_signal(modifier, sample)
    return _role_on_background(modifier, sample, plain=plain)


def _is_old_export(stored: Json) -> bool:
    settings = stored["measurements"][0]["config"]["parameters"]
    names = [s["name"] for s in settings]
    names += [sample["name"] for channel in stored["channels"] for sample in channel["samples"]]
    return bool({EVENTS_PARAMETER, SHIFT_SAMPLE} & set(names)) and not marked_roles(settings)


def migrated(stored: Json) -> Json:
    """A sound workspace in today's version. An ordinary one is returned as it is."""
    native = stored.get(VERSION_KEY, VERSION) < VERSION
    if not (native or (VERSION_KEY not in stored and _is_old_export(stored))):
        return with_exact_peaks(stored)
    stored = copy.deepcopy(stored)
    measurement, marks = stored["measurements"][0], {}
    for channel in (c for c in stored["channels"] if "weighted" in c or not native):
        if native and channel["weighted"].get("label", "").endswith(" (synthetic)"):
            channel["weighted"]["synthetic"] = True
        for sample in channel["samples"]:
            for modifier in sample["modifiers"]:
                role, named_for = _role(modifier, sample, measurement, plain=not native)
                if role and native:
                    modifier["role"] = role.value
                    modifier |= {"named_for": named_for} if named_for else {}
                elif role:
                    marks[modifier["name"]] = role_mark(modifier["name"], role, named_for)
    measurement["config"]["parameters"] += marks.values()
    return with_exact_peaks(stored | {VERSION_KEY: VERSION}) if native else stored
