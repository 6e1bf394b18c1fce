"""Running the checks on a channel, and on a combination."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import stats

from ..._analysis.channel import Channel, signal_in_window
from ..._anchoring.anchor import as_given
from ..._base import Array, FitError
from ..._channel.background import sideband_p_value
from ..._channel.method import CONTINUOUS, UNWEIGHTED
from ..._channel.scored import Scored
from ..._channel.spurious import spurious
from ..._checks import bias, weights
from ..._checks.channels import channel_compatibility, worst_of
from ..._checks.peak import peak_fit
from ..._checks.sculpting import sculpting
from ..._checks.sweights import independence
from ..._checks.verdict import Check, untested, verdict
from ..._config.schema import Checks
from ..._fitting.starts import fit_one
from ..._inference.infer import infer
from ..._inference.toy_significance import calibrated_at
from ..._inputs.shaping import Resonance
from ..._model.assemble import assemble
from ..._model.kernel import Kernel
from ..._model.spec import Spec
from ..._results.run import Findings
from ..._spectra.families import ENVELOPE, NONE
from ..._spectra.moments import Moments, Spectrum, Templates
from ..._spectra.noise import is_noisy
from .comparison import Comparison

_FEW_SIDEBANDS = "the sidebands hold too few effective events."
# Signal events below which the difference of two yields is far from Gaussian.
_FEWEST_TO_COMPARE = 30


def _sparse(channel: Channel) -> bool:
    """Whether the sidebands leave a function no degree of freedom to be tested by."""
    return min(b.curve.dof for b in channel.background.fitted(channel.main)) < 1


def _sculpting(channel: Channel, sample: Scored, use: Array, peak: Array, scope: str) -> Check:
    """Of the whole weight and, since their shares could be sculpted too, of each class's."""
    model, config, method = channel.background, channel.config, channel.main
    (region, w), parts = method.region_and_weight(sample), method.moments(model.edges, sample)
    whole: Moments = functools.reduce(operator.add, parts)
    tested = [(whole, w, scope)]
    for k, part in enumerate(parts if parts[1:] else []):
        part.count = whole.count
        tested.append((part, w * (region == k), f"This is class {k + 1}. {scope}"))
    first, *rest = (
        sculpting(
            moments,
            use,
            peak,
            skewness=float(stats.skew(x)) if x.std() > 1e-6 else 0.0,
            order=max(2, *(min(len(b.curve.tangent), 5) for b in model.fitted(method))),
            threshold=config.checks.sculpting / len(tested),
            seed=config.seed,
            scope=sentence,
        )
        for moments, x, sentence in tested
    )
    return next((check for check in (first, *rest) if check.passed is False), first)


def sculpting_checks(channel: Channel, signal: Sequence[Moments]) -> dict[str, Check]:
    model, control = channel.background, channel.control
    peak, scope = sum(m.first.values() for m in signal), "Sidebands alone cannot test the window"
    scope += "." if control else ": add a control sample for that."
    checks_by_name = {
        "sculpting": _sculpting(channel, model.reference, model.clean, np.asarray(peak), scope)
    }
    if control is not None:
        scope, use = "This is the control sample, window included.", np.ones_like(model.use)
        checks_by_name["sculpting_control"] = _sculpting(
            channel, control, use, np.asarray(peak), scope
        )
    return checks_by_name


def _simulated(moments: Sequence[Moments]) -> list[Templates]:
    return [Templates.of(m, sum(m.count.values().sum() for m in moments)) for m in moments]


def _injection(channel: Channel, moments: Sequence[Moments]) -> Check:
    model, method, signal = channel.background, channel.main, channel.signal
    if _sparse(channel):
        return untested(channel.config.checks.injection, _FEW_SIDEBANDS)
    truth = np.array(
        [(b.whole.mean, b.whole.variance) for b in model.fit(method, model.spectra(method))]
    )
    simulated = _simulated(moments)
    peak = signal.events * np.array([(t.t1, t.t2) for t in simulated])
    if signal.peak or is_noisy(
        simulated, list((truth + peak.clip(0))[:, 1])
    ):  # its noise is no truth to inject
        smooth = (region.samples[0] for region in channel.model(method.name))
        peak = np.array([(sample.mean, sample.variance) for sample in smooth])

    def analyse(mu: float) -> float:
        spectra = [
            Spectrum(*moments_of_region) for moments_of_region in (truth + mu * peak).clip(0)
        ]
        regions = channel.modeller.regions(
            method, signal, backgrounds=model.fit(method, spectra), moments=moments, bare=True
        )
        kernel = Kernel(assemble(regions))
        return float(fit_one(kernel, np.concatenate([y for y, _ in spectra])).pars[kernel.poi, 0])

    return bias.injection(analyse, signal.events, channel.config.checks.injection)


def _background_fit(channel: Channel) -> Check:
    backgrounds = channel.background.fitted(channel.main)
    threshold, p = channel.config.checks.background_fit, sideband_p_value(backgrounds)
    if _sparse(channel):
        return untested(threshold, _FEW_SIDEBANDS)
    curve = min((background.curve for background in backgrounds), key=lambda c: c.p_value)
    model = "the simulation" if curve.family == NONE else f"{curve.family} of order {curve.order}"
    worst = f" of the worst of {len(backgrounds)} classes" if backgrounds[1:] else ""
    finding = (
        f"In the {'weighted ' * bool(channel.main.transform)}sidebands{worst}, {model} has "
        f"deviance {curve.deviance:.1f} for {curve.dof} degrees of freedom, p = {p:.2g}."
    )
    remedy = "Raise background.order, or narrow mass.range."
    return verdict(p >= threshold, p, threshold, finding, remedy)


def _correlations(channel: Channel) -> Check:
    """Of the inputs as the weight sees them, which is flattened if they are."""
    config, ratio = channel.config, channel.learned.ratio
    sidebands = channel.inputs.reference[: weights.ROWS_FOR_CORRELATIONS]
    sidebands = ratio.flattening(sidebands) if ratio.flattening and ratio.flat else sidebands
    names = [config.labels.get(name, name) for name in config.weight.shown]
    w = channel.weights(channel.background.reference[: len(sidebands)])
    shown = sidebands.x[: len(names)] if channel.modeller.has_score else []
    matrix, names = weights.rank_correlations([*shown, w, sidebands.mass]), names[: len(shown)]
    names += "the weight", config.mass.label
    factorised = config.weight.method == "histogram"
    return weights.correlations(
        names, matrix, len(sidebands), factorised, config.checks.correlations
    )


def _spurious_signal(channel: Channel, kernel: Kernel) -> Check:
    config, signal = channel.config, channel.signal
    if channel.control is None and config.background.family in (ENVELOPE, NONE):
        reason = "there is no one function to test. `peakweight bias` studies an envelope."
        return untested(config.checks.spurious_signal, reason)
    if _sparse(channel) and channel.control is None:
        return untested(config.checks.spurious_signal, _FEW_SIDEBANDS)
    false = spurious(channel.modeller, channel.main, signal, channel.control)
    carried = config.background.spurious_nuisance
    return bias.spurious_signal(
        kernel, signal.events, false, config.checks.spurious_signal, carried
    )


def _weight_tail(channel: Channel) -> Check:
    weighted, plain = (
        [b.whole for b in channel.background.fitted(channel.main)],
        channel.background.plain,
    )
    return weights.weight_tail(
        weighted, plain, ~channel.inputs.use, channel.config.checks.weight_tail
    )


def _are_few(spec: Spec) -> bool:
    return infer(spec).few


def _asymptotics(channel: Channel, comparison: Comparison) -> Check:
    config, spec = channel.config, as_given(comparison.asimov[CONTINUOUS])
    expected, few = comparison.methods[CONTINUOUS].expected, _are_few(spec)
    if expected is None or (few and _weight_tail(channel).passed is None):
        return untested(config.checks.asymptotics, "the events are few, so toys are used instead.")
    # Between evidence and discovery is where the formulae have to hold.
    z, tail = float(np.clip(expected.significance, 3, 5)), expected.calibrated
    if tail is None or z != expected.significance:
        tail = calibrated_at(spec, z)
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


def _peak_fit(channel: Channel, spec: Spec, moments: Sequence[Moments]) -> Check:
    noise = channel.signal.events**2 * np.array([t.variance for t in _simulated(moments)])
    noise *= channel.signal.peak is None
    return peak_fit(
        Kernel(spec), spec.observed, noise, ~channel.inputs.use, channel.config.checks.peak_fit
    )


def _made(checks: Mapping[str, Callable[[], Check]], thresholds: Checks) -> dict[str, Check]:
    """A check whose own fit fails costs only itself."""
    verdicts = {}
    for name, check in checks.items():
        try:
            verdicts[name] = check()
        except FitError as error:
            verdicts[name] = untested(getattr(thresholds, name), f"{error}.")
    return verdicts


def _sweights(channel: Channel, resonance: Resonance) -> Check:
    config, events = channel.config, resonance.events
    inputs = {
        config.labels.get(n, n): x for n, x in zip(config.weight.shown, events.x, strict=False)
    }
    return independence(inputs, events.mass, resonance.splot, config.checks.sweights)


def channel_checks(channel: Channel, comparison: Comparison) -> dict[str, Check]:
    """Of the main method. All but `agreement` and `peak_fit` are blind."""
    moments, name = (
        channel.main.moments(channel.inputs.edges, channel.signal.nominal),
        channel.main.name,
    )
    thresholds, w = channel.config.checks, channel.weights(channel.background.reference)
    weighted = channel.config.weight.method != "none"
    checks: dict[str, Callable[[], Check]] = {
        "background_fit": lambda: _background_fit(channel),
        "spurious_signal": lambda: _spurious_signal(
            channel, Kernel(as_given(comparison.asimov[name]))
        ),
        "injection": lambda: _injection(channel, moments),
    }
    if weighted:
        checks["weight_tail"] = lambda: _weight_tail(channel)
        checks["largest_event"] = lambda: weights.largest_event(w, thresholds.largest_event)
        checks["correlations"] = lambda: _correlations(channel)
        checks["asymptotics"] = lambda: _asymptotics(channel, comparison)
        if resonance := signal_in_window(channel.inputs).resonance:
            checks["sweights"] = lambda: _sweights(channel, resonance)
        if channel.data:
            checks["agreement"] = lambda: _agreement(channel, comparison)
    if channel.data:
        checks["peak_fit"] = lambda: _peak_fit(channel, comparison.final[name], moments)
    return (sculpting_checks(channel, moments) if weighted else {}) | _made(checks, thresholds)


def combined_checks(
    channels: Sequence[Channel], comparison: Comparison, alone: Mapping[str, Findings]
) -> dict[str, Check]:
    """Each check at its worst channel and, once unblinded, whether the channels agree."""
    names = dict.fromkeys(name for findings in alone.values() for name in findings.checks)
    combined = {
        name: worst_of(
            {
                channel: findings_alone.checks[name]
                for channel, findings_alone in alone.items()
                if name in findings_alone.checks
            }
        )
        for name in names
    }
    if channels[0].data and channels[1:]:
        owner = {r: c.name for c in channels for r in c.modeller.region_names(c.main)}
        threshold = max(channel.config.checks.channel_compatibility for channel in channels)
        spec = comparison.final[channels[0].main.name]

        def compatible() -> Check:
            if _are_few(spec):
                return untested(threshold, "the channels hold too few events.")
            return channel_compatibility(spec, owner, threshold)

        combined |= _made({"channel_compatibility": compatible}, channels[0].config.checks)
    return combined
