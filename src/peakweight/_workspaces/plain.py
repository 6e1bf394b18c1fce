"""The plain form: the same likelihood as a workspace that stock pyhf accepts."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import numpy as np

from .._base import Array, Json, warn
from .._model.codec import write_spec
from .._model.costs import FLOOR, stretch
from .._model.modifiers import SMOOTH_BOUNDS
from .._model.spec import (
    BLIND_PARAMETER,
    EVENTS_PARAMETER,
    SHIFT_SAMPLE,
    SYNTHETIC_PARAMETER,
    Lumi,
    Measurement,
    Modifier,
    NormFactor,
    NormSys,
    Region,
    Sample,
    Setting,
    Shape,
    Spec,
)
from .workspace import WorkspaceLike, spec_of


def _scaled(name: str, mean: Array, modifiers: Iterable[Modifier], factor: Array) -> Sample:
    """An ordinary sample, with every per-bin number multiplied by `factor`."""
    kept = tuple(m for m in modifiers if not isinstance(m, Shape))
    return Sample(name, mean, mean, kept).as_counts(factor)


def _curvature(sample: Sample, basis: Array, signal: Array) -> Array:
    """Rows R_k such that (norm - 1) * sum(theta_k R_k) is the function's second-order term.

    That holds along the path on which the background takes over from the signal, the only one
    that a fit follows far. Without it a Z of 15 comes out 2% high.
    """
    root = 1 / np.sqrt(np.maximum(sample.variance, 1e-300))
    directions = np.vstack([np.ones_like(root), basis]) * sample.mean * root
    path = np.linalg.lstsq(directions.T, signal * root, rcond=None)[0]
    norm, theta = path[0], path[1:]
    sizes = np.abs(path) * np.linalg.norm(directions, axis=1)
    if not theta.any() or sizes[0] < 0.1 * sizes.max():
        return 0 * basis
    return np.outer(theta / (norm * theta @ theta), (theta @ basis) ** 2 / 2)


def _shape_samples(sample: Sample, scale: Array, signal: Array) -> list[Sample]:
    """Each shape parameter as samples with a free normfactor: the derivative at the anchor."""
    shapes, norm = sample.of_type(Shape), sample.of_type(NormFactor)[:1]
    others = [
        m for m in sample.modifiers if isinstance(m, NormFactor | NormSys | Lumi) and m not in norm
    ]
    basis = np.array([shape.basis for shape in shapes])
    curved = norm and shapes and all(shape.link == "log" for shape in shapes)
    bends = _curvature(sample, basis, signal) if curved else 0 * basis
    samples = []
    for k, (shape, bend) in enumerate(zip(shapes, bends, strict=True), start=1):
        for kind, factor, first in (("shape", shape.basis + bend, norm), ("bend", -bend, [])):
            if kind == "shape" or bend.any():
                name, modifiers = (
                    f"{sample.name}_{kind}_{k}",
                    [
                        *first,
                        *others,
                        NormFactor(shape.name, role=shape.role, named_for=shape.named_for),
                    ],
                )
                samples.append(_scaled(name, sample.mean, modifiers, factor / scale))
    return samples


def _plain_region(region: Region, poi: str) -> tuple[Region, float]:
    """The region, and the mu below which a rate is negative at the anchor, where pyhf gives NaN."""
    if region.weighting is None:
        return dataclasses.replace(region, q=None), -np.inf
    n = (region.y + region.shift) / region.scale
    scale = region.scale / stretch(n, np.maximum(region.anchor_count, FLOOR))
    shift = np.where(n < 0, -n * scale - region.y, region.shift)
    signal = sum((s.mean for s in region.samples if s.has(poi)), 0 * scale)
    samples: list[Sample] = []
    for sample in region.samples:
        samples.append(_scaled(sample.name, sample.mean, sample.modifiers, 1 / scale))
        samples += _shape_samples(sample, scale, signal)
    # Written even when zero, if the bins are no longer events: it marks them as such.
    if not (np.allclose(scale, 1, rtol=1e-12) and np.allclose(shift, 0, atol=1e-6)):
        samples.append(_scaled(SHIFT_SAMPLE, shift, (), 1 / scale))
    room = sum((s.mean for s in region.samples if not s.has(poi)), shift).clip(0)
    lowest = np.max(-0.99 * room[signal > 0] / signal[signal > 0], initial=-np.inf)
    return Region(region.name, tuple(samples), (region.y + shift) / scale), float(lowest)


def _plain_measurement(measurement: Measurement, native: Spec, lowest: float) -> Measurement:
    for shape in (shape for sample in native.samples for shape in sample.of_type(Shape)):
        given = measurement.setting(shape.name)
        inits, bounds = given.inits or [0.0], given.bounds or [list(SMOOTH_BOUNDS)]
        measurement = measurement.updated(dataclasses.replace(given, inits=inits, bounds=bounds))
    if (poi := measurement.setting(native.measurement.poi)).bounds:
        bounds = [[max(low, lowest), high] for low, high in poi.bounds]
        measurement = measurement.updated(dataclasses.replace(poi, bounds=bounds))
    settings = tuple(s for s in measurement.settings if s.name != EVENTS_PARAMETER)
    return dataclasses.replace(measurement, settings=settings)


def plain_form(native: Spec) -> Spec:
    if not native.is_native:
        return native
    if any(region.is_gaussian for region in native.regions):
        warn("HistFactory has no gaussian likelihood, so the plain workspace is shifted-poisson")
    regions, lowest = zip(
        *(_plain_region(r, native.measurement.poi) for r in native.regions), strict=True
    )
    plain = Spec(
        regions, tuple(_plain_measurement(m, native, max(lowest)) for m in native.measurements)
    )
    if native.is_blind:
        plain = plain.with_setting(Setting(BLIND_PARAMETER, [1.0]))
    if native.is_synthetic:
        plain = plain.with_setting(Setting(SYNTHETIC_PARAMETER, [1.0]))
    if (events := native.events_per_mu) is None:
        return plain
    total = float(sum(sample.mean.sum() for sample in plain.signals))
    return plain.with_setting(Setting(EVENTS_PARAMETER, [events, total]))


def warn_of_envelope(spec: Spec) -> None:
    if spec.has_envelope:
        warn(
            "the export holds the envelope's best function alone, so its errors leave out the "
            "choice of function. Quote those of the native workspace"
        )


def to_histfactory(spec: WorkspaceLike) -> Json:
    """A workspace that stock pyhf and cabinetry fit without peakweight.

    Each weighted bin becomes (y + c) / s. The shift c / s is a fixed sample, and a floating shape
    becomes samples with free normfactors that span its tangent space at the anchor.
    """
    native = spec_of(spec)
    warn_of_envelope(native)
    return write_spec(plain_form(native))
