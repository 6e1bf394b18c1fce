"""Checks of a combination of channels."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping

import numpy as np
from scipy import special

from .._base import FitError
from .._fitting.fits import Fits, fit_one
from .._fitting.newton import NOT_CONVERGED
from .._model.floating import fixed_at, floating_in_signal, parameters_of
from .._model.kernel import Kernel
from .._model.spec import PeakParameter, Region, Sample, Setting, Spec
from .._model.strengths import with_strength
from .verdict import Check, chi_squared, untested, verdict


@dataclasses.dataclass(frozen=True)
class Compatibility:
    """Each channel's own mu, and -2 ln of the likelihood ratio to one shared mu."""

    mu: dict[str, float]
    chi_squared: float
    degrees_of_freedom: int


@dataclasses.dataclass(frozen=True)
class MassCompatibility:
    """Each channel's own mass, and -2 ln of the likelihood ratio to one shared mass."""

    mass: dict[str, float]
    chi_squared: float
    degrees_of_freedom: int


def _fitted_apart(
    spec: Spec, name: str, owner: Mapping[str, str], alone: Mapping[str, Spec]
) -> tuple[dict[str, float], float]:
    """Each channel's own value of a parameter, and what -2 ln L gains by that.

    `owner` maps regions' names to channels. In any other region the parameter stays at the shared
    fit. Each channel's workspace `alone` gives a second start.
    """
    names = {channel: f"{name} of {channel}" for channel in owner.values()}

    def freed(region: Region) -> Region:
        new = names.get(owner.get(region.name, ""), name)
        return region.with_samples(
            dataclasses.replace(
                sample,
                modifiers=tuple(
                    dataclasses.replace(m, name=new) if m.name == name else m
                    for m in sample.modifiers
                ),
            )
            for sample in region.samples
        )

    together = Kernel(spec)
    shared = fit_one(together, spec.observed)
    fitted = dict(zip(together.names, shared.pars[:, 0].tolist(), strict=True))
    bounds = spec.measurement.setting(name).bounds
    apart = fixed_at(spec.with_regions(map(freed, spec.regions)), {name: fitted[name]})
    for new in names.values():
        apart = apart.with_setting(Setting(new, [fitted[name]], bounds))
    kernel = Kernel(apart)
    # One start is the shared fit, so that the freer one cannot end above it.
    starts = [fitted | dict.fromkeys(names.values(), fitted[name])]
    starts.append(dict(starts[0]))
    for channel, its_spec in alone.items():
        inits = {s.name: s.inits[0] for s in its_spec.measurement.settings if s.inits}
        starts[1] |= inits | {name: fitted[name], names[channel]: inits[name]}
    columns = np.array([[start[n] for start in starts] for n in kernel.names])
    y = np.repeat(spec.observed[:, None], len(starts), axis=1)
    fits = Fits(kernel, y).lowest(columns)
    if not fits.converged.any():
        raise FitError(NOT_CONVERGED)
    best = np.argmin(np.where(fits.converged, fits.nll, np.inf))
    values = {c: float(fits.pars[kernel.names.index(new), best]) for c, new in names.items()}
    return values, max(2 * float(shared.nll[0] - fits.nll[best]), 0.0)


def _strengths_apart(spec: Spec, owner: Mapping[str, str]) -> tuple[dict[str, float], float]:
    """As `_fitted_apart`, for the channels that share one of several strengths.

    A channel's signals keep their fitted proportions, and its mu is that of the largest.
    """
    together = Kernel(spec)
    shared = fit_one(together, spec.observed)
    fitted = dict(zip(together.names, shared.pars[:, 0].tolist(), strict=True))
    sizes = {channel: collections.defaultdict[str, float](float) for channel in owner.values()}
    for region in spec.regions:
        for sample in region.samples:
            if name := sample.strength:
                sizes[owner[region.name]][name] += abs(fitted[name] * sample.mean.sum())
    largest = {channel: fitted[max(of, key=of.__getitem__)] for channel, of in sizes.items()}
    names = {channel: f"mu of {channel}" for channel in sizes}

    def freed(sample: Sample, channel: str) -> Sample:
        if not sample.strength:
            return sample
        return with_strength(
            sample, names[channel], fitted[sample.strength] / (largest[channel] or 1)
        )

    regions = (r.with_samples(freed(s, owner[r.name]) for s in r.samples) for r in spec.regions)
    kernel = Kernel(spec.with_regions(regions).about(min(names.values())))
    start = fitted | {names[channel]: mu for channel, mu in largest.items()}
    apart = fit_one(kernel, spec.observed, start=np.array([[start[n]] for n in kernel.names]))
    uses = collections.Counter(name for of in sizes.values() for name in of)
    sharing = (channel for channel, of in sizes.items() if any(uses[name] > 1 for name in of))
    mus = {channel: float(apart.pars[kernel.index[names[channel]], 0]) for channel in sharing}
    return mus, max(2 * float(shared.nll[0] - apart.nll[0]), 0.0)


def channel_compatibility(spec: Spec, owner: Mapping[str, str], threshold: float) -> Check:
    """The strengths against one mu for each channel, with the other parameters as they are.

    `owner` maps each region's name to its channel.
    """
    mus, gain = _strengths_apart(spec, owner)
    freedom = len(set(owner.values())) - len(spec.strengths)
    details = Compatibility(mus, gain, freedom)
    p, raw = float(special.chdtrc(freedom, max(gain, 0))), chi_squared(gain, freedom)
    sharing = "One shared mu has" if len(spec.strengths) == 1 else "The shared strengths have"
    listing = ", ".join(f"{mu:.2f} in {name}" for name, mu in mus.items())
    finding = f"Fitted apart, mu is {listing}. {sharing} p = {p:.2g}."
    remedy = "Check each channel's expected_yield, and the background of the one that stands out."
    return verdict(p >= threshold, raw, p, threshold, finding, remedy, details)


def _floating_mass(spec: Spec) -> PeakParameter | None:
    masses = (parameters_of(sample).get("mass") for sample in spec.signals)
    return next((m for m in masses if m and m.name in floating_in_signal(spec)), None)


def mass_compatibility(
    spec: Spec, owner: Mapping[str, str], alone: Mapping[str, Spec], threshold: float
) -> Check:
    """One mass against one for each channel whose own data can place its peak.

    `alone` has each channel's own workspace, and `owner` maps each region's name to its channel.
    """
    placed = {channel: mass for channel in alone if (mass := _floating_mass(alone[channel]))}
    if len(placed) < 2 or (shared := _floating_mass(spec)) is None:
        return untested(threshold, "fewer than two channels can place the peak.")
    owner = {region: channel for region, channel in owner.items() if channel in placed}
    values, gain = _fitted_apart(spec, shared.name, owner, {c: alone[c] for c in placed})
    masses = {channel: value + placed[channel].offset for channel, value in values.items()}
    freedom = len(masses) - 1
    details = MassCompatibility(masses, gain, freedom)
    p, raw = float(special.chdtrc(freedom, max(gain, 0))), chi_squared(gain, freedom)
    listing = ", ".join(f"{mass:.6g} in {name}" for name, mass in masses.items())
    finding = f"Fitted apart, the mass is {listing}. One shared mass has p = {p:.2g}."
    remedy = (
        "The combined mass and its error do not hold. Check each channel's calibration, or give "
        "each a mass_scale systematic of its own."
    )
    return verdict(p >= threshold, raw, p, threshold, finding, remedy, details)


def severity(check: Check) -> tuple[bool, bool, float, float]:
    """Least for a check that fails by most, and greatest for one that was not made."""
    if check.passed is None:
        return True, True, 0.0, 0.0
    low, high = sorted((check.value, check.threshold))
    margin = (high - low) / high * (1 if check.passed else -1)
    return check.passed, False, margin, -abs(check.raw)


def worst_of(checks: Mapping[str, Check]) -> Check:
    """One check over all channels: it fails if any does. `checks` maps a channel to its own."""
    failed = {name: check for name, check in checks.items() if check.passed is False}
    name, worst = min(checks.items(), key=lambda item: severity(item[1]))
    shown = failed or {name: worst}
    summary = " ".join(f"In channel '{name}': {check.summary}" for name, check in shown.items())
    if worst.passed is not None and (others := [n for n, c in checks.items() if c.passed is None]):
        summary += f" Not tested in: {', '.join(others)}."
    return dataclasses.replace(worst, summary=summary)
