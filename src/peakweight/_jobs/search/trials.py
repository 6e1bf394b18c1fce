"""The look-elsewhere effect of a scan, and the significance of an excess in it."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._base import Array
from ..._fitting.batched import expectation, influence
from ..._inference.infer import Inference
from ..._inference.regime import ASYMPTOTIC
from ..._results.search import Excess
from ..._toys.elsewhere import Trials
from .scanner import Hypothesis, Scanner


def _direction(inference: Inference) -> dict[tuple[str, float], float]:
    """The unit vector along which independent noise in the bins moves this fit's Z."""
    kernel = inference.likelihood.kernel
    along = influence(kernel, 0.0) * np.sqrt(expectation(kernel, 0.0)[1].clip(0))
    regions = ((r.name, r.weighting.edges) for r in inference.spec.in_order if r.weighting)
    bins = [
        (name, edge) for name, edges in regions if edges is not None for edge in edges[:-1].tolist()
    ]
    return dict(zip(bins, (along / np.linalg.norm(along)).tolist(), strict=True))


def trials_of(scanner: Scanner, method: str, scope: str = "") -> Trials:
    """Background-only scans, in which each Z is a unit Gaussian with its fit's correlations."""
    if (method, scope) in scanner.trials:
        return scanner.trials[method, scope]
    fits, columns = scanner.fits(method, scope), dict[tuple[str, float], int]()
    rows = {at: _direction(fit) for at, fit in fits.items()}
    for key in (key for row in rows.values() for key in row):
        columns.setdefault(key, len(columns))
    matrix = np.zeros((len(rows), len(columns)))
    for into, row in zip(matrix, rows.values(), strict=True):
        into[[columns[key] for key in row]] = list(row.values())
    left, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    rng = np.random.default_rng([scanner.morphings[0].inputs.config.seed, 0x1EE])
    factor: Array = (left * sizes)[:, sizes > 1e-3]
    widths = np.array([at.width for at in rows])
    parts = []
    for done in range(0, scanner.settings.toys, 5000):
        z = factor @ rng.standard_normal((factor.shape[1], min(5000, scanner.settings.toys - done)))
        parts.append(Trials.of(*(z[widths == width] for width in np.unique(widths))))
    return scanner.trials.setdefault((method, scope), Trials.of_batches(parts))


def global_significance(trials: Trials, local: float) -> float:
    return max(float(-special.ndtri_exp(trials.log_p_value(local))), 0.0)


def excess_at(scanner: Scanner, at: Hypothesis, method: str, scope: str, trials: Trials) -> Excess:
    """The excess at one mass. The main method's is calibrated by toys even if it needs none."""
    inference = scanner.fit(at, method, scope)
    strength, z, tail = (
        inference.strength_alone,
        inference.discovery.significance,
        inference.discovery.calibrated,
    )
    if method == scanner.main and inference.calculator != ASYMPTOTIC:
        tail = inference.calibrated
    assert strength.n_signal is not None and strength.n_signal_error is not None
    return Excess(
        mass=at.mass,
        width=at.width,
        local_significance=max(z, 0.0),
        calibrated_significance=tail.significance if tail else None,
        global_significance=global_significance(trials, z),
        global_p_value=np.exp(trials.log_p_value(z)),
        global_p_value_upcrossings=np.exp(trials.log_formula(z)),
        global_p_value_counted=trials.counted(z),
        upcrossings=trials.upcrossings,
        n_signal=strength.n_signal,
        n_signal_error=strength.n_signal_error,
    )
