"""Each method's yield, significance and limit."""

from __future__ import annotations

import numpy as np

from .._base import FitError, Json, warn
from .._inference.batched import Exclusion, estimate_one, expectation, statistical_share
from .._inference.session import Session
from .._model.kernel import Kernel
from .._model.spec import observed
from .._model.workspace import Workspace
from .alternatives import describes_sidebands, family_fits
from .choices import Frozen
from .modeller import Spectra


def measure(name: str, spec: Json, events: float, *, asimov: bool) -> Json:
    """The fits are cabinetry's. The limit, which takes it hundreds of fits, is the batched one."""
    try:
        session, kernel, y = Session(Workspace(spec, validate=False)), Kernel(spec), observed(spec)
        fit = session.fit()
        z = session.signed_significance(fit)
        mu, error, z_again = estimate_one(kernel, y)
        share = statistical_share(kernel, y)
        limit, band = Exclusion(kernel, expectation(kernel, 0.0)[0] if asimov else y).limits()
    except FitError as failure:
        raise FitError(f"{name}: {failure}") from None
    if max(abs(fit.mu - mu) / error, abs(z - z_again), abs(fit.mu_error / error - 1) / 2) > 0.05:
        warn(
            f"{name}: two minimisers disagree (mu = {fit.mu:.3g} ± {fit.mu_error:.3g} and "
            f"{mu:.3g} ± {error:.3g}), so the likelihood is far from parabolic. Use toys"
        )
    return {
        "n_signal": fit.mu * events,
        "n_signal_error": fit.mu_error * events,
        "n_signal_error_stat": fit.mu_error * events * share,
        "n_signal_error_syst": fit.mu_error * events * np.sqrt(1 - share**2),
        "mu": fit.mu,
        "significance": max(z, 0.0),
        "limit": (band[2] if asimov else limit) * events,
        "limit_band": band * events,
    }


def add_luminosity_factors(methods: Json) -> None:
    """How many times more data the unweighted analysis, or the cut, needs for the same Z."""
    for kind in ("expected", "observed"):
        for figures in filter(None, (method[kind] for method in methods.values())):
            for key, other in (
                ("luminosity_factor", "unweighted"),
                ("luminosity_factor_to_cut", "cut"),
            ):
                z = methods[other][kind]["significance"] if other in methods else 0.0
                figures[key] = (figures["significance"] / z) ** 2 if z > 0 else None


def family_table(frozen: Frozen, data: Spectra | None) -> list[Json]:
    """The continuous result under each background family that describes the sidebands."""
    modeller, method, events = frozen.modeller, frozen.continuous, frozen.signal.events
    rows = []
    for family, backgrounds in family_fits(modeller, method).items():
        curve = backgrounds[0].curve
        row: Json = {"family": family, "order": curve.order, "sideband_p_value": curve.p_value}
        row.update(expected=None, observed=None)
        rows.append(row)
        if not describes_sidebands(backgrounds):
            continue
        channels = modeller.channels(method, frozen.signal, backgrounds=backgrounds)
        for kind, spectra in {"expected": None, **({"observed": data} if data else {})}.items():
            try:
                spec = modeller.workspace(method, channels, spectra)
                mu, error, z = estimate_one(Kernel(spec), observed(spec))
            except FitError:
                warn(f"the {kind} fit with the {family} family did not converge")
            else:
                row[kind] = {
                    "n_signal": mu * events,
                    "n_signal_error": error * events,
                    "significance": max(z, 0.0),
                }
    return rows
