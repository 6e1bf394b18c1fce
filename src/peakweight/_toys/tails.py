"""The p-value of a significance under the true law of the weights, by importance sampling."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from .._base import Array, FitError
from .._fitting.batched import Fitter, estimate_one, expectation, influence
from .._model.kernel import Kernel
from .generators import Fast
from .population import Population

# A false signal may come from many light events or from one heavy one. Each proposal tilts the
# rates by exp(theta * min(x, cap)), with x an event's effect on mu and caps in units of the target.
_CAPS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0])
# Toys of each proposal at a time, and the fewest and the most in all.
_THOROUGH, _QUICK = (800, 4000, 100_000), (200, 2000, 10_000)
# Toys are added until the p-value's relative error is below this.
_PRECISION = 0.07
# With few events a toy may be the data over again, and then counts as just as extreme.
_TIE = 2e-3


@dataclasses.dataclass(frozen=True)
class Calibrated:
    """How often background alone gives at least `asymptotic`, as a p-value and as a Z."""

    asymptotic: float
    significance: float
    significance_error: float
    p_value: float
    p_value_error: float
    toys: int
    failed: int


def _rising_root(function: Callable[[float], float], start: float) -> float:
    high = start
    for _ in range(120):
        if function(high) > 0:
            return float(optimize.brentq(function, 0, high, rtol=1e-4, xtol=1e-6 * high))
        high *= 1.5
    raise FitError("the significance to calibrate cannot be reached")


def _tilt(rates: Array, effect: Array, cap: float, target: float) -> float:
    capped, first = np.minimum(effect, cap), rates * effect
    return _rising_root(lambda theta: np.sum(first * np.expm1(theta * capped)) - target, 0.1 / cap)


def calibrate(
    background: Population, kernel: Kernel, z: float, seed: int, *, quick: bool = False
) -> Calibrated:
    """The rates are scaled to the model's mean in each bin, so only the weights' law is tested.

    `quick` takes fewer toys, which gives Z to about 0.03.
    """
    batch, fewest, most = _QUICK if quick else _THOROUGH
    mean, rng = expectation(kernel, 0.0)[0], np.random.default_rng([seed, 0xCA1])
    rates = background.rates * (mean / np.maximum(background.moment(1), 1e-300))[:, None]
    error = estimate_one(kernel, mean)[1]
    target = _rising_root(lambda mu: estimate_one(kernel, expectation(kernel, mu)[0])[2] - z, error)
    slope = influence(kernel, target / 2)
    effect, caps = np.outer(slope, background.w), _CAPS * target
    thetas = np.array([_tilt(rates, effect, cap, target) for cap in caps])
    excess = np.maximum(effect - caps[:, None, None], 0)
    tilted = rates * np.exp(thetas[:, None, None] * (effect - excess))
    log_norms = (tilted - rates).sum(axis=(1, 2))
    fitter = Fitter(kernel, expectation(kernel, target)[0], lowest=0.0)
    fitter.kernel = kernel
    proposals = [Fast(dataclasses.replace(background, rates=r), excess) for r in tilted]
    values, failed = np.zeros(0), 0
    while True:
        for generate in proposals:
            draw = generate(rng, batch)
            aux = kernel.inits[:, None] + rng.standard_normal((len(kernel.names), batch))
            found = fitter(draw.y, aux).z
            log_ratios = thetas[:, None] * (slope @ draw.y - draw.marks) - log_norms[:, None]
            weight = len(caps) * np.exp(-special.logsumexp(log_ratios, axis=0))
            # A failed fit counts as a false signal, which can only raise the p-value.
            values = np.append(values, weight * ~(found < z - _TIE))
            failed += int(np.isnan(found).sum())
        p, p_error = float(values.mean()), float(values.std() / np.sqrt(len(values)))
        if len(values) >= (fewest if p_error < _PRECISION * (1 + quick) * p else most):
            break
    calibrated = float(-special.ndtri(np.clip(p, 1e-300, 1 - 1e-9)))
    z_error = p_error * np.sqrt(2 * np.pi) * np.exp(calibrated**2 / 2)
    return Calibrated(z, calibrated, float(z_error), p, p_error, len(values), failed)
