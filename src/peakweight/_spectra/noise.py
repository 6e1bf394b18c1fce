"""Templates from few simulated events: what cannot be told from noise is taken out.

A template's noise adds to sum(t1^2 / V). So it raises the expected Z^2, and lowers the fitted
yield, by the share of that sum that is noise.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._base import Array
from .families import fit_log_linear
from .moments import Moments, Templates
from .peaks import fitted_shape, peak_of

_TOLERATED_SHARE = 0.005
# The chi-squared that a template's noise adds to the expected data.
_TOLD_BY_THE_DATA = 0.5
# Above 1, since the noise's own estimate is noisy, and too smooth does less harm than too rough.
_CAUTION = 1.5


def is_noisy(templates: Sequence[Templates], variances: Sequence[Array]) -> bool:
    """`variances` are each region's V_j."""
    pairs = list(zip(templates, variances, strict=True))
    noise = sum(np.sum(t.variance / v) for t, v in pairs)
    return bool(noise > _TOLERATED_SHARE * sum(np.sum(t.t1**2 / v) for t, v in pairs))


def kept_share(values: Array, smooth: Array, noise: Array) -> float:
    """James and Stein's share of the departure from `smooth` that noise does not explain."""
    departure = np.sum((values - smooth) ** 2)
    return float(max(1 - _CAUTION * noise.sum() / departure, 0.0)) if departure > 0 else 0.0


def _unit(values: Array) -> Array:
    positive = values.clip(0)
    return np.asarray(positive / positive.sum()) if positive.any() else positive


def _inclusive(moments: Sequence[Moments]) -> Templates:
    n, noise = np.sum([(m.count.values(), m.count.variances()) for m in moments], axis=0)
    return Templates(n / n.sum(), n / n.sum(), noise / n.sum() ** 2)


def _trend(sums: Array, background: Array) -> Array:
    """Each category's signal if ln(S / B) were quadratic in the background's normal score."""
    if len(sums) <= 3 or not sums.sum() > 0:
        return sums
    score = special.ndtri((np.cumsum(background) - background / 2) / background.sum())
    design = np.vander(score, 3, increasing=True)
    beta = fit_log_linear(1e3 * _unit(sums), design[:, None], background[:, None])
    return np.asarray(sums.sum() * _unit(background * np.exp(design @ beta)))


@dataclasses.dataclass(frozen=True)
class Smoother:
    """How much each step keeps of its departure from a smoother form.

    All events together tend to a fitted peak. Each region's shape tends to that of all events, and
    its sum to a trend across the regions. Variations take the nominal's shares.
    """

    background: Array
    peak: float
    sums: float
    shapes: list[float]

    @classmethod
    def of(
        cls, templates: Sequence[Templates], moments: Sequence[Moments], background: Array
    ) -> Smoother:
        """`background` is each region's total."""
        inclusive = _inclusive(moments)
        fitted = fitted_shape(moments[0].edges, inclusive.t1, "dscb")
        peak = kept_share(inclusive.t1, fitted, inclusive.variance)
        shape = _unit(fitted + peak * (inclusive.t1 - fitted))
        sums, noise = np.array([(t.t1.sum(), t.variance.sum()) for t in templates]).T
        root = np.sqrt(background)
        kept = kept_share(sums / root, _trend(sums, background) / root, noise / background)
        shapes = [kept_share(t.t1, t.t1.sum() * shape, t.variance) for t in templates]
        return cls(background, peak, kept, shapes)

    def __call__(
        self, templates: Sequence[Templates], moments: Sequence[Moments]
    ) -> list[Templates]:
        inclusive = _inclusive(moments).t1
        fitted = fitted_shape(moments[0].edges, inclusive, "dscb")
        shared = _unit(fitted + self.peak * (inclusive - fitted))
        raw = np.array([t.t1.sum() for t in templates])
        trend = _trend(raw, self.background)
        sums = max(raw.sum(), 0.0) * _unit(trend + self.sums * (raw - trend))
        smoothed = []
        for t, total, kappa, kept in zip(templates, raw, sums, self.shapes, strict=True):
            shape = _unit(shared + kept * (t.t1 / total - shared)) if total > 0 else shared
            # Subtraction can leave <w^2> under <w>^2, which no weights have.
            scale = max(t.t2.sum() / total, total) if total > 0 else 1.0
            noise = shape * (shape**2 @ t.variance) / np.sum(shape**3)
            smoothed.append(Templates(kappa * shape, scale * kappa * shape, noise))
        return smoothed


def _modes(templates: Sequence[Templates], edges: Array) -> Array:
    """As (mode, bin): 1, and Hermite's polynomials for a peak's place, width, skew and tails."""
    shape = _unit(np.sum([t.t1 for t in templates], axis=0))
    centre, width = peak_of(edges, shape)
    z = (((edges[1:] + edges[:-1]) / 2 - centre) / width).clip(-3, 3)
    count = int(np.clip(np.count_nonzero(shape > 0.01) - 2, 1, 5))
    powers = np.vander(z, count, increasing=True)
    triangle = np.asarray(np.linalg.qr(powers * np.sqrt(shape)[:, None], mode="r"))
    return np.asarray(np.linalg.lstsq(triangle.T, powers.T)[0])


def noise_variations(
    templates: Sequence[Templates],
    variances: Sequence[Array],
    effects: Sequence[Array],
    edges: Array,
    events: float,
) -> list[list[Templates]]:
    """A small simulation's noise as parameters, each with its templates at one standard deviation.

    The first is `noise_direction`, which is enough while the data cannot tell the peak's shape.
    Once they can, they would pin that one down and be misled by the rest, so the peak's position,
    width, skew and tails follow.
    """
    pairs = zip(templates, variances, strict=True)
    if events**2 * sum(np.sum(t.variance / v) for t, v in pairs) < _TOLD_BY_THE_DATA:
        return [noise_direction(templates, effects)]
    modes = _modes(templates, edges)
    variations = [noise_direction(templates, effects, modes)]
    noise = np.sum([t.variance for t in templates], axis=0)
    total = sum(t.t1.sum() for t in templates)
    for mode in modes[1:]:
        factor = (1 + mode * np.sqrt(mode**2 @ noise) / total).clip(0.1, 1.9)
        factors = (factor * t.t1.sum() / max(factor @ t.t1, 1e-300) for t in templates)
        pairs = zip(templates, factors, strict=True)
        variations.append([Templates(t.t1 * f, t.t2 * f, t.variance) for t, f in pairs])
    return variations


def noise_direction(
    templates: Sequence[Templates], effects: Sequence[Array], modes: Array | None = None
) -> list[Templates]:
    """The templates moved by one standard deviation of their noise, in the way that moves mu.

    `effects` are d mu / d y_j in a fit that has each bin's noise in its variance. The direction
    leaves out the `modes`, and each region's sum, which is kappa_S.
    """
    shifts, total = [], 0.0
    for template, worth in zip(templates, effects, strict=True):
        root = np.sqrt(template.variance)
        known = np.ones((1, len(worth))) if modes is None else modes
        centred = worth - np.linalg.lstsq((known * root).T, worth * root)[0] @ known
        shifts.append(template.variance * centred)
        total += float(shifts[-1] @ centred)
    unit = np.sqrt(max(total, 1e-300))
    return [
        Templates(t.t1 + shift / unit, t.t2 + shift / unit * t.scale(1.0), t.variance)
        for t, shift in zip(templates, shifts, strict=True)
    ]


def without_gaps(template: Templates) -> tuple[Templates, Array]:
    """A background's template, and the bins that were empty or negative.

    Seeing no event does not show that the rate is zero. Each run of such bins gets one simulated
    event between them, which is the mean for a flat prior, with that one event's error.
    """
    gaps = (template.t1 <= 0) | (template.t2 <= 0)
    if gaps.all() or not gaps.any():
        return template, gaps
    run = np.cumsum(~gaps)
    events = gaps / np.maximum(np.bincount(run, gaps)[run], 1)
    t1, t2 = template.t1[~gaps].sum(), template.t2[~gaps].sum()
    one = template.variance[~gaps].sum() / t1
    mean = np.where(gaps, one * events, template.t1)
    norm = max(template.t1.sum(), t1 / 2) / mean.sum()
    second = np.where(gaps, mean * t2 / t1, template.t2)
    return Templates(norm * mean, norm * second, template.variance + one**2 * events), gaps
