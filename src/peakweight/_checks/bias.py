"""Checks that the fitted yield is the true one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from .._base import Array
from .._fitting.batched import estimate_one, expectation, influence, statistical_share
from .._model.kernel import Kernel
from .._spectra.moments import Spectrum
from .verdict import Check, verdict

_INJECTED = (0.5, 1.0, 2.0, 5.0)


@dataclasses.dataclass(frozen=True)
class Spurious:
    """The mu found in a background-only template, and the part due to the template's noise.

    `support` is the share of the template's departure from the model that the data demand.
    """

    mu: float
    noise: float
    support: float = 1.0

    @property
    def beyond_noise(self) -> float:
        """What two standard deviations of that noise do not explain."""
        return max(abs(self.mu) - 2 * self.noise, 0.0)

    @property
    def demanded(self) -> float:
        return self.support * self.beyond_noise


@dataclasses.dataclass(frozen=True)
class FalseYield:
    n_signal: float
    noise: float


@dataclasses.dataclass(frozen=True)
class SpuriousDetails:
    templates: dict[str, FalseYield]


@dataclasses.dataclass(frozen=True)
class InjectionDetails:
    injected: Array
    fitted: Array


@dataclasses.dataclass(frozen=True)
class AgreementDetails:
    difference: float
    error: float


def spurious_signals(kernel: Kernel, templates: Mapping[str, Spectrum]) -> dict[str, Spurious]:
    """Each template has its values, and their variances."""
    slope = influence(kernel, 0.0)
    return {
        name: Spurious(estimate_one(kernel, y).mu, float(np.sqrt(slope**2 @ variance)))
        for name, (y, variance) in templates.items()
    }


def spurious_signal(
    kernel: Kernel, events: float, found: Mapping[str, Spurious], threshold: float, carried: bool
) -> Check:
    background = expectation(kernel, 0.0)[0]
    error = estimate_one(kernel, background).error * statistical_share(kernel, background)
    source, worst = max(found.items(), key=lambda item: (item[1].demanded, item[1].beyond_noise))
    ratio = worst.demanded / error
    finding = (
        f"Background alone, drawn from {source}, gives {worst.mu * events:+.3g} signal "
        f"events. What noise does not explain of that is {ratio:.0%} of the statistical error"
        + (". It is carried as a nuisance parameter." if carried else ".")
    )
    remedy = "Raise background.order, or set background.spurious_nuisance."
    details = SpuriousDetails(
        {n: FalseYield(f.mu * events, f.noise * events) for n, f in found.items()}
    )
    return verdict(ratio <= threshold or carried, ratio, threshold, finding, remedy, details)


def injection(analyse: Callable[[float], float], events: float, threshold: float) -> Check:
    """`analyse` gives the fitted mu for an injected one, from the sideband fit onwards."""
    injected, fitted = np.array(_INJECTED), np.array([analyse(mu) for mu in _INJECTED])
    worst = max(fitted / injected - 1, key=abs)
    finding = (
        f"Injected signals of 0.5 to 5 times the expected yield return within {abs(worst):.1%}."
    )
    remedy = "Signal leaks into the sidebands, or its shape is off: widen mass.window."
    details = InjectionDetails(injected * events, fitted * events)
    return verdict(abs(worst) <= threshold, abs(worst), threshold, finding, remedy, details)


def agreement(
    weighted: Kernel, unweighted: Kernel, mus: tuple[float, float], events: float, threshold: float
) -> Check:
    """The two yields share their events: Cov(y_j, n_j) is the mean of y_j, in each class."""
    mu = max(mus[1], 0.0)
    kernels = weighted, unweighted
    (mean, variance), (_, count) = (expectation(kernel, mu) for kernel in kernels)
    a, b = (influence(kernel, mu) for kernel in kernels)
    spread = max(a**2 @ variance + b**2 @ count - 2 * (a * np.resize(b, len(a))) @ mean, 0.0)
    # A nuisance moves both yields, so only the difference of its effects counts.
    effects: dict[str, float] = {}
    for kernel, slope in zip(kernels, (a, -b), strict=True):
        moved = kernel.jacobian(kernel.at(mu)) @ slope
        for index in np.flatnonzero(kernel.constrained):
            effects[kernel.names[index]] = effects.get(kernel.names[index], 0.0) + moved[index]
    # The floor is the fits' own precision, for weights so flat that the two are the same fit.
    error = np.sqrt(spread + sum(effect**2 for effect in effects.values()) + 1e-4 * b**2 @ count)
    difference = mus[0] - mus[1]
    finding = (
        f"The weighted yield differs from the unweighted by {difference * events:+.3g} ± "
        f"{error * events:.3g} events, or {abs(difference) / error:.1f} sigma."
    )
    remedy = "The signal simulation may mismodel the weight's inputs, and so kappa_S."
    z = abs(difference) / error
    details = AgreementDetails(difference * events, error * events)
    return verdict(z <= threshold, z, threshold, finding, remedy, details)
