"""Moving a workspace's anchor to its fitted background."""

from __future__ import annotations

import copy

import numpy as np
import pyhf

from .._base import Array, FitError, Json, warn
from .kernel import Kernel
from .newton import fit_one
from .spec import POI, modifiers_of, moment_of, observed, settings_of
from .workspace import Workspace

_ROUNDS, _STABLE, _USABLE = 30, 1e-5, 0.1


def _best_fit(spec: Json) -> tuple[dict[str, Array], float]:
    """The fitted parameters by name, and the error of mu."""
    # Per-bin parameters hardly move a smooth anchor, so they are left at their nominal values.
    kinds = ("second_moment", "smooth", "normfactor", "normsys", "histosys")
    lean = [
        {**c, "samples": [{**s, "modifiers": modifiers_of(s, *kinds)} for s in c["samples"]]}
        for c in spec["channels"]
    ]
    kernel = Kernel({**spec, "channels": lean})
    fit = fit_one(kernel, observed(spec))
    return dict(zip(kernel.names, fit.pars, strict=True)), float(fit.poi_error[0])


def _absorb(sample: Json, fitted: dict[str, Array]) -> Array:
    """Fold a function's fitted parameters into its template; return the factor applied."""
    exponent = linear = np.zeros(len(sample["data"]))
    smooth = modifiers_of(sample, "smooth")
    for modifier in smooth:
        change = fitted[modifier["name"]] * np.array(modifier["data"]["basis"])
        if modifier["data"]["link"] == "log":
            exponent = exponent + change
        else:
            linear = linear + change
    polynomial = np.maximum(1 + linear, 1e-3)
    norm = max(fitted[modifiers_of(sample, "normfactor")[0]["name"]][0], 1e-3)
    factor = norm * np.exp(exponent) * polynomial
    for data in (m["data"] for m in smooth if m["data"]["link"] == "linear"):
        data["basis"] = (data["basis"] / polynomial).tolist()
    for data in (m["data"] for m in modifiers_of(sample, "histosys")):
        data.update({key: (values * factor).tolist() for key, values in data.items()})
    sample["data"] = (sample["data"] * factor).tolist()
    moment_of(sample)["t2"] = (moment_of(sample)["t2"] * factor).tolist()
    return np.asarray(factor)


def _anchor_templates(spec: Json, fitted: dict[str, Array]) -> float:
    """Set each simulated background's anchor to its fitted over its nominal rate."""
    simulated = [
        (channel["name"], sample)
        for channel in spec["channels"]
        for sample in channel["samples"]
        if "function" not in moment_of(sample) and np.any(moment_of(sample)["anchor"])
    ]
    if not simulated:
        return 0.0
    model = Workspace(spec).model()
    config, change = model.config, 0.0
    pars = np.array(config.suggested_init())
    for name, value in fitted.items():
        pars[config.par_slice(name)] = value
    rates = model.main_model.expected_data(pyhf.tensorlib.astensor(pars), return_by_sample=True)
    for channel, sample in simulated:
        rate = np.asarray(rates)[
            config.samples.index(sample["name"]), config.channel_slices[channel]
        ]
        nominal = np.array(sample["data"])
        anchor = np.divide(rate, nominal, out=np.ones_like(nominal), where=nominal != 0)
        change = max(change, np.abs(anchor - moment_of(sample)["anchor"]).max())
        moment_of(sample)["anchor"] = anchor.tolist()
        # Fits must start at the anchor: far from it, the shifted rate can be negative.
        for name in (m["name"] for m in modifiers_of(sample, "normfactor") if m["name"] != POI):
            settings = settings_of(spec)["parameters"]
            settings[:] = [entry for entry in settings if entry["name"] != name]
            settings.append({"name": name, "inits": fitted[name].tolist()})
    return change


def anchored(original: Json) -> Json:
    """Refit and re-anchor until stable, then give mu a range that cannot bind the fit."""
    spec = copy.deepcopy(original)
    asimov = all(channel["weighted"]["asimov"] for channel in spec["channels"])
    for _ in range(_ROUNDS):
        fitted, error = _best_fit(spec)
        if asimov:
            break
        change = _anchor_templates(spec, fitted)
        for channel in spec["channels"]:
            for sample in (s for s in channel["samples"] if "function" in moment_of(s)):
                weight = np.array(sample["data"]) / sum(sample["data"])
                change = max(change, weight @ np.abs(_absorb(sample, fitted) - 1))
        if change < _STABLE:
            break
    else:
        problem = "the anchor background does not settle, as bins hold too few effective events"
        remedy = "Use wider bins, a lower order, or a tempered or log weight"
        if change > _USABLE:
            raise FitError(f"{problem}. {remedy}")
        warn(f"{problem}: it still moves by {change:.1%}. {remedy}")
    mu = float(fitted[POI][0])
    reach = max(10 * error, abs(mu))
    bounds = [min(mu, 0.0) - reach, max(mu, 1.0) + max(2 * reach, 1.0)]
    settings_of(spec)["parameters"][0]["bounds"] = [[float(f"{b:.3g}") for b in bounds]]
    return spec
