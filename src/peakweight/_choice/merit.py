"""What a method is worth, and how well its events tell that.

The figure is the expected Z for the goal `discovery`, and N_S over its error for `yield`.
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
from .._model.assemble import assemble
from .._model.kernel import Kernel
from .._model.spec import Region
from .._spectra.background import Background

DISCOVERY, YIELD = "discovery", "yield"
# Above this unweighted Z the peak is beyond doubt, and its yield is what is measured.
_BEYOND_DOUBT = 10.0
# How much of the signal's own variance counts against each goal.
SIGNAL_SHARE = {DISCOVERY: 1 / 3, YIELD: 1.0}
_MOST_EVENTS = 350_000


def goal_for(setting: str | None, unweighted_z: float) -> str:
    if setting in (None, "auto"):
        return YIELD if unweighted_z > _BEYOND_DOUBT else DISCOVERY
    return setting


def figure_of(regions: Sequence[Region], goal: str) -> float:
    """From the profiled fit of Asimov data."""
    spec = assemble(regions)
    try:
        found = estimate_one(Kernel(spec), spec.observed)
    except FitError:  # no candidate, then: whatever is chosen is fitted again, in the open
        return 0.0
    return found.z if goal == DISCOVERY else 1 / found.error


def information(s: Array, b: Array, shape: Background, goal: str) -> Array:
    """The figure squared of many counting spectra, with Poisson means `s` and `b` as (case, bin).

    The background may be b exp(D beta), with D the directions that `shape` can take. For a
    discovery this is the deviance of its best fit to s + b. For a yield it is Fisher's information,
    sum s^2 / (s + b) less the part that lies along b D.
    """
    directions = np.vstack([np.ones(len(shape.mean)), *[shape.curve.tangent] * shape.profiled])
    pairs, y = (directions[:, None] * directions).reshape(-1, s.shape[1]), s + b

    def solved(weight: Array, residual: Array) -> Array:
        gram = (weight @ pairs.T).reshape(len(s), len(directions), -1)
        gram += 1e-10 * gram * np.eye(len(directions)) + 1e-200 * np.eye(len(directions))
        return np.asarray(
            np.linalg.solve(gram, (residual @ directions.T)[..., None])[..., 0] @ directions
        )

    if goal == YIELD:
        return np.asarray(np.sum(s / y * (s - b * solved(b * b / y, s * b / y)), axis=1).clip(0))
    rate = b * (y.sum(axis=1) / b.sum(axis=1))[:, None]
    for _ in range(8):
        step = solved(rate, y - rate)
        # Only a rise is damped: the tails may fall freely.
        rate *= np.exp((step / np.maximum(step.max(axis=1, keepdims=True) / 2, 1)).clip(-50))
    return np.asarray(2 * special.kl_div(y, rate.clip(1e-300)).sum(axis=1))


@dataclasses.dataclass(frozen=True)
class Leverage:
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
    ) -> Leverage:
        """To first order, with that square as sum s^2 / (V_B + k V_S), where k is `SIGNAL_SHARE`.

        `samples` are the sidebands and the signal. `tilt` is how much more than its share an event
        in each bin adds to the background under the peak, through the function's shape.
        """
        sidebands, signal = (sample.thinned(_MOST_EVENTS) for sample in samples)
        edges = regions[0].weighting.edges if regions[0].weighting else None
        assert edges is not None
        s, v_s, v_b = np.transpose(
            [
                (r.samples[0].mean, r.samples[0].variance, sum(b.variance for b in r.samples[1:]))
                for r in regions
            ],
            (1, 0, 2),
        )
        k = SIGNAL_SHARE[goal]
        a = s / (v_b + k * v_s.clip(0)).clip(1e-300)
        region, w = method.region_and_weight(sidebands)
        squares = np.bincount(region, w * w, len(regions)).clip(1e-300)
        at_stake = np.sum(a * a * v_b, axis=1)
        of_background = -(at_stake / squares)[region] * w * w
        if tilt is not None:
            own = (at_stake / np.bincount(region, w, len(regions)).clip(1e-300))[region] * w
            of_background -= tilt[sidebands.bins(edges)] * (
                at_stake.sum() / len(w) if method.borrows_shape else own
            )
        of_background *= np.sqrt(len(w) / len(samples[0].mass))
        thinning, signal = np.sqrt(len(signal.mass) / len(samples[1].mass)), signal.within(edges)
        region, w = method.region_and_weight(signal)
        own, share = a[region, signal.bins(edges)] * w, signal.g / signal.g.sum()
        own = own * (2 - k * own) * sum(r.samples[0].events or 0.0 for r in regions)
        return cls(
            float(np.sum(a * s)), np.r_[of_background, thinning * share * (own - share @ own)]
        )

    @classmethod
    def of_all(cls, parts: Sequence[Leverage]) -> Leverage:
        """Of independent channels together."""
        return cls(sum(p.total for p in parts), np.concatenate([p.events for p in parts]))

    def error_against(self, other: Leverage) -> float:
        """The relative error of the ratio of two figures that come from the same events."""
        one, two = (side.events / max(side.total, 1e-300) for side in (self, other))
        return float(np.linalg.norm(one - two) / 2)
