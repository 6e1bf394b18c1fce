"""The signal's templates in each region, and the modifiers that carry its uncertainties."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._base import Array, InputError
from .._diagnostics import Diagnostics, adjusted, joined
from .._model.assemble import lognormal
from .._model.roles import Role
from .._model.spec import HistoSys, Modifier, NormSys, PeakShift
from .._spectra.background import Background
from .._spectra.kappa_errors import kappa_shifts, relative_covariance
from .._spectra.lineshapes import analytic, shares, stretches
from .._spectra.moments import Moments, Templates
from .._spectra.noise import Smoother, is_noisy, noise_direction, noise_variations
from .._spectra.peaks import shape_misfit, smoothed
from .._spectra.tabulated import Tabulated
from .inputs import ChannelInput, SignalInput, SimulationNoise, Uncertainty, Variation
from .shifts import Shifts

_SMOOTHED = (
    "The signal simulation is small, so its template is smoothed, and the noise that remains is a "
    "nuisance parameter"
)


def total_events(moments: Sequence[Moments]) -> float:
    """The sum of event weights over all regions."""
    return float(sum(region.count.values().sum() for region in moments))


def _with_sides_exchanged(old: Modifier) -> Modifier:
    if isinstance(old, PeakShift):
        return dataclasses.replace(old, shift=old.shift[::-1], stretch=old.stretch[::-1])
    if isinstance(old, HistoSys):
        return dataclasses.replace(old, hi=old.lo, lo=old.hi, hi_t2=old.lo_t2, lo_t2=old.hi_t2)
    assert isinstance(old, NormSys)
    of_events = old.of_events and old.of_events[::-1]
    return dataclasses.replace(old, hi=old.lo, lo=old.hi, of_events=of_events)


class SignalTemplates:
    """`nominal` has t1 and t2 in each region, and `widths` the stretch of a formula's peak."""

    def __init__(
        self, channel: ChannelInput, signal: SignalInput, backgrounds: Sequence[Background]
    ) -> None:
        self._channel, self._signal = channel, signal
        self._backgrounds = backgrounds
        self._with_components = [background.whole for background in backgrounds]
        self.widths = stretches(signal.moments) if signal.peak else []
        total = total_events(signal.moments)
        raw = [Templates.of(region, total) for region in signal.moments]
        self._smoother = None
        smoothing = channel.switches.template_smoothing and not signal.peak
        if smoothing and is_noisy(raw, self._variances(raw)):
            sums = np.array([background.mean.sum() for background in self._with_components])
            self._smoother = Smoother.of(raw, signal.moments, sums)
        self._raw = raw
        self.nominal = self._shaped(raw, signal.moments)

    def _variances(self, templates: Sequence[Templates]) -> list[Array]:
        """V_j at mu = 1."""
        pairs = zip(templates, self._with_components, strict=True)
        return [b.variance + self._signal.events * t.t2.clip(0) for t, b in pairs]

    def _effects(self, variances: Sequence[Array]) -> list[Array]:
        """Each region's `Background.effect_on_mu`, for the nominal signal."""
        regions = zip(self._backgrounds, self.nominal, variances, strict=True)
        return [b.effect_on_mu(self._signal.events * t.t1, v) for b, t, v in regions]

    def _smooth(self, raw: list[Templates], moments: Sequence[Moments]) -> list[Templates]:
        return self._smoother(raw, moments) if self._smoother else raw

    @functools.cached_property
    def _shifts(self) -> Shifts:
        return Shifts(self._signal.moments, self._signal.fine, self._signal.peak)

    def table(self, region: int, scale: Array) -> Tabulated:
        """A region's nominal templates, in the form that can be moved."""
        fine = self._signal.fine[region] if self._signal.fine else None
        return self._shifts.table(self.nominal[region], fine, scale)

    def _shaped(self, raw: list[Templates], moments: Sequence[Moments]) -> list[Templates]:
        """Give templates the mass shape that is asked for."""
        edges = self._channel.edges
        if peak := self._signal.peak:
            pairs = zip(raw, self.widths, strict=True)
            return [analytic(template, shares(peak, edges, width)) for template, width in pairs]
        return [smoothed(t, edges, self._signal.shape) for t in self._smooth(raw, moments)]

    @property
    def diagnostics(self) -> Diagnostics:
        signal, parts = self._signal, []
        if self._smoother:
            parts.append(adjusted("template_smoothing", _SMOOTHED))
        if not signal.peak and signal.shape != "template":
            unfitted = self._smooth(self._raw, signal.moments)
            parts += [shape_misfit(t, self._channel.edges, signal.shape) for t in unfitted]
        return joined(parts)

    def _varied(
        self,
        name: str,
        sides: Sequence[Sequence[Templates]],
        role: Role,
        of_events: Sequence[tuple[float, float]] = (),
    ) -> list[list[Modifier]]:
        """A change of kappa (normsys) and of shape (histosys) that share one parameter."""
        events, by_region = self._signal.events, []
        named_for = self._channel.name or None if role == Role.TEMPLATE_NOISE else None
        for k, nominal in enumerate(self.nominal):
            kappa = nominal.t1.sum()
            if kappa <= 0:
                by_region.append(list[Modifier]())
                continue
            norms = [float(side[k].t1.sum() / kappa) for side in sides]
            if not min(norms) > 0:
                raise InputError(
                    f"systematic '{name}' leaves a channel with no signal. "
                    "Check its `up` and `down`, or loosen the selection"
                )
            t1 = [events * side[k].t1 / norm for side, norm in zip(sides, norms, strict=True)]
            t2 = [events * side[k].t2 / norm for side, norm in zip(sides, norms, strict=True)]
            if len(sides) == 1:
                norms.append(1 / norms[0])
                t1.append(2 * events * nominal.t1 - t1[0])
                t2.append(2 * events * nominal.t2 - t2[0])
            rate = of_events[k] if of_events else None
            by_region.append(
                [
                    NormSys(name, norms[0], norms[1], rate, role=role, named_for=named_for),
                    HistoSys(name, t1[0], t1[1], t2[0], t2[1], role=role, named_for=named_for),
                ]
            )
        return by_region

    def _of_variation(self, variation: Variation) -> list[list[Modifier]]:
        """The move of the peak, and the change of kappa_S and of the templates beside it."""
        signal, sides = self._signal, []
        moves = self._shifts.moves(variation.fine or variation.sides)
        for k, moments in enumerate(variation.sides):
            total = total_events(signal.moments if variation.changes_events else moments)
            raw = [Templates.of(region, total) for region in moments]
            templates = self._shaped(raw, moments)
            if moves and not signal.peak:
                fine = variation.fine[k] if variation.fine else [None] * len(moments)
                pairs = zip(templates, fine, strict=True)
                templates = [self._shifts.moved_back(*pair, moves[k]) for pair in pairs]
            sides.append(templates)
        of_events = []
        if variation.changes_events:
            up, *down = (total_events(m) / total_events(signal.moments) for m in variation.sides)
            of_events = [(up, down[0] if down else 1 / up)] * len(self.nominal)
        by_region = self._varied(variation.name, sides, Role.VARIATION, of_events)
        if moves:
            shift, stretch = zip(
                moves[0], moves[1] if moves[1:] else moves[0].mirrored, strict=True
            )
            moving = self._in_each(PeakShift(variation.name, shift, stretch, role=Role.VARIATION))
            by_region = [one + other for one, other in zip(by_region, moving, strict=True)]
        if variation.is_down:
            return [list(map(_with_sides_exchanged, modifiers)) for modifiers in by_region]
        return by_region

    def _in_each(self, shift: PeakShift) -> list[list[Modifier]]:
        """A region that holds no signal has no peak to move."""
        return [[shift] if min(t.t1.sum(), t.t2.sum()) > 0 else [] for t in self.nominal]

    def _of_kappa(self) -> list[list[Modifier]]:
        """kappa_S (Eq. 10). With several regions, one parameter stands for all their errors."""
        signal = self._signal
        pairs = zip(self.nominal, self._effects(self._variances(self.nominal)), strict=True)
        information = np.array([signal.events * t.t1 @ effect for t, effect in pairs])
        covariance = relative_covariance(signal.moments, signal.kappa_variations)
        shifts = kappa_shifts(covariance, information, signal.kappa_uncertainty)
        return [
            lognormal(signal.own_name(signal.kappa_name), shift, Role.MEAN_WEIGHT)
            for shift in shifts
        ]

    def _of_noise(self) -> list[list[list[Modifier]]]:
        """A smoothed template gets its noise without asking, under the name asked for if any."""
        signal, variances = self._signal, self._variances(self.nominal)
        names = [entry.name for entry in signal.systematics if isinstance(entry, SimulationNoise)]
        if not (self._smoother or (names and not signal.peak)):
            return []
        pairs = zip(self.nominal, variances, strict=True)
        effects = self._effects([v + signal.events**2 * t.variance for t, v in pairs])
        if self._smoother:
            variations = noise_variations(
                self.nominal, variances, effects, self._channel.edges, signal.events
            )
            modes = [f"signal_template_mode{k}" for k in range(1, len(variations))]
            names = [(names or ["signal_template_noise"])[0], *modes]
        else:
            variations = [noise_direction(self.nominal, effects)]
        return [
            self._varied(
                self._channel.own_name(signal.own_name(name)), [moved], Role.TEMPLATE_NOISE
            )
            for name, moved in zip(names, variations, strict=False)
        ]

    def modifiers(self) -> list[list[Modifier]]:
        """Each region's modifiers, but for mu and a floating peak's."""
        regions = len(self.nominal)
        groups = [self._of_kappa(), [list(self._signal.modifiers)] * regions, *self._of_noise()]
        for entry in self._signal.systematics:
            if isinstance(entry, Uncertainty):
                groups.append([lognormal(entry.name, entry.size, entry.role)] * regions)
            elif isinstance(entry, Variation):
                groups.append(self._of_variation(entry))
            elif isinstance(entry, PeakShift):
                groups.append(self._in_each(entry))
        return [[m for group in groups for m in group[k]] for k in range(regions)]
