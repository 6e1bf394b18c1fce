"""Reading the parts of a workspace's JSON: channels, moments and the shifted-Poisson constants."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base import Array, Json

VERSION_KEY = "peakweight_version"
VERSION = 1
SHIFTED_POISSON, GAUSSIAN = "shifted-poisson", "gaussian"
POI, KAPPA = "mu", "kappa_S"
# A rate below this is unphysical.
FLOOR = 1e-10
# Marks a plain workspace, whose bin contents are no longer events.
SHIFT_SAMPLE, EVENTS_PARAMETER = "peakweight_shift", "peakweight_events_per_mu"


def channels_of(spec: Json) -> list[Json]:
    """The channels in pyhf's order."""
    return sorted(spec["channels"], key=lambda channel: channel["name"])


def bins_in(channel: Json) -> int:
    return len(channel["samples"][0]["data"])


def modifiers_of(sample: Json, *types: str) -> list[Json]:
    return [modifier for modifier in sample["modifiers"] if modifier["type"] in types]


def moment_of(sample: Json) -> Json:
    """A sample's second moment. In an ordinary channel it equals the first."""
    found = modifiers_of(sample, "second_moment")
    return found[0]["data"] if found else {"t2": sample["data"], "anchor": 0.0}


def is_gaussian(channel: Json) -> bool:
    return bool(channel.get("weighted", {}).get("likelihood") == GAUSSIAN)


def is_native(spec: Json) -> bool:
    return any("weighted" in channel for channel in spec["channels"])


def is_exported(spec: Json) -> bool:
    """Whether this is the plain form of a native workspace."""
    names = [sample["name"] for channel in spec["channels"] for sample in channel["samples"]]
    names += [entry["name"] for entry in settings_of(spec)["parameters"]]
    return SHIFT_SAMPLE in names or EVENTS_PARAMETER in names


def scale_and_shift(channel: Json) -> tuple[Array, Array]:
    """s_j and c_j, such that (y_j + c_j) / s_j is Poisson-like with variance V_j / s_j^2.

    c_j is derived from the samples, so that it stays right when one is pruned or patched.
    """
    scale = np.array(channel.get("weighted", {}).get("scale", np.ones(bins_in(channel))), float)
    shift = np.zeros_like(scale)
    for sample in channel["samples"]:
        moment = moment_of(sample)
        shift += np.multiply(moment["anchor"], moment["t2"] / scale - sample["data"])
    return scale, shift


def stretch(n: Any, anchor: Any) -> Any:
    """By how much s_j shrinks in a bin whose count n = (y + c) / s is negative; else 1.

    A negative count has no Poisson likelihood: it rewards a rate of zero without limit. With this
    s_j, and c_j such that the count is |n|, the bin keeps its mean and variance at the anchor.
    """
    deficit = (abs(n) - n) / (2 * anchor)
    return (1 + deficit + ((1 + deficit) ** 2 + 4 * deficit) ** 0.5) / 2


def scale_and_shift_for(channel: Json, y: Array) -> tuple[Array, Array]:
    """s_j and c_j as they are used for these data."""
    scale, shift = scale_and_shift(channel)
    n = (y + shift) / scale
    scale = scale / stretch(n, np.maximum(anchor_count(channel), FLOOR))
    return scale, np.where(n < 0, -n * scale - y, shift)


def anchor_count(channel: Json) -> Array:
    """V_j / s_j^2 of the anchor background: the counts that the likelihood effectively sees."""
    moments = [moment_of(sample) for sample in channel["samples"]]
    variance = sum(np.multiply(moment["anchor"], moment["t2"]) for moment in moments)
    return np.asarray(variance / scale_and_shift(channel)[0] ** 2)


def observation_of(spec: Json, channel: Json) -> Json:
    return next(o for o in spec["observations"] if o["name"] == channel["name"])


def observed(spec: Json) -> Array:
    return np.concatenate([observation_of(spec, c)["data"] for c in channels_of(spec)], dtype=float)


def settings_of(spec: Json) -> Json:
    """The first measurement's POI and parameter settings, the one that cabinetry uses."""
    return dict(spec["measurements"][0]["config"])


def signal_samples(spec: Json) -> list[Json]:
    """The samples that the POI acts on."""
    poi = settings_of(spec)["poi"]
    samples = (sample for channel in spec["channels"] for sample in channel["samples"])
    return [s for s in samples if any(m["name"] == poi for m in s["modifiers"])]


def events_per_mu(spec: Json) -> float | None:
    """The signal events that mu = 1 stands for, or None where the workspace has lost them."""
    signals = signal_samples(spec)
    marks = [p["inits"] for p in settings_of(spec)["parameters"] if p["name"] == EVENTS_PARAMETER]
    if is_exported(spec):
        # The stated number holds only for the signal that was exported with it.
        total = sum(sum(sample["data"]) for sample in signals)
        return float(marks[0][0]) if marks and np.isclose(marks[0][-1], total) else None
    events = [moment_of(sample).get("events", sum(sample["data"])) for sample in signals]
    return None if None in events else float(sum(events)) or None
