"""Making a Spec from templates. Every method of analysis comes through here."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from .._base import Array, InputError
from .._spectra.background import Background
from .._spectra.lineshapes import Peak
from .._spectra.moments import Spectrum, Templates
from .floating import at_peak, with_peak_bounds
from .spec import (
    GAUSSIAN,
    PEAK_PARAMETERS,
    POI,
    SHIFTED_POISSON,
    Alternative,
    Envelope,
    HistoSys,
    Lineshape,
    Measurement,
    Modifier,
    NormFactor,
    NormSys,
    Region,
    Sample,
    Setting,
    Shape,
    Spec,
    Weighting,
)


def lognormal(name: str, size: float) -> list[Modifier]:
    """A normsys whose relative effect is `size` per standard deviation, or none for zero."""
    return [NormSys(name, float(np.exp(size)), float(np.exp(-size)))] if size else []


def variation(
    name: str, nominal: Templates, up: Templates, down: Templates | None, events: float
) -> list[Modifier]:
    """A systematic as a change of kappa (normsys) and of shape (histosys), sharing a parameter.

    Without `down`, the change is mirrored.
    """
    kappa = nominal.t1.sum()
    if kappa <= 0:
        return []

    def split(varied: Templates) -> tuple[float, Array, Array]:
        norm = float(varied.t1.sum() / kappa)
        if not norm > 0:
            raise InputError(f"systematic '{name}' leaves a channel with no signal")
        return norm, events * varied.t1 / norm, events * varied.t2 / norm

    hi, hi_t1, hi_t2 = split(up)
    mirrored = 1 / hi, 2 * events * nominal.t1 - hi_t1, 2 * events * nominal.t2 - hi_t2
    lo, lo_t1, lo_t2 = mirrored if down is None else split(down)
    return [NormSys(name, hi, lo), HistoSys(name, hi_t1, lo_t1, hi_t2, lo_t2)]


def signal_sample(
    signal: Templates, events: float, share: float = 1.0, modifiers: Sequence[Modifier] = ()
) -> Sample:
    """The signal at mu = 1. `share` is the part of the `events` that this region answers for."""
    mean, variance = events * signal.t1, events * signal.t2
    return Sample(
        "signal", mean, variance, (NormFactor(POI), *modifiers), 0.0, float(events * share)
    )


def _alternative(fitted: Background) -> Alternative:
    curve, bases = fitted.curve, np.zeros((0, len(fitted.mean)))
    if fitted.profiled and len(curve.tangent):
        # Orthonormal in the fit's own metric, so the parameters are uncorrelated with unit errors.
        root = fitted.mean / np.sqrt(fitted.variance)
        directions = np.vstack([np.ones_like(root), curve.tangent])
        triangle = np.linalg.qr((directions * root).T, mode="r")
        triangle *= np.sign(np.diag(triangle))[:, None]
        bases = np.linalg.solve(triangle.T, directions)[1:]
    return Alternative(f"{curve.family} of order {curve.order}", fitted.mean, curve.link, bases)


def smooth_sample(
    name: str,
    region: str,
    fitted: Background,
    more: Sequence[Modifier] = (),
    index: str | None = None,
) -> Sample:
    """A background function: a free normalisation and, if profiled, free shape parameters.

    With an `index`, the name of its choice of function, it holds the fit's alternatives too.
    """
    own = _alternative(fitted)
    shapes = (Shape(f"{name}_shape{k}_{region}", own.link, b) for k, b in enumerate(own.bases, 1))
    modifiers = NormFactor(f"{name}_norm_{region}"), *more, *shapes
    functions = tuple(map(_alternative, fitted.alternatives)) if index else ()
    choices = Envelope(index, functions) if index and functions else None
    return Sample(
        name, fitted.mean, fitted.variance, modifiers, 1.0, None, own.function, None, choices
    )


def with_lineshape(
    sample: Sample, edges: Array, peak: Peak, stretch: float, suffixes: tuple[str, str]
) -> Sample:
    """Marked as this peak, with a parameter for what floats. `suffixes` end the two names."""
    names = {
        kind: name + end
        for (kind, name), end in zip(PEAK_PARAMETERS.items(), suffixes, strict=True)
    }
    shapes = [
        Shape(names[kind], "linear", 0 * sample.mean) for kind in names if kind in peak.floating
    ]
    lineshape = Lineshape(peak, stretch, (peak.mass, peak.width))
    sample = dataclasses.replace(
        sample, modifiers=(*sample.modifiers, *shapes), lineshape=lineshape
    )
    return at_peak(sample, edges, peak) if shapes else sample


def noise_of(name: str, mean: Array, noise: Array, worth: Array, total: float) -> list[Modifier]:
    """A simulation's bin-by-bin variance `noise`, as one parameter along the direction that moves
    the yield. `worth` is d mu / d y_j, and `total` the sum of noise worth^2 over all regions."""
    shift = (noise * worth / np.sqrt(max(total, 1e-300))).clip(-0.9 * mean, 0.9 * mean)
    return [HistoSys(name, mean + shift, mean - shift)] if total > 0 else []


def asimov_region(
    name: str,
    edges: Array,
    samples: Sequence[Sample],
    scale: Array,
    likelihood: str = SHIFTED_POISSON,
    label: str = "mass",
) -> Region:
    """A weighted region whose data are its samples' sum, the Asimov data at mu = 1."""
    if likelihood not in (SHIFTED_POISSON, GAUSSIAN):
        raise InputError(f"likelihood: must be '{SHIFTED_POISSON}' or '{GAUSSIAN}'")
    y, q = np.sum([(s.mean, s.variance) for s in samples], axis=0).clip(0)
    return Region(name, tuple(samples), y, q, Weighting(likelihood, scale, edges, label, True))


def observing(region: Region, data: Spectrum) -> Region:
    """The region with observed data in place of its Asimov data."""
    weighting = region.weighting and dataclasses.replace(region.weighting, asimov=False)
    return dataclasses.replace(region, y=data.y, q=data.q, weighting=weighting)


def assemble(regions: Iterable[Region]) -> Spec:
    """The workspace, anchored at the backgrounds as given."""
    poi = Setting(POI, [1.0], [[-10.0, 10.0]])
    return with_peak_bounds(Spec(tuple(regions), (Measurement("peakweight", POI, (poi,)),)))
