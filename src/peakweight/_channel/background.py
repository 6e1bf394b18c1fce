"""A channel's background: its scored sidebands, and what is fitted to them for each method."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._base import Array, FitError, InputError, collect_warnings
from .._config import schema
from .._spectra.background import Background, borrowing
from .._spectra.families import ENVELOPE, NONE, Smooth, unsuited
from .._spectra.mixture import FITS, Bins, fit_mixture, functions_of, with_alternatives
from .._spectra.moments import Spectrum
from .components import Component
from .method import UNWEIGHTED, Method
from .scored import Scored
from .strata import DEFAULT_STRATA, Strata

# The families that every run sets beside its own.
_COMPARED = ("exppoly", "bernstein", "powerlaw")


def sideband_p_value(backgrounds: Sequence[Background]) -> float:
    """That of the worst fit, allowing for their number."""
    return min(min(b.curve.p_value for b in backgrounds) * len(backgrounds), 1.0)


def describes_sidebands(backgrounds: Sequence[Background]) -> bool:
    return sideband_p_value(backgrounds) >= FITS


class BackgroundModel:
    """`use` marks the sidebands' bins. Lists have an entry for each region of the method."""

    def __init__(
        self,
        settings: schema.Background,
        edges: Array,
        use: Array,
        sidebands: Scored,
        components: Sequence[Component] = (),
    ) -> None:
        self.settings, self.edges, self.use, self.sidebands = settings, edges, use, sidebands
        self.components = components
        self.clean = use & ~np.any([c.part.stands_in(edges) for c in components], axis=0)
        self.stated = Smooth(
            settings.family, settings.order, settings.shape, settings.turn_on, settings.sqrt_s
        )
        if reason := unsuited(self.stated, edges):
            raise InputError(f"background: {reason}")
        self._spectra: dict[Method, list[Spectrum]] = {}
        self._fitted: dict[Method, list[Background]] = {}

    @functools.cached_property
    def reference(self) -> Scored:
        """The sidebands less the components' peaks."""
        if (self.clean == self.use).all():
            return self.sidebands
        return self.sidebands[self.clean[self.sidebands.bins(self.edges)]]

    def functions_of(self, model: Smooth) -> list[Smooth]:
        if model.family != ENVELOPE:
            return [model]
        (spectrum,), start = (
            self.spectra(UNWEIGHTED),
            dataclasses.replace(model, family="exppoly", order="auto"),
        )
        with collect_warnings():
            (first,) = self._fit_function(UNWEIGHTED, [spectrum], start)
        counts = spectrum.y * first.mean / first.whole.mean
        return functions_of(model, Bins(self.edges, self.use, self.clean), counts)

    @functools.cached_property
    def functions(self) -> list[Smooth]:
        """The config's function, or those of its envelope with the best first."""
        return self.functions_of(self.stated)

    @property
    def function(self) -> Smooth:
        return self.functions[0]

    @property
    def is_plain(self) -> bool:
        """Whether it is one function that is quick to fit, and nothing else."""
        return self.stated.family in _COMPARED and not (self.components or self.stated.turn_on)

    @functools.cached_property
    def strata(self) -> Strata:
        return self.stratify(self.function)

    def stratify(self, function: Smooth) -> Strata:
        """Of the function alone, without the components."""
        own = Smooth("exppoly", 1) if function.family == NONE else function
        wanted = self.settings.strata or DEFAULT_STRATA
        found = Strata.fit(self.reference, self.edges, self.clean, own, wanted)
        if self.components:
            with collect_warnings():
                (smooth,) = self.fit(UNWEIGHTED, self.spectra(UNWEIGHTED), [function])
            found = found.following(UNWEIGHTED, [smooth.mean])
        return found

    def spectra(self, method: Method) -> list[Spectrum]:
        if method not in self._spectra:
            self._spectra[method] = method.spectra(self.edges, self.sidebands)
        return self._spectra[method]

    @functools.cached_property
    def yields(self) -> list[float]:
        """Each component's events: as the config has them, or if free as the sidebands do."""
        if not self.components:
            return []
        start = (
            self.stated
            if self.stated.family != ENVELOPE
            else dataclasses.replace(self.stated, family="exppoly", order="auto")
        )
        parts = self._parts(UNWEIGHTED, [c.part.events for c in self.components])[0]
        free = [c.part.error is None for c in self.components]
        with collect_warnings():
            found = fit_mixture(
                start,
                Bins(self.edges, self.use, self.clean),
                self.spectra(UNWEIGHTED)[0],
                parts,
                free,
                "",
            )
        return [
            max(float(own.y.sum()), min(c.part.events, 1.0))
            for own, c in zip(found.others, self.components, strict=True)
        ]

    def _parts(self, method: Method, yields: Sequence[float]) -> list[list[Spectrum]]:
        templates = [component.templates(method, self.edges) for component in self.components]
        return [
            [
                Spectrum(n * own[r][0].t1, n * own[r][0].t2)
                for n, own in zip(yields, templates, strict=True)
            ]
            for r in range(len(method.regions))
        ]

    def _fit_function(
        self, method: Method, spectra: Sequence[Spectrum], function: Smooth
    ) -> list[Background]:
        bins, free = (
            Bins(self.edges, self.use, self.clean),
            [not c.is_known(method) for c in self.components],
        )
        return [
            fit_mixture(function, bins, spectrum, parts, free, f"{method.name}: {name}")
            for name, spectrum, parts in zip(
                method.regions, spectra, self._parts(method, self.yields), strict=True
            )
        ]

    def fit(
        self, method: Method, spectra: Sequence[Spectrum], functions: Sequence[Smooth] = ()
    ) -> list[Background]:
        """The first function fitted to each spectrum's sidebands, with all as its alternatives."""
        first, *rest = functions = functions or self.functions
        found = self._fit_function(method, spectra, first)
        with collect_warnings():
            others = [self._fit_function(method, spectra, function) for function in rest]
        return [with_alternatives(own, functions) for own in zip(found, *others, strict=True)]

    def refitted(
        self, method: Method, strata: Strata, functions: Sequence[Smooth] = ()
    ) -> list[Background]:
        """As it would be fitted in a world whose smooth background these `strata` are."""
        pairs = zip(strata.spectra(method), self._parts(method, self.yields), strict=True)
        spectra = [Spectrum(*np.sum([own, *parts], axis=0)) for own, parts in pairs]
        return self.fit(method, spectra, functions)

    def fitted(self, method: Method) -> list[Background]:
        """The backgrounds that the config asks for."""
        if method not in self._fitted:
            found = self.fit(method, self.spectra(method))
            if method.borrows_shape and self.function.shape == "profiled":
                (whole,), spectra = self.fitted(UNWEIGHTED), self.spectra(method)
                found = [
                    borrowing(b, whole, y, self.use)
                    for b, (y, _) in zip(found, spectra, strict=True)
                ]
            if self.settings.strata:
                found = [
                    dataclasses.replace(plain, mean=mean, variance=variance)
                    for plain, (mean, variance) in zip(
                        found, self.strata.spectra(method), strict=True
                    )
                ]
            self._fitted[method] = found
        return self._fitted[method]

    @property
    def plain(self) -> Background:
        """All of the unweighted background."""
        return self.fitted(UNWEIGHTED)[0].whole

    def by_family(
        self, method: Method, families: Sequence[str] = _COMPARED
    ) -> dict[str, list[Background]]:
        """Each family that can be fitted: the chosen one as configured, the others by F-test."""
        chosen, found = self.function, {}
        for family in dict.fromkeys([*families, chosen.family]) if chosen.family != NONE else ():
            other = dataclasses.replace(chosen, family=family, order="auto")
            if not unsuited(
                function := chosen if family == self.stated.family else other, self.edges
            ):
                with contextlib.suppress(FitError), collect_warnings():
                    found[family] = self.fit(method, self.spectra(method), [function])
        return found
