"""Running the checks on a channel, and on a combination."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import stats

from ..._base import FitError, collect_warnings
from ..._checks import bias, weights
from ..._checks.channels import channel_compatibility, worst_of
from ..._checks.peak import peak_fit
from ..._checks.sculpting import sculpting
from ..._checks.verdict import Check, untested, verdict
from ..._config.schema import Checks
from ..._core.channel import Channel
from ..._core.ensemble import weighted_background
from ..._core.method import CONTINUOUS, UNWEIGHTED
from ..._core.spurious import spurious
from ..._inference.newton import fit_one
from ..._inference.regime import events_are_few
from ..._model.assemble import assemble
from ..._model.kernel import Kernel
from ..._model.spec import Spec
from ..._results.run import Findings
from ..._spectra.moments import Moments, Spectrum, Templates
from ..._spectra.noise import is_noisy
from ..._toys.tails import calibrate
from .comparison import Comparison

_FEW_SIDEBANDS = "the sidebands hold too few effective events."
# Signal events below which the difference of two yields is far from Gaussian.
_FEWEST_TO_COMPARE = 30


def _sparse(channel: Channel) -> bool:
    """Whether the sidebands leave their function no degree of freedom to be tested by."""
    return channel.background.fitted(channel.continuous)[0].curve.dof < 1


def sculpting_checks(channel: Channel, signal: Moments) -> dict[str, Check]:
    model, config, control = channel.background, channel.config, channel.control
    scope = "Sidebands alone cannot test the window"
    scope += "." if control else ": add a control sample for that."
    samples = {"sculpting": (model.sidebands, model.use, scope)}
    if control is not None:
        scope = "This is the control sample, window included."
        samples["sculpting_control"] = control, np.ones_like(model.use), scope
    found = {}
    for name, (sample, use, sentence) in samples.items():
        w = channel.weights(sample)
        found[name] = sculpting(
            channel.continuous.moments(model.edges, sample)[0],
            use,
            signal.first.values(),
            skewness=float(stats.skew(w)) if w.std() > 1e-6 else 0.0,
            order=max(2, model.fitted(channel.continuous)[0].curve.order),
            threshold=config.checks.sculpting,
            seed=config.seed,
            scope=sentence,
        )
    return found


def _injection(channel: Channel, moments: Moments) -> Check:
    model, method, signal = channel.background, channel.continuous, channel.signal
    if _sparse(channel):
        return untested(channel.config.checks.injection, _FEW_SIDEBANDS)
    (truth,), simulated = model.fit(method, model.spectra(method)), Templates.of(moments)
    t1, t2 = signal.events * simulated.t1, signal.events * simulated.t2
    if is_noisy([simulated], [truth.variance + t2.clip(0)]):  # its noise is no truth to inject
        smooth = channel.model(CONTINUOUS)[0].samples[0]
        t1, t2 = smooth.mean, smooth.variance

    def analyse(mu: float) -> float:
        y = (truth.mean + mu * t1).clip(0)
        q = (truth.variance + mu * t2).clip(0)
        with collect_warnings():
            backgrounds = model.fit(method, [Spectrum(y, q)])
            regions = channel.modeller.regions(
                method, signal, backgrounds=backgrounds, moments=[moments], bare=True
            )
        kernel = Kernel(assemble(regions))
        return float(fit_one(kernel, y).pars[kernel.poi, 0])

    return bias.injection(analyse, signal.events, channel.config.checks.injection)


def _background_fit(channel: Channel) -> Check:
    curve = channel.background.fitted(channel.continuous)[0].curve
    threshold = channel.config.checks.background_fit
    if _sparse(channel):
        return untested(threshold, _FEW_SIDEBANDS)
    finding = (
        f"In the weighted sidebands, {curve.family} of order {curve.order} has deviance "
        f"{curve.deviance:.1f} for {curve.dof} degrees of freedom, p = {curve.p_value:.2g}."
    )
    remedy = "Raise background.order, or narrow mass.range."
    return verdict(curve.p_value >= threshold, curve.p_value, threshold, finding, remedy)


def _correlations(channel: Channel) -> Check:
    config, sidebands = channel.config, channel.inputs.sidebands
    names = [config.labels.get(name, name) for name in config.weight.shown]
    w = channel.weights(channel.background.sidebands)[: len(sidebands)]
    matrix = weights.rank_correlations([*sidebands.x[: len(names)], w, sidebands.mass])
    names += "the weight", config.mass.label
    factorised = config.weight.method == "histogram"
    return weights.correlations(
        names, matrix, len(sidebands), factorised, config.checks.correlations
    )


def _spurious_signal(channel: Channel, kernel: Kernel) -> Check:
    config, signal = channel.config, channel.signal
    if _sparse(channel) and channel.control is None:
        return untested(config.checks.spurious_signal, _FEW_SIDEBANDS)
    false = spurious(channel.modeller, channel.continuous, signal, channel.control)
    carried = config.background.spurious_nuisance
    return bias.spurious_signal(
        kernel, signal.events, false, config.checks.spurious_signal, carried
    )


def _weight_tail(channel: Channel) -> Check:
    (weighted,), (plain,) = map(channel.background.fitted, (channel.continuous, UNWEIGHTED))
    parts = (x[~channel.inputs.use] for x in (weighted.mean, weighted.variance, plain.mean))
    return weights.weight_tail(
        next(parts), next(parts), next(parts), channel.config.checks.weight_tail
    )


def _are_few(spec: Spec) -> bool:
    return events_are_few(Kernel(spec), spec.observed)


def _asymptotics(channel: Channel, comparison: Comparison) -> Check:
    config, spec = channel.config, comparison.asimov[CONTINUOUS]
    expected, few = comparison.methods[CONTINUOUS].expected, _are_few(spec)
    if expected is None or (few and _weight_tail(channel).passed is None):
        return untested(config.checks.asymptotics, "the events are few, so toys are used instead.")
    # Between evidence and discovery is where the formulae have to hold.
    z, tail = float(np.clip(expected.significance, 3, 5)), expected.calibrated
    if tail is None or few or z != expected.significance:
        tail = calibrate(weighted_background([channel]), Kernel(spec), z, config.seed, quick=True)
    return weights.asymptotics(tail, config.checks.asymptotics)


def _agreement(channel: Channel, comparison: Comparison) -> Check:
    threshold, names = channel.config.checks.agreement, (CONTINUOUS, UNWEIGHTED.name)
    weighted, plain = (comparison.methods[name].observed for name in names)
    if weighted is None or plain is None:
        return untested(threshold, "one of the two fits failed.")
    if min(weighted.n_signal, plain.n_signal) < _FEWEST_TO_COMPARE and _are_few(
        comparison.final[CONTINUOUS]
    ):
        return untested(threshold, "the peak holds too few events.")
    one, other = (Kernel(comparison.final[name]) for name in names)
    return bias.agreement(one, other, (weighted.mu, plain.mu), channel.signal.events, threshold)


def _peak_fit(channel: Channel, spec: Spec, moments: Moments) -> Check:
    noise = channel.signal.events**2 * Templates.of(moments).variance
    return peak_fit(
        Kernel(spec), spec.observed, noise, ~channel.inputs.use, channel.config.checks.peak_fit
    )


def _made(checks: Mapping[str, Callable[[], Check]], thresholds: Checks) -> dict[str, Check]:
    """A check whose own fit fails costs only itself."""
    found = {}
    for name, check in checks.items():
        try:
            found[name] = check()
        except FitError as error:
            found[name] = untested(getattr(thresholds, name), f"{error}.")
    return found


def channel_checks(channel: Channel, comparison: Comparison) -> dict[str, Check]:
    """Of the continuous method. All but `agreement` and `peak_fit` are blind."""
    (moments,) = channel.continuous.moments(channel.inputs.edges, channel.signal.nominal)
    thresholds, w = channel.config.checks, channel.weights(channel.background.sidebands)
    checks: dict[str, Callable[[], Check]] = {
        "background_fit": lambda: _background_fit(channel),
        "spurious_signal": lambda: _spurious_signal(channel, Kernel(comparison.asimov[CONTINUOUS])),
        "injection": lambda: _injection(channel, moments),
        "weight_tail": lambda: _weight_tail(channel),
        "largest_event": lambda: weights.largest_event(w, thresholds.largest_event),
        "correlations": lambda: _correlations(channel),
        "asymptotics": lambda: _asymptotics(channel, comparison),
    }
    if channel.data:
        checks["agreement"] = lambda: _agreement(channel, comparison)
        checks["peak_fit"] = lambda: _peak_fit(channel, comparison.final[CONTINUOUS], moments)
    return sculpting_checks(channel, moments) | _made(checks, thresholds)


def combined_checks(
    channels: Sequence[Channel], comparison: Comparison, alone: Mapping[str, Findings]
) -> dict[str, Check]:
    """Each check at its worst channel and, once unblinded, whether the channels agree."""
    names = dict.fromkeys(name for findings in alone.values() for name in findings.checks)
    found = {
        name: worst_of(
            {channel: own.checks[name] for channel, own in alone.items() if name in own.checks}
        )
        for name in names
    }
    if channels[0].data and channels[1:]:
        owner = {r: c.name for c in channels for r in c.modeller.region_names(c.continuous)}
        threshold = max(channel.config.checks.channel_compatibility for channel in channels)
        spec = comparison.final[CONTINUOUS]

        def compatible() -> Check:
            if _are_few(spec):
                return untested(threshold, "the channels hold too few events.")
            return channel_compatibility(spec, owner, threshold)

        found |= _made({"channel_compatibility": compatible}, channels[0].config.checks)
    return found
