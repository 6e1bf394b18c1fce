"""A method's figure of merit, and its statistical uncertainty.

The figure is the expected Z for the goal `discovery`, N_S over its error for `yield`, and N_S over
its expected 95% upper limit for `limit`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._base import Array, FitError
from .._channel.method import Method
from .._channel.scored import Scored
from .._fitting.batched import estimate_one
from .._inference.infer import infer
from .._inference.regime import ASYMPTOTIC
from .._model.assemble import assemble
from .._model.kernel import Kernel
from .._model.spec import Region
from .._spectra.background import Background
from .._spectra.moments import Spectrum

DISCOVERY, YIELD, LIMIT = "discovery", "yield", "limit"
# Above this unweighted Z the peak is beyond doubt, and its yield is what is measured.
_BEYOND_DOUBT = 10.0
# The figure squared is about sum s^2 / (V_B + k V_S). This is k, for each goal.
SIGNAL_SHARE = {DISCOVERY: 1 / 3, YIELD: 1.0, LIMIT: 0.0}
_MOST_EVENTS = 350_000


def goal_for(setting: str | None, unweighted_z: float) -> str:
    """The config's goal, or for `auto` the one that suits a peak of this expected significance."""
    if setting in (None, "auto"):
        return YIELD if unweighted_z > _BEYOND_DOUBT else DISCOVERY
    return setting


def figure_of(regions: Sequence[Region], goal: str) -> float:
    """The figure of merit, from the profiled fit of Asimov data. It is 0 if that fit fails."""
    spec = assemble(regions)
    try:
        if goal == LIMIT:
            return float(1 / infer(spec, calculator=ASYMPTOTIC).expected_limits().band[2])
        fit = estimate_one(Kernel(spec), spec.observed)
    except FitError:
        # Such a candidate loses, and whatever is chosen is fitted again for the result.
        return 0.0
    return fit.z if goal == DISCOVERY else 1 / fit.error


def strength_at_stake(regions: Sequence[Region], goal: str) -> float:
    """The mu that a method is tuned for: 1, or for a limit the one that these regions exclude."""
    return 1 / (figure_of(regions, LIMIT) or 1.0) if goal == LIMIT else 1.0


@dataclasses.dataclass(frozen=True)
class OneSpectrum:
    """The one weighted spectrum that a method's fit amounts to.

    An event's effective weight is its own times its region's factor, and averages 1 in the signal.
    `variance` is that of the background, with the goal's share of the signal's.
    """

    factors: Array
    variance: Array

    @classmethod
    def of(cls, regions: Sequence[Region], goal: str) -> OneSpectrum:
        s = np.array([region.samples[0].mean for region in regions]).clip(0)
        v_s = np.array([region.samples[0].variance for region in regions]).clip(0)
        v_b = np.array([sum(b.variance for b in region.samples[1:]) for region in regions])
        variance = (v_b + SIGNAL_SHARE[goal] * v_s).clip(1e-300)
        factors = np.sum(s**2 / variance, axis=1) / s.sum(axis=1).clip(1e-300)
        events = sum(region.samples[0].events or 0.0 for region in regions)
        factors *= events / max(factors @ s.sum(axis=1), 1e-300)
        return cls(factors, factors**2 @ variance)

    def weights(self, method: Method, sample: Scored) -> Array:
        region, w = method.region_and_weight(sample)
        return np.asarray(self.factors[region] * w)

    def summed(self, spectra: Sequence[Spectrum]) -> Spectrum:
        """The sums of the effective weight and of its square, from each region's own."""
        y, q = np.stack(spectra, axis=1)
        return Spectrum(self.factors @ y, self.factors**2 @ q)


def squared_figures(s: Array, b: Array, shape: Background, goal: str) -> Array:
    """The figure squared of many counting spectra, with Poisson means `s` and `b` as (case, bin).

    The background may be b exp(D beta), with D the directions that `shape` can take. For a
    discovery this is the deviance of its best fit to s + b. For a yield it is Fisher's information,
    sum s^2 / (s + b) less the part that lies along b D.
    """
    directions = np.ones((1, len(shape.mean)))
    if shape.profiled:
        directions = np.vstack([directions, shape.curve.tangent])
    products = (directions[:, None] * directions).reshape(-1, s.shape[1])
    y = s + b

    def least_squares(weight: Array, residual: Array) -> Array:
        """D beta, where (D weight D^T) beta = D residual."""
        gram = (weight @ products.T).reshape(len(s), len(directions), -1)
        gram += 1e-10 * gram * np.eye(len(directions)) + 1e-200 * np.eye(len(directions))
        beta = np.linalg.solve(gram, (residual @ directions.T)[..., None])[..., 0]
        return np.asarray(beta @ directions)

    if goal == YIELD:
        absorbed = b * least_squares(b * b / y, s * b / y)
        return np.asarray(np.sum(s / y * (s - absorbed), axis=1).clip(0))
    rate = b * (y.sum(axis=1) / b.sum(axis=1))[:, None]
    for _ in range(8):
        step = least_squares(rate, y - rate)
        # Only a rise is damped: the tails may fall freely.
        rate *= np.exp((step / np.maximum(step.max(axis=1, keepdims=True) / 2, 1)).clip(-50))
    return np.asarray(2 * special.kl_div(y, rate.clip(1e-300)).sum(axis=1))


@dataclasses.dataclass(frozen=True)
class InfluenceFunction:
    """What each sideband and each simulated event adds to a figure's square, which is `total`."""

    total: float
    events: Array

    @classmethod
    def of(
        cls,
        regions: Sequence[Region],
        method: Method,
        samples: tuple[Scored, Scored],
        goal: str,
        tilt: Array | None = None,
    ) -> InfluenceFunction:
        """To first order, with that square as sum a s, where a = s / (V_B + k V_S).

        `samples` are the sidebands and the signal. `tilt` is how much more than its share an event
        in each bin adds to the background under the peak, through the function's shape.
        """
        sidebands, signal = (sample.thinned(_MOST_EVENTS) for sample in samples)
        edges = regions[0].weighting.edges if regions[0].weighting else None
        assert edges is not None
        s = np.array([region.samples[0].mean for region in regions])
        v_s = np.array([region.samples[0].variance for region in regions])
        v_b = np.array([sum(b.variance for b in region.samples[1:]) for region in regions])
        k = SIGNAL_SHARE[goal]
        a = s / (v_b + k * v_s.clip(0)).clip(1e-300)

        # A sideband event raises V_B of its region by its share of the sum of w^2.
        region, w = method.region_and_weight(sidebands)
        squares = np.bincount(region, w * w, len(regions)).clip(1e-300)
        at_stake = np.sum(a * a * v_b, axis=1)
        of_background = -(at_stake / squares)[region] * w * w
        if tilt is not None:
            if method.borrows_shape:
                through_shape = at_stake.sum() / len(w)
            else:
                sums = np.bincount(region, w, len(regions)).clip(1e-300)
                through_shape = (at_stake / sums)[region] * w
            of_background -= tilt[sidebands.bins(edges)] * through_shape
        of_background *= np.sqrt(len(w) / len(samples[0].mass))

        # A simulated event raises s by its w, and V_S by its w^2.
        thinning = np.sqrt(len(signal.mass) / len(samples[1].mass))
        signal = signal.within(edges)
        region, w = method.region_and_weight(signal)
        weighted = a[region, signal.bins(edges)] * w
        gain = weighted * (2 - k * weighted) * sum(r.samples[0].events or 0.0 for r in regions)
        share = signal.g / signal.g.sum()
        of_signal = thinning * share * (gain - share @ gain)
        return cls(float(np.sum(a * s)), np.r_[of_background, of_signal])

    @classmethod
    def of_all(cls, channels: Sequence[InfluenceFunction]) -> InfluenceFunction:
        """That of independent channels together."""
        return cls(sum(c.total for c in channels), np.concatenate([c.events for c in channels]))

    def error_against(self, other: InfluenceFunction) -> float:
        """The relative error of the ratio of two figures that come from the same events."""
        one, two = (side.events / max(side.total, 1e-300) for side in (self, other))
        return float(np.linalg.norm(one - two) / 2)
