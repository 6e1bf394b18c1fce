"""Finding one peak after another, and claiming those that then pass the checks.

Two real peaks spoil each other's fit. So an excess first joins the background on its significance
alone, and is checked once none is left to add.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._base import FitError, InputError, collect_warnings, warn
from ..._core.channel import Channel, workspace
from ..._core.components import Part
from ..._core.method import UNWEIGHTED
from ..._inference.session import Session
from ..._results.search import Excess
from ..._spectra.lineshapes import Peak, extent, peak_like
from ..._spectra.sweights import fit_splot
from .scanner import OWN, Found, Hypothesis, Scanner
from .trials import excess_at, trials_of
from .validation import Checks, checks_at

_MOST_PEAKS, _ROUNDS = 10, 3
# Above this Z a peak tells its own tails, and the signal's would leave residuals beside it.
_OWN_TAILS = 25.0
_TOO_WIDE = 2.0


def _as_signal(channels: Sequence[Channel], peaks: Sequence[Peak | None]) -> list[Channel]:
    return [
        dataclasses.replace(c, signal=dataclasses.replace(c.signal, peak=peak))
        for c, peak in zip(channels, peaks, strict=True)
    ]


def _shape(channel: Channel, z: float) -> Peak:
    """The signal's, as a formula that floats."""
    edges, peak, data = channel.inputs.edges, channel.signal.peak, channel.inputs.data
    if peak is None:
        peak = peak_like(edges, channel.signal.moments(UNWEIGHTED, edges)[0].count.values())
    if z > _OWN_TAILS and data is not None:
        reach = 8 * extent(peak)
        span = max(edges[0], peak.mass - reach), min(edges[-1], peak.mass + reach)
        others = any(span[0] < p.peak.mass < span[1] for p in channel.inputs.parts if p.peak)
        start = Peak("dscb", peak.mass, extent(peak))
        with contextlib.suppress(InputError):
            own = fit_splot(data.mass, data.g, span, start, 1).peak
            before, after = (_misfit(channel, p) for p in (peak, own))
            peak = own if not others and after < before - 20 else peak
    return dataclasses.replace(peak, floating=("mass", "width"))


def _misfit(channel: Channel, peak: Peak) -> float:
    floating = _as_signal([channel], [dataclasses.replace(peak, floating=("mass", "width"))])
    return Session(workspace(floating, UNWEIGHTED.name, observed=True), quick=True).fit().twice_nll


def _measured(scanner: Scanner, at: Hypothesis, name: str) -> Found:
    """The excess as a component, with its mass and width fitted."""
    channels, (_, (mu, _, z)) = scanner.channels(at), scanner.fit(at, scanner.main)
    with collect_warnings():
        shapes = [_shape(channel, z) for channel in channels]
        spec = workspace(_as_signal(channels, shapes), scanner.main, observed=True)
        fit = Session(spec, quick=True).fit()
    lineshapes = {region.name: region.samples[0].lineshape for region in spec.regions}
    parts, too_wide = [], False
    for channel, shape, morphing in zip(channels, shapes, scanner.morphings, strict=True):
        own = lineshapes[channel.modeller.region_names(channel.main)[0]]
        peak = own.peak if own else shape
        parts.append(Part(name, max(fit.mu, mu / 2) * channel.signal.events, None, peak, None))
        error = fit.parameters.get(f"peak_width_{channel.name}".rstrip("_"), {"error": 0.0})[
            "error"
        ]
        too_wide |= extent(peak) * np.exp(-2 * error) > _TOO_WIDE * morphing.extent(*at)
    fitted, given = parts[0].peak, channels[0].signal.peak or _shape(channels[0], 0.0)
    assert fitted is not None
    return Found(at, at.mass + fitted.mass - given.mass, parts, bool(too_wide))


def own_checks(scanner: Scanner, peak: Found) -> dict[str, Checks]:
    """With the peak's fitted shape as the signal, since it need not lie on the scan's grid."""
    channels = _as_signal(scanner.channels(peak.at), [part.peak for part in peak.parts])
    return checks_at(scanner, peak.at, channels, afresh=True)


def excess_of(scanner: Scanner, peak: Found) -> Excess:
    found = excess_at(scanner, peak.at, scanner.main, "", trials_of(scanner, scanner.main))
    return dataclasses.replace(found, mass=peak.mass)


def _next(scanner: Scanner, refused: Sequence[Found], number: int) -> Found | None:
    """The largest excess away from all earlier ones, if it is significant."""
    z = {
        at: fit.result.z
        for at, fit in scanner.fits(scanner.main).items()
        if all(
            scanner.distance(at.mass, peak) > OWN + 0.5 and at.mass != peak.at.mass
            for peak in (*scanner.peaks, *refused)
        )
    }
    if not z or max(z.values()) < scanner.settings.claim:
        return None
    at, trials = max(z, key=z.__getitem__), trials_of(scanner, scanner.main)
    if (
        excess_at(scanner, at, scanner.main, "", trials, by_toys=False).global_significance
        < scanner.settings.claim
    ):
        return None
    try:
        return _measured(scanner, at, f"found_peak_{number}")
    except FitError as error:
        warn(f"the excess at {at.mass:.4g} cannot be measured, and is not claimed: {error}")
        return None


def _fault(scanner: Scanner, peak: Found) -> str | None:
    """Why it is no claim, or "" if with the other peaks known it is not even significant."""
    try:
        if excess_of(scanner, peak).global_significance < scanner.settings.claim:
            return ""
    except FitError as error:
        return str(error)
    if peak.too_wide:
        return "it is far wider than the signal. If it may be real, add to search.widths"
    checks = own_checks(scanner, peak).values()
    failed = dict.fromkeys(n for own in checks for n, check in own.items() if check.passed is False)
    return f"{' and '.join(failed)} failed there" if failed else None


def find_peaks(scanner: Scanner) -> Scanner:
    """The scanner whose `peaks` are the claimed ones, and whose weights never saw them."""
    refused, number = dict[Found, str](), 0
    for _ in range(_ROUNDS):
        while len(scanner.peaks) < _MOST_PEAKS and (
            peak := _next(scanner, list(refused), number := number + 1)
        ):
            scanner = scanner.with_peaks([*scanner.peaks, peak])
        if len(scanner.peaks) > 1:  # each was measured before the later ones were known
            with contextlib.suppress(FitError):
                scanner = scanner.with_peaks(
                    [_measured(scanner, p.at, p.parts[0].name) for p in scanner.peaks]
                )
        while faults := {p: f for p in scanner.peaks if (f := _fault(scanner, p)) is not None}:
            refused |= faults
            scanner = scanner.with_peaks([peak for peak in scanner.peaks if peak not in faults])
        places = [[peak.at for peak in own] for own in (scanner.peaks, scanner.trained_without)]
        if places[0] == places[1] or not any(b.summary.excluded for b in scanner.blocks[0]):
            break
        scanner = scanner.with_peaks(scanner.peaks, retrain=True)
    if len(scanner.peaks) == _MOST_PEAKS:
        warn(
            f"the search stops at {_MOST_PEAKS} peaks. List the known ones in background.components"
        )
    for peak, fault in refused.items():
        if fault and not scanner.own_peak(peak.mass):
            warn(f"the excess at {peak.at.mass:.4g} is not claimed as a peak: {fault}")
    return scanner
