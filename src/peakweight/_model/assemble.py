"""Writing a native workspace from templates. Every method of analysis comes through here."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._base import Array, InputError, Json
from .._spectra.background import Background
from .._spectra.moments import Templates
from .spec import GAUSSIAN, KAPPA, POI, SHIFTED_POISSON, VERSION, VERSION_KEY

# With fewer effective simulated events than this in a bin, its t2 / t1 is mostly noise.
_EVENTS_FOR_OWN_SCALE = 200


@dataclasses.dataclass(frozen=True)
class Channel:
    """One spectrum. Without `y` and `q` it holds Asimov data at mu = 1."""

    name: str
    edges: Array
    samples: list[Json]
    scale: Array
    y: Array | None = None
    q: Array | None = None
    label: str = "mass"


def modifier(name: str, kind: str, data: object = None) -> Json:
    return {"name": name, "type": kind, "data": data}


def lognormal(name: str, size: float) -> Json:
    """A normsys whose relative effect is `size` per standard deviation."""
    return modifier(name, "normsys", {"hi": float(np.exp(size)), "lo": float(np.exp(-size))})


def sample(
    name: str, mean: Array, variance: Array, modifiers: list[Json], **moment: object
) -> Json:
    second = modifier("t2", "second_moment", {"t2": variance.tolist(), **moment})
    return {"name": name, "data": mean.tolist(), "modifiers": [second, *modifiers]}


def signal_scale(signal: Templates, fallback: float) -> Array:
    """s_j = t2 / t1, or the channel's overall ratio where the template is empty or noisy."""
    t1, t2 = signal.t1, signal.t2
    overall = t2.sum() / t1.sum() if t1.sum() > 0 and t2.sum() > 0 else fallback
    trusted = (t1 > 1e-9 * t1.max()) & (t2 > 0) & (t1**2 >= _EVENTS_FOR_OWN_SCALE * signal.variance)
    return np.divide(t2, t1, out=np.full_like(t1, overall), where=trusted)


def variation(
    name: str, nominal: Templates, up: Templates, down: Templates | None, events: float
) -> list[Json]:
    """A systematic as a change of kappa (normsys) and of shape (histosys), sharing a parameter.

    Without `down`, the change is mirrored.
    """
    kappa = nominal.t1.sum()
    if kappa <= 0:
        return []
    norm: Json = {}
    shape: Json = {}
    for side, varied in (("hi", up), ("lo", down)):
        if varied is None:
            norm[side] = 1 / norm["hi"]
            t1 = 2 * events * nominal.t1 - shape["hi_data"]
            t2 = 2 * events * nominal.t2 - shape["hi_t2"]
        else:
            norm[side] = float(varied.t1.sum() / kappa)
            if not norm[side] > 0:
                raise InputError(f"systematic '{name}' leaves a channel with no signal")
            t1, t2 = events * varied.t1 / norm[side], events * varied.t2 / norm[side]
        shape[f"{side}_data"], shape[f"{side}_t2"] = t1.tolist(), t2.tolist()
    return [modifier(name, "normsys", norm), modifier(name, "histosys", shape)]


def signal_sample(
    signal: Templates, events: float, share: float, kappa_shift: float, more: Sequence[Json] = ()
) -> Json:
    """The signal at mu = 1. `share` is the part of the `events` that this channel answers for."""
    modifiers = [modifier(POI, "normfactor"), *more]
    if kappa_shift:
        modifiers.insert(1, lognormal(KAPPA, kappa_shift))
    mean, variance = events * signal.t1, events * signal.t2
    return sample("signal", mean, variance, modifiers, anchor=0.0, events=float(events * share))


def smooth_sample(name: str, channel: str, fitted: Background, more: Sequence[Json] = ()) -> Json:
    """A background function: a free normalisation and, if profiled, free shape parameters."""
    curve = fitted.curve
    modifiers = [modifier(f"{name}_norm_{channel}", "normfactor"), *more]
    if fitted.profiled and curve.order:
        # Orthonormal in the fit's own metric, so the parameters are uncorrelated with unit errors.
        root = fitted.mean / np.sqrt(fitted.variance)
        directions = np.vstack([np.ones_like(root), curve.tangent])
        triangle = np.linalg.qr((directions * root).T, mode="r")
        triangle *= np.sign(np.diag(triangle))[:, None]
        for k, basis in enumerate(np.linalg.solve(triangle.T, directions)[1:], start=1):
            data = {"link": curve.link, "basis": basis.tolist()}
            modifiers.append(modifier(f"{name}_shape{k}_{channel}", "smooth", data))
    function = f"{curve.family} of order {curve.order}"
    return sample(
        name, fitted.mean, fitted.variance, modifiers, anchor=1.0, events=None, function=function
    )


def assemble(channels: Sequence[Channel], likelihood: str = SHIFTED_POISSON) -> Json:
    """The workspace, anchored at the backgrounds as given."""
    if likelihood not in (SHIFTED_POISSON, GAUSSIAN):
        raise InputError(f"likelihood: must be '{SHIFTED_POISSON}' or '{GAUSSIAN}'")
    spec: Json = {"version": "1.0.0", VERSION_KEY: VERSION, "channels": [], "observations": []}
    for channel in channels:
        y, q = channel.y, channel.q
        if y is None or q is None:
            y = np.sum([s["data"] for s in channel.samples], axis=0).clip(0)
            q = np.sum([s["modifiers"][0]["data"]["t2"] for s in channel.samples], axis=0).clip(0)
        weighted = {
            "likelihood": likelihood,
            "scale": channel.scale.tolist(),
            "edges": channel.edges.tolist(),
            "label": channel.label,
            "asimov": channel.y is None,
        }
        spec["channels"].append(
            {"name": channel.name, "weighted": weighted, "samples": channel.samples}
        )
        spec["observations"].append({"name": channel.name, "data": y.tolist(), "sumw2": q.tolist()})
    poi = {"name": POI, "inits": [1.0], "bounds": [[-10.0, 10.0]]}
    spec["measurements"] = [{"name": "peakweight", "config": {"poi": POI, "parameters": [poi]}}]
    return spec
