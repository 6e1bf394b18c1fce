"""From scored events to any method's workspace, along one path."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._base import Array, Json
from .._model import assemble
from .._model.anchor import anchored
from .._model.spec import SHIFTED_POISSON
from .._spectra.background import Background, Smooth, fit_background
from .._spectra.moments import Moments, Templates, kappa_shifts
from .._spectra.peaks import smoothed
from .inputs import Inputs
from .methods import UNWEIGHTED, Method, Scored
from .signal import Signal
from .strata import DEFAULT_STRATA, Strata

Spectra = Sequence[tuple[Array, Array]]


def spectra_of(moments: Sequence[Moments]) -> Spectra:
    """y and q of each channel of data."""
    return [(m.first.values(), m.second.values()) for m in moments]


def _noise_direction(templates: list[Templates], backgrounds: list[Background]) -> list[Array]:
    """One standard deviation of the templates' bin-by-bin noise, along the one direction that
    moves the yield. Each channel's sum stays as it is: that part is kappa_S."""
    shifts, variance = [], 0.0
    for template, background in zip(templates, backgrounds, strict=True):
        worth = template.t1 / background.variance
        centred = worth - worth @ template.variance / max(template.variance.sum(), 1e-300)
        shifts.append(template.variance * centred)
        variance += float(shifts[-1] @ centred)
    return [shift / np.sqrt(max(variance, 1e-300)) for shift in shifts]


class Modeller:
    """Holds the scored sidebands, and what is fitted to them once for each method."""

    def __init__(self, inputs: Inputs, sidebands: Scored) -> None:
        self.config, self.edges, self.use = inputs.config, inputs.edges, inputs.use
        self.sidebands = sidebands
        settings = self.config.background
        self.function = Smooth(settings.family, settings.order, settings.shape)
        self._spectra: dict[Method, Spectra] = {}
        self._backgrounds: dict[Method, list[Background]] = {}

    @functools.cached_property
    def strata(self) -> Strata:
        return self.stratify(self.function)

    def stratify(self, function: Smooth) -> Strata:
        wanted = self.config.background.strata or DEFAULT_STRATA
        return Strata.fit(self.sidebands, self.edges, self.use, function, wanted)

    def sideband_spectra(self, method: Method) -> Spectra:
        if method not in self._spectra:
            self._spectra[method] = spectra_of(method.moments(self.edges, self.sidebands))
        return self._spectra[method]

    def fit(
        self, method: Method, spectra: Spectra, function: Smooth | None = None
    ) -> list[Background]:
        """A function fitted to the sidebands of each channel's spectrum."""
        return [
            fit_background(
                function or self.function, self.edges, y, q, self.use, f"{method.name}: {name}"
            )
            for name, (y, q) in zip(method.channels, spectra, strict=True)
        ]

    def backgrounds(self, method: Method) -> list[Background]:
        """The background model that the config asks for."""
        if method not in self._backgrounds:
            found = self.fit(method, self.sideband_spectra(method))
            if self.config.background.strata:
                found = [
                    dataclasses.replace(plain, mean=mean, variance=variance)
                    for plain, (mean, variance) in zip(
                        found, self.strata.moments(method), strict=True
                    )
                ]
            self._backgrounds[method] = found
        return self._backgrounds[method]

    def _templates(self, moments: Sequence[Moments]) -> list[Templates]:
        total = sum(m.count.values().sum() for m in moments)
        shape = self.config.signal_shape
        return [smoothed(Templates.of(m, total), self.edges, shape) for m in moments]

    def _systematics(
        self,
        method: Method,
        signal: Signal,
        nominal: list[Templates],
        backgrounds: list[Background],
    ) -> list[list[Json]]:
        """Each channel's signal modifiers, other than kappa_S."""
        found: list[list[Json]] = [[] for _ in nominal]
        for entry in self.config.systematics:
            sides: list[Sequence[Templates | None]] = [[None] * len(nominal)] * 2
            if entry.name in signal.variations:
                for k, varied in enumerate(filter(None, signal.variations[entry.name])):
                    sides[k] = self._templates(method.moments(self.edges, varied))
            elif entry.type == "mc_stat":
                sides[0] = [
                    Templates(
                        t.t1 + shift, t.t2 + shift * assemble.signal_scale(t, 1.0), t.variance
                    )
                    for t, shift in zip(
                        nominal, _noise_direction(nominal, backgrounds), strict=True
                    )
                ]
            for modifiers, template, up, down in zip(found, nominal, *sides, strict=True):
                if up is not None:
                    modifiers += assemble.variation(entry.name, template, up, down, signal.events)
                elif entry.type == "normalisation" and entry.size:
                    modifiers.append(assemble.lognormal(entry.name, entry.size))
        return found

    def channels(
        self,
        method: Method,
        signal: Signal,
        *,
        backgrounds: list[Background] | None = None,
        moments: Sequence[Moments] | None = None,
        systematics: bool = True,
        spurious: float = 0.0,
    ) -> list[assemble.Channel]:
        """`moments` are the signal's, if already at hand. `spurious` is a width in units of mu."""
        backgrounds = backgrounds or self.backgrounds(method)
        moments = list(moments or method.moments(self.edges, signal.nominal))
        templates = self._templates(moments)
        shifts, more = np.zeros(len(moments)), [list[Json]() for _ in moments]
        if systematics:
            sizes = [s.size or 0.0 for s in self.config.systematics if s.type == "kappa"]
            # Without a weight or a partition there is no kappa_S to be unsure of.
            extra = 0.0 if method is UNWEIGHTED else float(np.linalg.norm(sizes))
            worth = [t.t1.sum() / b.mean.sum() for t, b in zip(templates, backgrounds, strict=True)]
            shifts = kappa_shifts(moments, np.clip(worth, 0, None), extra)
            more = self._systematics(method, signal, templates, backgrounds)
        counts = np.array([m.count.values().sum() for m in moments])
        found, label = [], self.config.mass.title + " (synthetic)" * self.config.synthetic
        for k, name in enumerate(method.channels):
            template, background = templates[k], backgrounds[k]
            false = []
            if spurious:
                peak = spurious * signal.events * template.t1
                sides = {
                    "hi_data": (background.mean + peak).tolist(),
                    "lo_data": (background.mean - peak).tolist(),
                }
                false.append(assemble.modifier("spurious_signal", "histosys", sides))
            share = counts[k] / counts.sum()
            samples = [
                assemble.signal_sample(template, signal.events, share, shifts[k], more[k]),
                assemble.smooth_sample("background", name, background, false),
            ]
            scale = assemble.signal_scale(
                template, background.variance.sum() / background.mean.sum()
            )
            found.append(assemble.Channel(name, self.edges, samples, scale, label=label))
        return found

    def likelihood(self, method: Method) -> str:
        """Counts are Poisson whatever the config says of weighted spectra."""
        return self.config.likelihood if method.transform else SHIFTED_POISSON

    def workspace(
        self, method: Method, channels: Sequence[assemble.Channel], data: Spectra | None = None
    ) -> Json:
        """Anchored at the fit to `data`, or without them at the sidebands, with Asimov data."""
        if data is not None:
            channels = [
                dataclasses.replace(c, y=y, q=q) for c, (y, q) in zip(channels, data, strict=True)
            ]
        return anchored(assemble.assemble(channels, self.likelihood(method)))
