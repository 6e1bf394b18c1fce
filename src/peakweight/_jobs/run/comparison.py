"""Each method's yield, significance and limit, in one channel or in several together."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._base import FitError, progress, warn
from ..._core.background import describes_sidebands
from ..._core.channel import Channel, expected_yield, workspace
from ..._core.ensemble import weighted_background
from ..._core.method import CONTINUOUS
from ..._inference.anchor import anchored
from ..._inference.batched import estimate_one, expectation, statistical_share
from ..._inference.exclusion import Exclusion
from ..._inference.session import Session
from ..._model.assemble import assemble
from ..._model.kernel import Kernel
from ..._model.spec import Region, Spec
from ..._results.run import FamilyResult, Measured, MethodResult, Yield
from ..._toys.tails import calibrate

# Outside this range a calibration would say nothing new, or outrun the sidebands' own tail.
_CALIBRATED_RANGE = (1.0, 8.0)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Each method's figures, its `asimov` workspace, and the `final` one to hand out."""

    methods: dict[str, MethodResult]
    asimov: dict[str, Spec]
    final: dict[str, Spec]


def measure(name: str, spec: Spec, events: float, *, asimov: bool) -> Measured:
    """The fits are cabinetry's. The limit, which takes it hundreds of fits, is the batched one."""
    try:
        session, kernel, y = Session(spec), Kernel(spec), spec.observed
        fit = session.fit()
        z = session.signed_significance()
        mu, error, z_again = estimate_one(kernel, y)
        share = statistical_share(kernel, y)
        limit, band = Exclusion(kernel, expectation(kernel, 0.0)[0] if asimov else y).limits()
    except FitError as failure:
        raise FitError(f"{name}: {failure}") from None
    if max(abs(fit.mu - mu) / error, abs(z - z_again), abs(fit.mu_error / error - 1) / 2) > 0.05:
        warn(
            f"{name}: two minimisers disagree (mu = {fit.mu:.3g} ± {fit.mu_error:.3g} and "
            f"{mu:.3g} ± {error:.3g}), so the likelihood is far from parabolic. Use toys"
        )
    return Measured(
        n_signal=fit.mu * events,
        n_signal_error=fit.mu_error * events,
        n_signal_error_stat=fit.mu_error * events * share,
        n_signal_error_syst=fit.mu_error * events * np.sqrt(1 - share**2),
        mu=fit.mu,
        significance=max(z, 0.0),
        limit=(band[2] if asimov else limit) * events,
        limit_band=band * events,
    )


def _with_calibration(measured: Measured, channels: Sequence[Channel], spec: Spec) -> Measured:
    z, config = measured.significance, channels[0].config
    if not _CALIBRATED_RANGE[0] <= z <= _CALIBRATED_RANGE[1]:
        return measured
    tail = calibrate(weighted_background(channels), Kernel(spec), z, config.seed)
    if abs(tail.significance - z) > config.checks.asymptotics:
        # Toys know no weight above the heaviest sideband event, so they may flatter.
        warn(
            f"the asymptotic Z of {z:.2f} is worth {tail.significance:.2f} in toys; "
            "quote the smaller"
        )
    return dataclasses.replace(measured, calibrated=tail)


def _with_luminosity_factors(methods: dict[str, Measured]) -> dict[str, Measured]:
    """How many times more data the unweighted analysis, or the cut, needs for the same Z."""

    def factor(own: Measured, other: str) -> float | None:
        z = methods[other].significance if other in methods else 0.0
        return (own.significance / z) ** 2 if z > 0 else None

    return {
        name: dataclasses.replace(
            own,
            luminosity_factor=factor(own, "unweighted"),
            luminosity_factor_to_cut=factor(own, "cut"),
        )
        for name, own in methods.items()
    }


def _fit_all(
    channels: Sequence[Channel], *, observed: bool
) -> tuple[dict[str, Measured], dict[str, Spec]]:
    names, label = list(channels[0].methods), "Fitting the data" if observed else "Fitting"
    found, specs = {}, {}
    for index, name in enumerate(names):
        progress(label, index, len(names))
        specs[name] = workspace(channels, name, observed=observed)
        found[name] = measure(name, specs[name], expected_yield(channels), asimov=not observed)
    found[CONTINUOUS] = _with_calibration(found[CONTINUOUS], channels, specs[CONTINUOUS])
    progress(label, len(names), len(names))
    return _with_luminosity_factors(found), specs


def compare(channels: Sequence[Channel]) -> Comparison:
    expected, asimov = _fit_all(channels, observed=False)
    observed, final = _fit_all(channels, observed=True) if channels[0].data else ({}, asimov)
    methods = {
        name: MethodResult(
            expected[name], observed.get(name), None if channels[1:] else method.thresholds
        )
        for name, method in channels[0].methods.items()
    }
    return Comparison(methods, asimov, final)


def family_table(channel: Channel) -> list[FamilyResult]:
    """The continuous result under each background family that describes the sidebands."""

    def fitted(regions: list[Region], kind: str, family: str) -> Yield | None:
        try:
            spec = anchored(assemble(regions))
            mu, error, z = estimate_one(Kernel(spec), spec.observed)
        except FitError:
            warn(f"the {kind} fit with the {family} family did not converge")
            return None
        return Yield(mu * channel.signal.events, error * channel.signal.events, max(z, 0.0))

    rows = []
    for family, backgrounds in channel.background.by_family(channel.continuous).items():
        curve, expected, observed = backgrounds[0].curve, None, None
        if describes_sidebands(backgrounds):
            regions = channel.model(CONTINUOUS, backgrounds)
            expected = fitted(regions, "expected", family)
            if channel.data:
                observed = fitted(channel.observed(CONTINUOUS, regions), "observed", family)
        rows.append(FamilyResult(family, curve.order, curve.p_value, expected, observed))
    return rows
