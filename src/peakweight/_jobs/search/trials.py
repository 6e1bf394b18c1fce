"""The look-elsewhere effect of a scan, and the significance of an excess in it."""

from __future__ import annotations

import contextlib

import numpy as np
from scipy import special

from ..._analysis.channel import expected_yield
from ..._analysis.ensemble import weighted_background
from ..._base import Array, FitError
from ..._channel.method import CONTINUOUS
from ..._fitting.batched import expectation, influence
from ..._inference.regime import events_are_few
from ..._model.kernel import Kernel
from ..._model.spec import Spec
from ..._results.search import Excess
from ..._toys.discovery import counted_significance
from ..._toys.elsewhere import Trials
from ..._toys.tails import calibrate
from .scanner import Hypothesis, Scanner

_CALIBRATED_RANGE = (0.2, 30.0)


def _direction(spec: Spec) -> dict[tuple[str, float], float]:
    """The unit vector along which independent noise in the bins moves this fit's Z."""
    kernel = Kernel(spec)
    along = influence(kernel, 0.0) * np.sqrt(expectation(kernel, 0.0)[1].clip(0))
    regions = ((r.name, r.weighting.edges) for r in spec.in_order if r.weighting)
    bins = [
        (name, edge) for name, edges in regions if edges is not None for edge in edges[:-1].tolist()
    ]
    return dict(zip(bins, (along / np.linalg.norm(along)).tolist(), strict=True))


def trials_of(scanner: Scanner, method: str, scope: str = "") -> Trials:
    """Background-only scans, in which each Z is a unit Gaussian with its fit's correlations."""
    if (method, scope) in scanner.trials:
        return scanner.trials[method, scope]
    fits, columns = scanner.fits(method, scope), dict[tuple[str, float], int]()
    rows = {at: _direction(fit.spec) for at, fit in fits.items()}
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


def _calibrated(scanner: Scanner, at: Hypothesis, method: str, scope: str) -> float | None:
    (spec, (_, _, z)), channels = scanner.fit(at, method, scope), scanner.channels(at, scope)
    kernel, seed = Kernel(spec), channels[0].config.seed
    with contextlib.suppress(FitError):
        if not _CALIBRATED_RANGE[0] <= z <= _CALIBRATED_RANGE[1]:
            return None
        if method == CONTINUOUS and not events_are_few(kernel, spec.observed):
            return calibrate(
                weighted_background(channels), kernel, z, seed, quick=True
            ).significance
        return counted_significance(spec, z, seed).significance
    return None


def excess_at(
    scanner: Scanner,
    at: Hypothesis,
    method: str,
    scope: str,
    trials: Trials,
    *,
    by_toys: bool = True,
) -> Excess:
    """The global significance rests on the lower of the asymptotic and the calibrated local one."""
    spec, (mu, error, z) = scanner.fit(at, method, scope)
    events = expected_yield(scanner.channels(at, scope))
    if by_toys and (at, method, scope) not in scanner.calibrated:
        scanner.calibrated[at, method, scope] = _calibrated(scanner, at, method, scope)
    calibrated = scanner.calibrated[at, method, scope] if by_toys else None
    local = z
    if calibrated is not None:
        z = min(z, calibrated)
        local = calibrated if events_are_few(Kernel(spec), spec.observed) else local
    log_p = trials.log_p_value(z)
    return Excess(
        mass=at.mass,
        width=at.width,
        local_significance=max(local, 0.0),
        calibrated_significance=calibrated,
        global_significance=max(float(-special.ndtri_exp(log_p)), 0.0),
        global_p_value=np.exp(log_p),
        global_p_value_upcrossings=np.exp(trials.log_formula(z)),
        global_p_value_counted=trials.counted(z),
        upcrossings=trials.upcrossings,
        n_signal=mu * events,
        n_signal_error=error * events,
    )
