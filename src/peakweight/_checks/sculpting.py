"""Does the weight carve a peak? A signal-shaped bump is sought in the mean weight against mass.

Given a bin's count, its mean weight varies only with the spread of the weights. So the errors
allow for the weighted and unweighted sums sharing their events.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base import Array
from .._spectra.families import fit_log_linear
from .._spectra.moments import Moments
from .._spectra.peaks import peak_of
from .verdict import Check, untested, verdict

_TOYS, _FEWEST_EVENTS = 5000, 10
_REMEDY = "Set weight.decorrelate, or remove the variable that follows the mass."


@dataclasses.dataclass(frozen=True)
class Closure:
    """The mean weight in each bin that was looked at."""

    mass: Array
    mean: Array
    error: Array
    trend: Array


@dataclasses.dataclass(frozen=True)
class Bump:
    mass: float
    local_significance: float
    closure: Closure


def _bumps(edges: Array, t1: Array, use: Array) -> tuple[Array, Array]:
    """The signal's density moved to each usable bin, where most of its peak can be seen."""
    cumulative, centres = np.append(0, np.cumsum(t1)), (edges[1:] + edges[:-1]) / 2
    peak = peak_of(edges, t1)[0]
    moved = [np.diff(np.interp(edges - m + peak, edges, cumulative)) for m in centres[use]]
    shapes = np.array(moved) / np.diff(edges)
    seen = (shapes[:, use] ** 2).sum(axis=1) >= 0.6 * (shapes**2).sum(axis=1)
    return centres[use][seen], shapes[seen][:, use]


def sculpting(
    moments: Moments,
    use: Array,
    signal_t1: Array,
    *,
    skewness: float,
    order: int,
    threshold: float,
    seed: int,
    scope: str,
) -> Check:
    """`use` marks the bins to look at, and `scope` is a sentence on what they cover."""
    edges, total = moments.edges, moments.count.values()
    n = total**2 / np.maximum(np.asarray(moments.count.variances()), 1e-300)
    use = use & (total > 0) & (n >= _FEWEST_EVENTS) & (moments.first.values() > 0)
    masses, shapes = _bumps(edges, signal_t1, use) if use.sum() > order + 3 else (np.zeros(0),) * 2
    if not masses.size:
        return untested(
            threshold, "too few bins hold events to look for a bump in the mean weight."
        )
    n, centres = n[use], (edges[1:] + edges[:-1])[use] / 2
    mean = moments.first.values()[use] / total[use]
    scatter = (moments.second.values()[use] / total[use] - mean**2).clip(0) * n
    x = 2 * (centres - edges[0]) / (edges[-1] - edges[0]) - 1
    design = np.polynomial.legendre.legvander(x, order)
    trend = np.exp(design @ fit_log_linear(mean * n, design[:, None], n[:, None]))
    if scatter.sum() < 1e-12 * (n @ mean**2) and np.allclose(mean, trend):
        return verdict(True, 1.0, threshold, f"Every event has the same weight. {scope}", "")
    scatter, dof = scatter / trend**2 + 1e-12, n - 1
    spread = np.exp(design[:, :2] @ fit_log_linear(scatter, design[:, None, :2], dof[:, None]))
    error = np.sqrt(spread / n)  # relative

    smooth = np.linalg.qr(design / error[:, None])[0]
    probes = shapes / error
    probes -= probes @ smooth @ smooth.T
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    z = probes @ ((mean / trend - 1) / error)
    # The same scan on noise with each bin's skew gives the p-value of the largest bump.
    shape = (4 * n / max(skewness, 0.01) ** 2)[:, None]
    noise = (
        np.random.default_rng([seed, 0x5C]).gamma(shape, size=(len(n), _TOYS)) - shape
    ) / shape**0.5
    worst = int(np.argmax(np.abs(z)))
    p = (1 + np.sum(np.abs(probes @ noise).max(axis=0) >= abs(z[worst]))) / (1 + _TOYS)
    finding = (
        f"The largest bump in the mean weight is {z[worst]:+.1f} sigma at {masses[worst]:.4g}, "
        f"with p {'<' if p < 1.5 / _TOYS else '='} {p:.2g} over the scan. {scope}"
    )
    closure = Closure(centres, mean, error * trend, trend)
    return verdict(
        p >= threshold, p, threshold, finding, _REMEDY, Bump(masses[worst], z[worst], closure)
    )
