"""Everything that is chosen before unblinding: the weight, alpha, the cut and the categories."""

from __future__ import annotations

import dataclasses
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import Array, FitError, InputError, Json, collect_warnings, warn
from .._events.expression import Scope
from .._events.table import Events
from .._inference.batched import estimate_one
from .._model.assemble import assemble
from .._model.kernel import Kernel
from .._model.spec import observed
from .._spectra.background import Background
from .._spectra.moments import Moments
from .._weights.quantiles import boundaries, equal_parts
from .._weights.ratio import Ratio, learn_ratio
from .._weights.transform import normalised
from .._weights.weight import Weight
from .inputs import Inputs, SignalPoint
from .methods import UNWEIGHTED, Method, Scored
from .modeller import Modeller, spectra_of
from .signal import Signal

ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25)
# A cut that leaves fewer sideband events would be chosen on a downward fluctuation.
_FEWEST_AFTER_CUT = 100


def expected_z(
    modeller: Modeller,
    method: Method,
    signal: Signal,
    backgrounds: list[Background] | None = None,
    moments: Sequence[Moments] | None = None,
) -> float:
    """The Asimov significance of the profiled fit, with the signal's own variance counted."""
    channels = modeller.channels(
        method, signal, backgrounds=backgrounds, moments=moments, systematics=False
    )
    spec = assemble(channels)
    return estimate_one(Kernel(spec), observed(spec))[2]


def weight_figures(modeller: Modeller, method: Method, signal: Signal) -> Json:
    """kappa_S (Eq. 10), N_eff / N (Eq. 23), R_Z (Eq. 9) and the closure of the sideband fit."""
    (moments,), ((y, q),) = (
        method.moments(modeller.edges, signal.nominal),
        modeller.sideband_spectra(method),
    )
    (background,), n = modeller.backgrounds(method), modeller.sidebands.g.sum()
    kappa = moments.first.values().sum() / moments.count.values().sum()
    residual = (y / background.mean - 1)[modeller.use]
    return {
        "kappa_s": float(kappa),
        "n_eff_fraction": float(y.sum() ** 2 / q.sum() / n),
        "r_z": float(kappa / np.sqrt(q.sum() / n)),
        "closure_rms": float(np.sqrt(np.mean(residual**2))),
        "largest_residual": float(np.abs(residual).max()),
        "expected_significance": expected_z(modeller, method, signal, moments=[moments]),
    }


def _peak_purity(modeller: Modeller, signal: Signal) -> float:
    """rho: S/B in the mass bins, averaged over the signal."""
    (moments,), (background,) = (
        UNWEIGHTED.moments(modeller.edges, signal.nominal),
        modeller.backgrounds(UNWEIGHTED),
    )
    share = moments.count.values() / moments.count.values().sum()
    return float(signal.events * np.sum(share**2 / background.mean))


def continuous_method(
    modeller: Modeller, signal: Signal, reference: Scored, *, scan: bool
) -> tuple[Method, list[Json]]:
    """The weight as configured, and the scan of alpha. Cross-fitting holds every event out."""
    settings = modeller.config.weight
    rho = settings.rho or _peak_purity(modeller, signal)

    def tempered(alpha: float) -> Method:
        transform = normalised(settings.transform, alpha, rho, reference.score, reference.g)
        return Method("continuous", transform=transform)

    rows = []
    if scan or settings.alpha == "auto":
        for alpha in sorted({*ALPHAS, 1.0 if settings.alpha == "auto" else settings.alpha}):
            try:
                with collect_warnings():
                    rows.append(
                        {"alpha": alpha, **weight_figures(modeller, tempered(alpha), signal)}
                    )
            except FitError as error:
                warn(f"alpha = {alpha:g} is left out of the scan: {error}")
    if settings.alpha != "auto":
        return tempered(settings.alpha), rows
    if not rows:
        raise FitError("alpha: auto found no value at which the fit converges")
    # Of those that gain the same to a per mille, the smallest has the lightest tail.
    best = max(row["expected_significance"] for row in rows)
    return tempered(
        next(r["alpha"] for r in rows if r["expected_significance"] >= 0.999 * best)
    ), rows


def best_cut(modeller: Modeller, signal: Signal) -> Method:
    """The threshold with the highest expected profiled significance: coarsely, then finely."""
    sidebands, edges = modeller.sidebands, modeller.edges
    least = min(0.5, max(_FEWEST_AFTER_CUT / sidebands.g.sum(), 1e-4))
    kept = np.unique(np.r_[np.geomspace(least, 0.3, 14), np.linspace(0.4, 0.9, 6)].clip(least))
    choice = np.zeros(0)
    for _ in range(2):
        slices = Method("cut", boundaries(sidebands.score, sidebands.g, 1 - kept))
        cut = Method("cut", is_cut=True)
        above = [
            list(itertools.accumulate(slices.moments(edges, sample)[::-1], operator.add))[::-1]
            for sample in (sidebands, signal.nominal)
        ]
        z = []
        for b, s in zip(*above, strict=True):
            s.count = above[1][0].count  # templates are per selected event, cut or not
            with collect_warnings():
                try:
                    z.append(
                        expected_z(modeller, cut, signal, modeller.fit(cut, spectra_of([b])), [s])
                    )
                except FitError:  # not a candidate: the chosen cut is fitted again, in the open
                    z.append(0.0)
        best = int(np.argmax(z))
        choice = slices.thresholds[best - 1 : best] if best else np.zeros(0)
        fraction = above[0][best].count.values().sum() / sidebands.g.sum()
        kept = np.geomspace(max(fraction / 1.7, least), min(fraction * 1.7, 0.99), 17)
    return Method("cut", choice, is_cut=True)


def categories(reference: Scored, count: int) -> Method:
    thresholds = equal_parts(reference.score, reference.g, count)
    if len(thresholds) + 1 < count:
        warn(
            f"categories_{count}: the score takes too few distinct values, "
            f"so there are only {len(thresholds) + 1} categories"
        )
    return Method(f"categories_{count}", thresholds)


def learn(inputs: Inputs, background: Events, signal: Events, estimator: Any) -> Ratio:
    config = inputs.config
    if config.weight.reference == "control" and inputs.control is not None:
        background = inputs.control
    return learn_ratio(
        background, signal.within(*config.mass.range), config.weight, config.seed, estimator
    )


@dataclasses.dataclass(frozen=True)
class Frozen:
    """The analysis as fixed on sidebands and simulation."""

    modeller: Modeller
    ratio: Ratio
    signal: Signal
    methods: dict[str, Method]
    alpha_scan: list[Json]
    weight: Weight

    @property
    def continuous(self) -> Method:
        return self.methods["continuous"]

    def weights(self, sample: Scored) -> Array:
        return self.continuous.channel_and_weight(sample.score)[1]


def signal_in_window(inputs: Inputs) -> SignalPoint:
    """Of several simulated masses, the one nearest the middle of the window."""
    middle = np.mean(inputs.config.mass.window or inputs.config.mass.range)
    return min(inputs.signals, key=lambda point: abs((point.mass or middle) - middle))


def freeze(inputs: Inputs, estimator: Any = None, *, scan: bool = True) -> Frozen:
    config, point = inputs.config, signal_in_window(inputs)
    in_range = point.nominal.within(*config.mass.range)
    share = (
        in_range.g[~inputs.use[np.searchsorted(inputs.edges, in_range.mass, "right") - 1]].sum()
        / point.events
    )
    if share < 0.5:
        warn(f"only {share:.0%} of the signal lies inside mass.window, so the rest is not blinded")
    ratio = learn(inputs, inputs.sidebands, point.nominal, estimator)
    modeller = Modeller(inputs, Scored.of(inputs.sidebands, ratio))
    signal = Signal.of(point, ratio).with_mass_variations(config)
    if not signal.nominal.score @ signal.nominal.g > 0:
        raise InputError("weight: its sum over the signal sample must be above zero")
    continuous, alpha_scan = continuous_method(modeller, signal, modeller.sidebands, scan=scan)
    methods = [
        UNWEIGHTED,
        *([best_cut(modeller, signal)] if config.compare.cut else []),
        *(
            categories(modeller.sidebands, count)
            for count in sorted(set(config.compare.categories))
        ),
        continuous,
    ]
    mass = config.data.mass or config.mass.expression
    texts = [mass, *config.weight.inputs, *filter(None, [config.event_id])]
    define = {name: chain[0] for name, chain in Scope(config.define).reach(texts)[1].items()}
    assert continuous.transform is not None
    weight = Weight(
        ratio, continuous.transform, config.weight.inputs, mass, config.event_id, define
    )
    if estimator is not None:
        warn(
            "weight.json cannot hold a custom estimator; keep the result's `weight` object instead"
        )
    return Frozen(modeller, ratio, signal, {m.name: m for m in methods}, alpha_scan, weight)
