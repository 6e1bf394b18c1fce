"""Opening a floating peak of version 2, which was its shape at the fit plus two derivatives."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array, Json
from .._model.codec import read_spec, write_spec
from .._model.floating import with_peak_settings
from .._model.roles import Role
from .._model.spec import HistoSys, Modifier, PeakParameter, PeakShift, Sample, Setting, Shape
from .._spectra.lineshapes import Peak, shares, slopes


def _given_values(stored: Json) -> list[list[float] | None]:
    """Each sample's given mass and width, if it has them."""
    samples = (sample for channel in stored["channels"] for sample in channel["samples"])
    moments = ([m["data"] for m in s["modifiers"] if m["type"] == "second_moment"] for s in samples)
    return [moment[0].get("lineshape", {}).get("given") if moment else None for moment in moments]


def _as_shift(modifier: HistoSys, sample: Sample, tangents: Array) -> PeakShift:
    """Version 2 kept only a variation's change of the mass and of ln(width)."""
    changes = (np.array([modifier.hi, modifier.lo]) - sample.mean).T / sample.mean.sum()
    shift, log_stretch = np.linalg.lstsq(tangents.T, changes)[0].tolist()
    stretch = float(np.exp(log_stretch[0])), float(np.exp(log_stretch[1]))
    return PeakShift(modifier.name, tuple(shift), stretch, role=modifier.role)


class _Converter:
    """`starts` collects each parameter's fitted value."""

    def __init__(self) -> None:
        self.starts: dict[str, float] = {}
        self._first_masses: dict[str, tuple[float, float]] = {}

    def _parameter(self, old: Shape, fitted: Peak, given: Peak) -> PeakParameter:
        if old.role == Role.PEAK_WIDTH:
            self.starts.setdefault(old.name, fitted.width)
            return PeakParameter(old.name, "width", role=old.role, named_for="")
        # Channels of one run shared the distance from their given masses, and not the mass itself.
        first, first_given = self._first_masses.setdefault(old.name, (fitted.mass, given.mass))
        offset = given.mass - first_given
        together = abs(fitted.mass - first - offset) < 1e-6 * fitted.width
        self.starts.setdefault(old.name, fitted.mass)
        return PeakParameter(old.name, "mass", offset if together else 0.0, role=old.role)

    def __call__(self, sample: Sample, edges: Array, place: list[float]) -> Sample:
        """The sample at its given mass and width, with the same rate at the anchor."""
        lineshape = sample.lineshape
        assert lineshape is not None and isinstance(lineshape.peak, Peak)
        fitted = lineshape.peak
        floating = [m for m in sample.of_type(Shape) if m.floats_a_peak]
        if not floating:
            held = tuple(
                PeakParameter(f"peak_{of}_{sample.name}", of, role=Role(f"peak_{of}"))
                for of in fitted.floating
            )
            return dataclasses.replace(sample, lineshape=dataclasses.replace(lineshape, held=held))
        given = dataclasses.replace(fitted, mass=place[0], width=place[1])
        tangents = np.array(list(slopes(fitted, edges, lineshape.stretch).values()))
        modifiers: list[Modifier] = []
        for modifier in sample.modifiers:
            if isinstance(modifier, Shape) and modifier in floating:
                modifier = self._parameter(modifier, fitted, given)
            elif isinstance(modifier, HistoSys):
                modifier = _as_shift(modifier, sample, tangents)
            modifiers.append(modifier)
        shape = shares(given, edges, lineshape.stretch)
        return dataclasses.replace(
            sample,
            mean=sample.mean.sum() * shape,
            variance=sample.variance.sum() * shape,
            modifiers=tuple(modifiers),
            anchor=sample.anchor * sample.mean / (sample.mean.sum() * shape)
            if np.any(sample.anchor)
            else 0.0,
            lineshape=dataclasses.replace(lineshape, peak=given),
        )


def with_exact_peaks(stored: Json) -> Json:
    """A workspace whose modifiers have their roles, with today's form of each floating peak."""
    if not any(places := _given_values(stored)):
        return stored
    spec, convert, remaining, regions = read_spec(stored), _Converter(), iter(places), []
    for region in spec.regions:
        pairs = zip(region.samples, remaining, strict=False)
        samples = [convert(s, region.edges, place) if place else s for s, place in pairs]
        regions.append(region.with_samples(samples))
    converted = with_peak_settings(spec.with_regions(regions).without_settings(convert.starts))
    for name, start in convert.starts.items():
        setting, fixed = converted.measurement.setting(name), spec.measurement.setting(name).fixed
        bounds = [[min(low, start), max(high, start)] for low, high in setting.bounds or ()]
        converted = converted.with_setting(Setting(name, [start], bounds, fixed))
    return write_spec(converted)
