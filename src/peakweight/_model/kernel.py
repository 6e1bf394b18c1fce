"""The likelihood of a workspace with its gradient and curvature, for many datasets at once.

With a cost for each bin j (`costs`), a constraint term C_p for each constrained parameter, and each
bin's rate lambda_j a function of the parameters theta (`rates` or `direct_rates`),

    -ln L        = sum_j cost_j(lambda_j) + sum_p C_p(theta_p)
    gradient_p   = sum_j cost_j' dlambda_j/dtheta_p + C_p'
    curvature_pq = sum_j cost_j'' dlambda_j/dtheta_p dlambda_j/dtheta_q + delta_pq C_p''

With a_p the auxiliary measurement of theta_p, and tau_p one over its variance,

    C_p = tau_p (theta_p - a_p)^2 / 2                         (Gaussian)
    C_p = tau_p (theta_p - a_p + a_p ln(a_p / theta_p))       (Poisson, for a shapesys)

L is over its saturated value. The curvature is Gauss-Newton's: it leaves out the term
cost_j' d2lambda_j/dtheta_p dtheta_q, which averages to zero, so it is never negative. The Gaussian
likelihood has the same sums once more, through each bin's variance.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy import special

from .._base import Array
from . import costs
from .direct_rates import DirectRates
from .parameters import ParameterTable
from .rates import MEAN, VARIANCE, Rates
from .spec import NormFactor, Shape, Spec
from .terms import can_multiply_out


class Kernel:
    """The exact likelihood of any workspace, native or ordinary.

    `names`, `inits`, `bounds`, `fixed` and `constrained` have an entry per parameter, and `poi` is
    an index into them. So have `auxdata` (a_p), `precision` (tau_p, or 0 for a free parameter) and
    `counted`, which marks the Poisson constraints. `amplitudes` marks the factors that multiply an
    exponential. `scale` and `shift` are s_j and c_j, in pyhf's order of bins.
    """

    def __init__(self, spec: Spec) -> None:
        regions, measurement = spec.in_order, spec.measurement
        self._gaussian_regions = np.array([region.is_gaussian for region in regions])
        self.gaussian = bool(self._gaussian_regions.any())
        table = ParameterTable(spec)
        self.names, parameters = list(table.by_name), table.by_name.values()
        self._rates: Any
        if self.names and all(map(can_multiply_out, regions)):
            self._rates = Rates(regions, self.names)
        else:
            self._rates = DirectRates(regions, table)
        self.poi = self.names.index(measurement.poi) if measurement.poi in self.names else -1
        self.inits = np.array([p.init for p in parameters], float)
        self.bounds = np.array([p.bounds for p in parameters], float).reshape(-1, 2)
        self.fixed = np.array([p.fixed for p in parameters], bool)
        self.auxdata = np.array([p.measured for p in parameters], float)
        self.precision = np.array([p.width**-2 for p in parameters], float)
        self.constrained = self.precision > 0
        self.counted = np.array([p.constraint == "poisson" for p in parameters], bool)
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

    def signal_and_background(self, pars: Array) -> tuple[Array, Array]:
        """The mean and the variance, as (2, bin), of the signal at mu = 1 and of the background."""
        points = np.repeat(pars[None], 2, axis=0)
        points[:, self.poi] = 0, 1
        background, both = (np.array(self.moments(point)) for point in points)
        return both - background, background.clip(1e-300)

    def jacobian(self, pars: Array) -> Array:
        """d mu_j / d theta_p at one point, as (parameter, bin)."""
        return np.asarray(self._rates.jacobian(pars) * self.scale)

    def constraints(self, pars: Array, aux: Array) -> tuple[Array, Array, Array]:
        """C_p and its first two derivatives, each as (parameter, dataset)."""
        tau = self.precision[:, None]
        first = tau * (pars - aux)
        cost, second = first * (pars - aux) / 2, tau
        if self.counted.any():
            rows, second = self.counted, tau + 0 * first
            theta, a = np.maximum(pars[rows], costs.FLOOR), aux[rows]
            cost[rows] = tau[rows] * special.kl_div(a, theta)
            first[rows] = tau[rows] * (1 - a / theta)
            # An empty count has no curvature, so it gets the average over the data.
            second[rows] = tau[rows] * np.where(a > 0, a, theta) / theta**2
        return cost, first, second

    def _bin_costs(self, rate: Array, v: Array, n: Array, *, slopes: bool) -> list[Array]:
        """As `costs.gaussian` returns them, where some regions may be Poisson."""
        rows = self._gaussian_regions
        if rows.all():
            return list(costs.gaussian(rate, v, n, self._anchor, slopes=slopes))
        gaussian = costs.gaussian(rate[rows], v[rows], n[rows], self._anchor[rows], slopes=slopes)
        poisson = costs.poisson(rate[~rows], n[~rows], self._anchor[~rows], slopes=slopes)
        derivatives = np.zeros((len(gaussian) - 1, *rate.shape))
        if slopes:
            derivatives[:, rows] = gaussian[1:]
            derivatives[:2, ~rows] = poisson[1:]
        return [gaussian[0] + poisson[0], *derivatives]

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
            cost, *by_bin = self._bin_costs(rate, v, n, slopes=slopes)
        else:
            cost, *by_bin = costs.poisson(rate, n, self._anchor, slopes=slopes)
        penalty, pull, stiffness = self.constraints(pars, aux)
        cost = cost + penalty.sum(axis=0)
        if not slopes:
            return (cost,)
        g, h = rates.by_coefficient(mean, *by_bin[:2])
        if self.gaussian:
            g_variance, h_variance = rates.by_coefficient(variance, *by_bin[2:])
            g, h = g + g_variance, h + h_variance
        gradient, curvature = rates.by_parameter(g, h, chain)
        constrained = np.flatnonzero(self.constrained)
        curvature[constrained, constrained] += stiffness[constrained]
        return cost, gradient + pull, curvature
