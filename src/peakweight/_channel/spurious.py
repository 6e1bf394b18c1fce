"""The signal that a method finds in other descriptions of the background alone."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array
from .._checks.background import freer_functions, other_function
from .._checks.linear import LinearFit
from .._checks.verdict import Raw
from .._fitting.batched import estimate_one, influence
from .._model.assemble import assemble
from .._model.kernel import Kernel
from .._spectra.families import ENVELOPE, NONE
from .background import BackgroundModel, describes_sidebands
from .method import Method
from .modeller import Modeller
from .scored import Scored
from .signal import Signal


def sideband_fit(modeller: Modeller, method: Method, signal: Signal) -> LinearFit:
    """The fit of a method's sidebands, with the signal's tails."""
    model = modeller.background
    # A fixed shape was fitted to the same bins, so it costs the same degrees of freedom.
    fitted = [dataclasses.replace(b, profiled=b.curve.family != NONE) for b in model.fitted(method)]
    regions = modeller.regions(method, signal, backgrounds=fitted, bare=True)
    y = np.concatenate([spectrum.y for spectrum in model.spectra(method)])
    return LinearFit(Kernel(assemble(regions)), y, model.clean)


def of_freer_functions(
    fit: LinearFit, model: BackgroundModel, method: Method, signal: Signal
) -> dict[str, Raw]:
    return freer_functions(fit, model.edges, model.shape_parameters(method), signal.place())


def of_control(
    modeller: Modeller, method: Method, kernel: Kernel, control: Scored
) -> dict[str, Raw]:
    """In the control sample, scaled to each region's background."""
    scaled, pairs = (
        [],
        zip(
            method.moments(modeller.edges, control), modeller.background.fitted(method), strict=True
        ),
    )
    for moments, background in pairs:
        y, q = moments.first.values(), np.asarray(moments.first.variances())
        factor = background.whole.mean.sum() / max(y.sum(), 1e-300)
        scaled.append((y.clip(0) * factor, q * factor**2))
    y, variance = np.hstack(scaled)
    noise = float(np.sqrt(influence(kernel, 0.0) ** 2 @ variance))
    return {"the control sample": Raw(estimate_one(kernel, y).mu, noise)}


def _other_descriptions(model: BackgroundModel, method: Method) -> dict[str, Array]:
    """The score strata, and each other family that fits the sidebands."""
    if model.stated.family in (ENVELOPE, NONE):
        return {}
    pairs = zip(model.strata.spectra(method), model.fitted(method), strict=True)
    strata = [sum((y for y, _ in fitted.others), mean) for (mean, _), fitted in pairs]
    templates = {"the score strata": np.concatenate(strata)}
    for family, backgrounds in model.by_family(method).items():
        if family != model.function.family and describes_sidebands(backgrounds):
            templates[f"the {family} family"] = np.concatenate([b.whole.mean for b in backgrounds])
    return templates


@dataclasses.dataclass(frozen=True)
class Spurious:
    """The mu of each template with its error, and the `width` of a nuisance parameter for them."""

    templates: dict[str, Raw]
    width: float


def spurious(
    modeller: Modeller, method: Method, signal: Signal, control: Scored | None, fit: LinearFit
) -> Spurious:
    """From every template. `fit` is the `sideband_fit`.

    The width is the largest mu of another description, of a freer function that the sidebands
    demand, or of the control sample beyond its noise.
    """
    model = modeller.background
    kernel = Kernel(assemble(modeller.regions(method, signal, bare=True)))
    others = {
        name: other_function(fit, y, estimate_one(kernel, y).mu)
        for name, y in _other_descriptions(model, method).items()
    }
    freer = of_freer_functions(fit, model, method, signal)
    in_control = {} if control is None else of_control(modeller, method, kernel, control)
    # Sidebands that cannot test one function cannot tell it from another.
    templates = (others | freer if freer else {}) | in_control
    widths = [abs(raw.figure) for raw in others.values()]
    widths += [abs(raw.figure) for raw in freer.values() if raw.beyond_noise(len(templates))]
    widths += [raw.beyond_noise() for raw in in_control.values()]
    return Spurious(templates, max(widths, default=0.0))
