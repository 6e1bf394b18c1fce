"""A scan as HEPData takes it: a plain background-only workspace and a pyhf patchset."""

from __future__ import annotations

import copy

import pyhf

from .._base import Json
from .._model.plain import plain_spec
from .._model.spec import EVENTS_PARAMETER, POI, settings_of

# HEPData gives the record its INSPIRE number; pyhf's schema only asks for the form.
_UNASSIGNED_RECORD = "ins0000000"


def patch_name(mass: float) -> str:
    return "mass_" + f"{mass:.8g}".replace(".", "p").replace("-", "m").replace("+", "")


def publish(title: str, specs: dict[float, Json]) -> tuple[Json, Json]:
    """A patch replaces the whole channel, since the weight and s_j depend on the hypothesis."""
    plain = {mass: plain_spec(spec) for mass, spec in specs.items()}
    for spec in plain.values():
        settings_of(spec)["parameters"][0]["bounds"][0][0] = 0.0  # as q-tilde needs
    background = copy.deepcopy(list(plain.values())[len(plain) // 2])
    for channel in background["channels"]:
        channel["samples"] = [sample for sample in channel["samples"] if sample["name"] != "signal"]
    config = background["measurements"][0]["config"]
    config["parameters"] = [
        p for p in config["parameters"] if p["name"] not in (POI, EVENTS_PARAMETER)
    ]
    patches = [
        {
            "metadata": {"name": patch_name(mass), "values": [mass]},
            "patch": [
                {"op": "replace", "path": f"/{key}", "value": spec[key]}
                for key in ("channels", "observations", "measurements")
            ],
        }
        for mass, spec in plain.items()
    ]
    metadata = {
        "description": title,
        "digests": {"sha256": pyhf.utils.digest(background)},
        "labels": ["mass"],
        "references": {"hepdata": _UNASSIGNED_RECORD},
    }
    return background, {"metadata": metadata, "patches": patches, "version": "1.0.0"}
