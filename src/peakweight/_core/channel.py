"""A channel as fixed on sidebands and simulation, and the workspace of any set of channels."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import Array, InputError, naming, warn
from .._config.schema import Config
from .._events.scope import Scope
from .._events.table import Events
from .._inference.anchor import anchored
from .._model.assemble import assemble, observing
from .._model.spec import Region, Spec
from .._results.run import WeightFigures
from .._spectra.background import Background
from .._spectra.moments import Spectrum
from .._weights.product import CONSTANT
from .._weights.ratio import Ratio, learn_ratio
from .._weights.transform import Transform
from .._weights.weight import Weight
from .background import BackgroundModel
from .inputs import Inputs, SignalPoint
from .method import CONTINUOUS, UNWEIGHTED, Method
from .modeller import Modeller
from .partitions import best_cut, categories
from .scored import Scored
from .signal import Signal
from .spurious import spurious
from .tuning import continuous_method

_FEWEST_FOR_A_WEIGHT = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Channel:
    """`data` has each method's observed spectra, and is None while blind."""

    inputs: Inputs
    ratio: Ratio
    modeller: Modeller
    signal: Signal
    methods: dict[str, Method]
    control: Scored | None
    data: dict[str, list[Spectrum]] | None
    alpha_scan: Sequence[WeightFigures] = ()
    _regions: dict[str, list[Region]] = dataclasses.field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, inputs: Inputs, ratio: Ratio, modeller: Modeller, signal: Signal, methods: list[Method]
    ) -> Channel:
        """The first use of the window's events, once every choice has been made."""
        control = None if inputs.control is None else Scored.of(inputs.control, ratio)
        data = None
        if inputs.data is not None:
            scored = Scored.of(inputs.data, ratio)
            data = {method.name: method.spectra(inputs.edges, scored) for method in methods}
        return cls(inputs, ratio, modeller, signal, {m.name: m for m in methods}, control, data)

    @property
    def name(self) -> str:
        return self.inputs.name

    @property
    def config(self) -> Config:
        return self.inputs.config

    @property
    def background(self) -> BackgroundModel:
        return self.modeller.background

    @property
    def continuous(self) -> Method:
        return self.methods[CONTINUOUS]

    @property
    def transform(self) -> Transform:
        assert self.continuous.transform is not None
        return self.continuous.transform

    @property
    def weight(self) -> Weight:
        config = self.config
        mass, inputs = config.data.mass or config.mass.expression, config.weight.inputs
        used = Scope(config.define).reach([mass, *inputs, *filter(None, [config.event_id])])[1]
        define = {name: chain[0] for name, chain in used.items()}
        return Weight(self.ratio, self.transform, inputs, mass, config.event_id, define)

    def weights(self, sample: Scored) -> Array:
        return self.transform(sample.score)

    def model(self, name: str, backgrounds: list[Background] | None = None) -> list[Region]:
        """A method's regions with all that the config asks for, and Asimov data."""
        if backgrounds is None and name in self._regions:
            return self._regions[name]
        method, width = self.methods[name], 0.0
        with naming(self.name):
            if self.config.background.spurious_nuisance:
                found = spurious(self.modeller, method, self.signal, self.control)
                width = max(false.beyond_noise for false in found.values())
            regions = self.modeller.regions(
                method, self.signal, backgrounds=backgrounds, spurious=width
            )
        return regions if backgrounds else self._regions.setdefault(name, regions)

    def observed(self, name: str, regions: Sequence[Region]) -> list[Region]:
        assert self.data is not None
        return [observing(*pair) for pair in zip(regions, self.data[name], strict=True)]


def workspace(channels: Sequence[Channel], method: str, *, observed: bool) -> Spec:
    """Anchored at the fit to the data, or else at the sidebands, with Asimov data."""
    return anchored(unfitted(channels, method, observed=observed))


def unfitted(channels: Sequence[Channel], method: str, *, observed: bool) -> Spec:
    parts = (c.observed(method, c.model(method)) if observed else c.model(method) for c in channels)
    return assemble(region for regions in parts for region in regions)


def expected_yield(channels: Sequence[Channel]) -> float:
    return sum(channel.signal.events for channel in channels)


def learn(
    inputs: Inputs, background: Events, signal: Events, estimator: Any
) -> tuple[Ratio, Modeller]:
    """The density ratio of these events, and the channel's model in that score."""
    config = inputs.config
    if config.weight.reference == "control" and inputs.control is not None:
        background = inputs.control
    if len(inputs.sidebands) < _FEWEST_FOR_A_WEIGHT:
        warn(
            f"weight: {len(inputs.sidebands)} sideband events are too few to tell the variance of "
            "a weighted background, so every event gets the weight 1"
        )
        ratio = Ratio([CONSTANT], config.seed)
    else:
        signal = signal.within(*config.mass.range)
        ratio = learn_ratio(background, signal, config.weight, config.seed, estimator)
    sidebands = Scored.of(inputs.sidebands, ratio)
    if not len(inputs.sidebands):  # a stand-in that adds nothing, so that means are defined
        sidebands = Scored(inputs.edges[:-1][inputs.use][:1], np.full(1, 1e-12), np.ones(1))
    model = BackgroundModel(config.background, inputs.edges, inputs.use, sidebands)
    return ratio, Modeller(inputs.name, config, model)


def signal_in_window(inputs: Inputs) -> SignalPoint:
    """Of several simulated masses, the one nearest the middle of the window."""
    middle = np.mean(inputs.config.mass.window or inputs.config.mass.range)
    return min(inputs.signals, key=lambda point: abs((point.mass or middle) - middle))


def _warn_of_narrow_window(inputs: Inputs, point: SignalPoint) -> None:
    events = point.nominal.within(*inputs.config.mass.range)
    hidden = ~inputs.use[np.searchsorted(inputs.edges, events.mass, "right") - 1]
    if (share := events.g[hidden].sum() / point.events) < 0.5:
        warn(f"only {share:.0%} of the signal lies inside mass.window, so the rest is not blinded")


def freeze(inputs: Inputs, estimator: Any = None, *, scan: bool = True) -> Channel:
    """Choose the weight, alpha, the cut and the categories for the signal in the window."""
    config, point = inputs.config, signal_in_window(inputs)
    with naming(inputs.name):
        _warn_of_narrow_window(inputs, point)
        ratio, modeller = learn(inputs, inputs.sidebands, point.nominal, estimator)
        signal = Signal.of(point, ratio).with_mass_variations(config)
        if not signal.nominal.score @ signal.nominal.g > 0:
            raise InputError("weight: its sum over the signal sample must be above zero")
        sidebands = modeller.background.sidebands
        continuous, alpha_scan = continuous_method(modeller, signal, sidebands, scan=scan)
        cuts = [best_cut(modeller, signal)] if config.compare.cut else []
        splits = [
            categories(sidebands, signal.nominal, count)
            for count in sorted(set(config.compare.categories))
        ]
        if estimator is not None:
            warn("weight.json cannot hold a custom estimator; keep the result's `weight` object")
        channel = Channel.of(
            inputs, ratio, modeller, signal, [UNWEIGHTED, *cuts, *splits, continuous]
        )
    return dataclasses.replace(channel, alpha_scan=alpha_scan)
