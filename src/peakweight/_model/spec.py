"""What a workspace holds, as frozen objects. `codec` reads them from JSON and writes them back.

HistFactory's "channel" is one binned spectrum. It is a Region here, as in cabinetry, because a
channel of an analysis has one for each of its categories.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import TypeVar

import numpy as np

from .._base import Array
from .._spectra.lineshapes import Peak

SHIFTED_POISSON, GAUSSIAN = "shifted-poisson", "gaussian"
POI, KAPPA = "mu", "kappa_S"
# These start the names of a floating peak's offset in mass, and of that in ln(width).
PEAK_PARAMETERS = {"mass": "peak_mass", "width": "peak_width"}
# These mark a plain workspace, whose bin contents are no longer events.
SHIFT_SAMPLE, EVENTS_PARAMETER = "peakweight_shift", "peakweight_events_per_mu"
# And this one, a plain workspace whose data are Asimov data.
BLIND_PARAMETER = "peakweight_blind_asimov_data"
# Synthetic data have this in a plain workspace, and the other at the end of a native one's label.
SYNTHETIC_PARAMETER, SYNTHETIC_LABEL = "peakweight_synthetic_data", " (synthetic)"


@dataclasses.dataclass(frozen=True)
class NormFactor:
    """A free factor."""

    name: str


@dataclasses.dataclass(frozen=True)
class NormSys:
    """A factor of `hi` or `lo` when its constrained parameter is at +1 or -1."""

    name: str
    hi: float
    lo: float


@dataclasses.dataclass(frozen=True, eq=False)
class HistoSys:
    """The sample's mean, and optionally its variance, when the parameter is at +1 and -1."""

    name: str
    hi: Array
    lo: Array
    hi_t2: Array | None = None
    lo_t2: Array | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Shape:
    """The `smooth` modifier: exp(sum theta P) for the `log` link, 1 + sum theta P for `linear`."""

    name: str
    link: str
    basis: Array
    constrained: bool = False  # only in stand-ins, which are never stored


@dataclasses.dataclass(frozen=True, eq=False)
class PyhfOnly:
    """A `staterror` or `shapesys` with its `errors`, or a `shapefactor` or `lumi` without."""

    name: str
    kind: str
    errors: Array | None = None


Modifier = NormFactor | NormSys | HistoSys | Shape | PyhfOnly
M = TypeVar("M", bound=Modifier)


@dataclasses.dataclass(frozen=True)
class Lineshape:
    """A sample that is this `peak`, `stretch` times wider. `given` is its mass and width as the
    analysis states them, from which a floating one has moved to its fit."""

    peak: Peak
    stretch: float
    given: tuple[float, float]


@dataclasses.dataclass(frozen=True, eq=False)
class Alternative:
    """A function that a background could be, with the `link` and `bases` of its Shapes."""

    function: str
    mean: Array
    link: str
    bases: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Envelope:
    """Samples with the same `index` take the same place in their lists of `functions`."""

    index: str
    functions: tuple[Alternative, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """`mean` is N t1 and `variance` is N t2 (Eq. 12), with N = `events`.

    `anchor` is its rate at the anchor over its nominal one, and `function` names a fitted function.
    """

    name: str
    mean: Array
    variance: Array
    modifiers: tuple[Modifier, ...] = ()
    anchor: Array | float = 0.0
    events: float | None = None
    function: str | None = None
    lineshape: Lineshape | None = None
    envelope: Envelope | None = None

    def of_type(self, kind: type[M]) -> list[M]:
        return [modifier for modifier in self.modifiers if isinstance(modifier, kind)]

    def has(self, parameter: str) -> bool:
        return any(modifier.name == parameter for modifier in self.modifiers)

    def times(self, of_mean: Array, of_variance: Array) -> Sample:
        """With each bin's moments multiplied, in the modifiers too."""

        def scaled(m: Modifier) -> Modifier:
            if isinstance(m, HistoSys):
                t2 = (None if side is None else side * of_variance for side in (m.hi_t2, m.lo_t2))
                return HistoSys(m.name, m.hi * of_mean, m.lo * of_mean, *t2)
            if isinstance(m, PyhfOnly) and m.errors is not None:
                return PyhfOnly(m.name, m.kind, m.errors * of_mean)
            return m

        mean, variance, modifiers = (
            self.mean * of_mean,
            self.variance * of_variance,
            map(scaled, self.modifiers),
        )
        return dataclasses.replace(self, mean=mean, variance=variance, modifiers=tuple(modifiers))

    def as_counts(self, factor: Array) -> Sample:
        """An ordinary sample, whose mean and variance are both this one's mean times `factor`."""
        new = self.times(factor, factor)
        kept = (
            HistoSys(m.name, m.hi, m.lo) if isinstance(m, HistoSys) else m for m in new.modifiers
        )
        return Sample(self.name, new.mean, new.mean, tuple(kept))

    def varied_t2(self, modifier: HistoSys) -> tuple[Array, Array]:
        """The variance at +1 and -1: as given, or else following the mean in its nominal ratio."""
        if modifier.hi_t2 is not None and modifier.lo_t2 is not None:
            return modifier.hi_t2, modifier.lo_t2
        total = self.mean.sum()
        overall = np.full_like(self.mean, self.variance.sum() / total if total else 1.0)
        ratio = np.divide(self.variance, self.mean, out=overall, where=self.mean > 0)
        return modifier.hi * ratio, modifier.lo * ratio


@dataclasses.dataclass(frozen=True, eq=False)
class Weighting:
    """What a weighted region has beyond an ordinary one. `scale` is s_j."""

    likelihood: str
    scale: Array
    edges: Array | None = None
    label: str | None = None
    asimov: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """One spectrum: its model, and its data y with their sum of squared weights q."""

    name: str
    samples: tuple[Sample, ...]
    y: Array
    q: Array | None = None
    weighting: Weighting | None = None

    @property
    def is_gaussian(self) -> bool:
        return self.weighting is not None and self.weighting.likelihood == GAUSSIAN

    @property
    def is_asimov(self) -> bool:
        return self.weighting is not None and self.weighting.asimov

    @property
    def scale(self) -> Array:
        """s_j, such that (y_j + c_j) / s_j is Poisson-like with variance V_j / s_j^2."""
        return self.weighting.scale if self.weighting else np.ones(len(self.y))

    @functools.cached_property
    def shift(self) -> Array:
        """c_j = N_B (t2_Bj / s_j - t1_Bj). Derived, so it stays right when a sample is pruned."""
        parts = (s.anchor * (s.variance / self.scale - s.mean) for s in self.samples)
        return sum(parts, np.zeros(len(self.y)))

    @property
    def anchor_count(self) -> Array:
        """V_j / s_j^2 of the anchor background: the counts that the likelihood effectively sees."""
        return np.asarray(sum(s.anchor * s.variance for s in self.samples) / self.scale**2)


@dataclasses.dataclass(frozen=True)
class Setting:
    """A measurement's entry for one parameter, with a value for each of its components."""

    name: str
    inits: list[float] | None = None
    bounds: list[list[float]] | None = None
    fixed: bool | None = None
    auxdata: list[float] | None = None
    sigmas: list[float] | None = None
    factors: list[float] | None = None


@dataclasses.dataclass(frozen=True)
class Measurement:
    name: str
    poi: str
    settings: tuple[Setting, ...] = ()

    def setting(self, name: str) -> Setting:
        return next((s for s in self.settings if s.name == name), Setting(name))

    def updated(self, setting: Setting) -> Measurement:
        """With this entry in place of the one of its name, or else after the others."""
        by_name = {s.name: s for s in (*self.settings, setting)}
        return dataclasses.replace(self, settings=tuple(by_name.values()))


@dataclasses.dataclass(frozen=True, eq=False)
class Spec:
    """A workspace. Fits use its first measurement, as cabinetry does."""

    regions: tuple[Region, ...]
    measurements: tuple[Measurement, ...]

    @property
    def measurement(self) -> Measurement:
        return self.measurements[0]

    @property
    def in_order(self) -> list[Region]:
        """The regions as pyhf lays out their bins."""
        return sorted(self.regions, key=lambda region: region.name)

    def stacked(self, by_region: Mapping[str, Array]) -> Array:
        """One array over all bins, in pyhf's order, from one for each region."""
        return np.concatenate([by_region[region.name] for region in self.in_order])

    @property
    def observed(self) -> Array:
        return np.concatenate([region.y for region in self.in_order])

    @property
    def samples(self) -> Iterator[Sample]:
        return (sample for region in self.regions for sample in region.samples)

    @property
    def signals(self) -> list[Sample]:
        """The samples that the POI acts on."""
        return [sample for sample in self.samples if sample.has(self.measurement.poi)]

    @property
    def constrained(self) -> set[str]:
        """The parameters with a unit Gaussian constraint."""
        return {
            m.name
            for sample in self.samples
            for m in sample.modifiers
            if isinstance(m, NormSys | HistoSys) or (isinstance(m, Shape) and m.constrained)
        }

    @property
    def has_envelope(self) -> bool:
        return any(sample.envelope for sample in self.samples)

    @property
    def is_native(self) -> bool:
        return any(region.weighting for region in self.regions)

    @property
    def is_exported(self) -> bool:
        """Whether this is the plain form of a native workspace."""
        marked = self.measurement.setting(EVENTS_PARAMETER).inits is not None
        return marked or any(sample.name == SHIFT_SAMPLE for sample in self.samples)

    @property
    def is_blind(self) -> bool:
        """Whether any of its data are Asimov data."""
        marked = self.measurement.setting(BLIND_PARAMETER).inits is not None
        return marked or any(region.is_asimov for region in self.regions)

    @property
    def is_synthetic(self) -> bool:
        labels = (region.weighting.label or "" for region in self.regions if region.weighting)
        marked = self.measurement.setting(SYNTHETIC_PARAMETER).inits is not None
        return marked or any(label.endswith(SYNTHETIC_LABEL) for label in labels)

    @property
    def events_per_mu(self) -> float | None:
        """The signal events at mu = 1 (Eq. 11), or None where the workspace has lost them."""
        if self.is_exported:
            # The stated number holds only for the signal that was exported with it.
            mark = self.measurement.setting(EVENTS_PARAMETER).inits
            total = sum(sample.mean.sum() for sample in self.signals)
            return float(mark[0]) if mark and np.isclose(mark[-1], total) else None
        events = [sample.events for sample in self.signals]
        return None if None in events else float(sum(filter(None, events))) or None

    def with_setting(self, setting: Setting) -> Spec:
        return Spec(self.regions, (self.measurement.updated(setting), *self.measurements[1:]))
