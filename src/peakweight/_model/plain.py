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
    anchor_count,
    events_per_mu,
    is_gaussian,
    is_native,
    modifiers_of,
    moment_of,
    observation_of,
    scale_and_shift,
    scale_and_shift_for,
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


def _curvature(sample: Json, basis: Array, signal: Array) -> Array:
    """Rows R_k such that (norm - 1) * sum(theta_k R_k) is the function's second-order term.

    That holds along the path on which the background takes over from the signal, the only one
    that a fit follows far. Without it a Z of 15 comes out 2% high.
    """
    root = 1 / np.sqrt(np.maximum(moment_of(sample)["t2"], 1e-300))
    directions = np.vstack([np.ones_like(root), basis]) * sample["data"] * root
    path = np.linalg.lstsq(directions.T, signal * root, rcond=None)[0]
    norm, theta = path[0], path[1:]
    sizes = np.abs(path) * np.linalg.norm(directions, axis=1)
    if not theta.any() or sizes[0] < 0.1 * sizes.max():
        return 0 * basis
    return np.outer(theta / (norm * theta @ theta), (theta @ basis) ** 2 / 2)


def _shape_samples(sample: Json, scale: Array, signal: Array) -> list[Json]:
    """Each shape parameter as samples with a free normfactor: the derivative at the anchor."""
    smooth, norm = modifiers_of(sample, "smooth"), modifiers_of(sample, "normfactor")[:1]
    others = [m for m in modifiers_of(sample, "normfactor", "normsys", "lumi") if m not in norm]
    basis = np.array([modifier["data"]["basis"] for modifier in smooth])
    curved = norm and smooth and all(modifier["data"]["link"] == "log" for modifier in smooth)
    bends = _curvature(sample, basis, signal) if curved else 0 * basis
    samples = []
    for k, (modifier, slope, bend) in enumerate(zip(smooth, basis, bends, strict=True), start=1):
        own = {"name": modifier["name"], "type": "normfactor", "data": None}
        for kind, factor, modifiers in (("shape", slope + bend, norm), ("bend", -bend, [])):
            if kind == "shape" or bend.any():
                part = {**sample, "modifiers": [*modifiers, *others, own]}
                samples.append(_scaled(part, f"{sample['name']}_{kind}_{k}", factor / scale))
    return samples


def _plain_samples(channel: Json, signal: Array, scale: Array, shift: Array) -> list[Json]:
    samples: list[Json] = []
    for sample in channel["samples"]:
        samples += (
            _scaled(sample, sample["name"], 1 / scale),
            *_shape_samples(sample, scale, signal),
        )
    # Written even when zero, if the bins are no longer events: it marks them as such.
    unweighted = np.allclose(scale, 1, rtol=1e-12) and np.allclose(shift, 0, atol=1e-6)
    if not unweighted:
        samples.append({"name": SHIFT_SAMPLE, "data": (shift / scale).tolist(), "modifiers": []})
    return samples


def _lowest_mu(channel: Json, signal: Array, scale: Array) -> float:
    """Below this a rate is negative at the anchor, and stock pyhf gives NaN."""
    variance = anchor_count(channel) * scale_and_shift(channel)[0] ** 2
    return float(
        np.max(-0.99 * (variance / scale)[signal > 0] / signal[signal > 0], initial=-np.inf)
    )


def plain_spec(native: Json) -> Json:
    """`to_histfactory` for a workspace already known to be sound."""
    spec = copy.deepcopy(dict(native))
    spec.pop(VERSION_KEY, None)
    if not is_native(spec):
        return spec
    if any(map(is_gaussian, spec["channels"])):
        warn("HistFactory has no gaussian likelihood, so the plain workspace is shifted-poisson")
    events, signals = events_per_mu(spec), signal_samples(spec)
    samples = [sample for channel in spec["channels"] for sample in channel["samples"]]
    shape_names = [m["name"] for sample in samples for m in modifiers_of(sample, "smooth")]
    lowest = -np.inf
    for channel in spec["channels"]:
        observation = observation_of(spec, channel)
        observation.pop("sumw2", None)
        if "weighted" in channel:
            scale, shift = scale_and_shift_for(channel, np.array(observation["data"]))
            observation["data"] = ((observation["data"] + shift) / scale).tolist()
            signal = sum(
                (np.array(s["data"]) for s in channel["samples"] if s in signals), 0 * scale
            )
            lowest = max(lowest, _lowest_mu(channel, signal, scale))
            channel["samples"] = _plain_samples(channel, signal, scale, shift)
            del channel["weighted"]
    for measurement in spec["measurements"]:
        settings = {entry["name"]: entry for entry in measurement["config"]["parameters"]}
        for name in shape_names:
            defaults = {"name": name, "inits": [0.0], "bounds": [list(SMOOTH_BOUNDS)]}
            settings[name] = {**defaults, **settings.get(name, {})}
        for bounds in settings.get(settings_of(spec)["poi"], {}).get("bounds", ()):
            bounds[0] = max(bounds[0], lowest)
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
