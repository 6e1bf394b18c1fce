"""The parameters of a workspace, with the names, defaults and constraint terms that pyhf gives."""

from __future__ import annotations

import dataclasses
from typing import Literal

import numpy as np

from .._base import Array, InputError
from .spec import (
    HistoSys,
    Lumi,
    Modifier,
    NormFactor,
    NormSys,
    PeakParameter,
    PeakShift,
    PerBin,
    Region,
    Setting,
    Spec,
)

# Of pyhf's default bounds, only a factor's floor at zero is physical.
_ANY, _FACTOR, _CONSTRAINED_FACTOR = (-np.inf, np.inf), (0.0, np.inf), (1e-10, np.inf)


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A constrained parameter has been `measured` elsewhere, to within `width`.

    A `poisson` constraint is that of tau = 1 / width^2 events. pyhf's auxiliary datum is then the
    count, and `measured` is that count over tau.
    """

    name: str
    init: float
    bounds: tuple[float, float]
    fixed: bool = False
    constraint: Literal["normal", "poisson"] | None = None
    measured: float = 0.0
    width: float = np.inf

    def with_setting(self, setting: Setting, index: int) -> Parameter:
        """Apply the measurement's entry, of which this parameter is component `index`."""

        def entry(values: list | None, default: float | tuple[float, float]) -> Array:
            if values is not None and index >= len(values):
                raise InputError(f"$.measurements[0].config: '{setting.name}' has too few values")
            return np.asarray(default if values is None else values[index], dtype=float)

        low, high = entry(setting.bounds, self.bounds)
        if self.constraint == "poisson":
            tau = float(entry(setting.factors, self.width**-2))
            measured, width = float(entry(setting.auxdata, self.width**-2)) / tau, tau**-0.5
        else:
            measured = float(entry(setting.auxdata, self.measured))
            width = float(entry(setting.sigmas, self.width))
        return dataclasses.replace(
            self,
            init=float(entry(setting.inits, self.init)),
            bounds=(float(low), float(high)),
            fixed=self.fixed if setting.fixed is None else setting.fixed,
            measured=measured,
            width=width,
        )


def relative_errors(region: Region, name: str) -> Array:
    """Each bin's error over its content, for the sum of the samples that carry this modifier."""
    carried = [
        (sample.mean, modifier.errors)
        for sample in region.samples
        for modifier in sample.of_type(PerBin)
        if modifier.name == name and modifier.errors is not None
    ]
    total, variance = np.sum([(mean, errors**2) for mean, errors in carried], axis=0)
    return np.divide(np.sqrt(variance), total, out=0 * total, where=total > 0)


def _of_whole_sample(modifier: Modifier, setting: Setting) -> Parameter:
    match modifier:
        case NormFactor(name):
            return Parameter(name, 1.0, _FACTOR)
        case NormSys(name, hi, lo) if min(hi, lo) <= 0:
            raise InputError(f"the normsys '{name}' needs its hi and lo above zero")
        case NormSys(name) | HistoSys(name) | PeakShift(name):
            return Parameter(name, 0.0, _ANY, False, "normal", 0.0, 1.0)
        case PeakParameter(name) if not (setting.inits and setting.bounds):
            raise InputError(f"$.measurements[0].config: '{name}' needs its `inits` and `bounds`")
        case Lumi(name):
            if not (setting.auxdata and setting.sigmas):
                raise InputError(
                    f"$.measurements[0].config: '{name}' needs its `auxdata` and `sigmas`"
                )
            return Parameter(name, setting.auxdata[0], _FACTOR, False, "normal")
    return Parameter(modifier.name, 0.0, _ANY)


def _of_each_bin(region: Region, modifier: PerBin, names: list[str]) -> list[Parameter]:
    if modifier.errors is None:
        return [Parameter(name, 1.0, _FACTOR) for name in names]
    constraint: Literal["normal", "poisson"]
    constraint = "poisson" if modifier.kind == "shapesys" else "normal"
    # pyhf fixes the factor of a bin that has no error.
    return [
        Parameter(name, 1.0, _CONSTRAINED_FACTOR, not error, constraint, 1.0, error or 1.0)
        for name, error in zip(names, relative_errors(region, modifier.name).tolist(), strict=True)
    ]


class ParameterTable:
    """`by_name` has every parameter. `of_bins[region, modifier]` names a per-bin modifier's."""

    def __init__(self, spec: Spec) -> None:
        self.by_name: dict[str, Parameter] = {}
        self.of_bins: dict[tuple[str, str], list[str]] = {}
        for region in spec.in_order:
            for modifier in (m for sample in region.samples for m in sample.modifiers):
                setting = spec.measurement.setting(modifier.name)
                if isinstance(modifier, PerBin):
                    self._add_bins(region, modifier, setting)
                elif modifier.name not in self.by_name:
                    parameter = _of_whole_sample(modifier, setting)
                    self.by_name[modifier.name] = parameter.with_setting(setting, 0)

    def _add_bins(self, region: Region, modifier: PerBin, setting: Setting) -> None:
        if (region.name, modifier.name) in self.of_bins:
            return
        # Regions share a shapefactor bin by bin. A staterror counts on through their bins.
        first = 0
        if modifier.errors is not None:
            first = sum(len(bins) for key, bins in self.of_bins.items() if key[1] == modifier.name)
        names = [f"{modifier.name}[{first + j}]" for j in range(len(region.y))]
        self.of_bins[region.name, modifier.name] = names
        for index, parameter in enumerate(_of_each_bin(region, modifier, names), start=first):
            self.by_name[parameter.name] = parameter.with_setting(setting, index)
