"""Starting values and ranges for an anchored workspace, so that stock tools can fit it too."""

from __future__ import annotations

import dataclasses

from .._model.spec import Region, Sample, Spec

# pyhf's default upper bound on a normfactor.
_DEFAULT_BOUND = 10.0


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def starting_at(spec: Spec, name: str, value: float) -> Spec:
    """Start this factor at `value`, with room above it unless the user has bounded it."""
    setting = spec.measurement.setting(name)
    roomy = [[0.0, _rounded(10 * value)]] if value > _DEFAULT_BOUND / 2 else None
    return spec.with_setting(
        dataclasses.replace(setting, inits=[value], bounds=setting.bounds or roomy)
    )


def with_room_for_mu(spec: Spec, mu: float, error: float) -> Spec:
    """Give mu a range that holds its fit, zero and one, with ten errors to spare."""
    reach = max(10 * error, abs(mu))
    bounds = [_rounded(min(mu, 0.0) - reach), _rounded(max(mu, 1.0) + max(2 * reach, 1.0))]
    setting = spec.measurement.setting(spec.measurement.poi)
    return spec.with_setting(dataclasses.replace(setting, bounds=[bounds]))


def with_room_for_all_data(spec: Spec, region: Region, function: Sample, norm: str) -> Spec:
    """Let a function grow to all of its region's data, as it must in the fit with no signal."""
    setting, needed = spec.measurement.setting(norm), 2 * region.y.sum() / function.mean.sum()
    if needed <= _DEFAULT_BOUND or setting.bounds is not None:
        return spec
    return spec.with_setting(dataclasses.replace(setting, bounds=[[0.0, _rounded(5 * needed)]]))
