"""Each method's yield, significance and limit, in one channel or in several together."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from ..._analysis.channel import (
    Channel,
    cross_section_of,
    inference_for,
    signal_in_window,
    unfitted,
)
from ..._anchoring.anchor import anchored
from ..._base import Array, FitError, progress, warn
from ..._channel.background import describes_sidebands, sideband_p_value
from ..._channel.method import CONTINUOUS
from ..._fitting.batched import statistical_share
from ..._inference.infer import infer
from ..._inference.regime import ASYMPTOTIC
from ..._inference.results import Fit
from ..._model.assemble import assemble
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


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Each method's figures, its `asimov` workspace, and the `final` one to hand out."""

    methods: dict[str, MethodResult]
    asimov: dict[str, Spec]
    final: dict[str, Spec]


def _component_events(spec: Spec, fit: Fit) -> dict[str, tuple[float, Array]]:
    """Each component's fitted events and their gradient, where its mean weight is known."""
    names, components = list(fit.parameters), dict[str, tuple[float, Array]]()
    for sample in (s for s in spec.samples if s.events and not s.has(spec.measurement.poi)):
        events, gradient = sample.events or 0.0, np.zeros(len(names))
        for constraint in sample.of_type(NormSys):
            events *= constraint.hi ** fit.parameters[constraint.name]["value"]
            gradient[names.index(constraint.name)] = np.log(constraint.hi)
        gradient *= events
        for factor in sample.of_type(NormFactor):
            gradient[names.index(factor.name)] = events
            events *= fit.parameters[factor.name]["value"]
        earlier_events, earlier_gradient = components.get(sample.name, (0.0, 0.0))
        components[sample.name] = earlier_events + events, earlier_gradient + gradient
    return components


def component_yields(spec: Spec, fit: Fit) -> dict[str, ComponentYield]:
    """Each component's fitted events, where its mean weight is known, and its peak if it floats."""
    components, yields = _component_events(spec, fit), {}
    errors = np.array([parameter["error"] for parameter in fit.parameters.values()])
    covariance = np.array(fit.correlations) * np.outer(errors, errors)
    for name in dict.fromkeys(s.name for s in spec.samples if not s.has(spec.measurement.poi)):
        if name in components:
            events, gradient = components[name]
            error = float(np.sqrt(gradient @ covariance @ gradient))
            yields[name] = ComponentYield(events, error, fit.peaks.get(name))
        elif name in fit.peaks:
            yields[name] = ComponentYield(None, None, fit.peaks[name])
    return yields


def envelope_of(spec: Spec, events: float) -> EnvelopeScan | None:
    if not spec.has_envelope:
        return None
    profiler = infer(spec).likelihood.profiler
    profiles, best = profiler.around_the_fit(2.6), profiler.best.member.name
    return EnvelopeScan(best, profiles.mu * events, profiles.functions, profiles.envelope)


def measure(name: str, channels: Sequence[Channel], spec: Spec, *, asimov: bool) -> Measured:
    """One method's results from its workspace, as the public calls give them."""
    inference = inference_for(channels, spec)
    fit, discovery = inference.fit(), inference.discovery
    limits = inference.expected_limits() if asimov else inference.limits()
    limit, events = limits.band[2] if asimov else limits.observed, limits.events_per_mu
    assert fit.n_signal is not None and fit.n_signal_error is not None and events is not None
    calibrated = discovery.calibrated
    # The weight's calibration is shown even where the asymptotic significance stands.
    if name == CONTINUOUS and inference.calculator != ASYMPTOTIC:
        calibrated = inference.calibrated
    inference.diagnostics.show()
    share, physical = statistical_share(inference.likelihood.kernel, spec.observed), None
    if stated := cross_section_of([signal_in_window(channel.inputs) for channel in channels]):
        sigma = stated.value
        physical = CrossSection(
            sigma * fit.mu, sigma * fit.mu_error, sigma * limit, sigma * limits.band, stated.unit
        )
    return Measured(
        n_signal=fit.n_signal,
        n_signal_error=fit.n_signal_error,
        n_signal_error_stat=fit.n_signal_error * share,
        n_signal_error_syst=fit.n_signal_error * np.sqrt(1 - share**2),
        mu=fit.mu,
        significance=max(discovery.significance, 0.0),
        limit=limit * events,
        limit_band=limits.band * events,
        n_signal_interval=fit.n_signal_interval,
        significance_method=discovery.method,
        limit_method=limits.method,
        engine=limits.engine,
        calibrated=calibrated,
        cross_section=physical,
        peak=fit.peaks.get(spec.signals[0].name),
        components=component_yields(spec, fit),
    )


def _with_luminosity_factors(methods: dict[str, Measured]) -> dict[str, Measured]:
    """How many times more data the unweighted analysis, or the cut, needs for the same Z."""

    def factor(result: Measured, other: str) -> float | None:
        z = methods[other].significance if other in methods else 0.0
        return (result.significance / z) ** 2 if z > 0 else None

    return {
        name: dataclasses.replace(
            result,
            luminosity_factor=factor(result, "unweighted"),
            luminosity_factor_to_cut=factor(result, "cut"),
        )
        for name, result in methods.items()
    }


def _fit_all(
    channels: Sequence[Channel], failures: dict[str, str], *, observed: bool
) -> tuple[dict[str, Measured], dict[str, Spec]]:
    """A method that fails is entered in `failures`, and keeps its unfitted workspace."""
    names, label = list(channels[0].methods), "Fitting the data" if observed else "Fitting"
    results, specs, alike = {}, {}, dict[tuple[Hashable, ...], Measured]()
    for index, name in enumerate(names):
        progress(label, index, len(names))
        specs[name] = unfitted(channels, name, observed=observed)
        try:
            specs[name] = anchored(specs[name])
            key = tuple(channel.likeness(name) for channel in channels)
            if key not in alike:
                alike[key] = measure(name, channels, specs[name], asimov=not observed)
            results[name] = alike[key]
        except FitError as error:
            failures[name] = str(error)
            warn(f"{name} has no {'observed' if observed else 'expected'} result: {error}")
        specs[name].diagnostics.show()
    progress(label, len(names), len(names))
    if not results and not channels[0].name:
        raise FitError(f"no method could be fitted: {failures[names[0]]}")
    return _with_luminosity_factors(results), specs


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
            list((asimov[name].diagnostics + final[name].diagnostics).adjustments),
            [b.curve.order for c in channels for b in c.background.fitted(c.methods[name])],
            failures.get(name),
        )
        for name, method in channels[0].methods.items()
    }
    return Comparison(methods, asimov, final)


def family_table(channel: Channel) -> list[FamilyResult]:
    """The continuous result under each background family that describes the sidebands."""

    def fitted(regions: list[Region], kind: str, family: str) -> Yield | None:
        try:
            inference = inference_for([channel], anchored(assemble(regions)))
            strength, z = inference.strength_alone, inference.discovery.significance
        except FitError:
            warn(f"the {kind} fit with the {family} family did not converge")
            return None
        assert strength.n_signal is not None and strength.n_signal_error is not None
        return Yield(strength.n_signal, strength.n_signal_error, max(z, 0.0))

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
