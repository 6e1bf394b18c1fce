"""How often background alone gives as large a likelihood ratio as the data, by importance sampling.

Toys come from the fit with no signal, and each stays in its first minimum. To reach a rare excess,
they are drawn at raised rates and weighted back. The rates are raised along the tangent of q_0 / 2
at the data,

    T = sum_j a_j y_j,    a_j = ln(lambda_j(best fit) / lambda_j(no signal)) / s_j

with a like term for each auxiliary measurement.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import optimize, special

from .._anchoring.backgrounds import moved_to
from .._base import Array, FitError
from .._fitting.batched import Fitter
from .._fitting.datasets import Dataset
from .._fitting.fits import fit_one
from .._fitting.newton import Minima
from .._model.costs import FLOOR
from .._model.kernel import Kernel
from .._model.spec import Spec
from .._toys.generators import Fast
from .._toys.population import Population
from .event_model import EventModel
from .figures import Calibrated
from .likelihood import Likelihood

# A false signal may come from many light events or from one heavy one. Each proposal multiplies
# the rates by exp(theta min(x, cap)), where an event adds x to T. Caps are in units of T's excess.
_CAPS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0])
# Toys of each proposal at a time, and the most in all. They are added until Z is this precise.
_BATCH, _MOST_TOYS, _Z_PRECISION = 200, 20_000, 0.04
# A workspace's numbers depend on nothing but the workspace, so the seed is fixed.
_SEED = 0xCA1
_OUT_OF_REACH = (
    "toys of the background cannot reach the observed excess. "
    "Check the background's fit, or set `calculator: asymptotic`"
)


@dataclasses.dataclass(frozen=True)
class _Proposals:
    """Distributions of toys whose density over the background's is, for each of them,

        exp(slopes . observables - withheld + aux_shifts . pulls - log_norms)

    A generator sums `withheld`, the part of its events' exponents that lies beyond the cap.
    """

    generators: list[Fast]
    unit: Array
    slopes: Array
    aux_shifts: Array
    log_norms: Array

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """The observables, the auxiliary pulls and ln(weight) of a batch from each proposal."""
        draws = [generate(rng, _BATCH) for generate in self.generators]
        observables = np.hstack([draw.y for draw in draws]) * self.unit[:, None]
        withheld = np.hstack([np.asarray(draw.marks) for draw in draws])
        pulls = np.repeat(self.aux_shifts.T, _BATCH, axis=1)
        pulls = pulls + rng.standard_normal(pulls.shape)
        log_ratios = self.slopes @ observables - withheld + self.aux_shifts @ pulls
        log_mixture = special.logsumexp(log_ratios - self.log_norms[:, None], axis=0)
        return observables, pulls, np.log(len(draws)) - log_mixture


def _root_q_0(null: Minima, free: Minima) -> float:
    return float(np.sqrt(2 * max(null.nll[0] - free.nll[0], 0.0)))


class BackgroundToys:
    """Background-only experiments for one dataset whose fitted signal is above zero.

    They are drawn at the parameters `truth`, or else at the fit of the data with no signal.
    """

    def __init__(self, likelihood: Likelihood, truth: Array | None = None) -> None:
        self._likelihood, kernel, profiler = likelihood, likelihood.kernel, likelihood.profiler
        null_fitter, null_pars, _ = profiler.null
        null = Dataset.expected(null_fitter.kernel, null_pars)
        self._best = best = Dataset.expected(profiler.best.kernel, profiler.pars)
        self._aux, best_aux = null.aux(kernel), best.aux(kernel)
        self._model = EventModel(likelihood.spec, kernel)
        moments = null_fitter.kernel.moments(null_pars) if truth is None else kernel.moments(truth)
        self._at_null_fit = truth is None
        self._source = self._model.background(moments[0], moments[1], self._aux)

        counted = kernel.counted
        rate_0, rate_1 = (((d.y + kernel.shift) / kernel.scale).clip(FLOOR) for d in (null, best))
        of_counts = kernel.precision[counted] * np.log(best_aux[counted] / self._aux[counted])
        self._slope = np.append(np.log(rate_1 / rate_0) / kernel.scale, of_counts)
        self._signal = rate_1 - rate_0
        self._gaussian = kernel.constrained & ~counted
        self._widths = kernel.precision[self._gaussian] ** -0.5
        # Per standard deviation of each Gaussian auxiliary measurement.
        self._aux_slope = (best_aux - self._aux)[self._gaussian] / self._widths
        self._rates, self._effects = self._source.rates, self._source.effects(self._slope)
        self._mean = float(np.sum(self._rates * self._effects))
        # The data's T over its mean. It is above zero wherever the likelihood is Poisson.
        self._excess: float = max(
            self._excess_of(likelihood.data), 0.1 * self._excess_of(best), FLOOR
        )

    def _excess_of(self, data: Dataset) -> float:
        kernel = self._likelihood.kernel
        aux = data.aux(kernel)
        pulls = (aux - self._aux)[self._gaussian] / self._widths
        value = self._slope @ np.append(data.y, aux[kernel.counted]) + self._aux_slope @ pulls
        return float(value - self._mean)

    def _tilt(self, cap: float) -> float:
        """The theta at which the mean of T is that of the data."""
        present = self._rates > 0
        effects, first = self._effects[present], (self._rates * self._effects)[present]
        capped, aux_variance = np.minimum(effects, cap), self._aux_slope @ self._aux_slope

        def shortfall(theta: float) -> float:
            raised = first @ np.expm1(np.minimum(theta * capped, 600)) + theta * aux_variance
            return float(self._excess - raised)

        high = 1 / max(float(capped.max()), 1.0)
        for _ in range(200):
            if shortfall(high) < 0:
                return float(optimize.brentq(shortfall, 0, high, rtol=1e-6, xtol=1e-9 * high))
            high *= 1.5
        raise FitError(_OUT_OF_REACH)

    def least_significance(self) -> float:
        """sqrt(2 I), where P(T >= the data's) <= exp(-I) is Chernoff's bound. It needs no toy.

        For Poisson counts this is the asymptotic Z. Heavy weights bring it down, by more than
        they bring down the true significance.
        """
        theta, present = self._tilt(np.inf), self._rates > 0
        x = theta * self._effects[present]
        cumulants = self._rates[present] @ (np.expm1(x) - x)
        cumulants += theta**2 * (self._aux_slope @ self._aux_slope) / 2
        return float(np.sqrt(2 * max(float(theta * self._excess - cumulants), 0.0)))

    def _slope_to_best_fit(self) -> Array:
        """For each observable, the b at which rates times exp(b x) give the best fit's mean.

        An event adds x to the observable. For Poisson counts, b is the slope of the tangent.
        """
        source, kernel = self._source, self._likelihood.kernel
        means = np.append(self._best.y, self._best.aux(kernel)[kernel.counted])
        present = (self._rates > 0) & (source.values > 0)
        x = np.outer(source.unit, source.values)
        log_terms = np.log(self._rates * x, out=np.full(x.shape, -np.inf), where=present)
        log_means, slope = np.log(means.clip(1e-3 * (self._rates * x).sum(axis=1))), 0 * means
        for _ in range(60):  # Newton's method, on a rising and convex function
            terms = log_terms + slope[:, None] * x
            largest = terms.max(axis=1)
            scaled = np.exp(terms - largest[:, None])
            shortfall = log_means - largest - np.log(scaled.sum(axis=1))
            slope += shortfall * scaled.sum(axis=1) / (scaled * x).sum(axis=1)
            if np.abs(shortfall).max() < 1e-10:
                break
        return np.asarray(slope)

    def _proposals(self) -> _Proposals:
        """One for each cap, and one that reproduces the best fit.

        The last is for an excess so large that q_0 is far from its tangent.
        """
        caps = _CAPS * self._excess
        thetas = np.array([self._tilt(cap) for cap in caps])
        slopes = np.vstack([np.outer(thetas, self._slope), self._slope_to_best_fit()])
        beyond = np.maximum(self._effects - caps[:, None, None], 0) * (self._rates > 0)
        withheld = np.concatenate([thetas[:, None, None] * beyond, 0 * beyond[:1]])
        exponents = np.array([self._source.effects(slope) for slope in slopes]) - withheld
        rates = self._rates * np.exp(np.minimum(exponents, 600))
        aux_shifts = np.outer(np.append(thetas, 1.0), self._aux_slope)
        log_norms = (rates - self._rates).sum(axis=(1, 2)) + (aux_shifts**2).sum(axis=1) / 2
        cells = np.zeros(len(self._source.values), dtype=int)
        generators = [Fast(Population(r, self._source.values, cells, 1), withheld) for r in rates]
        return _Proposals(generators, self._source.unit, slopes, aux_shifts, log_norms)

    def _fitter(self) -> Fitter:
        """Toys are fitted with the function that they are drawn from.

        Each toy's own workspace would be anchored near that background, so this one is too.
        """
        fitter, pars, _ = self._likelihood.profiler.null
        kernel = fitter.kernel
        if self._at_null_fit and kernel.shift.any():
            best = self._likelihood.profiler
            # With no signal the peak has no place, so s_j stays that of the best fit.
            fitted = dict(zip(best.best.kernel.names, best.pars, strict=True))
            pars = pars.copy()
            for index in (k for group, indices in kernel.peaks for k in indices):
                pars[index] = fitted[kernel.names[index]]
            kernel = Kernel(moved_to(fitter.member.spec, kernel, pars)[0])
        return Fitter(kernel, self._best.y, lowest=0.0, reanchor=False, local=True)

    def _threshold(self, of_toys: Kernel) -> float:
        """The lower of the data's Z at their own anchor and at that of the toys' likelihood.

        The second alone overstates the significance of heavy weights, and the first alone is out
        of the toys' reach for a huge peak. An envelope's gain from other functions is in both.
        """
        data, profiler = self._likelihood.data, self._likelihood.profiler
        z, of_data = profiler.significance(), profiler.null[0]
        if of_toys is of_data.kernel:
            return z
        null, free = of_data.at(data, 0.0), of_data.at(data, lowest=0.0)
        at_own_anchor = _root_q_0(null, free)
        aux = data.aux(of_toys)[:, None]
        null, free = (fit_one(of_toys, data.y, aux=aux, poi=mu, lowest=0.0) for mu in (0.0, None))
        return z + min(_root_q_0(null, free) - at_own_anchor, 0.0)

    def calibrated(self, asymptotic: float) -> Calibrated:
        """The p-value of the data, whose asymptotic significance is given."""
        likelihood, rng = self._likelihood, np.random.default_rng(_SEED)
        kernel, bins, proposals = likelihood.kernel, len(likelihood.data.y), self._proposals()
        fitter = self._fitter()
        # Z dZ = dT turns the tolerance for ties into one on Z.
        tolerance = self._model.tie_tolerance(self._slope, self._signal)
        z = max(self._threshold(fitter.kernel), FLOOR)
        threshold = max(z - tolerance / z, 0.1 * z)

        log_weights, failed = np.zeros(0), 0
        while len(log_weights) < _MOST_TOYS:
            observables, pulls, log_weight = proposals.draw(rng)
            aux = np.repeat(self._aux[:, None], observables.shape[1], axis=1)
            aux[self._gaussian] += pulls * self._widths[:, None]
            aux[kernel.counted] = observables[bins:]
            measured = dict(zip(kernel.names, aux, strict=True))
            rows = [measured.get(name, 0 * aux[0]) for name in fitter.kernel.names]
            fitted = fitter(observables[:bins], np.array(rows)).z
            # Where a fit fails, the tangent decides.
            t = self._slope @ observables + self._aux_slope @ pulls
            by_tangent = t - self._mean >= self._excess - tolerance
            extreme = np.where(np.isnan(fitted), by_tangent, fitted >= threshold)
            log_weights = np.append(log_weights, np.where(extreme, log_weight, -np.inf))
            failed += int(np.isnan(fitted).sum())
            reached = np.isfinite(log_weights).any()
            if reached and _estimate(asymptotic, log_weights).significance_error < _Z_PRECISION:
                break
        if not reached:
            raise FitError(_OUT_OF_REACH)
        return dataclasses.replace(_estimate(asymptotic, log_weights), failed=failed)


def calibrated_at(spec: Spec, z: float) -> Calibrated:
    """How often the nominal background gives an asymptotic significance of `z` or more."""
    likelihood = Likelihood(spec)

    def shortfall(mu: float) -> float:
        return z - likelihood.with_data(likelihood.asimov(mu)).profiler.significance()

    high = 1.0
    for _ in range(60):
        if shortfall(high) < 0:
            mu = optimize.brentq(shortfall, 0, high, rtol=1e-4)
            with_signal = likelihood.with_data(likelihood.asimov(mu))
            return BackgroundToys(with_signal, likelihood.kernel.at(0.0)).calibrated(z)
        high *= 2
    raise FitError(
        f"no signal reaches a significance of {z:g}. "
        "Check that no background has the signal's shape"
    )


def _estimate(asymptotic: float, log_weights: Array) -> Calibrated:
    """The mean weight as a p-value and as a Z, in logarithms so that no Z is too large."""
    toys, largest = len(log_weights), log_weights.max()
    scaled = np.exp(log_weights - largest)
    log_p = min(float(np.log(scaled.mean()) + largest), -1e-9)
    relative_error = float(scaled.std() / scaled.mean() / np.sqrt(toys))
    z = float(-special.ndtri_exp(log_p))
    # dZ = dp / phi(Z), taken at Z = 0 for a deficit, which is reported as 0.
    log_phi = -(max(z, 0.0) ** 2) / 2 - np.log(2 * np.pi) / 2
    z_error = relative_error * float(np.exp(log_p - log_phi))
    p = float(np.exp(log_p))
    return Calibrated(asymptotic, max(z, 0.0), z_error, p, relative_error * p, toys, 0)
