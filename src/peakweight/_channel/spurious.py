"""The signal that a method finds in other descriptions of the background alone."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array
from .._checks.bias import Spurious, spurious_signals
from .._model.assemble import assemble
from .._model.kernel import Kernel
from .._spectra.families import ENVELOPE, NONE
from .._spectra.moments import Spectrum
from .background import BackgroundModel, describes_sidebands
from .method import Method
from .modeller import Modeller
from .scored import Scored
from .signal import Signal


def spurious(
    modeller: Modeller, method: Method, signal: Signal, control: Scored | None
) -> dict[str, Spurious]:
    """In the score strata, in each other family that fits the sidebands, and in the control."""
    model = modeller.background
    means: dict[str, list[Array]] = {}
    if model.stated.family not in (ENVELOPE, NONE):
        pairs = zip(model.strata.spectra(method), model.fitted(method), strict=True)
        means["the score strata"] = [
            sum((y for y, _ in fitted_background.others), mean)
            for (mean, _), fitted_background in pairs
        ]
        for family, backgrounds in model.by_family(method).items():
            if family != model.function.family and describes_sidebands(backgrounds):
                means[f"the {family} family"] = [
                    background.whole.mean for background in backgrounds
                ]
    templates = {name: Spectrum(y := np.concatenate(mean), 0 * y) for name, mean in means.items()}
    if control is not None:
        scaled = []
        regions = method.moments(modeller.edges, control)
        for moments, background in zip(regions, model.fitted(method), strict=True):
            y, q = moments.first.values(), np.asarray(moments.first.variances())
            factor = background.whole.mean.sum() / max(y.sum(), 1e-300)
            scaled.append((y.clip(0) * factor, q * factor**2))
        templates["the control sample"] = Spectrum(*np.hstack(scaled))
    spurious_yields = spurious_signals(
        Kernel(assemble(modeller.regions(method, signal, bare=True))), templates
    )
    for name, mean in means.items():
        spurious_yields[name] = dataclasses.replace(
            spurious_yields[name], support=_support(model, method, mean)
        )
    return spurious_yields


def _support(model: BackgroundModel, method: Method, other: list[Array]) -> float:
    """How far the sidebands lean from the chosen function to `other`, less three errors.

    Two functions that both fit differ by the sidebands' noise, which is no bias.
    """
    lean, size = 0.0, 1e-300
    spectra = model.spectra(method)
    chosen = [background.whole for background in model.fit(method, spectra)]
    for (y, _), function, mean in zip(spectra, chosen, other, strict=True):
        # A floor of a few events, so that one in an empty tail is not taken for evidence.
        variance = function.variance * (1 + 3 * function.variance / function.mean / function.mean)
        step, residual = (((x - function.mean) / np.sqrt(variance))[model.clean] for x in (mean, y))
        lean, size = lean + step @ residual, size + step @ step
    return float(np.clip(lean / size - 3 / np.sqrt(size), 0, 1))
