"""A likelihood scan, the ranking of nuisance parameters, and cabinetry's predicted yields."""

from __future__ import annotations

from typing import Any

import cabinetry
import numpy as np
from cabinetry.fit.results_containers import RankingResults, ScanResults

from .._base import progress
from .cabinetry_calls import quietly
from .infer import Inference
from .native_engine import NativeEngine
from .results import Impact, Ranking, Scan


def scan(
    inference: Inference, name: str, *, bounds: tuple[float, float] | None = None, n_steps: int = 11
) -> Scan:
    """-2 ln L over its minimum along one parameter, by default two errors to either side."""
    likelihood, index = inference.likelihood, inference.likelihood.index(name)

    def compute(engine: NativeEngine) -> Scan:
        value = float(engine.best.pars[index])
        error = float(np.sqrt(engine.covariance[index, index]))
        ends = bounds or np.clip([value - 2 * error, value + 2 * error], *likelihood.bounds[index])
        values = np.linspace(ends[0], ends[1], n_steps)
        if likelihood.spec.has_envelope and index == likelihood.kernel.poi:
            deltas = engine.profiler.profiles(values).envelope
        else:
            held = np.array([engine.minimum({name: x}).twice_nll for x in values])
            deltas = held - engine.best.twice_nll
        raw = ScanResults(name, value, error, values, deltas)
        return Scan(name, value, error, values.tolist(), deltas.tolist(), raw=raw)

    return inference.with_engine(compute)


def _ranking(engine: NativeEngine) -> Ranking:
    likelihood, kernel, best = engine.likelihood, engine.likelihood.kernel, engine.best.pars
    postfit = np.sqrt(engine.covariance.diagonal().clip(0))
    free = kernel.constrained & ~kernel.fixed
    prefit = np.divide(1, np.sqrt(kernel.precision), out=np.zeros(len(best)), where=free)
    others = [index for index in likelihood.pyhf_order if index != kernel.poi]

    def impact(index: int, step: float) -> float:
        value = float(np.clip(best[index] + step, *likelihood.bounds[index]))
        if value == best[index]:
            return 0.0
        return float(
            engine.minimum({kernel.names[index]: value}).pars[kernel.poi] - best[kernel.poi]
        )

    impacts = np.zeros((len(others), 4))
    for done, index in enumerate(others):
        steps = prefit[index], -prefit[index], postfit[index], -postfit[index]
        impacts[done] = [impact(index, step) for step in steps]
        progress("Ranking", done + 1, len(others))
    labels = [kernel.names[index] for index in others]
    raw = RankingResults(best[others], postfit[others], labels, *impacts.T)
    parameters = {
        labels[k]: Impact(
            bestfit=float(raw.bestfit[k]),
            uncertainty=float(raw.uncertainty[k]),
            prefit_up=float(impacts[k, 0]),
            prefit_down=float(impacts[k, 1]),
            postfit_up=float(impacts[k, 2]),
            postfit_down=float(impacts[k, 3]),
        )
        for k in np.argsort(-np.abs(impacts[:, 2:]).max(axis=1))
    }
    return Ranking(parameters, raw=raw)


def ranking(inference: Inference) -> Ranking:
    """cabinetry's recipe: how far mu moves when a parameter is held one error up or down."""
    inference.likelihood.require_poi()
    return inference.with_engine(_ranking)


def prediction(inference: Inference, *, postfit: bool) -> Any:
    """cabinetry's yields and their errors, before the fit or after it."""
    fit = inference.fit().raw if postfit else None
    with quietly():
        return cabinetry.model_utils.prediction(inference.likelihood.model, fit_results=fit)
