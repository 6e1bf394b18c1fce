"""The checks of a scan's main method, at one hypothesis and over all of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..._analysis.channel import Channel, unfitted, workspace
from ..._base import FitError
from ..._channel.method import UNWEIGHTED
from ..._checks import scan, weights
from ..._checks.channels import severity, worst_of
from ..._checks.verdict import Check, untested
from ..._model.kernel import Kernel
from ..._model.spec import Spec
from ..._spectra.lineshapes import bins_under
from .scanner import Hypothesis, Scanner

Checks = dict[str, Check]


def _linear(channel: Channel, method: str, spec: Spec | None) -> scan.LinearFit:
    """Blind, `spec` is None, and only the sidebands are looked at."""
    if spec:
        return scan.LinearFit(Kernel(spec), spec.observed, np.ones_like(channel.inputs.use))
    y = np.concatenate([y for y, _ in channel.background.spectra(channel.methods[method])])
    return scan.LinearFit(
        Kernel(unfitted([channel], method, observed=False)), y, channel.inputs.use
    )


def _of_channel(scanner: Scanner, at: Hypothesis, channel: Channel, *, afresh: bool) -> Checks:
    def linear(method: str) -> scan.LinearFit:
        if scanner.blind or afresh:
            return _linear(
                channel,
                method,
                None if scanner.blind else workspace([channel], method, observed=True),
            )
        return _linear(channel, method, scanner.fit(at, method, channel.name, [channel]).spec)

    limits, masses, edges = channel.config.checks, len(scanner.hypotheses), channel.inputs.edges
    morphing = next(m for m in scanner.morphings if m.inputs.name == channel.name)
    width, fit = morphing.extent(*at), linear(scanner.main)
    ranges = 1 + 3 * (len(morphing.inputs.use) / len(channel.inputs.use) - 1)
    backgrounds = channel.background.fitted(channel.main)
    order = min(max(len(b.curve.tangent) for b in backgrounds), 6)
    checks_by_name = {
        "background_fit": scan.background_fit(fit, limits.background_fit, ranges),
        "spurious_signal": scan.spurious_signal(
            fit, edges, (at.mass, width), order, limits.spurious_signal, masses
        ),
    }
    if channel.main.transform:
        checks_by_name["sculpting"] = scan.sculpting(
            fit, linear(UNWEIGHTED.name), limits.sculpting, masses
        )
        under, whole = bins_under(at.mass, width / 2, edges), [b.whole for b in backgrounds]
        checks_by_name["weight_tail"] = weights.weight_tail(
            whole, channel.background.plain, under, limits.weight_tail
        )
    return checks_by_name


def checks_at(
    scanner: Scanner, at: Hypothesis, channels: Sequence[Channel], *, afresh: bool = False
) -> dict[str, Checks]:
    """By channel. With `afresh`, the `channels` are not the scanner's own, and are fitted anew."""
    by_channel = {}
    for channel in channels:
        try:
            by_channel[channel.name] = _of_channel(scanner, at, channel, afresh=afresh)
        except FitError as error:
            by_channel[channel.name] = {
                "background_fit": untested(channel.config.checks.background_fit, f"{error}.")
            }
    return by_channel


def over_the_scan(checks: Mapping[Hypothesis, dict[str, Checks]], scope: str) -> Checks:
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
