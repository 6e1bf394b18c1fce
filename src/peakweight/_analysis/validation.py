"""Running the checks on a frozen analysis."""

from __future__ import annotations

import numpy as np
from scipy import stats

from .._base import Json, collect_warnings
from .._checks import bias, weights
from .._checks.sculpting import sculpting
from .._checks.verdict import Check, verdict
from .._model.assemble import assemble
from .._model.kernel import Kernel
from .._model.newton import fit_one
from .._spectra.moments import Moments, Templates
from .._toys.tails import Calibrated, calibrate
from .alternatives import spurious
from .choices import Frozen
from .inputs import Inputs
from .methods import Scored


def calibrated(frozen: Frozen, kernel: Kernel, z: float) -> Calibrated:
    """What an asymptotic Z of the continuous method is worth, given the sidebands' weights."""
    modeller = frozen.modeller
    w = frozen.weights(modeller.sidebands)
    population = modeller.strata.pool(w, np.zeros(len(w), dtype=np.int8)).population(1)
    return calibrate(population, kernel, z, modeller.config.seed)


def sculpting_checks(frozen: Frozen, signal: Moments, control: Scored | None) -> dict[str, Check]:
    modeller, config = frozen.modeller, frozen.modeller.config
    scope = "Sidebands alone cannot test the window"
    scope += "." if control else ": add a control sample for that."
    samples = {"sculpting": (modeller.sidebands, modeller.use, scope)}
    if control is not None:
        everywhere = np.ones_like(modeller.use)
        samples["sculpting_control"] = (
            control,
            everywhere,
            "This is the control sample, window included.",
        )
    found = {}
    for name, (sample, use, sentence) in samples.items():
        w = frozen.weights(sample)
        found[name] = sculpting(
            frozen.continuous.moments(modeller.edges, sample)[0],
            use,
            signal.first.values(),
            skewness=float(stats.skew(w)) if w.std() > 1e-6 else 0.0,
            order=max(2, modeller.backgrounds(frozen.continuous)[0].curve.order),
            threshold=config.checks.sculpting,
            seed=config.seed,
            scope=sentence,
        )
    return found


def _injection(frozen: Frozen, moments: Moments) -> Check:
    modeller, method, signal = frozen.modeller, frozen.continuous, frozen.signal
    (truth,), simulated = (
        modeller.fit(method, modeller.sideband_spectra(method)),
        Templates.of(moments),
    )

    def analyse(mu: float) -> float:
        y = (truth.mean + mu * signal.events * simulated.t1).clip(0)
        spectra = [(y, (truth.variance + mu * signal.events * simulated.t2).clip(0))]
        with collect_warnings():
            backgrounds = modeller.fit(method, spectra)
            channels = modeller.channels(
                method, signal, backgrounds=backgrounds, moments=[moments], systematics=False
            )
        kernel = Kernel(assemble(channels))
        return float(fit_one(kernel, y).pars[kernel.poi, 0])

    return bias.injection(analyse, signal.events, modeller.config.checks.injection)


def _background_fit(frozen: Frozen) -> Check:
    curve = frozen.modeller.backgrounds(frozen.continuous)[0].curve
    threshold = frozen.modeller.config.checks.background_fit
    finding = (
        f"In the weighted sidebands, {curve.family} of order {curve.order} has deviance "
        f"{curve.deviance:.1f} for {curve.dof} degrees of freedom, p = {curve.p_value:.2g}."
    )
    remedy = "Raise background.order, or narrow mass.range."
    return verdict(curve.p_value >= threshold, curve.p_value, threshold, finding, remedy)


def blind_checks(
    inputs: Inputs, frozen: Frozen, asimov: Json, control: Scored | None, z: float
) -> dict[str, Check]:
    """`asimov` is the continuous method's blind workspace, and `z` its expected significance."""
    config, limits = inputs.config, inputs.config.checks
    modeller, method, signal = frozen.modeller, frozen.continuous, frozen.signal
    (moments,), (background,) = (
        method.moments(inputs.edges, signal.nominal),
        modeller.backgrounds(method),
    )
    kernel, w = Kernel(asimov), frozen.weights(modeller.sidebands)
    variables = config.weight.variables if not config.weight.expression else config.weight.inputs
    names = [
        *(config.labels.get(name, name) for name in variables),
        "the weight",
        config.mass.label,
    ]
    matrix = weights.rank_correlations(
        [*inputs.sidebands.x[: len(variables)], w, inputs.sidebands.mass]
    )
    false = spurious(modeller, method, signal, control)
    carried, window = config.background.spurious_nuisance, ~inputs.use
    return {
        **sculpting_checks(frozen, moments, control),
        "background_fit": _background_fit(frozen),
        "spurious_signal": bias.spurious_signal(
            kernel, signal.events, false, limits.spurious_signal, carried
        ),
        "injection": _injection(frozen, moments),
        "weight_tail": weights.weight_tail(
            background.mean[window], background.variance[window], limits.weight_tail
        ),
        "largest_event": weights.largest_event(w, limits.largest_event),
        "correlations": weights.correlations(
            names, matrix, config.weight.method == "histogram", limits.correlations
        ),
        # Between evidence and discovery is where the formulae have to hold.
        "asymptotics": weights.asymptotics(
            calibrated(frozen, kernel, float(np.clip(z, 3, 5))), limits.asymptotics
        ),
    }
