"""The distributions of the inputs and of the weight, in bins that suit each one's figure."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._base import Array
from ..._weights.ties import equals, flags_of

_BINS, _MOST_EVENTS = 40, 200_000
# A tail is long if the range is this many times the width of the middle half of the events.
_LONG = 12
# The most stored values that the bins are aligned with.
_MOST_STEPS = 1000


@dataclasses.dataclass(frozen=True)
class Densities:
    """The share of sideband and of signal events in each bin of some quantity.

    The bins are even on an axis of this `scale`. An `asinh` axis is linear within `linear_width` of
    zero. Each of the `sentinels` is left out, and is given with the two samples' shares.
    """

    edges: Array
    background: Array
    signal: Array
    scale: str
    linear_width: float
    sentinels: list[tuple[float, float, float]]


def _ends(samples: list[Array], quantiles: list[float]) -> tuple[float, float]:
    ends = [np.quantile(x, quantiles) for x in samples if x.size]
    return float(np.min(ends)), float(np.max(ends))


def _linear_edges(values: Array, low: float, high: float) -> Array:
    """A rounded input has a whole number of its steps in each bin."""
    if np.isclose(low, high, atol=0):
        return np.linspace(low - 0.5, high + 0.5, _BINS + 1)
    inside = np.unique(values[(values >= low) & (values <= high)].astype(np.float32))
    if len(inside) < 2 or high - low > _MOST_STEPS * (step := float(np.diff(inside).min())):
        return np.linspace(low, high + 1e-9 * abs(high), _BINS + 1)
    width = step * np.ceil((high - low) / step / _BINS)
    return np.asarray(inside[0] - step / 2 + width * np.arange((high - low + step) // width + 2))


def _filled(
    background: Array, signal: Array, g: Array, edges: Array, scale: str, linear_width: float = 1.0
) -> Densities:
    b, s = np.histogram(background, edges)[0], np.histogram(signal, edges, weights=g)[0]
    return Densities(edges, b / max(len(background), 1), s / g.sum(), scale, linear_width, [])


def densities_of_weight(background: Array, signal: Array, g: Array) -> Densities:
    low, high = _ends([w[w > 0][:_MOST_EVENTS] for w in (background, signal)], [0.001, 0.9999])
    if np.isclose(low, high, atol=0):
        low, high = low / 2, high * 2
    return _filled(background, signal, g, np.geomspace(low, high * (1 + 1e-9), _BINS + 1), "log")


def densities_of_input(background: Array, signal: Array, g: Array) -> Densities:
    """With a long tail, the axis is logarithmic, or asinh if the input is not always positive."""
    samples, sentinels = [background[:_MOST_EVENTS], signal[:_MOST_EVENTS]], []
    if samples[0].size and (flags := flags_of(samples[0], np.ones(len(samples[0])))):
        samples = [x[~flags.marks(x)] for x in samples]
        sentinels = [
            (
                value,
                float(np.mean(equals(background, value))),
                float(g[equals(signal, value)].sum() / g.sum()),
            )
            for value in flags.values
        ]
        background, signal = (np.where(flags.marks(x), np.inf, x) for x in (background, signal))
    low, high = _ends(samples, [0.001, 0.995])
    # Of distinct values, so that a value that most events share leaves a width.
    middles = [np.ptp(np.quantile(np.unique(x), [0.25, 0.75])) for x in samples if x.size]
    middle = min((width for width in middles if width > 0), default=np.inf)
    if high - low <= _LONG * middle:
        edges, scale = _linear_edges(np.concatenate(samples), low, high), "linear"
    elif low > 0:
        edges, scale = np.geomspace(low, high * (1 + 1e-9), _BINS + 1), "log"
    else:
        middle = 10 ** np.floor(np.log10(middle / 2))
        ends = np.arcsinh(np.array([low, high]) / middle)
        edges, scale = middle * np.sinh(np.linspace(ends[0], ends[1], _BINS + 1)), "asinh"
    densities = _filled(background, signal, g, edges, scale, float(middle))
    return dataclasses.replace(densities, sentinels=sentinels)
