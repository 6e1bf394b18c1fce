"""Every hypothesis of a scan, with some peaks taken as known. Each is fitted once, when asked."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._analysis.channel import Channel, inference_for, workspace
from ..._base import Array, FitError, naming, progress
from ..._channel.method import UNWEIGHTED, main_of
from ..._inference.infer import Inference
from ..._inputs.parts import Part
from ..._toys.elsewhere import Trials
from .blocks import Block, train_block
from .morphing import Morphing

# Within this many resolutions, a hypothesis is a found peak itself and not a neighbour of it.
OWN = 1.5
_NEXT_TO_NONE, _FEWEST_CLEAN_BINS = 0.01, 3


class Hypothesis(NamedTuple):
    """`width` is the natural one, relative to the mass."""

    mass: float
    width: float


@dataclasses.dataclass(frozen=True, eq=False)
class Found:
    """An excess: where it was found, its fitted mass, and its component in each channel."""

    at: Hypothesis
    mass: float
    parts: Sequence[Part]
    too_wide: bool


class Scanner:
    """A `scope` is a channel's name, or "" for all together. With `weights_of`, another scanner's
    weights are kept, although its blocks trained on these `peaks`."""

    def __init__(
        self,
        morphings: Sequence[Morphing],
        masses: Array,
        estimator: Any,
        peaks: Sequence[Found] = (),
        weights_of: Scanner | None = None,
    ) -> None:
        self.morphings, self.masses, self.peaks, self._estimator = (
            morphings,
            masses,
            list(peaks),
            estimator,
        )
        self.settings = morphings[0].inputs.config.search
        self.trained_without: list[Found] = weights_of.trained_without if weights_of else self.peaks
        self.widths = sorted(set(self.settings.widths))
        self.hypotheses = [Hypothesis(m, w) for w in self.widths for m in masses.tolist()]
        groups = np.array_split(masses, min(self.settings.blocks, len(masses)))
        self._starts, self.blocks = [group[0] for group in groups[1:]], list[list[Block]]()
        for number, group in enumerate(groups):
            progress("Preparing the masses", number, len(groups))
            row = []
            for k, morphing in enumerate(morphings):
                parts = [*morphing.inputs.parts, *(peak.parts[k] for peak in peaks)]
                inputs = dataclasses.replace(morphing.inputs, parts=parts)
                learned = weights_of.blocks[number][k].channel.learned if weights_of else None
                row.append(train_block(morphing, inputs, group, estimator, learned))
            self.blocks.append(row)
        progress("Preparing the masses", len(groups), len(groups))
        self.methods = list(self.blocks[0][0].channel.methods)
        self.main, self.blind = main_of(self.methods), morphings[0].inputs.data is None
        self._fits: dict[tuple[Hypothesis, str, str], Inference | FitError] = {}
        self.trials: dict[tuple[str, str], Trials] = {}

    @property
    def learns_from_data(self) -> bool:
        return any(block.summary.excluded for block in self.blocks[0])

    def with_peaks(self, peaks: Sequence[Found], *, retrain: bool = False) -> Scanner:
        other = Scanner(
            self.morphings, self.masses, self._estimator, peaks, None if retrain else self
        )
        if self.settings.fit_range:
            changed = set(peaks) ^ set(self.peaks)
            other._fits = {
                (at, method, scope): fit
                for (at, method, scope), fit in self._fits.items()
                if method == UNWEIGHTED.name and self._is_same_fit(other, at, changed)
            }
        return other

    def has_room_for(self, peak: Found) -> bool:
        """Whether the peaks would still leave each channel some bins of plain background."""
        return all(
            dataclasses.replace(
                m.inputs, parts=[*m.inputs.parts, *(p.parts[k] for p in (*self.peaks, peak))]
            ).clean.sum()
            >= _FEWEST_CLEAN_BINS
            for k, m in enumerate(self.morphings)
        )

    def _is_same_fit(self, other: Scanner, at: Hypothesis, changed: Collection[Found]) -> bool:
        """Whether it has the same bins there, with next to no event of the `changed` peaks."""
        for k, (ours, theirs) in enumerate(zip(self._row(at), other._row(at), strict=True)):
            (low, high), edges = ours.fit_range(*at), self.morphings[k].inputs.edges
            inside = (edges[:-1] >= low) & (edges[:-1] < high)
            parts = (peak.parts[k] for peak in changed)
            events = sum(part.events * part.shape(edges)[inside].sum() for part in parts)
            if events > _NEXT_TO_NONE or theirs.fit_range(*at) != (low, high):
                return False
        return True

    def _row(self, at: Hypothesis) -> list[Block]:
        return self.blocks[np.searchsorted(self._starts, at.mass, "right")]

    def block(self, at: Hypothesis, channel: str) -> Block:
        return next(block for block in self._row(at) if block.channel.name == channel)

    def sees(self, at: Hypothesis, mass: float) -> bool:
        """Whether this mass lies in the hypothesis's fit range, in any channel."""
        ranges = (block.fit_range(*at) for block in self._row(at))
        return any(low <= mass < high for low, high in ranges)

    def distance(self, mass: float, peak: Found) -> float:
        """In the sharpest channel's resolutions, widened by the peak's natural width."""
        return abs(mass - peak.mass) / min(m.extent(*peak.at) for m in self.morphings)

    def own_peak(self, mass: float) -> Found | None:
        nearest = min(self.peaks, key=lambda peak: self.distance(mass, peak), default=None)
        return (
            nearest
            if nearest and (self.distance(mass, nearest) < OWN or mass == nearest.at.mass)
            else None
        )

    def channels(self, at: Hypothesis, scope: str = "") -> list[Channel]:
        peak, row = self.own_peak(at.mass), self._row(at)
        without = peak.parts[0].name if peak else None
        return [block.at(*at, without) for block in row if scope in ("", block.channel.name)]

    def fit(
        self, at: Hypothesis, method: str, scope: str = "", channels: Sequence[Channel] = ()
    ) -> Inference:
        """Fit the data at this mass. `channels` are the hypothesis's, if at hand.

        Raises FitError.
        """
        key = at, method, scope
        if key not in self._fits:
            try:
                with naming(scope):
                    channels = channels or self.channels(at, scope)
                    inference = inference_for(channels, workspace(channels, method, observed=True))
                    inference.asymptotic_significance  # noqa: B018 (a failure is kept, too)
                    self._fits[key] = inference
            except FitError as error:
                self._fits[key] = error
        if isinstance(result := self._fits[key], FitError):
            raise result
        return result

    def fits(self, method: str, scope: str = "") -> dict[Hypothesis, Inference]:
        """Fit the data at every mass, and give those fits that converge."""
        fits = {}
        for done, at in enumerate(self.hypotheses):
            if (at, method, scope) not in self._fits:
                progress("Looking for peaks", done, len(self.hypotheses))
            with contextlib.suppress(FitError):
                fits[at] = self.fit(at, method, scope)
        return fits
