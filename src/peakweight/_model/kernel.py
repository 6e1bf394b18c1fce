"""The likelihood of a workspace with its gradient and curvature, for many datasets at once.

With a cost for each bin j (`costs`), a unit Gaussian constraint on each constrained parameter, and
each bin's rate lambda_j a function of the parameters theta (`rates`),

    -ln L       = sum_j cost_j(lambda_j) + sum_{p constrained} (theta_p - a_p)^2 / 2
    gradient_p  = sum_j cost_j' dlambda_j/dtheta_p + (theta_p - a_p)
    curvature_pq = sum_j cost_j'' dlambda_j/dtheta_p dlambda_j/dtheta_q + delta_pq

where a is the auxiliary data, and the last term of each line is for constrained parameters only.
L is over its saturated value. The curvature is Gauss-Newton's: it leaves out the term
cost_j' d2lambda_j/dtheta_p dtheta_q, which averages to zero, so it is never negative. The Gaussian
likelihood has the same sums once more, through each bin's variance.
"""

from __future__ import annotations

import copy

import numpy as np

from .._base import Array
from . import costs
from .rates import MEAN, VARIANCE, Rates
from .spec import NormFactor, Shape, Spec
from .terms import NotBatchable

# pyhf's starting values. Of its default bounds, only a factor's floor at zero is physical.
_FACTOR, _OTHER = (1.0, (0.0, np.inf)), (0.0, (-np.inf, np.inf))


class Kernel:
    """Raises NotBatchable for per-bin parameters, lumi, or a mix of the two likelihoods.

    `names`, `inits`, `bounds`, `fixed`, `constrained` and `auxdata` have an entry per parameter,
    and `poi` is an index into them. `scale` and `shift` are s_j and c_j, in pyhf's order of bins.
    `amplitudes` marks the factors that multiply an exponential.
    """

    def __init__(self, spec: Spec) -> None:
        regions, measurement = spec.in_order, spec.measurement
        self.gaussian = regions[0].is_gaussian
        if any(region.is_gaussian != self.gaussian for region in regions):
            raise NotBatchable("a mix of Gaussian and Poisson channels")
        kinds = {m.name: m for r in regions for s in r.samples for m in s.modifiers}
        self.names = list(kinds)
        self._rates = Rates(regions, self.names)
        self.poi = self.names.index(measurement.poi) if measurement.poi in kinds else -1
        given = [
            (measurement.setting(name), *(_FACTOR if isinstance(m, NormFactor) else _OTHER))
            for name, m in kinds.items()
        ]
        self.inits = np.array([s.inits[0] if s.inits else init for s, init, _ in given], float)
        self.bounds = np.array([s.bounds[0] if s.bounds else span for s, _, span in given], float)
        self.fixed = np.array([bool(s.fixed) for s, _, _ in given], bool)
        self.auxdata = np.array([s.auxdata[0] if s.auxdata else 0 for s, _, _ in given], float)
        self.constrained = np.isin(self.names, list(spec.constrained))
        curved = (s for s in spec.samples if any(m.link == "log" for m in s.of_type(Shape)))
        norms = {m.name for sample in curved for m in sample.of_type(NormFactor)}
        self.amplitudes = np.isin(self.names, list(norms - {measurement.poi}))
        self.scale, self.shift, anchor = np.hstack(
            [(region.scale, region.shift, region.anchor_count) for region in regions]
        )
        # A padding bin has n = lambda = v = 1, and so costs nothing.
        self._offset = self._rates.padded((self.shift / self.scale)[:, None], 1.0)
        self._anchor = self._rates.padded(np.maximum(anchor, costs.FLOOR)[:, None], 1.0)

    def at(self, mu: float) -> Array:
        """The nominal parameters, with this signal strength."""
        pars = self.inits.copy()
        pars[self.poi] = mu
        return pars

    def about(self, parameter: str) -> Kernel:
        """The same likelihood, with another parameter of interest."""
        twin = copy.copy(self)
        twin.poi = self.names.index(parameter)
        return twin

    def expecting(self, pars: Array) -> Kernel:
        """For data that scatter about this point: a negative count keeps its variance there."""
        twin, rate = copy.copy(self), (self.moments(pars)[0] + self.shift) / self.scale
        twin._anchor = (
            self._anchor
            if self.gaussian
            else np.maximum(self._anchor, self._rates.padded(rate[:, None], 1.0))
        )
        return twin

    def counts(self, y: Array) -> Array:
        """n = (y + c) / s as (region, bin, dataset), from y as (bin, dataset)."""
        return self._rates.padded((y + self.shift[:, None]) / self.scale[:, None], 1.0)

    def moments(self, pars: Array) -> tuple[Array, Array]:
        """mu_j and V_j (Eq. 6, 7 and 13), each (bin,) in weighted units, at one point."""
        rates = self._rates
        x = rates.coefficients(pars[:, None])
        mean, variance = (rates.moment(k, x).value[rates.real][:, 0] for k in (MEAN, VARIANCE))
        return mean * self.scale, variance * self.scale**2

    def jacobian(self, pars: Array) -> Array:
        """d mu_j / d theta_p at one point, as (parameter, bin)."""
        return np.asarray(self._rates.jacobian(pars) * self.scale)

    def objective(self, pars: Array, n: Array, aux: Array, *, slopes: bool) -> tuple[Array, ...]:
        """-ln L as (dataset,), from `pars` and `aux` as (parameter, dataset) and n from `counts`.

        With `slopes`, also the gradient as (parameter, dataset) and the curvature as
        (parameter, parameter, dataset).
        """
        rates = self._rates
        x, chain = rates.coefficients_and_slopes(pars) if slopes else (rates.coefficients(pars), n)
        mean = rates.moment(MEAN, x)
        rate = np.add(mean.value, self._offset, out=mean.value)
        if self.gaussian:
            variance = rates.moment(VARIANCE, x)
            v = variance.value + ~rates.real[..., None]
            cost, *by_bin = costs.gaussian(rate, v, n, self._anchor, slopes=slopes)
        else:
            cost, *by_bin = costs.poisson(rate, n, self._anchor, slopes=slopes)
        pull = (pars - aux) * self.constrained[:, None]
        cost = cost + (pull**2).sum(axis=0) / 2
        if not slopes:
            return (cost,)
        g, h = rates.by_coefficient(mean, *by_bin[:2])
        if self.gaussian:
            g_variance, h_variance = rates.by_coefficient(variance, *by_bin[2:])
            g, h = g + g_variance, h + h_variance
        gradient, curvature = rates.by_parameter(g, h, chain)
        constrained = np.flatnonzero(self.constrained)
        curvature[constrained, constrained] += 1
        return cost, gradient + pull, curvature
