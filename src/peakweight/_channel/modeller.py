"""From a background model and a signal to any method's regions, along one path."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._config import schema
from .._model import assemble
from .._model.spec import KAPPA, SHIFTED_POISSON, SYNTHETIC_LABEL, HistoSys, Modifier, Region
from .._spectra.background import Background
from .._spectra.families import NONE
from .._spectra.lineshapes import Peak, analytic, moved, shares, stretches
from .._spectra.moments import Moments, Templates, kappa_shifts
from .._spectra.noise import NOISE, Smoother, is_noisy, noise_direction, noise_variations
from .._spectra.peaks import smoothed
from .background import BackgroundModel
from .component_samples import component_samples
from .method import UNWEIGHTED, Method
from .signal import Signal


def _variances(
    templates: Sequence[Templates], backgrounds: Sequence[Background], signal: Signal
) -> list[Array]:
    pairs = zip(templates, backgrounds, strict=True)
    return [b.whole.variance + signal.events * t.t2.clip(0) for t, b in pairs]


def _smoother(
    moments: Sequence[Moments], backgrounds: Sequence[Background], signal: Signal
) -> Smoother | None:
    """None where the simulation is large enough to be taken as it is."""
    if signal.peak:
        return None
    total = sum(m.count.values().sum() for m in moments)
    raw = [Templates.of(m, total) for m in moments]
    if not is_noisy(raw, _variances(raw, backgrounds, signal)):
        return None
    return Smoother.of(raw, moments, np.array([b.whole.mean.sum() for b in backgrounds]))


def _varied(peak: Peak | None, entry: schema.Systematic, sign: int) -> Peak | None:
    size = sign * (entry.size or 0.0)
    if peak and entry.type == "mass_scale":
        return moved(peak, size * peak.mass, np.log1p(size))
    return (
        moved(peak, 0.0, np.log(max(1 + size, 1e-3)))
        if peak and entry.type == "mass_resolution"
        else peak
    )


@dataclasses.dataclass(frozen=True)
class Modeller:
    """Models one channel. Its name, if it has one, marks what it shares with no other.

    `has_score` is false where no weight was found worth having, and every method is unweighted.
    """

    name: str
    config: schema.Config
    background: BackgroundModel
    has_score: bool = True

    @property
    def edges(self) -> Array:
        return self.background.edges

    def _own(self, parameter: str) -> str:
        return f"{parameter}_{self.name}" if self.name else parameter

    def region_names(self, method: Method) -> list[str]:
        return [f"{self.name}_{name}" if self.name else name for name in method.regions]

    def _templates(
        self, moments: Sequence[Moments], smoother: Smoother | None, shapes: Sequence[Array]
    ) -> list[Templates]:
        """`shapes` are each region's shares of a formula's peak, if the signal is one."""
        total, shape = sum(m.count.values().sum() for m in moments), self.config.signal_shape
        found = [Templates.of(m, total) for m in moments]
        if shapes:
            return [analytic(t, own) for t, own in zip(found, shapes, strict=True)]
        return [
            smoothed(t, self.edges, shape)
            for t in (smoother(found, moments) if smoother else found)
        ]

    def _shapes(self, peak: Peak | None, moments: Sequence[Moments]) -> list[Array]:
        return [shares(peak, self.edges, own) for own in stretches(moments)] if peak else []

    def _kappa(
        self, method: Method, moments: Sequence[Moments], worth: Array
    ) -> list[list[Modifier]]:
        """kappa_S, with the `kappa` systematics in it, or beside it where channels share them."""
        # Without a weight or a partition there is no kappa_S to be unsure of.
        entries = self.config.systematics if self.has_score and method is not UNWEIGHTED else []
        sizes = {entry.name: entry.size or 0.0 for entry in entries if entry.type == "kappa"}
        inside, beside = ({}, sizes) if self.name else (sizes, {})
        shared = [m for name, size in beside.items() for m in assemble.lognormal(name, size)]
        shifts = kappa_shifts(list(moments), worth, float(np.linalg.norm(list(inside.values()))))
        return [[*assemble.lognormal(self._own(KAPPA), shift), *shared] for shift in shifts]

    def _systematics(
        self,
        method: Method,
        signal: Signal,
        moments: Sequence[Moments],
        nominal: list[Templates],
        backgrounds: list[Background],
        smoother: Smoother | None,
    ) -> list[list[Modifier]]:
        """Each region's modifiers of the signal."""
        worth = [t.t1.sum() / b.whole.mean.sum() for t, b in zip(nominal, backgrounds, strict=True)]
        found = self._kappa(method, moments, np.clip(worth, 0, None))
        entries = self.config.systematics
        variances = _variances(nominal, backgrounds, signal)
        if smoother:
            named = next((entry.name for entry in entries if entry.type == "mc_stat"), NOISE)
            entries = [entry for entry in entries if entry.name != named]
            for name, ups in noise_variations(
                nominal, variances, self.edges, signal.events
            ).items():
                own = self._own(named if name == NOISE else name)
                for modifiers, template, moved_up in zip(found, nominal, ups, strict=True):
                    modifiers += assemble.variation(own, template, moved_up, None, signal.events)
        for entry in entries:
            name = entry.name
            sides: list[Sequence[Templates | None]] = [[None] * len(nominal)] * 2
            if variations := signal.varied(entry, method, self.edges):
                for k, varied in enumerate(variations):
                    shapes = self._shapes(_varied(signal.peak, entry, 1 - 2 * k), moments)
                    sides[k] = self._templates(varied, smoother, shapes)
            elif entry.type == "mc_stat" and not signal.peak:
                name = self._own(name)
                sides[0] = noise_direction(nominal, variances)
            for modifiers, template, up, down in zip(found, nominal, *sides, strict=True):
                if up is not None:
                    modifiers += assemble.variation(name, template, up, down, signal.events)
                elif entry.type == "normalisation" and entry.size:
                    modifiers += assemble.lognormal(name, entry.size)
        return found

    def regions(
        self,
        method: Method,
        signal: Signal,
        *,
        backgrounds: list[Background] | None = None,
        moments: Sequence[Moments] | None = None,
        bare: bool = False,
        spurious: float = 0.0,
    ) -> list[Region]:
        """With Asimov data. `bare` ones, for choices and checks, are shifted-Poisson, with no
        systematics, no envelope and a signal that does not float. `moments` are the signal's, if
        at hand, and `spurious` is a width in mu.
        """
        backgrounds = backgrounds or self.background.fitted(method)
        moments = moments or signal.moments(method, self.edges)
        smoother = _smoother(moments, backgrounds, signal)
        templates = self._templates(moments, smoother, self._shapes(signal.peak, moments))
        modifiers: list[list[Modifier]] = [[] for _ in moments]
        if not bare:
            modifiers = self._systematics(method, signal, moments, templates, backgrounds, smoother)
        counts = np.array([m.count.values().sum() for m in moments]).clip(0)
        # Counts are Poisson, whatever the config says of weighted spectra.
        likelihood = self.config.likelihood if method.transform and not bare else SHIFTED_POISSON
        found, label = [], self.config.mass.title + SYNTHETIC_LABEL * self.config.synthetic
        names, peaks = self.region_names(method), [signal.events * t.t1 for t in templates]
        others = component_samples(
            self.background, method, names, peaks, backgrounds, self._own("")
        )
        widths = stretches(moments) if signal.peak and not bare else []
        for k, name in enumerate(names):
            template, fitted, peak = templates[k], backgrounds[k], spurious * peaks[k]
            false = HistoSys(self._own("spurious_signal"), fitted.mean + peak, fitted.mean - peak)
            own = assemble.signal_sample(
                template, signal.events, counts[k] / counts.sum(), modifiers[k]
            )
            if signal.peak and signal.peak.floating and not bare:
                own = assemble.with_lineshape(
                    own, self.edges, signal.peak, widths[k], ("", self._own(""))
                )
            index = None if bare else self._own("background_function")
            smooth = assemble.smooth_sample(
                "background", name, fitted, [false] * bool(spurious), index
            )
            samples = [
                own,
                *[smooth] * (fitted.curve.family != NONE or not fitted.others),
                *others[k],
            ]
            scale = template.scale(fitted.whole.variance.sum() / fitted.whole.mean.sum())
            found.append(
                assemble.asimov_region(name, self.edges, samples, scale, likelihood, label)
            )
        return found
