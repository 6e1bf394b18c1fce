"""A workspace's JSON to a Spec and back. docs/formats.md describes the keys."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._base import Array, Json
from .._files import jsonable
from .._spectra.lineshapes import Peak
from .spec import (
    Alternative,
    Envelope,
    HistoSys,
    Lineshape,
    Measurement,
    Modifier,
    NormFactor,
    NormSys,
    PyhfOnly,
    Region,
    Sample,
    Setting,
    Shape,
    Spec,
    Weighting,
)

VERSION_KEY, VERSION = "peakweight_version", 2


def _array(values: Any) -> Array:
    return np.array(values, dtype=float)


def _optional(values: Any) -> Array | None:
    return None if values is None else _array(values)


def read_modifier(stored: Json) -> Modifier:
    name, data = stored["name"], stored["data"]
    match stored["type"]:
        case "normfactor":
            return NormFactor(name)
        case "normsys":
            return NormSys(name, data["hi"], data["lo"])
        case "histosys":
            t2 = (_optional(data.get(key)) for key in ("hi_t2", "lo_t2"))
            return HistoSys(name, _array(data["hi_data"]), _array(data["lo_data"]), *t2)
        case "smooth":
            return Shape(name, data["link"], _array(data["basis"]))
    return PyhfOnly(name, stored["type"], _optional(data))


def _read_families(moment: Json) -> tuple[Lineshape | None, Envelope | None]:
    lineshape = envelope = None
    if given := moment.get("lineshape"):
        lineshape = Lineshape(Peak(**given["peak"]), given["stretch"], tuple(given["given"]))
    if given := moment.get("envelope"):
        functions = (
            Alternative(
                f["function"],
                _array(f["data"]),
                f["link"],
                _array(f["bases"]).reshape(-1, len(f["data"])),
            )
            for f in given["functions"]
        )
        envelope = Envelope(given["index"], tuple(functions))
    return lineshape, envelope


def _read_sample(stored: Json) -> Sample:
    mean, listed = _array(stored["data"]), stored["modifiers"]
    modifiers = tuple(read_modifier(m) for m in listed if m["type"] != "second_moment")
    moment = next((m["data"] for m in listed if m["type"] == "second_moment"), None)
    if moment is None:  # ordinary counts, whose variance is their mean
        return Sample(stored["name"], mean, mean, modifiers, events=float(mean.sum()))
    anchor = _array(moment["anchor"]) if np.ndim(moment["anchor"]) else moment["anchor"]
    about = moment.get("events"), moment.get("function"), *_read_families(moment)
    return Sample(stored["name"], mean, _array(moment["t2"]), modifiers, anchor, *about)


def _read_region(stored: Json, observation: Json) -> Region:
    samples, weighting = tuple(map(_read_sample, stored["samples"])), None
    if given := stored.get("weighted"):
        weighting = Weighting(
            given["likelihood"],
            _array(given["scale"]),
            _optional(given.get("edges")),
            given.get("label"),
            given.get("asimov", False),
        )
    y = _array(observation.get("data", 0 * samples[0].mean))
    return Region(stored["name"], samples, y, _optional(observation.get("sumw2")), weighting)


def read_spec(stored: Json) -> Spec:
    """From a sound workspace, or from a pyhf model's spec, which has no data and no POI."""
    observations = {entry["name"]: entry for entry in stored.get("observations", ())}
    regions = (_read_region(c, observations.get(c["name"], {})) for c in stored["channels"])
    measurements = (
        Measurement(
            entry["name"],
            entry["config"].get("poi", ""),
            tuple(Setting(**setting) for setting in entry["config"].get("parameters", ())),
        )
        for entry in stored.get("measurements", [{"name": "", "config": stored}])
    )
    return Spec(tuple(regions), tuple(measurements))


def _present(**entries: Any) -> Json:
    return {
        key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in entries.items()
        if value is not None
    }


def _write_modifier(modifier: Modifier) -> Json:
    data: Any
    match modifier:
        case NormFactor():
            kind, data = "normfactor", None
        case NormSys(hi=hi, lo=lo):
            kind, data = "normsys", _present(hi=hi, lo=lo)
        case HistoSys(hi=hi, lo=lo, hi_t2=hi_t2, lo_t2=lo_t2):
            kind, data = "histosys", _present(hi_data=hi, hi_t2=hi_t2, lo_data=lo, lo_t2=lo_t2)
        case Shape(link=link, basis=basis):
            kind, data = "smooth", _present(link=link, basis=basis)
        case PyhfOnly(kind=kind, errors=errors):
            data = None if errors is None else errors.tolist()
    return {"name": modifier.name, "type": kind, "data": data}


def _write_sample(sample: Sample, *, weighted: bool) -> Json:
    modifiers = list(map(_write_modifier, sample.modifiers))
    if weighted:
        moment = _present(t2=sample.variance, anchor=sample.anchor)
        moment |= {"events": sample.events, **_present(function=sample.function)}
        if sample.lineshape:
            moment["lineshape"] = jsonable(dataclasses.asdict(sample.lineshape))
        if sample.envelope:
            functions = [
                _present(function=f.function, data=f.mean, link=f.link, bases=f.bases)
                for f in sample.envelope.functions
            ]
            moment["envelope"] = {"index": sample.envelope.index, "functions": functions}
        modifiers.insert(0, {"name": "t2", "type": "second_moment", "data": moment})
    return {"name": sample.name, "data": sample.mean.tolist(), "modifiers": modifiers}


def _write_region(region: Region) -> Json:
    return _present(
        name=region.name,
        weighted=region.weighting and _present(**vars(region.weighting)),
        samples=[_write_sample(s, weighted=bool(region.weighting)) for s in region.samples],
    )


def version_of(spec: Spec) -> int:
    """The oldest that can hold it, so that more readers can."""
    return VERSION if any(sample.lineshape or sample.envelope for sample in spec.samples) else 1


def write_spec(spec: Spec) -> Json:
    return {
        "version": "1.0.0",
        **({VERSION_KEY: version_of(spec)} if spec.is_native else {}),
        "channels": list(map(_write_region, spec.regions)),
        "observations": [_present(name=r.name, data=r.y, sumw2=r.q) for r in spec.regions],
        "measurements": [
            {
                "name": measurement.name,
                "config": {
                    "poi": measurement.poi,
                    "parameters": [_present(**dataclasses.asdict(s)) for s in measurement.settings],
                },
            }
            for measurement in spec.measurements
        ],
    }
