"""A channel's background: its scored sidebands, and what is fitted to them for each method."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Sequence

from .._base import Array, FitError, collect_warnings
from .._config import schema
from .._spectra.background import Background, Smooth, borrowing, fit_background
from .._spectra.families import FAMILIES
from .._spectra.moments import Spectrum
from .method import UNWEIGHTED, Method
from .scored import Scored
from .strata import DEFAULT_STRATA, Strata

# A family describes the sidebands unless its goodness of fit is below this.
_FITS = 0.01


def sideband_p_value(backgrounds: Sequence[Background]) -> float:
    """That of the worst fit, allowing for their number."""
    return min(min(b.curve.p_value for b in backgrounds) * len(backgrounds), 1.0)


def describes_sidebands(backgrounds: Sequence[Background]) -> bool:
    return sideband_p_value(backgrounds) >= _FITS


class BackgroundModel:
    """`use` marks the bins that are fitted. Lists have an entry for each region of the method."""

    def __init__(
        self, settings: schema.Background, edges: Array, use: Array, sidebands: Scored
    ) -> None:
        self.settings, self.edges, self.use, self.sidebands = settings, edges, use, sidebands
        self.function = Smooth(settings.family, settings.order, settings.shape)
        self._spectra: dict[Method, list[Spectrum]] = {}
        self._fitted: dict[Method, list[Background]] = {}

    @functools.cached_property
    def strata(self) -> Strata:
        return self.stratify(self.function)

    def stratify(self, function: Smooth) -> Strata:
        wanted = self.settings.strata or DEFAULT_STRATA
        return Strata.fit(self.sidebands, self.edges, self.use, function, wanted)

    def spectra(self, method: Method) -> list[Spectrum]:
        if method not in self._spectra:
            self._spectra[method] = method.spectra(self.edges, self.sidebands)
        return self._spectra[method]

    def fit(
        self, method: Method, spectra: Sequence[Spectrum], function: Smooth | None = None
    ) -> list[Background]:
        """A function fitted to the sidebands of each of these spectra."""
        return [
            fit_background(
                function or self.function, self.edges, y, q, self.use, f"{method.name}: {name}"
            )
            for name, (y, q) in zip(method.regions, spectra, strict=True)
        ]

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

    def by_family(self, method: Method) -> dict[str, list[Background]]:
        """Each family that can be fitted: the chosen one as configured, the others by F-test."""
        chosen, found = self.function, {}
        for family in FAMILIES:
            if family != "powerlaw" or self.edges[0] > 0:
                function = (
                    chosen if family == chosen.family else Smooth(family, "auto", chosen.shape)
                )
                with contextlib.suppress(FitError), collect_warnings():
                    found[family] = self.fit(method, self.spectra(method), function)
        return found
