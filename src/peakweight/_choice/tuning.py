"""A weight's figures, and the transform of one whose method the config names."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._channel.method import CONTINUOUS, UNWEIGHTED, Method
from .._channel.modeller import Modeller
from .._channel.scored import Scored
from .._channel.signal import Signal
from .._results.run import WeightFigures
from .._weights.transform import Transform, normalised
from .merit import DISCOVERY, LIMIT, YIELD, figure_of

ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25)


def weight_figures(modeller: Modeller, method: Method, signal: Signal) -> WeightFigures:
    """kappa_S, N_eff / N, R_Z and the closure of all classes together, and the expected Z."""
    assert method.transform is not None
    model, moments = modeller.background, method.moments(modeller.edges, signal.nominal)
    y, q = np.sum(model.spectra(method), axis=0) * model.clean
    events = model.reference.g.sum()
    weighted, count = np.sum([(m.first.values(), m.count.values()) for m in moments], axis=(0, 2))
    kappa_s = float(weighted / count)
    fitted = sum(background.whole.mean for background in model.fitted(method))
    residual = (y / fitted - 1)[model.clean]
    regions = modeller.regions(method, signal, moments=moments, bare=True)
    return WeightFigures(
        alpha=method.transform.alpha,
        kappa_s=kappa_s,
        n_eff_fraction=float(y.sum() ** 2 / q.sum() / events),
        r_z=float(kappa_s / np.sqrt(q.sum() / events)),
        closure_rms=float(np.sqrt(np.mean(residual**2))),
        largest_residual=float(np.abs(residual).max()),
        expected_significance=figure_of(regions, DISCOVERY),
    )


def peak_purity(modeller: Modeller, signal: Signal) -> float:
    """rho: S/B in the mass bins, averaged over the signal."""
    (moments,) = UNWEIGHTED.moments(modeller.edges, signal.nominal)
    share = moments.count.values() / moments.count.values().sum()
    return float(signal.events * np.sum(share**2 / modeller.background.plain.mean))


def _tempered(method: Method, alpha: float, reference: Scored) -> Method:
    """The same weight with this exponent (Eq. 22), and a mean of 1 over the `reference`."""
    old = method.transform
    assert old is not None
    transform = normalised(old.kind, alpha, old.rho, reference.score, reference.g, old.top)
    return dataclasses.replace(method, transform=transform)


def alpha_scan(modeller: Modeller, method: Method, signal: Signal) -> list[WeightFigures]:
    """The weight's figures at each of ALPHAS, and at its own exponent."""
    assert method.transform is not None
    reference = modeller.background.reference
    return [
        weight_figures(modeller, _tempered(method, alpha, reference), signal)
        for alpha in sorted({*ALPHAS, method.transform.alpha})
    ]


def weighted_method(modeller: Modeller, transform: Transform | None, classes: int) -> Method:
    """The classes of an automatic weight borrow a background shape, as its categories do."""
    borrows = classes > 1 and modeller.config.weight.method == "auto"
    return Method(CONTINUOUS, transform=transform, classes=classes, borrows_shape=borrows)


def continuous_method(
    modeller: Modeller, signal: Signal, reference: Scored, chosen: Transform | None, classes: int
) -> Method:
    """With the `chosen` transform or else the config's, and a mean of 1 over the `reference`."""
    settings = modeller.config.weight
    start = chosen or Transform(
        settings.transform, 1, settings.rho or peak_purity(modeller, signal)
    )
    method = weighted_method(modeller, start, classes)
    alpha = chosen.alpha if chosen else settings.alpha
    if alpha != "auto":
        return _tempered(method, alpha, reference)
    goal = settings.goal if settings.goal in (YIELD, LIMIT) else DISCOVERY
    figures = {}
    for tempered in (_tempered(method, alpha, reference) for alpha in ALPHAS):
        figures[tempered] = figure_of(
            modeller.regions(tempered, signal, bare=goal == DISCOVERY), goal
        )
    # Of those that gain the same to a per mille, the smallest alpha has the lightest tail.
    return next(m for m, figure in figures.items() if figure >= 0.999 * max(figures.values()))
