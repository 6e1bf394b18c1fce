"""Running the checks of any method on a channel, and on a combination."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..._analysis import advice
from ..._analysis.channel import Channel
from ..._analysis.strengths import at_mixture, strengths_in
from ..._analysis.validation import Checks, ScoreInputs, Validator, make_checks, of_resonances
from ..._anchoring.anchor import anchored, as_given
from ..._base import naming
from ..._channel.method import UNWEIGHTED
from ..._channel.spurious import spurious
from ..._checks import bias, weights
from ..._checks.background import FEW, goodness
from ..._checks.channels import channel_compatibility, mass_compatibility, worst_of
from ..._checks.verdict import Check, untested
from ..._fitting.fits import fit_one
from ..._inference.infer import infer
from ..._inference.regime import ASYMPTOTIC
from ..._inference.toy_significance import calibrated_at
from ..._model.assemble import assemble
from ..._model.kernel import Kernel
from ..._model.spec import Spec
from ..._spectra.moments import Spectrum
from ..._spectra.noise import is_noisy
from .comparison import Comparison, compare

# Signal events below which the difference of two yields is far from Gaussian.
_FEWEST_TO_COMPARE = 10
_Makers = dict[str, Callable[[], Check]]


def _injection(validator: Validator) -> Check:
    channel, method, simulated = validator.channel, validator.method, validator.templates
    model, signal, threshold = channel.background, channel.signal, validator.thresholds.injection
    if goodness(validator.sideband_fit)[1] < 1:
        return untested(threshold, FEW)
    fitted = model.fit(method, model.spectra(method))
    truth = np.array([(b.whole.mean, b.whole.variance) for b in fitted])
    peak = signal.events * np.array([(t.t1, t.t2) for t in simulated])
    moments = signal.moments(method, model.edges)
    # A template's noise is no truth to inject. Its smoothing depends on the background.
    if signal.peak or is_noisy(simulated, list((truth + peak.clip(0))[:, 1])):
        smooth = channel.modeller.regions(
            method, signal, backgrounds=fitted, moments=moments, bare=True
        )
        peak = np.array([(r.samples[0].mean, r.samples[0].variance) for r in smooth])

    def analyse(mu: float) -> float:
        spectra = [Spectrum(*of_region) for of_region in (truth + mu * peak).clip(0)]
        regions = channel.modeller.regions(
            method, signal, backgrounds=model.fit(method, spectra), moments=moments, bare=True
        )
        kernel = Kernel(assemble(regions))
        return float(fit_one(kernel, np.concatenate([y for y, _ in spectra])).pars[kernel.poi, 0])

    return bias.injection(
        analyse, signal.events, threshold, advice.for_the_injection(channel.config)
    )


def _spurious_signal(validator: Validator) -> Check:
    channel, fit = validator.channel, validator.sideband_fit
    false = spurious(channel.modeller, validator.method, channel.signal, channel.control, fit)
    return validator.spurious_signal(fit, false.templates)


class ChannelChecks:
    """The checks of one channel's methods. Each method's are made once, when they are asked for."""

    def __init__(self, channel: Channel, whole: Comparison) -> None:
        """`comparison` is of this channel alone, and `whole` of all of the analysis.

        A bin of a spectrum is fitted alone only with the methods that are checked, since the
        `whole` has its yield by every method.
        """
        self.channel, self.comparison, self._whole = channel, whole, whole
        if channel.name:
            only = (UNWEIGHTED.name, channel.main.name) if channel.config.differential else ()
            with naming(channel.name):
                self.comparison = compare([channel], whole=False, only=only)
        self._fitted = functools.cache(self._fitted_as_by)
        hidden, edges = ~channel.inputs.use, channel.inputs.edges
        self._gap = float(edges[:-1][hidden][0]), float(edges[1:][hidden][-1])
        self._validator = functools.cache(functools.partial(Validator, channel))
        self.blind = functools.cache(self._blind)
        self.all = functools.cache(self._all)

    @functools.cached_property
    def _inputs(self) -> ScoreInputs:
        return ScoreInputs(self.channel, self._gap)

    def _uses_score(self, name: str) -> bool:
        return name != UNWEIGHTED.name and self.channel.config.weight.method != "none"

    def _asymptotics(self, name: str) -> Check:
        config, spec = self.channel.config, as_given(self.comparison.asimov[name])
        threshold, expected = config.checks.asymptotics, self.comparison.methods[name].expected
        if expected is None:
            return untested(threshold, "the fit of the expected data failed.")
        heavy = self._validator(name).weight_tail(~self.channel.inputs.use).passed is False
        if config.calculator != ASYMPTOTIC and infer(spec).few and not heavy:
            return untested(threshold, "the events are few, so toys are used instead.")
        # Between evidence and discovery is where the formulae have to hold.
        z, tail = float(np.clip(expected.significance, 3, 5)), expected.calibrated
        if tail is None or z != expected.significance:
            tail = calibrated_at(spec, z)
        remedy = advice.for_the_tail(config, self.channel.transform.alpha, bins=True)
        if config.calculator == ASYMPTOTIC:
            remedy = f"Set `calculator: auto`, so that toys correct the significance. {remedy}"
        return weights.asymptotics(tail, threshold, remedy)

    def _blind(self, name: str) -> Checks:
        """Those that rest on the sidebands and the simulation."""
        channel, validator, checks = self.channel, self._validator(name), _Makers()
        if self._uses_score(name):
            checks["sculpting"] = lambda: validator.sculpting_in_sidebands(self._gap)
            if (control := channel.control) is not None:
                checks["sculpting_control"] = lambda: validator.sculpting_control(
                    control, self._gap
                )
            checks["mass_independence"] = lambda: validator.mass_independence(self._inputs)
        checks["background_fit"] = lambda: validator.background_fit(validator.sideband_fit)
        checks["spurious_signal"] = lambda: _spurious_signal(validator)
        checks["injection"] = lambda: _injection(validator)
        if self._uses_score(name):
            if validator.method.transform:
                checks["weight_tail"] = lambda: validator.weight_tail(~channel.inputs.use)
                checks["largest_event"] = validator.largest_event
                checks["asymptotics"] = lambda: self._asymptotics(name)
            checks["correlations"] = lambda: self._inputs.correlations
            checks |= of_resonances(channel)
        return make_checks(checks, channel.config.checks)

    def _fitted_as_by(self, name: str, by: str) -> Spec:
        """A method's workspace, with several signals in the proportions that another one fits."""
        if self.channel.signal.is_mixture and (mixture := self._whole.mixture(by)):
            return anchored(at_mixture(self.channel, name, mixture))
        return self.comparison.final[name]

    def _agreement(self, name: str) -> Check:
        threshold, names = self.channel.config.checks.agreement, (name, UNWEIGHTED.name)
        weighted, plain = (self.comparison.methods[n].observed for n in names)
        if weighted is None or plain is None:
            return untested(threshold, "one of the two fits failed.")
        specs = [self._fitted(n, name) for n in names]
        if min(weighted.n_signal, plain.n_signal) < _FEWEST_TO_COMPARE and infer(specs[0]).few:
            return untested(threshold, "the peak holds too few events.")
        mus = weighted.mu, plain.mu
        if self.channel.signal.is_mixture:
            mus = infer(specs[0]).strength_alone.mu, infer(specs[1]).strength_alone.mu
        return self._validator(name).agreement(
            bias.difference(Kernel(specs[0]), Kernel(specs[1]), mus)
        )

    def _all(self, name: str) -> Checks:
        """The blind checks and, once unblinded, those of the window."""
        channel, checks = self.channel, _Makers()
        if name not in self.comparison.methods:
            with naming(channel.name):
                more = compare([channel], whole=False, only=[name])
            self.comparison = self.comparison.with_methods_of(more, channel.methods)
        if channel.data and self._uses_score(name):
            checks["agreement"] = lambda: self._agreement(name)
        if channel.data:
            checks["peak_fit"] = lambda: self._validator(name).peak_fit(
                self._fitted(name, name), ~channel.inputs.use
            )
        return self.blind(name) | make_checks(checks, channel.config.checks)


def _at_worst_channel(by_channel: Mapping[str, Checks]) -> Checks:
    names = dict.fromkeys(name for checks in by_channel.values() for name in checks)
    return {
        name: worst_of({c: checks[name] for c, checks in by_channel.items() if name in checks})
        for name in names
    }


class CombinedChecks:
    """Each check at its worst channel and, once unblinded, whether the channels agree."""

    def __init__(self, alone: Sequence[ChannelChecks], comparison: Comparison) -> None:
        self._alone, self.comparison = {c.channel.name: c for c in alone}, comparison

    def blind(self, name: str) -> Checks:
        return _at_worst_channel({c: checks.blind(name) for c, checks in self._alone.items()})

    def all(self, name: str) -> Checks:
        combined = _at_worst_channel({c: checks.all(name) for c, checks in self._alone.items()})
        channels = [checks.channel for checks in self._alone.values()]
        if not (channels[0].data and channels[1:]):
            return combined
        return combined | make_checks(self._between(channels, name), channels[0].config.checks)

    def _between(self, channels: Sequence[Channel], name: str) -> _Makers:
        owner = {r: c.name for c in channels for r in c.modeller.region_names(c.methods[name])}
        spec, thresholds = self.comparison.handed_out[name], [c.config.checks for c in channels]

        def of_strengths() -> Check:
            threshold = max(t.channel_compatibility for t in thresholds)
            return channel_compatibility(spec, owner, threshold)

        def of_masses() -> Check:
            alone: dict[str, Spec] = {c: a.comparison.final[name] for c, a in self._alone.items()}
            return mass_compatibility(
                spec, owner, alone, max(t.mass_compatibility for t in thresholds)
            )

        checks: _Makers = {}
        # With as many strengths as channels, nothing is left to compare.
        if len(channels) > max(len(strengths_in(channels)), 1):
            checks["channel_compatibility"] = of_strengths
        if sum(bool(c.signal.peak and "mass" in c.signal.peak.floating) for c in channels) > 1:
            checks["mass_compatibility"] = of_masses
        return checks
