"""cabinetry's asymptotic limit, with a bracket found for it."""

from __future__ import annotations

import contextlib
from typing import Any

import cabinetry
import numpy as np
import pyhf

from .._base import FitError, log
from .minima import Minimiser, fitting
from .session import Session


def _bracket(own: Minimiser, poi: int, confidence_level: float) -> tuple[float, float, list[Any]]:
    """Two values of mu that enclose all six limits, and a start and bounds with room for them."""
    # The scale of mu from the data's sensitivity, whatever range the workspace gave it.
    model, at = own.model, np.array(own({poi: 0.0}).bestfit)
    least, bounds = model.logpdf(at, asimov := model.expected_data(at))[0], own.bounds.pairs
    scale = 1e-12
    while scale < 1e15:
        at[poi] = scale = 2 * scale
        if least - model.logpdf(at, asimov)[0] > 0.5:
            break
    low, high, start = scale / 20, 3 * scale, own.start({poi: 0.0})
    start[poi] = scale
    for _ in range(40):
        bounds[poi] = (0.0, 5 * high)
        with fitting():
            pyhf.set_backend(pyhf.tensorlib, pyhf.optimize.minuit_optimizer(**own.options))
            observed, band = pyhf.infer.hypotest(
                high, own.data, model, start, bounds, return_expected_set=True
            )
        if max(observed, *band) < 1 - confidence_level:
            return low, high, [start, bounds]
        high *= 1.5
    raise FitError("no signal strength is excluded: the systematics are too large")


def cabinetry_limit(session: Session, confidence_level: float, tolerance: float | None) -> Any:
    """For an ordinary workspace, exactly what stock cabinetry gives, wherever that works."""
    own, poi, spec = session.minimiser, session.require_poi(), session.spec
    log.info("Finding the limit with cabinetry, which takes some hundred fits")
    own({poi: 0.0})  # which widens any bound that binds
    if not (spec.is_native or spec.is_exported or own.bounds.widened):
        with contextlib.suppress(ValueError, FitError), fitting():
            raw = cabinetry.fit.limit(
                own.model,
                own.data,
                confidence_level=confidence_level,
                poi_tolerance=tolerance or 0.01,
            )
            if tolerance is not None or raw.expected_limit[2] >= 0.2:
                return raw
    low, high, (start, bounds) = _bracket(own, poi, confidence_level)
    try:
        with fitting():
            return cabinetry.fit.limit(
                own.model,
                own.data,
                bracket=(low, high),
                poi_tolerance=tolerance or low / 20,
                confidence_level=confidence_level,
                init_pars=start,
                par_bounds=bounds,
                **own.options,
            )
    except ValueError as error:
        raise FitError(f"the limit was not found: {error}") from None
