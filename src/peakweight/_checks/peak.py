"""Does the fit describe the data under the peak?"""

from __future__ import annotations

import numpy as np
from scipy import special

from .._base import Array
from .._fitting.fits import fit_one
from .._model.kernel import Kernel
from .._spectra.grouping import groups_of
from .._spectra.pulls import deviance_pulls
from .linear import unit_columns
from .verdict import Check, chi_squared, untested, verdict, with_trials_factor

_FEWEST_EVENTS, _FEWEST_GROUPS = 15.0, 3


def _score_test(probes: Array, fitted: Array, residuals: Array) -> tuple[float, int]:
    """The chi-squared of the residuals along `probes` beyond `fitted`, and its dimension."""
    probes = unit_columns(probes)
    probes = probes - fitted @ np.linalg.lstsq(fitted, probes, rcond=None)[0]
    directions, sizes, _ = np.linalg.svd(probes, full_matrices=False)
    pulls = residuals @ directions[:, sizes > 1e-3]
    return float(pulls @ pulls), len(pulls)


def peak_fit(
    kernel: Kernel,
    y: Array,
    noise: Array,
    window: Array,
    threshold: float,
    remedy: str,
    looks: int = 1,
) -> Check:
    """Two score tests: for a shift or a change of width, and for any misfit in the `window`'s bins.

    `noise` is the simulation's variance of the signal at mu = 1, as (region, bin).
    """
    # A deficit is tested about mu = 0, since below that a variance can turn negative.
    pars = fit_one(kernel, y, lowest=0.0).pars[:, 0]
    mean, variance = kernel.moments(pars)
    signal = kernel.signal_and_background(pars)[0][0].clip(0)
    effective = (mean.clip(0) ** 2 / variance.clip(1e-300)).reshape(noise.shape)
    merge = np.vstack(
        [
            np.kron(of_region, groups_of(n, _FEWEST_EVENTS))
            for of_region, n in zip(np.eye(len(noise)), effective, strict=True)
        ]
    )
    inside = merge @ np.resize(window, len(y)) > 0
    if inside.sum() < _FEWEST_GROUPS:
        return untested(threshold, "the window holds too few effective events.")
    mean, variance, y = merge @ mean, merge @ variance, merge @ y
    pulls = deviance_pulls(y, mean, variance)
    spread = np.sqrt(variance + pars[kernel.poi] ** 2 * (merge @ noise.ravel()))
    held = np.eye(len(pars))[kernel.constrained]
    residuals = np.r_[pulls * np.sqrt(variance) / spread, held @ (kernel.auxdata - pars)]
    fitted = np.vstack([merge @ kernel.jacobian(pars).T / spread[:, None], held])[:, ~kernel.fixed]
    fitted = unit_columns(fitted)
    slope = np.gradient(signal.reshape(noise.shape), axis=1)
    shapes = merge @ np.c_[slope.ravel(), np.gradient(slope, axis=1).ravel()] / spread[:, None]
    tests = [
        _score_test(np.pad(probes, [(0, len(held)), (0, 0)]), fitted, residuals)
        for probes in (shapes, np.eye(len(y))[:, inside])
    ]
    p_shape, p_any = (special.chdtrc(dof, chi2) if dof else 1.0 for chi2, dof in tests)
    p, raw = (
        with_trials_factor(min(p_shape, p_any), 2 * looks),
        chi_squared(*tests[int(p_any < p_shape)]),
    )
    finding = (
        f"Under the peak, the fit has p = {p_shape:.2g} against a shift or another width, and "
        f"p = {p_any:.2g} against any other shape."
    )
    return verdict(p >= threshold, raw, p, threshold, finding, remedy)
