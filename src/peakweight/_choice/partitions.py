"""The baselines that a weight is compared with: the best cut, and categories, in the same score."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Sequence

import numpy as np

from .._base import Array
from .._channel.background import BackgroundModel
from .._channel.method import Method, spectra_of
from .._channel.modeller import Modeller
from .._channel.scored import Scored
from .._channel.signal import Signal
from .._diagnostics import NOTHING, adjusted
from .._spectra.background import Background, scaled
from .._spectra.moments import Moments
from .._weights.quantiles import boundaries, equal_parts
from .merit import DISCOVERY, figure_of

# A cut that leaves fewer sideband events would be chosen on a downward fluctuation.
_FEWEST_AFTER_CUT, FEWEST_IN_CATEGORY = 100, 10
# And so would one whose simulated signal has a larger relative error than this.
SIGNAL_ERROR = 0.2
_CUT = Method("cut", is_cut=True)


def _background_after_cut(model: BackgroundModel, passing: Moments) -> list[Background]:
    """Fitted, or where that would be slow, the unweighted one times the cut's efficiency."""
    if model.is_quick_to_fit:
        return model.fit(_CUT, spectra_of([passing]))
    efficiency = max(passing.count.values().sum() / model.reference.g.sum(), 1e-9)
    return [scaled(model.plain, efficiency, efficiency)]


def _passing(slices: Method, edges: Array, sample: Scored) -> list[Moments]:
    """The moments of all events, and then of those above each threshold."""
    from_the_top = itertools.accumulate(slices.moments(edges, sample)[::-1], operator.add)
    return list(from_the_top)[::-1]


def _significances(
    modeller: Modeller, signal: Signal, of_sidebands: list[Moments], of_signal: list[Moments]
) -> list[float]:
    """The expected Z with no cut and with each cut, or 0 where too little signal is simulated."""
    significances: list[float] = []
    for sidebands, simulated in zip(of_sidebands, of_signal, strict=True):
        total = simulated.first.values().sum()
        variance = np.sum(np.asarray(simulated.first.variances()))
        if significances and not variance < (SIGNAL_ERROR * max(total, 0)) ** 2:
            significances.append(0.0)
            continue
        simulated.count = of_signal[0].count  # templates are per selected event, cut or not
        backgrounds = _background_after_cut(modeller.background, sidebands)
        regions = modeller.regions(
            _CUT, signal, backgrounds=backgrounds, moments=[simulated], bare=True
        )
        significances.append(figure_of(regions, DISCOVERY))
    return significances


def best_cut(modeller: Modeller, signal: Signal) -> Method:
    """The threshold with the highest expected significance, on a coarse and then a fine grid."""
    sidebands, edges = modeller.background.reference, modeller.edges
    least = min(0.5, max(_FEWEST_AFTER_CUT / sidebands.g.sum(), 1e-4))
    efficiencies = np.unique(
        np.r_[np.geomspace(least, 0.3, 14), np.linspace(0.4, 0.9, 6)].clip(least)
    )
    threshold = np.zeros(0)
    for _ in range(2 if modeller.has_score else 0):
        slices = Method("cut", boundaries(sidebands.score, sidebands.g, 1 - efficiencies))
        of_sidebands, of_signal = (_passing(slices, edges, s) for s in (sidebands, signal.nominal))
        best = int(np.argmax(_significances(modeller, signal, of_sidebands, of_signal)))
        threshold = slices.thresholds[best - 1 : best] if best else np.zeros(0)
        chosen = of_sidebands[best].count.values().sum() / sidebands.g.sum()
        efficiencies = np.geomspace(max(chosen / 1.7, least), min(chosen * 1.7, 0.99), 17)
    return Method("cut", threshold, is_cut=True)


def _effective_events(sample: Scored) -> float:
    return float(sample.g.sum() ** 2 / (sample.g @ sample.g)) + 1e-6


def categories(
    reference: Scored, signal: Scored, counts: Sequence[int], *, borrow: bool, merge: bool = True
) -> list[Method]:
    """Categories of equal background. With `merge`, no more than the events can fill."""
    events = {
        "sideband": _effective_events(reference),
        "simulated signal": _effective_events(signal),
    }
    scarce = min(events, key=events.__getitem__)
    most = max(int(events[scarce] // FEWEST_IN_CATEGORY), 1) if merge else np.inf
    methods = []
    for count in sorted(set(counts)):
        name, diagnostics = f"categories_{count}", NOTHING
        thresholds = equal_parts(reference.score, reference.g, int(min(count, most)))
        if len(thresholds) + 1 < count and np.ptp(reference.score) > 0:
            reason = "the score takes too few distinct values"
            if count > most:
                reason = f"there are only {events[scarce]:.0f} effective {scarce} events"
            summary = f"{name}: {reason}, so its categories are merged into {len(thresholds) + 1}"
            diagnostics = adjusted("category_merging", summary)
        methods.append(Method(name, thresholds, borrows_shape=borrow, diagnostics=diagnostics))
    return methods
