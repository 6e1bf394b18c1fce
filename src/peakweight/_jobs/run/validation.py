"""Running the checks on a channel, and on a combination."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from ..._base import collect_warnings
from ..._checks import bias, weights
from ..._checks.channels import channel_compatibility, worst_of
from ..._checks.sculpting import sculpting
from ..._checks.verdict import Check, verdict
from ..._core.channel import Channel
from ..._core.ensemble import weighted_background
from ..._core.method import CONTINUOUS, UNWEIGHTED
from ..._core.spurious import spurious
from ..._inference.newton import fit_one
from ..._model.assemble import assemble
from ..._model.kernel import Kernel
from ..._results.run import Findings
from ..._spectra.moments import Moments, Spectrum, Templates
from ..._toys.tails import calibrate
from .comparison import Comparison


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
    (truth,), simulated = model.fit(method, model.spectra(method)), Templates.of(moments)

    def analyse(mu: float) -> float:
        y = (truth.mean + mu * signal.events * simulated.t1).clip(0)
        q = (truth.variance + mu * signal.events * simulated.t2).clip(0)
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
    finding = (
        f"In the weighted sidebands, {curve.family} of order {curve.order} has deviance "
        f"{curve.deviance:.1f} for {curve.dof} degrees of freedom, p = {curve.p_value:.2g}."
    )
    remedy = "Raise background.order, or narrow mass.range."
    return verdict(curve.p_value >= threshold, curve.p_value, threshold, finding, remedy)


def _correlations(channel: Channel) -> Check:
    config, sidebands = channel.config, channel.inputs.sidebands
    names = [config.labels.get(name, name) for name in config.weight.shown]
    w = channel.weights(channel.background.sidebands)
    matrix = weights.rank_correlations([*sidebands.x[: len(names)], w, sidebands.mass])
    names += "the weight", config.mass.label
    factorised = config.weight.method == "histogram"
    return weights.correlations(names, matrix, factorised, config.checks.correlations)


def channel_checks(channel: Channel, comparison: Comparison) -> dict[str, Check]:
    """Of the continuous method. All but `agreement` are blind."""
    config, limits, method, signal = (
        channel.config,
        channel.config.checks,
        channel.continuous,
        channel.signal,
    )
    (moments,) = method.moments(channel.inputs.edges, signal.nominal)
    (background,), window = channel.background.fitted(method), ~channel.inputs.use
    kernel, result = Kernel(comparison.asimov[CONTINUOUS]), comparison.methods[CONTINUOUS]
    false = spurious(channel.modeller, method, signal, channel.control)
    # Between evidence and discovery is where the formulae have to hold.
    z = float(np.clip(result.expected.significance, 3, 5))
    found = {
        **sculpting_checks(channel, moments),
        "background_fit": _background_fit(channel),
        "spurious_signal": bias.spurious_signal(
            kernel,
            signal.events,
            false,
            limits.spurious_signal,
            config.background.spurious_nuisance,
        ),
        "injection": _injection(channel, moments),
        "weight_tail": weights.weight_tail(
            background.mean[window], background.variance[window], limits.weight_tail
        ),
        "largest_event": weights.largest_event(
            channel.weights(channel.background.sidebands), limits.largest_event
        ),
        "correlations": _correlations(channel),
        "asymptotics": weights.asymptotics(
            calibrate(weighted_background([channel]), kernel, z, config.seed), limits.asymptotics
        ),
    }
    if result.observed and (plain := comparison.methods[UNWEIGHTED.name].observed):
        kernels = (Kernel(comparison.final[name]) for name in (CONTINUOUS, UNWEIGHTED.name))
        mus = result.observed.mu, plain.mu
        found["agreement"] = bias.agreement(
            next(kernels), next(kernels), mus, signal.events, limits.agreement
        )
    return found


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
        found["channel_compatibility"] = channel_compatibility(
            comparison.final[CONTINUOUS], owner, threshold
        )
    return found
