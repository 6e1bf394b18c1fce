"""The plain form: the same likelihood as a workspace that stock pyhf accepts."""

from __future__ import annotations

import copy

import numpy as np

from .._base import Array, Json, warn
from .modifiers import SMOOTH_BOUNDS
from .spec import (
    EVENTS_PARAMETER,
    SHIFT_SAMPLE,
    VERSION_KEY,
    events_per_mu,
    is_gaussian,
    is_native,
    modifiers_of,
    observation_of,
    scale_and_shift,
    settings_of,
    signal_samples,
)
from .workspace import Workspace, WorkspaceLike


def _scaled(sample: Json, name: str, factor: Array) -> Json:
    modifiers = []
    for modifier in sample["modifiers"]:
        kind, data = modifier["type"], modifier["data"]
        if kind == "histosys":
            data = {key: (data[key] * factor).tolist() for key in ("hi_data", "lo_data")}
        elif kind in ("staterror", "shapesys"):
            data = (data * factor).tolist()
        if kind not in ("second_moment", "smooth"):
            modifiers.append({"name": modifier["name"], "type": kind, "data": data})
    return {"name": name, "data": (sample["data"] * factor).tolist(), "modifiers": modifiers}


def _plain_samples(channel: Json, shape_names: list[str]) -> list[Json]:
    scale, shift = scale_and_shift(channel)
    samples = []
    for sample in channel["samples"]:
        samples.append(_scaled(sample, sample["name"], 1 / scale))
        # Each shape parameter becomes a sample: the function's derivative at the anchor.
        norms = {**sample, "modifiers": modifiers_of(sample, "normfactor", "normsys", "lumi")}
        for k, smooth in enumerate(modifiers_of(sample, "smooth"), start=1):
            tangent = _scaled(norms, f"{sample['name']}_shape_{k}", smooth["data"]["basis"] / scale)
            tangent["modifiers"].append(
                {"name": smooth["name"], "type": "normfactor", "data": None}
            )
            samples.append(tangent)
            shape_names.append(smooth["name"])
    # Written even when zero, if the bins are no longer events: it marks them as such.
    unweighted = np.allclose(scale, 1, rtol=1e-12) and np.allclose(shift, 0, atol=1e-6)
    if not unweighted:
        samples.append({"name": SHIFT_SAMPLE, "data": (shift / scale).tolist(), "modifiers": []})
    return samples


def plain_spec(native: Json) -> Json:
    """`to_histfactory` for a workspace already known to be sound."""
    spec = copy.deepcopy(dict(native))
    spec.pop(VERSION_KEY, None)
    if not is_native(spec):
        return spec
    if any(map(is_gaussian, spec["channels"])):
        warn("HistFactory has no gaussian likelihood, so the plain workspace is shifted-poisson")
    events = events_per_mu(spec)
    shape_names: list[str] = []
    for channel in spec["channels"]:
        observation = observation_of(spec, channel)
        observation.pop("sumw2", None)
        if "weighted" in channel:
            scale, shift = scale_and_shift(channel)
            observation["data"] = ((observation["data"] + shift) / scale).tolist()
            channel["samples"] = _plain_samples(channel, shape_names)
            del channel["weighted"]
    for measurement in spec["measurements"]:
        settings = {entry["name"]: entry for entry in measurement["config"]["parameters"]}
        for name in shape_names:
            defaults = {"name": name, "inits": [0.0], "bounds": [list(SMOOTH_BOUNDS)]}
            settings[name] = {**defaults, **settings.get(name, {})}
        settings.pop(EVENTS_PARAMETER, None)
        measurement["config"]["parameters"] = list(settings.values())
    if events is not None:
        total = sum(sum(sample["data"]) for sample in signal_samples(spec))
        settings_of(spec)["parameters"].append({"name": EVENTS_PARAMETER, "inits": [events, total]})
    return spec


def to_histfactory(spec: WorkspaceLike) -> Json:
    """A workspace that stock pyhf and cabinetry fit without peakweight.

    Each weighted bin becomes (y + c) / s. The shift c / s is a fixed sample, and a floating shape
    becomes samples with free normfactors that span its tangent space at the anchor.
    """
    return plain_spec(Workspace(spec))
