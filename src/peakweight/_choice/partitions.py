"""The rivals of a weight: the best cut, and categories, both in the same score."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Sequence

import numpy as np

from .._base import collect_warnings, warn
from .._channel.background import BackgroundModel
from .._channel.method import Method, spectra_of
from .._channel.modeller import Modeller
from .._channel.scored import Scored
from .._channel.signal import Signal
from .._spectra.background import Background, scaled
from .._spectra.moments import Moments
from .._weights.quantiles import boundaries, equal_parts
from .merit import DISCOVERY, figure_of

# A cut that leaves fewer sideband events would be chosen on a downward fluctuation.
_FEWEST_AFTER_CUT, FEWEST_IN_CATEGORY = 100, 10
# And so would one whose signal is known to worse than this.
SIGNAL_ERROR = 0.2


def _after_cut(model: BackgroundModel, cut: Method, passing: Moments) -> list[Background]:
    """Fitted, or where that would be slow, the unweighted one times the cut's efficiency."""
    if model.is_plain:
        return model.fit(cut, spectra_of([passing]))
    share = max(passing.count.values().sum() / model.reference.g.sum(), 1e-9)
    return [scaled(model.plain, share, share)]


def best_cut(modeller: Modeller, signal: Signal) -> Method:
    """The threshold with the highest expected profiled significance: coarsely, then finely."""
    sidebands, edges = modeller.background.reference, modeller.edges
    least = min(0.5, max(_FEWEST_AFTER_CUT / sidebands.g.sum(), 1e-4))
    kept = np.unique(np.r_[np.geomspace(least, 0.3, 14), np.linspace(0.4, 0.9, 6)].clip(least))
    choice = np.zeros(0)
    for _ in range(2 if modeller.has_score else 0):
        slices = Method("cut", boundaries(sidebands.score, sidebands.g, 1 - kept))
        cut = Method("cut", is_cut=True)
        above = [
            list(itertools.accumulate(slices.moments(edges, sample)[::-1], operator.add))[::-1]
            for sample in (sidebands, signal.nominal)
        ]
        z: list[float] = []
        for b, s in zip(*above, strict=True):
            total, noise = s.first.values().sum(), np.sum(np.asarray(s.first.variances()))
            if z and not noise < (SIGNAL_ERROR * max(total, 0)) ** 2:
                z.append(0.0)
                continue
            s.count = above[1][0].count  # templates are per selected event, cut or not
            with collect_warnings():
                backgrounds = _after_cut(modeller.background, cut, b)
                regions = modeller.regions(
                    cut, signal, backgrounds=backgrounds, moments=[s], bare=True
                )
            z.append(figure_of(regions, DISCOVERY))
        best = int(np.argmax(z))
        choice = slices.thresholds[best - 1 : best] if best else np.zeros(0)
        fraction = above[0][best].count.values().sum() / sidebands.g.sum()
        kept = np.geomspace(max(fraction / 1.7, least), min(fraction * 1.7, 0.99), 17)
    return Method("cut", choice, is_cut=True)


def categories(
    reference: Scored, signal: Scored, counts: Sequence[int], *, borrow: bool
) -> list[Method]:
    """Of equal background, and merged where the events are too few for so many."""
    events = {"sideband": _effective(reference), "simulated signal": _effective(signal)}
    scarce = min(events, key=events.__getitem__)
    most = max(int(events[scarce] // FEWEST_IN_CATEGORY), 1)
    found, merged = [], {}
    for count in sorted(set(counts)):
        thresholds = equal_parts(reference.score, reference.g, min(count, most))
        found.append(Method(f"categories_{count}", thresholds, borrows_shape=borrow))
        if len(thresholds) + 1 < count:
            merged[found[-1].name] = len(thresholds) + 1
    if merged and np.ptp(reference.score) > 0:
        reason = f"there are only {events[scarce]:.0f} effective {scarce} events"
        reason = "the score takes too few distinct values" if max(counts) <= most else reason
        warn(f"{', '.join(merged)}: {reason}, so they are merged into {max(merged.values())}")
    return found


def _effective(sample: Scored) -> float:
    return float(sample.g.sum() ** 2 / (sample.g @ sample.g)) + 1e-6
