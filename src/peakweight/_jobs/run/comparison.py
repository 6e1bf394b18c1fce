"""Each method's yield, significance and limit, in one channel or in several together."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from ..._analysis.channel import (
    Channel,
    cross_section_of,
    expected_yield,
    signal_in_window,
    unfitted,
)
from ..._analysis.ensemble import weighted_background
from ..._anchoring.anchor import anchored, as_given
from ..._base import Array, FitError, progress, warn
from ..._channel.background import describes_sidebands, sideband_p_value
from ..._channel.method import CONTINUOUS
from ..._fitting.batched import estimate_one, expectation, statistical_share
from ..._fitting.envelope import Profiler
from ..._inference.regime import ASYMPTOTIC, TOYS
from ..._inference.results import Fit
from ..._inference.session import Session
from ..._model.assemble import assemble
from ..._model.kernel import Kernel
from ..._model.spec import NormFactor, NormSys, Region, Spec
from ..._results.run import (
    ComponentYield,
    CrossSection,
    EnvelopeScan,
    FamilyResult,
    Measured,
    MethodResult,
    Yield,
)
from ..._toys.discovery import CALIBRATED_RANGE, few_event_significance
from ..._toys.limits import upper_limits
from ..._toys.tails import calibrate


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Each method's figures, its `asimov` workspace, and the `final` one to hand out."""

    methods: dict[str, MethodResult]
    asimov: dict[str, Spec]
    final: dict[str, Spec]


def component_yields(spec: Spec, fit: Fit) -> dict[str, ComponentYield]:
    """Each component's fitted events, where its mean weight is known, and its peak if it floats."""
    names, totals, slopes = list(fit.parameters), dict[str, float](), dict[str, Array]()
    for sample in (s for s in spec.samples if s.events and not s.has(spec.measurement.poi)):
        events, slope = sample.events or 0.0, np.zeros(len(names))
        for m in sample.of_type(NormSys):
            events, slope[names.index(m.name)] = (
                events * m.hi ** fit.parameters[m.name]["value"],
                np.log(m.hi),
            )
        slope *= events
        for factor in sample.of_type(NormFactor):
            slope[names.index(factor.name)], events = (
                events,
                events * fit.parameters[factor.name]["value"],
            )
        totals[sample.name] = totals.get(sample.name, 0.0) + events
        slopes[sample.name] = slopes.get(sample.name, 0.0) + slope
    errors, found = np.array([p["error"] for p in fit.parameters.values()]), {}
    for name in dict.fromkeys(
        s.name for s in spec.samples if s.name in totals or s.name in fit.peaks
    ):
        moved = slopes.get(name, 0.0) * errors
        error = (
            float(np.sqrt(moved @ np.array(fit.correlations) @ moved)) if name in totals else None
        )
        found[name] = ComponentYield(totals.get(name), error, fit.peaks.get(name))
    return {name: own for name, own in found.items() if name != "signal"}


def envelope_of(spec: Spec, events: float) -> EnvelopeScan | None:
    if not spec.has_envelope:
        return None
    profiler = Profiler(spec, spec.observed)
    found = profiler.around_the_fit(2.6)
    return EnvelopeScan(profiler.best.name, found.mu * events, found.functions, found.envelope)


def measure(name: str, channels: Sequence[Channel], spec: Spec, *, asimov: bool) -> Measured:
    """The batched fitter's figures, or with few events those of toys.

    cabinetry fits the continuous method as well, and the two must agree.
    """
    systematics = (entry for channel in channels for entry in channel.config.systematics)
    of_weight = [entry.name for entry in systematics if entry.type == "kappa"]
    session = Session(spec, of_weight=of_weight, quick=True)
    fit, few, seed = session.fit(), session.minimiser.few, channels[0].config.seed
    if not (few or spec.has_envelope) and name == channels[0].main.name:
        _warn_if_unsettled(name, fit, Session(spec).fit())
    share, components = statistical_share(Kernel(spec), spec.observed), component_yields(spec, fit)
    session = session.at_given_peak()
    spec, z = session.spec, session.signed_significance()
    kernel, y = Kernel(spec), spec.observed
    limits = upper_limits(spec, expectation(kernel, 0.0)[0] if asimov else y, seed=seed)
    tail, method = None, ASYMPTOTIC
    if few and (name == CONTINUOUS or not asimov):
        tail = few_event_significance(spec, z, seed)
    elif name == CONTINUOUS and CALIBRATED_RANGE[0] <= z <= CALIBRATED_RANGE[1]:
        tail = calibrate(weighted_background(channels), kernel, z, seed)
    # Toys of the sidebands' events know no heavier weight than theirs, so they may only lower Z.
    if (
        tail
        and not asimov
        and (few or z - tail.significance > channels[0].config.checks.asymptotics)
    ):
        z, method = tail.significance, TOYS
    assert fit.n_signal is not None and fit.n_signal_error is not None
    events = expected_yield(channels)
    limit, physical = limits.band[2] if asimov else limits.observed, None
    if stated := cross_section_of([signal_in_window(channel.inputs) for channel in channels]):
        fitted = stated.value * fit.mu, stated.value * fit.mu_error
        physical = CrossSection(
            *fitted, stated.value * limit, stated.value * limits.band, stated.unit
        )
    return Measured(
        n_signal=fit.n_signal,
        n_signal_error=fit.n_signal_error,
        n_signal_error_stat=fit.n_signal_error * share,
        n_signal_error_syst=fit.n_signal_error * np.sqrt(1 - share**2),
        mu=fit.mu,
        significance=max(z, 0.0),
        limit=limit * events,
        limit_band=limits.band * events,
        n_signal_interval=fit.n_signal_interval,
        significance_method=method,
        limit_method=limits.method,
        calibrated=tail,
        cross_section=physical,
        peak=fit.peaks.get("signal"),
        components=components,
    )


def _warn_if_unsettled(name: str, fit: Fit, again: Fit) -> None:
    errors = 0.0 if fit.mu_interval else abs(fit.mu_error / again.mu_error - 1) / 2
    if max(abs(fit.mu - again.mu) / fit.mu_error, errors) > 0.1:
        warn(
            f"{name}: two minimisers disagree (mu = {fit.mu:.3g} ± {fit.mu_error:.3g} and "
            f"{again.mu:.3g} ± {again.mu_error:.3g}). Use wider bins or a lower background order"
        )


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
    channels: Sequence[Channel], failures: dict[str, str], *, observed: bool
) -> tuple[dict[str, Measured], dict[str, Spec]]:
    """A method that fails is entered in `failures`, and keeps its unfitted workspace."""
    names, label = list(channels[0].methods), "Fitting the data" if observed else "Fitting"
    found, specs, alike = {}, {}, dict[tuple[Hashable, ...], Measured]()
    for index, name in enumerate(names):
        progress(label, index, len(names))
        specs[name] = unfitted(channels, name, observed=observed)
        try:
            specs[name] = anchored(specs[name])
            if (key := tuple(channel.likeness(name) for channel in channels)) not in alike:
                alike[key] = measure(name, channels, specs[name], asimov=not observed)
            found[name] = alike[key]
        except FitError as error:
            failures[name] = str(error)
            warn(f"{name} has no {'observed' if observed else 'expected'} result: {error}")
    progress(label, len(names), len(names))
    if not found and not channels[0].name:
        raise FitError(f"no method could be fitted: {failures[names[0]]}")
    return _with_luminosity_factors(found), specs


def compare(channels: Sequence[Channel]) -> Comparison:
    failures: dict[str, str] = {}
    expected, asimov = _fit_all(channels, failures, observed=False)
    observed, final = (
        _fit_all(channels, failures, observed=True) if channels[0].data else ({}, asimov)
    )
    methods = {
        name: MethodResult(
            expected.get(name),
            observed.get(name),
            None if channels[1:] else method.thresholds,
            failures.get(name),
        )
        for name, method in channels[0].methods.items()
    }
    return Comparison(methods, asimov, final)


def family_table(channel: Channel) -> list[FamilyResult]:
    """The continuous result under each background family that describes the sidebands."""

    def fitted(regions: list[Region], kind: str, family: str) -> Yield | None:
        try:
            spec = anchored(assemble(regions))
            mu, error, _ = estimate_one(Kernel(spec), spec.observed)
            z = estimate_one(Kernel(given := as_given(spec)), given.observed).z
        except FitError:
            warn(f"the {kind} fit with the {family} family did not converge")
            return None
        return Yield(mu * channel.signal.events, error * channel.signal.events, max(z, 0.0))

    rows = []
    for family, backgrounds in channel.background.by_family(channel.main).items():
        curves, expected, observed = [background.curve for background in backgrounds], None, None
        if describes_sidebands(backgrounds):
            regions = channel.model(channel.main.name, backgrounds)
            expected = fitted(regions, "expected", family)
            if channel.data:
                observed = fitted(channel.observed(channel.main.name, regions), "observed", family)
        rows.append(
            FamilyResult(
                family,
                max(c.order for c in curves),
                sideband_p_value(backgrounds),
                expected,
                observed,
            )
        )
    return rows
