"""The entry for frameworks that run their own event loop: histograms in, a workspace out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._anchoring.anchor import anchored
from .._base import Array, InputError, Json
from .._builder.inputs import ChannelInput, SignalInput, Variation
from .._builder.regions import build_regions
from .._builder.sidebands import Sidebands
from .._builder.signal import total_events
from .._diagnostics import Switches
from .._model.assemble import assemble, observing
from .._model.codec import write_spec
from .._model.pdf import negative_counts
from .._model.spec import SHIFTED_POISSON
from .._spectra.categorised import Categorised, Patterns, is_categorised
from .._spectra.families import Smooth, require_allowed
from .._spectra.lineshapes import Peak, require_distinct, require_visible, shares
from .._spectra.moments import Moments
from .._spectra.peaks import peak_of
from .backgrounds import NamedBackgrounds, Simulated, checked_modifiers
from .given_histograms import GivenHistograms, moments_of_formula
from .workspace import Workspace


def _require_fittable(signal: SignalInput, backgrounds: NamedBackgrounds, edges: Array) -> None:
    shape = np.sum([region.first.values() for region in signal.moments], axis=0)
    if signal.peak:
        require_visible(signal.peak, edges, "peak")
        shape = shares(signal.peak, edges)
    others = {f"'{name}'": shares(peak, edges) for name, peak in backgrounds.peaks.items()}
    require_distinct({"the signal": shape} | others)
    require_allowed(backgrounds.function, peak_of(edges, shape)[0])


def build_workspace(
    data: Any,
    signal: Moments | Peak | Patterns,
    *,
    expected_yield: float | None = None,
    background: Smooth | Simulated | Mapping[str, Smooth | Simulated | Peak] | None = None,
    window: tuple[float, float] | None = None,
    unblind: bool = False,
    name: str = "weighted",
    signal_shape: str = "template",
    signal_modifiers: Sequence[Json] = (),
    variations: Mapping[str, tuple[Moments, Moments | None]] | None = None,
    kappa_uncertainty: float = 0.0,
    likelihood: str = SHIFTED_POISSON,
    label: str = "mass",
    peak: Peak | None = None,
    data_sets: Patterns = "data*",
    vary_rate: bool = False,
    adjustments: Mapping[str, bool] | None = None,
) -> Workspace:
    """A native workspace with one weighted channel.

    Args:
        data: `Moments`, or any UHI histogram or ROOT TH1 of sum(w) with variances sum(w^2).
            Or a framework's histograms with category axes for the data set and the variation:
            a mapping or a ROOT file of `count`, `first` and `second`, filled with g, g*w and
            g*w**2. `signal` then names data sets, with wildcards, and their variations are taken.
        signal: the signal simulation's `Moments`, or for unweighted data a `Peak`.
        expected_yield: signal events at mu = 1 (default: the sum of the event weights).
        background: a `Smooth` function (the default), a `Simulated` template, or several by
            name, among which a `Peak` has a free yield. At most one is a function.
        window: the mass interval that a function is not learned from.
        unblind: hold the observed data. Otherwise the workspace holds Asimov data at mu = 1.
        name: the channel's name, which also ends the background parameters' names.
        signal_shape: `template`, `dscb` or `double_gaussian`.
        signal_modifiers: more pyhf modifiers for the signal.
        variations: the signal's (up, down) `Moments` for each systematic; None mirrors up.
        kappa_uncertainty: a relative uncertainty on kappa_S, beyond the simulation's own.
        likelihood: `shifted-poisson` or `gaussian`.
        label: the mass axis's title in figures.
        peak: a formula in place of the simulation's own mass shape.
        data_sets: of categorised histograms, those that are the data.
        vary_rate: whether a variation changes the signal's events too, and not only its mean
            weight and shape. Those of categorised histograms always do.
        adjustments: switches off an adjustment by its name, as {"template_smoothing": False}.
            The workspace's `adjustments` lists those that were made.
    """
    backgrounds, switches = NamedBackgrounds.of(background), Switches.of(adjustments)
    if is_categorised(data):
        if isinstance(signal, Moments | Peak) or variations:
            raise InputError(
                "signal: with categorised histograms, name its data sets and give no variations"
            )
        given = GivenHistograms.of_categorised(
            Categorised(data), data_sets, signal, backgrounds.simulated
        )
        vary_rate = True
    else:
        if isinstance(signal, Peak):
            peak, signal = signal, moments_of_formula(data, signal, expected_yield)
        given = GivenHistograms.of_one_spectrum(
            data, signal, variations or {}, backgrounds.simulated
        )
    edges, spectra = given.edges, given.spectra()
    events = total_events(given.signal) if expected_yield is None else float(expected_yield)
    if not 0 < events < np.inf or not 0 <= kappa_uncertainty <= 1:
        raise InputError("need expected_yield above 0, and kappa_uncertainty from 0 to 1")
    signal_input = SignalInput(
        events,
        given.signal,
        peak,
        signal_shape,
        kappa_uncertainty=kappa_uncertainty,
        systematics=[
            Variation(source, sides, changes_events=vary_rate)
            for source, sides in given.variations.items()
        ],
        modifiers=checked_modifiers(signal_modifiers, "signal", edges),
    )
    components = backgrounds.components(given.simulated, signal_input, edges, switches)
    _require_fittable(signal_input, backgrounds, edges)

    names = [f"{name}_class_{k}" for k in range(1, len(spectra) + 1)] if spectra[1:] else [name]
    bins = backgrounds.bins(given.simulated, edges, window)
    labels = names if spectra[1:] else [backgrounds.function_name]
    sidebands = Sidebands(bins, labels, spectra, components, switches)
    fits = sidebands.fit(sidebands.functions_of(backgrounds.function))
    channel = ChannelInput(
        name,
        names,
        edges,
        label,
        likelihood,
        function=backgrounds.function_name,
        weights=given.event_weights(bins.clean),
        switches=switches,
        diagnostics=backgrounds.misfits(sidebands, fits),
        window=window,
    )
    regions = build_regions(channel, signal_input, fits, components)
    spec = assemble(map(observing, regions, spectra) if unblind else regions)
    Workspace(write_spec(spec))  # names and modifiers are the user's, so check before any fit
    spec = anchored(spec)
    (spec.diagnostics + negative_counts(spec)).show()
    return Workspace(write_spec(spec))
