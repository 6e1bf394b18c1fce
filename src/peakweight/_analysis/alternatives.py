"""Other descriptions of the background, to test the chosen one against."""

from __future__ import annotations

import contextlib

import numpy as np

from .._base import Array, FitError, Json, collect_warnings
from .._checks.bias import beyond_noise, spurious_signals
from .._model.assemble import assemble
from .._model.kernel import Kernel
from .._spectra.background import Background, Smooth
from .._spectra.families import FAMILIES
from .methods import Method, Scored
from .modeller import Modeller
from .signal import Signal

# A family describes the sidebands unless its goodness of fit is below this.
FITS = 0.01


def family_fits(modeller: Modeller, method: Method) -> dict[str, list[Background]]:
    """Each family that can be fitted: the chosen one as configured, the others by F-test."""
    chosen, found = modeller.function, {}
    for family in FAMILIES:
        if family != "powerlaw" or modeller.edges[0] > 0:
            function = chosen if family == chosen.family else Smooth(family, "auto", chosen.shape)
            with contextlib.suppress(FitError), collect_warnings():
                found[family] = modeller.fit(method, modeller.sideband_spectra(method), function)
    return found


def describes_sidebands(backgrounds: list[Background]) -> bool:
    return min(b.curve.p_value for b in backgrounds) * len(backgrounds) >= FITS


def spurious(modeller: Modeller, method: Method, signal: Signal, control: Scored | None) -> Json:
    """The mu that this method finds in each background-only template, and its noise."""
    means = {"the score strata": [mean for mean, _ in modeller.strata.moments(method)]}
    for family, backgrounds in family_fits(modeller, method).items():
        if family != modeller.function.family and describes_sidebands(backgrounds):
            means[f"the {family} family"] = [background.mean for background in backgrounds]
    templates: dict[str, tuple[Array, Array]] = {
        name: (np.concatenate(mean), 0 * np.concatenate(mean)) for name, mean in means.items()
    }
    if control is not None:
        scaled = []
        channels = method.moments(modeller.edges, control)
        for moments, background in zip(channels, modeller.backgrounds(method), strict=True):
            y, q = moments.first.values(), np.asarray(moments.first.variances())
            factor = background.mean.sum() / max(y.sum(), 1e-300)
            scaled.append((y.clip(0) * factor, q * factor**2))
        y, q = np.hstack(scaled)
        templates["the control sample"] = y, q
    kernel = Kernel(assemble(modeller.channels(method, signal, systematics=False)))
    return spurious_signals(kernel, templates)


def spurious_width(
    modeller: Modeller, method: Method, signal: Signal, control: Scored | None
) -> float:
    """The spurious-signal nuisance in units of mu, or zero if the config does not carry it."""
    if not modeller.config.background.spurious_nuisance:
        return 0.0
    return max(map(beyond_noise, spurious(modeller, method, signal, control).values()))
