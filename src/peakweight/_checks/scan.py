"""Checks at one mass of a scan, each made with the fit taken as linear in the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np
from scipy import special

from .._base import Array
from .._fitting.starts import fit_one
from .._model.kernel import Kernel
from .._spectra.grouping import groups_of
from .verdict import Check, untested, verdict

_FEWEST_EVENTS = 10.0
# A check's false alarms over a whole scan, where it has no p-value of its own to set.
_FALSE_ALARMS = 0.005
_FEW = "too few events can be seen around this mass."


class LinearFit:
    """One channel's spectra `y`, of which only the bins in `seen` are looked at.

    `response` is d mu / d y, which is zero for the other bins.
    """

    def __init__(self, kernel: Kernel, y: Array, seen: Array) -> None:
        self.seen, self.y, self.bins = np.resize(seen, len(y)), y, len(seen)
        pars = fit_one(kernel, y).pars[:, 0] if seen.all() else kernel.at(0.0)
        (self.mean, variance), free = kernel.moments(pars), ~kernel.fixed
        (signal, _), (self.background, floor) = kernel.signal_and_background(pars)
        self.variance, self.parameters = (
            np.maximum(variance, floor),
            int(np.sum(free & ~kernel.constrained)),
        )
        slopes = kernel.jacobian(pars)[free].T / np.sqrt(self.variance)[:, None]
        self._poi, self._held = (
            int(np.sum(free[: kernel.poi])),
            np.eye(len(pars))[kernel.constrained][:, free],
        )
        self._size = np.linalg.norm(np.vstack([slopes, self._held]), axis=0).clip(1e-300)
        self._slopes = slopes
        self.whole_response, self.response = (
            self._response(np.ones(len(y))),
            self._response(self.seen),
        )
        self.sees_signal = bool(
            np.sum((signal**2 / self.variance)[self.seen]) > 0.7 * np.sum(signal**2 / self.variance)
        )
        self.mu = (
            float(pars[kernel.poi])
            if seen.all()
            else float(self.response @ ((y - self.mean) * self.seen))
        )
        self.error = float(np.sqrt(self.whole_response**2 @ self.variance))

    def _design(self, seen: Array) -> Array:
        return np.asarray(np.vstack([self._slopes * seen[:, None], self._held]) / self._size)

    def _response(self, seen: Array) -> Array:
        row = np.linalg.pinv(self._design(seen), 1e-9)[self._poi, : len(seen)]
        return np.asarray(row / self._size[self._poi] / np.sqrt(self.variance))

    def beyond(self, columns: Array) -> Array:
        """In standard deviations, what of each column the fit cannot take up."""
        columns = np.pad(
            columns * (self.seen / np.sqrt(self.variance))[:, None], [(0, len(self._held)), (0, 0)]
        )
        design = self._design(self.seen)
        return np.asarray(columns - design @ np.linalg.lstsq(design, columns, rcond=1e-9)[0])

    @property
    def effective(self) -> Array:
        """The events that can be seen, as (region, bin)."""
        return np.asarray(self.seen * self.mean.clip(0) ** 2 / self.variance).reshape(-1, self.bins)


def background_fit(fit: LinearFit, threshold: float, ranges: float) -> Check:
    """The goodness of fit, with a signal here. `ranges` is the number of separate fit ranges."""
    rows = zip(np.eye(len(fit.effective)), fit.effective, strict=True)
    merge = np.vstack([np.kron(own, groups_of(n, _FEWEST_EVENTS)) for own, n in rows]) * fit.seen
    if (dof := len(merge) - fit.parameters) < 1:
        return untested(threshold, _FEW)
    left = fit.beyond((fit.y - fit.mean)[:, None])[: len(fit.y), 0] * np.sqrt(fit.variance)
    y, variance = merge @ fit.y, merge @ fit.variance
    mean = (merge @ (fit.mean if fit.seen.all() else fit.y - left)).clip(1e-9 * np.sqrt(variance))
    misfit = 2 * special.kl_div(y, mean) @ (merge @ fit.mean / variance)
    p = min(float(special.chdtrc(dof, misfit)) * ranges, 1.0)
    finding = f"the deviance is {misfit:.0f} for {dof} degrees of freedom, p = {p:.2g}."
    remedy = "So the fit is poor: raise background.order, or set search.fit_range."
    return verdict(p >= threshold, p, threshold, finding, remedy)


def spurious_signal(
    fit: LinearFit, edges: Array, at: tuple[float, float], order: int, threshold: float, masses: int
) -> Check:
    """The signal that is due to the background's bending more than its function, or to a shoulder.

    `at` is the mass and resolution. The value is what noise does not explain of it, over the
    error or, if that is larger, half the fitted signal.
    """
    if fit.effective.sum() < _FEWEST_EVENTS * (fit.parameters + 5):
        return untested(threshold, _FEW)
    centres = (edges[1:] + edges[:-1]) / 2
    bends = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(centres)), order + 3)[:, 1:]
    steps = special.ndtr(((centres - at[0]) / at[1] / 1.5)[:, None] - [-1, 1])
    worst = 0.0, 0.0
    for shapes in (bends, *np.hsplit(steps, 2)) if fit.sees_signal else (bends,):
        columns = fit.background[:, None] * np.tile(shapes, (len(fit.effective), 1))
        columns = columns / np.linalg.norm(columns / np.sqrt(fit.variance)[:, None], axis=0)
        left, sizes, right = np.linalg.svd(fit.beyond(columns), full_matrices=False)
        lever = (fit.whole_response @ columns @ right.T)[sizes > 1e-4] / sizes[sizes > 1e-4]
        bias = float(
            lever @ (left[:, sizes > 1e-4].T @ fit.beyond((fit.y - fit.mean)[:, None]))[:, 0]
        )
        noise = -special.ndtri(_FALSE_ALARMS / 6 / masses) * np.linalg.norm(lever)
        worst = max(
            worst, (max(abs(bias) - noise, 0.0), bias), key=lambda pair: (pair[0], abs(pair[1]))
        )
    value = worst[0] / max(fit.error, abs(fit.mu) / 2 * fit.seen.all())
    finding = f"a freer background takes {worst[1] / fit.error:+.1f} sigma from the signal."
    return verdict(
        value <= threshold,
        value,
        threshold,
        finding,
        "The function misfits: raise background.order, or set search.fit_range.",
    )


def sculpting(weighted: LinearFit, plain: LinearFit, threshold: float, masses: int) -> Check:
    """A carved peak is in the weighted spectrum alone, while a real one is in both."""
    a, b = weighted.response, plain.response
    if not weighted.sees_signal or weighted.effective.sum() < 10 * _FEWEST_EVENTS:
        return untested(threshold, "this mass is blinded, or its events are too few.")
    shared = 2 * (a * np.resize(b, len(a))) @ weighted.mean
    spread = np.sqrt(
        max(a**2 @ weighted.variance + b**2 @ plain.variance - shared, 0)
        + (0.05 * plain.error) ** 2
    )
    # A large peak's yields may differ by as much as kappa_S is off.
    z = (weighted.mu - plain.mu - 0.2 * max(plain.mu, 0)) / spread
    p = min(float(special.ndtr(-z)) * masses, 1.0)
    finding = f"the weighted yield is {z:.1f} sigma above what the unweighted one allows."
    return verdict(
        p >= threshold,
        p,
        threshold,
        finding,
        "The weight carves a peak: remove the variable that follows the mass.",
    )


@dataclasses.dataclass(frozen=True)
class Along:
    """A check's value at each mass, None where it was not made, and the masses where it failed."""

    values: list[float | None]
    failed_masses: list[float]


def along(checks: Mapping[float, Check], worst: tuple[float, Check]) -> Check:
    """One check over a scan, which fails if it does at any mass. `worst` is where it does most."""
    failed = [mass for mass, check in checks.items() if check.passed is False]
    details = Along(
        [None if check.passed is None else check.value for check in checks.values()], failed
    )
    mass, check = worst
    if check.passed is None:
        return dataclasses.replace(check, details=details)
    tested = sum(value is not None for value in details.values)
    count = (
        f"Fails at {len(failed)} of {tested} masses." if failed else f"Passes at {tested} masses."
    )
    return dataclasses.replace(
        check,
        summary=f"{count} At {mass:.5g}, {check.summary[0].lower()}{check.summary[1:]}",
        details=details,
    )
