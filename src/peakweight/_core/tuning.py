"""Choosing the weight's transform, blind, by the expected profiled significance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base import FitError, collect_warnings
from .._inference.batched import estimate_one
from .._model.assemble import assemble
from .._model.kernel import Kernel
from .._results.run import WeightFigures
from .._spectra.background import Background
from .._spectra.moments import Moments
from .._weights.transform import normalised
from .method import CONTINUOUS, UNWEIGHTED, Method
from .modeller import Modeller
from .scored import Scored
from .signal import Signal

ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25)


def expected_z(
    modeller: Modeller,
    method: Method,
    signal: Signal,
    backgrounds: list[Background] | None = None,
    moments: Sequence[Moments] | None = None,
) -> float:
    """The Asimov significance of the profiled fit, with the signal's own variance counted."""
    regions = modeller.regions(method, signal, backgrounds=backgrounds, moments=moments, bare=True)
    spec = assemble(regions)
    try:
        return estimate_one(Kernel(spec), spec.observed).z
    except FitError:  # no candidate, then: whatever is chosen is fitted again, in the open
        return 0.0


def weight_figures(modeller: Modeller, method: Method, signal: Signal) -> WeightFigures:
    assert method.transform is not None
    model, (moments,) = modeller.background, method.moments(modeller.edges, signal.nominal)
    ((y, q),), (background,), n = (
        model.spectra(method),
        model.fitted(method),
        model.sidebands.g.sum(),
    )
    kappa = moments.first.values().sum() / moments.count.values().sum()
    residual = (y / background.mean - 1)[model.use]
    return WeightFigures(
        alpha=method.transform.alpha,
        kappa_s=float(kappa),
        n_eff_fraction=float(y.sum() ** 2 / q.sum() / n),
        r_z=float(kappa / np.sqrt(q.sum() / n)),
        closure_rms=float(np.sqrt(np.mean(residual**2))),
        largest_residual=float(np.abs(residual).max()),
        expected_significance=expected_z(modeller, method, signal, moments=[moments]),
    )


def _peak_purity(modeller: Modeller, signal: Signal) -> float:
    """rho: S/B in the mass bins, averaged over the signal."""
    (moments,) = UNWEIGHTED.moments(modeller.edges, signal.nominal)
    (background,) = modeller.background.fitted(UNWEIGHTED)
    share = moments.count.values() / moments.count.values().sum()
    return float(signal.events * np.sum(share**2 / background.mean))


def continuous_method(
    modeller: Modeller, signal: Signal, reference: Scored, *, scan: bool
) -> tuple[Method, list[WeightFigures]]:
    """The weight as configured, and the scan of alpha. Cross-fitting holds every event out."""
    settings = modeller.config.weight
    rho = settings.rho or _peak_purity(modeller, signal)

    def tempered(alpha: float) -> Method:
        transform = normalised(settings.transform, alpha, rho, reference.score, reference.g)
        return Method(CONTINUOUS, transform=transform)

    rows = []
    if scan or settings.alpha == "auto":
        for alpha in sorted({*ALPHAS, 1.0 if settings.alpha == "auto" else settings.alpha}):
            with collect_warnings():
                rows.append(weight_figures(modeller, tempered(alpha), signal))
    if settings.alpha != "auto":
        return tempered(settings.alpha), rows
    # Of those that gain the same to a per mille, the smallest has the lightest tail.
    best = max(row.expected_significance for row in rows)
    return tempered(next(r.alpha for r in rows if r.expected_significance >= 0.999 * best)), rows
