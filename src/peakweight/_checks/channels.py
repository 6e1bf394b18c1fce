"""Checks of a combination of channels."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np
from scipy import stats

from .._fitting.starts import fit_one
from .._model.kernel import Kernel
from .._model.spec import NormFactor, Region, Setting, Spec
from .verdict import Check, verdict


@dataclasses.dataclass(frozen=True)
class Compatibility:
    """Each channel's own mu, and -2 ln of the likelihood ratio to one shared mu."""

    mu: dict[str, float]
    chi_squared: float
    degrees_of_freedom: int


def channel_compatibility(spec: Spec, channel_of: Mapping[str, str], threshold: float) -> Check:
    """One mu against one for each channel, with every other parameter shared as it is.

    `channel_of` maps each region's name to its channel.
    """
    poi = NormFactor(spec.measurement.poi)
    strengths = {channel: NormFactor(f"{poi.name} of {channel}") for channel in channel_of.values()}

    def freed(region: Region) -> Region:
        mu = strengths[channel_of[region.name]]
        samples = (
            dataclasses.replace(
                s, modifiers=tuple(mu if m.name == poi.name else m for m in s.modifiers)
            )
            for s in region.samples
        )
        return dataclasses.replace(region, samples=tuple(samples))

    together = Kernel(spec)
    shared = fit_one(together, spec.observed)
    fitted = dict(zip(together.names, shared.pars[:, 0].tolist(), strict=True))
    fitted |= {mu.name: fitted[poi.name] for mu in strengths.values()}
    unbounded = (Setting(mu.name, bounds=[[-1e300, 1e300]]) for mu in strengths.values())
    settings = (*spec.measurement.settings, *unbounded)
    measurement = dataclasses.replace(spec.measurement, poi=settings[-1].name, settings=settings)
    kernel = Kernel(Spec(tuple(map(freed, spec.regions)), (measurement,)))
    # Started at the shared fit, so that the freer one cannot end above it.
    apart = fit_one(kernel, spec.observed, start=np.array([[fitted[n]] for n in kernel.names]))
    mus = {
        name: float(apart.pars[kernel.names.index(mu.name), 0]) for name, mu in strengths.items()
    }
    details = Compatibility(
        mus, max(2 * float(shared.nll[0] - apart.nll[0]), 0.0), len(strengths) - 1
    )
    p = float(stats.chi2.sf(details.chi_squared, details.degrees_of_freedom))
    listing = ", ".join(f"{mu:.2f} in {name}" for name, mu in mus.items())
    finding = f"Fitted apart, mu is {listing}. One shared mu has p = {p:.2g}."
    remedy = "Check each channel's expected_yield, and the background of the one that stands out."
    return verdict(p >= threshold, p, threshold, finding, remedy, details)


def severity(check: Check) -> tuple[bool, bool, float]:
    """Least for a check that fails by most, and greatest for one that was not made."""
    if check.passed is None:
        return True, True, 0.0
    low, high = sorted((check.value, check.threshold))
    return check.passed, False, (high - low) / high * (1 if check.passed else -1)


def worst_of(checks: Mapping[str, Check]) -> Check:
    """One check over all channels: it fails if any does. `checks` maps a channel to its own."""
    failed = {name: check for name, check in checks.items() if check.passed is False}
    name, worst = min(checks.items(), key=lambda item: severity(item[1]))
    shown = failed or {name: worst}
    summary = " ".join(f"In channel '{name}': {check.summary}" for name, check in shown.items())
    if worst.passed is not None and (others := [n for n, c in checks.items() if c.passed is None]):
        summary += f" Not tested in: {', '.join(others)}."
    return dataclasses.replace(worst, summary=summary)
