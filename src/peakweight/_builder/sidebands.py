"""The background function and the components, fitted together to each region's sidebands."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._diagnostics import Switches
from .._spectra.background import Background
from .._spectra.families import ENVELOPE, Smooth
from .._spectra.mixture import Bins, fit_mixture, functions_of, with_alternatives
from .._spectra.moments import Spectrum
from .inputs import ComponentInput


def first_guess(model: Smooth) -> Smooth:
    """The function itself, or one that stands for an envelope until its members are known."""
    if model.family != ENVELOPE:
        return model
    return dataclasses.replace(model, family="exppoly", order="auto")


@dataclasses.dataclass(frozen=True)
class Sidebands:
    """Each region's `spectra`, with the name that it has in messages, and the `components`."""

    bins: Bins
    names: Sequence[str]
    spectra: Sequence[Spectrum]
    components: Sequence[ComponentInput]
    switches: Switches

    def _fit(self, function: Smooth, region: int) -> Background:
        return fit_mixture(
            function,
            self.bins,
            self.spectra[region],
            [component.expected(region) for component in self.components],
            [not component.known for component in self.components],
            self.names[region],
            self.switches,
        )

    def fit(self, functions: Sequence[Smooth]) -> list[Background]:
        """Fit the first function in each region, with all of them as its alternatives."""
        return [
            with_alternatives([self._fit(function, region) for function in functions], functions)
            for region in range(len(self.spectra))
        ]

    def functions_of(self, model: Smooth) -> list[Smooth]:
        """The model itself, or its envelope's functions with the best first.

        They are chosen on what the components leave of all regions together.
        """
        if model.family != ENVELOPE:
            return [model]
        pairs = zip(self.spectra, self.fit([first_guess(model)]), strict=True)
        smooth = np.sum([data.y * fit.mean / fit.whole.mean for data, fit in pairs], axis=0)
        y, q = np.sum(self.spectra, axis=0)[:, self.bins.clean].sum(axis=1)
        return functions_of(model, self.bins, smooth * y / q if q > 0 else smooth)
