"""The checks of a scan's main method, at one hypothesis and over all of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..._analysis.channel import Channel, workspace
from ..._analysis.validation import Checks, Validator, make_checks
from ..._channel.method import UNWEIGHTED
from ..._channel.spurious import of_control, of_freer_functions
from ..._checks import bias, scan
from ..._checks.background import gain_of_bending
from ..._checks.channels import severity, worst_of
from ..._checks.linear import LinearFit
from ..._checks.sculpting import Bump
from ..._checks.verdict import Check, Raw, untested
from ..._config.schema import Checks as Thresholds
from ..._model.assemble import assemble
from ..._model.kernel import Kernel
from ..._model.spec import Spec
from ..._spectra.lineshapes import bins_under
from .scanner import Hypothesis, Scanner

# In errors: how far the weighted yield may lie above the unweighted one, for a peak to be real.
_AS_A_REAL_PEAK = 3.0
# A fault that is a smaller share of an excess than these fails its check, but did not make it.
_SPURIOUS_SHARE, _SCULPTED_SHARE = 0.1, 0.2


class AtMass:
    """One channel's checks at one hypothesis.

    With `afresh`, the channel is not the scanner's own, and is fitted anew. `thresholds` replace
    the config's.
    """

    def __init__(
        self,
        scanner: Scanner,
        at: Hypothesis,
        channel: Channel,
        *,
        afresh: bool,
        thresholds: Thresholds | None = None,
    ) -> None:
        self._scanner, self._at, self.channel, self._afresh = scanner, at, channel, afresh
        self._block = scanner.block(at, channel.name)
        self._validator = Validator(channel, scanner.main, len(scanner.hypotheses), thresholds)
        self._width, all_bins = self._block.morphing.extent(*at), self._block.morphing.inputs.use
        # Sliding fit ranges overlap, and count as three independent ones to a length.
        self._ranges = 1 + 3 * (len(all_bins) / len(channel.inputs.use) - 1)
        self._specs, self._fits = dict[str, Spec](), dict[str, LinearFit]()

    def _spec(self, method: str) -> Spec:
        if method not in self._specs:
            channels = [self.channel]
            self._specs[method] = (
                workspace(channels, method, observed=True)
                if self._afresh
                else self._scanner.fit(self._at, method, self.channel.name, channels).spec
            )
        return self._specs[method]

    def fit(self, method: str) -> LinearFit:
        """Of the data, or while blind of the sidebands."""
        if method not in self._fits:
            if self._scanner.blind:
                self._fits[method] = Validator(self.channel, method).sideband_fit
            else:
                spec, everything = self._spec(method), np.ones_like(self.channel.inputs.use)
                self._fits[method] = LinearFit(Kernel(spec), spec.observed, everything)
        return self._fits[method]

    def difference(self) -> Raw:
        """The weighted mu less the unweighted one."""
        names = self._scanner.main, UNWEIGHTED.name
        weighted, plain = map(self.fit, names)
        if self._scanner.blind:
            return weighted.difference_to(plain)
        one, other = (Kernel(self._spec(name)) for name in names)
        return bias.difference(one, other, (weighted.mu, plain.mu))

    def _sculpting(self) -> Check:
        """A real peak raises the mean weight too. Unlike a sculpted one, it is there unweighted."""
        check = self._validator.sculpting_at_the_signal()
        if check.passed is False and isinstance(check.details, Bump) and check.raw > 0:
            difference = self.difference()
            if difference.figure < _AS_A_REAL_PEAK * difference.error:
                reason = "the mean weight has a bump here, but a real peak would explain it."
                return untested(check.threshold, reason)
        return check

    def _spurious_signal(self) -> Check:
        channel, method, fit = self.channel, self._validator.method, self.fit(self._scanner.main)
        templates = of_freer_functions(fit, channel.background, method, channel.signal)
        if channel.control is not None:
            regions = channel.modeller.regions(method, channel.signal, bare=True)
            templates |= of_control(
                channel.modeller, method, Kernel(assemble(regions)), channel.control
            )
        return self._validator.spurious_signal(fit, templates)

    def _weight_tail(self) -> Check:
        under = bins_under(self._at.mass, self._width / 2, self.channel.inputs.edges)
        return self._validator.weight_tail(under, self._block.weights)

    def checks(self) -> Checks:
        """A peak that is fitted `afresh` is checked as `run` checks its window, too."""
        channel, validator, main = self.channel, self._validator, self._scanner.main
        checks: dict[str, Callable[[], Check]] = {
            "background_fit": lambda: validator.background_fit(self.fit(main), self._ranges),
            "spurious_signal": self._spurious_signal,
        }
        if validator.method.transform:
            checks["sculpting"] = self._sculpting
            checks["weight_tail"] = self._weight_tail
            if (control := channel.control) is not None:
                checks["sculpting_control"] = lambda: validator.sculpting_control(control, None)
            if self._afresh:
                checks["agreement"] = lambda: validator.agreement(self.difference())
        if self._afresh:
            window = bins_under(self._at.mass, self._width, channel.inputs.edges)
            checks["peak_fit"] = lambda: validator.peak_fit(self._spec(main), window)
        return make_checks(checks, channel.config.checks) | self._block.checks

    def gain_of_bending(self) -> float:
        """The deviance that a freer function would gain, beside the signal."""
        model = self.channel.background
        order = model.shape_parameters(self._validator.method)
        return gain_of_bending(self.fit(self._scanner.main), model.edges, order)

    def checks_that_explain_the_excess(self) -> list[str]:
        """The checks whose fault could have made this excess, so that it is no claim."""
        validator, fit = self._validator, self.fit(self._scanner.main)
        limits = validator.thresholds
        failed = []
        if validator.background_fit(fit, self._ranges).passed is False:
            failed.append("background_fit")
        harmless = max(limits.spurious_signal, _SPURIOUS_SHARE * abs(fit.mu) / fit.error)
        if self._spurious_signal().value > harmless:
            failed.append("spurious_signal")
        if validator.method.transform:
            if self._weight_tail().passed is False:
                failed.append("weight_tail")
            if self._sculpting().passed is False:
                (excess, error), plain = self.difference(), self.fit(UNWEIGHTED.name).mu
                if excess - _SCULPTED_SHARE * max(plain, 0) > _AS_A_REAL_PEAK * error:
                    failed.append("sculpting")
        return failed


def checks_at(
    scanner: Scanner, at: Hypothesis, channels: Sequence[Channel], *, afresh: bool = False
) -> dict[str, Checks]:
    """By channel."""
    return {c.name: AtMass(scanner, at, c, afresh=afresh).checks() for c in channels}


def at_worst_mass(checks: Mapping[Hypothesis, dict[str, Checks]], scope: str) -> Checks:
    """At each mass the worst of its widths and, for the `scope` "", of the channels."""
    by_name: dict[str, dict[float, Check]] = {}
    for at, of_channels in checks.items():
        in_scope = {channel: c for channel, c in of_channels.items() if scope in ("", channel)}
        for name in dict.fromkeys(name for c in in_scope.values() for name in c):
            each = {channel: c[name] for channel, c in in_scope.items() if name in c}
            check = worst_of(each) if len(in_scope) > 1 else next(iter(each.values()))
            before = by_name.setdefault(name, {}).get(at.mass, check)
            by_name[name][at.mass] = min(before, check, key=severity)
    masses = dict.fromkeys(at.mass for at in checks)
    return {
        name: scan.along(
            {mass: by_mass.get(mass, untested(0, "")) for mass in masses},
            min(by_mass.items(), key=lambda item: severity(item[1])),
        )
        for name, by_mass in by_name.items()
    }
