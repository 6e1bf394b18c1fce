"""Checks of the weight's tail and inputs, and of the asymptotic formulae that they can break."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import stats

from .._base import Array
from .._inference.figures import Calibrated
from .._spectra.background import Background
from .verdict import Check, untested, verdict

_TEMPER = "Use wider bins, a smaller alpha or the log transform."
ROWS_FOR_CORRELATIONS = 200_000
# With fewer events than these, an ordinary weight would fail for want of events alone.
_FOR_CORRELATIONS, _FOR_LARGEST_EVENT, _TIMES_THE_THRESHOLD = 100, 3000, 8


@dataclasses.dataclass(frozen=True)
class Correlations:
    names: list[str]
    matrix: Array


def weight_tail(
    weighted: Sequence[Background], plain: Background, window: Array, threshold: float
) -> Check:
    """N_eff (Eq. 23) of the background in each bin of the `window`, in each weighted spectrum."""
    fewest = min(float(np.min((b.mean**2 / b.variance)[window])) for b in weighted)
    finding = f"The emptiest bin of the window expects {fewest:.4g} effective background events."
    if fewest < threshold and plain.mean[window].min() < _TIMES_THE_THRESHOLD * threshold:
        return untested(
            threshold, f"the events are few even without a weight. {finding}", value=fewest
        )
    return verdict(fewest >= threshold, fewest, threshold, finding, _TEMPER)


def largest_event(w: Array, threshold: float) -> Check:
    share = float(w.max() ** 2 / (w @ w))
    finding = f"The heaviest sideband event, w = {w.max():.3g}, holds {share:.2%} of sum(w^2)."
    remedy = "Use a smaller alpha or the log transform."
    if share > threshold and len(w) < _FOR_LARGEST_EVENT:
        return untested(threshold, f"the sidebands hold too few events. {finding}", value=share)
    return verdict(share <= threshold, share, threshold, finding, remedy)


def rank_correlations(columns: list[Array]) -> Array:
    """Spearman's coefficients. A constant column correlates with nothing."""
    ranks = np.array([stats.rankdata(column) for column in columns])
    ranks -= (ranks.shape[1] + 1) / 2
    ranks /= np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-300)
    return np.asarray(ranks @ ranks.T)


def correlations(
    names: list[str], matrix: Array, events: int, factorised: bool, threshold: float
) -> Check:
    """The last name is the mass. Correlations among the rest cost sensitivity, not validity."""
    details = Correlations(names, matrix)
    if events < _FOR_CORRELATIONS:
        return untested(threshold, "the sidebands hold too few events.", details)
    with_mass = np.abs(matrix[-1, :-1])
    finding = (
        f"The largest rank correlation with the mass is {with_mass.max():.2f}, "
        f"for {names[int(with_mass.argmax())]}."
    )
    among = np.abs(np.triu(matrix[:-2, :-2], 1)).max(initial=0)
    if len(names) > 3:
        finding += f" Among the variables it is {among:.2f}"
        finding += ", so a classifier may do better." if factorised and among > threshold else "."
    remedy = "Such a variable reshapes the background: set weight.decorrelate, or leave it out."
    value = with_mass.max()
    chance = stats.norm.isf(0.005 / len(with_mass)) / np.sqrt(events)
    return verdict(value <= max(threshold, chance), value, threshold, finding, remedy, details)


def asymptotics(tail: Calibrated, threshold: float) -> Check:
    gap = abs(tail.asymptotic - tail.significance)
    finding = (
        f"An asymptotic Z of {tail.asymptotic:.2f} is worth {tail.significance:.3f} ± "
        f"{tail.significance_error:.3f} under the weights' true distribution"
        + (
            f", with {tail.failed} toys judged without a fit, since theirs failed."
            if tail.failed
            else "."
        )
    )
    remedy = _TEMPER
    return verdict(gap <= threshold, gap, threshold, finding, remedy, tail)
