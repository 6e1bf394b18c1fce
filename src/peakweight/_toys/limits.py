"""Upper limits: asymptotic where that holds, and CLs from toys where events are few."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import special, stats

from .._base import Array, FitError
from .._fitting.envelope import plausible
from .._fitting.newton import minimise
from .._inference.exclusion import Exclusion
from .._inference.regime import (
    ASYMPTOTIC,
    TOYS,
    effective_signal,
    events_are_few,
    signal_and_background,
)
from .._model.kernel import Kernel
from .._model.spec import Spec
from .laws import draw_sums, draw_weights, log_variances

_TOYS, _SIGNAL_TOYS, _VARIANTS, _GRID = 10_000, 4096, 64, 16
_QUANTILES = special.ndtr(np.arange(-2.0, 3.0))
# With this many effective signal events, the tested signal itself makes the formulae hold.
_MANY = 60.0


@dataclasses.dataclass(frozen=True)
class Limits:
    """On mu. `band` runs from -2 to +2 sigma, and `method` says how they were found.

    The rest take more fits, so they wait to be called. `cls` is (mu, 6): at each of `mu`, the
    observed CLs and then the band's.
    """

    observed: float
    band: Array
    method: str
    cls_at_one: Callable[[], float]
    mu: Array
    cls: Callable[[], Array]


class ToyExclusion:
    """CLs = P(T <= t | signal and background) / P(T <= t | background), from toys.

    T = sum_j a_j y_j is the log likelihood ratio of the tested signal to none, with
    a_j = ln(1 + mu t2_Sj / V_j) / s_j. It is made insensitive to the background's parameters, as
    profiling does to first order. So no toy needs a fit, and none can fail. The background is the
    fitted one, and the signal's nuisance parameters are drawn from their constraints.

    A signal of N events is absent exp(-N) of the time, which is counted exactly. So CLs is never
    below exp(-N), and no 95% limit is under 3 events.
    """

    def __init__(self, spec: Spec, kernel: Kernel, y: Array, seed: int) -> None:
        self._rng, self._spread = np.random.default_rng([seed, 0xC15]), log_variances(spec)
        self.pars = pars = (
            minimise(kernel, kernel.counts(y[:, None]), lowest=0.0).checked().pars[:, 0]
        )
        self._signal, (mean, self._variance) = signal_and_background(kernel, pars)
        s, t2 = self._signal
        self._scale = np.divide(t2, s, out=kernel.scale.copy(), where=(s > 0) & (t2 > 0))
        slopes = kernel.jacobian(np.where(np.arange(len(pars)) == kernel.poi, 0.0, pars))
        of_background = slopes.any(axis=1) & ~kernel.fixed
        of_background[kernel.poi] = False
        self._slopes, self._prior = slopes[of_background], 1.0 * kernel.constrained[of_background]

        unit = self._variance / mean
        sums = draw_sums(self._rng, mean / unit, self._spread, _TOYS) * unit[:, None]
        aux = self._rng.standard_normal((len(self._prior), _TOYS))
        # Each dataset's bins and then its auxiliary data, less their expectations.
        self._toys = np.vstack([sums - mean[:, None], aux])
        self._observed = np.r_[y - mean, (kernel.auxdata - pars)[of_background]]

        varied = kernel.constrained & ~of_background & ~kernel.fixed
        pulls = special.ndtri(stats.qmc.LatinHypercube(len(pars), seed=self._rng).random(_VARIANTS))
        variants = [
            signal_and_background(kernel, pars + varied * p)[0][0]
            for p in pulls[: _VARIANTS if varied.any() else 1]
        ]
        # (variant, bin): the signal events at mu = 1.
        self._events = np.array(variants) / self._scale * np.exp(self._spread)

    def _statistic(self, mu: float) -> Array:
        """The coefficients of the bins and of the auxiliary data."""
        t2 = self._signal[1]
        a = np.log1p(np.minimum(mu * t2 / self._variance, 1e12)) / self._scale
        weighted = self._slopes / (self._variance + mu * t2)
        information = weighted @ self._slopes.T + np.diag(self._prior)
        along = (
            np.linalg.lstsq(information, self._slopes @ a, rcond=1e-12)[0]
            if len(weighted)
            else self._prior
        )
        return np.r_[a - along @ weighted, -along * self._prior]

    def cls(self, mu: Array) -> Array:
        """(mu, 6): the observed CLs, and then that of each quantile of the background."""
        rng, totals = self._rng, self._events.sum(axis=1)
        # Each signal event is present above its own value of mu, so the curves are smooth.
        counts = rng.poisson(self._events * mu.max() * _SIGNAL_TOYS / len(totals))
        variant, bins = np.divmod(
            np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1]
        )
        toy = variant + len(totals) * rng.integers(0, _SIGNAL_TOYS // len(totals), len(bins))
        w, onset = (
            draw_weights(rng, self._spread[bins]) * self._scale[bins],
            rng.random(len(bins)) * mu.max(),
        )
        found = np.empty((len(mu), 1 + len(_QUANTILES)))
        for row, strength in zip(found, mu, strict=True):
            a, present = self._statistic(strength), onset < strength
            background = np.sort(a @ self._toys)
            added = np.bincount(toy[present], (a[bins] * w)[present], _SIGNAL_TOYS)
            added = added[np.bincount(toy[present], minlength=_SIGNAL_TOYS) > 0]
            # Data below nearly all toys are taken at the lowest that they can tell, to be safe.
            t = np.r_[max(a @ self._observed, background[10]), np.quantile(background, _QUANTILES)]
            t += 1e-9 * (np.abs(t) + np.abs(a).max() * self._scale.min())
            below = np.searchsorted(background, t[:, None] - np.r_[0.0, added], "right")
            absent = np.exp(-strength * totals).mean()
            row[:] = (
                absent + (1 - absent) * below[:, 1:].sum(axis=1) / max(len(added), 1) / below[:, 0]
            )
        return found.clip(1e-300, 1)

    def scan(self, alpha: float, reach: float, columns: slice) -> tuple[Array, Array]:
        """Values of mu, and the CLs at each, far enough for these columns to pass `alpha`."""
        least = -0.97 * np.log(alpha) / self._events.sum(axis=1).mean()
        for widest in (3 * max(reach, least) * 2.0**k for k in range(6)):
            mu = np.geomspace(least, widest, _GRID)
            if ((cls := self.cls(mu))[-1, columns] < alpha).all():
                return mu, cls
        raise FitError("no signal strength is excluded: the systematics are too large")


def _crossings(mu: Array, cls: Array, alpha: float) -> Array:
    falling = np.maximum.accumulate(np.log(cls)[::-1], axis=0)
    return np.array([np.interp(np.log(alpha), column, mu[::-1]) for column in falling.T])


def least_limit(events: float | None, confidence_level: float) -> float:
    """The mu whose signal is absent 1 - CL of the time, to two decimals: 3.00 events at 95%."""
    return float(np.ceil(-100 * np.log1p(-confidence_level)) / 100 / events) if events else 0.0


def _asymptotic(spec: Spec, y: Array, confidence_level: float) -> Limits:
    exclusion = Exclusion(spec, y)
    observed, band = exclusion.limits(confidence_level)
    mu = np.linspace(0.5 * min(observed, band[0]), 1.2 * max(observed, band[-1]), _GRID)

    def at_one() -> float:
        try:
            return exclusion.cls(1.0)
        except FitError:  # so far beyond the limit that the last value is bound enough
            return exclusion.cls(mu[-1])

    return Limits(observed, band, ASYMPTOTIC, at_one, mu, lambda: exclusion.curves(mu))


def upper_limits(spec: Spec, y: Array, confidence_level: float = 0.95, seed: int = 0) -> Limits:
    """With few events and an envelope, those of the plausible function that excludes least."""
    if not events_are_few(Kernel(spec), y):
        found = _asymptotic(spec, y, confidence_level)
        if min(found.observed, found.band[0]) >= least_limit(spec.events_per_mu, confidence_level):
            return found
    limits = (_by_toys(own, y, confidence_level, seed) for own in plausible(spec, y))
    return max(limits, key=lambda own: own.observed)


def _by_toys(spec: Spec, y: Array, confidence_level: float, seed: int) -> Limits:
    kernel, alpha = Kernel(spec), 1 - confidence_level
    least = least_limit(spec.events_per_mu, confidence_level)
    toys = ToyExclusion(spec, kernel, y, seed)
    fitted = float(toys.pars[kernel.poi])
    reach, effective = effective_signal(kernel, toys.pars, fitted)
    if effective > _MANY:  # a large peak on almost nothing: only the band needs toys
        mu, cls = toys.scan(alpha, effective_signal(kernel, toys.pars)[0], slice(1, None))
        exclusion = Exclusion(spec, y)
        band = _crossings(mu, cls, alpha)[1:].clip(least)
        return Limits(
            exclusion.limits(confidence_level)[0],
            band,
            ASYMPTOTIC,
            lambda: exclusion.cls(1.0),
            mu,
            lambda: cls,
        )
    mu, cls = toys.scan(alpha, reach, slice(None))
    limits = _crossings(mu, cls, alpha).clip(least)
    # Far beyond the limit, CLs is below what toys can tell, and its last value is a bound.
    at_one = toys.cls(np.ones(1))[0, 0] if mu[-1] > 1 else cls[-1, 0]
    return Limits(float(limits[0]), limits[1:], TOYS, lambda: float(at_one), mu, lambda: cls)
