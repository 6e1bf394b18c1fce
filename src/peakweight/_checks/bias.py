"""Checks that the fitted yield is the true one."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from .._base import Array, Json
from .._inference.batched import estimate_one, expectation, influence, statistical_share
from .._model.kernel import Kernel
from .verdict import Check, verdict

_INJECTED = (0.5, 1.0, 2.0, 5.0)


def spurious_signals(kernel: Kernel, templates: Mapping[str, tuple[Array, Array]]) -> Json:
    """The mu found in each background-only template (values, variances), and its noise."""
    slope = influence(kernel, 0.0)
    return {
        name: {"mu": estimate_one(kernel, y)[0], "noise": float(np.sqrt(slope**2 @ variance))}
        for name, (y, variance) in templates.items()
    }


def beyond_noise(found: Json) -> float:
    """The part of a spurious mu that two standard deviations of template noise do not explain."""
    return float(max(abs(found["mu"]) - 2 * found["noise"], 0.0))


def spurious_signal(
    kernel: Kernel, events: float, found: Json, threshold: float, carried: bool
) -> Check:
    background = expectation(kernel, 0.0)[0]
    error = estimate_one(kernel, background)[1] * statistical_share(kernel, background)
    worst = max(found, key=lambda name: beyond_noise(found[name]))
    ratio = beyond_noise(found[worst]) / error
    finding = (
        f"Background alone, drawn from {worst}, gives {found[worst]['mu'] * events:+.3g} signal "
        f"events: {ratio:.0%} of the statistical error"
        + (", beyond the template's noise" if found[worst]["noise"] else "")
        + (". It is carried as a nuisance parameter." if carried else ".")
    )
    remedy = "Raise background.order, or set background.spurious_nuisance."
    in_events = {
        name: {"n_signal": f["mu"] * events, "noise": f["noise"] * events}
        for name, f in found.items()
    }
    return verdict(
        ratio <= threshold or carried, ratio, threshold, finding, remedy, templates=in_events
    )


def injection(analyse: Callable[[float], float], events: float, threshold: float) -> Check:
    """`analyse` gives the fitted mu for an injected one, from the sideband fit onwards."""
    injected, fitted = np.array(_INJECTED), np.array([analyse(mu) for mu in _INJECTED])
    worst = max(fitted / injected - 1, key=abs)
    finding = (
        f"Injected signals of 0.5 to 5 times the expected yield return within {abs(worst):.1%}."
    )
    remedy = "Signal leaks into the sidebands, or its shape is off: widen mass.window."
    details = {"injected": injected * events, "fitted": fitted * events}
    return verdict(abs(worst) <= threshold, abs(worst), threshold, finding, remedy, **details)


def agreement(
    weighted: Kernel, unweighted: Kernel, mus: tuple[float, float], events: float, threshold: float
) -> Check:
    """The two yields share their events: Cov(y_j, n_j) is the mean of y_j."""
    mu = max(mus[1], 0.0)
    kernels = weighted, unweighted
    (mean, variance), (_, count) = (expectation(kernel, mu) for kernel in kernels)
    a, b = (influence(kernel, mu) for kernel in kernels)
    spread = max(a**2 @ variance + b**2 @ count - 2 * (a * b) @ mean, 0.0)
    # A nuisance moves both yields, so only the difference of its effects counts.
    effects: dict[str, float] = {}
    for kernel, slope in zip(kernels, (a, -b), strict=True):
        pars = kernel.inits.copy()
        pars[kernel.poi] = mu
        moved = kernel.jacobian(pars) @ slope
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
    details = {"difference": difference * events, "error": error * events}
    return verdict(z <= threshold, z, threshold, finding, remedy, **details)
