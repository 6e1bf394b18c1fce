"""Fitting many spectra with one workspace."""

from __future__ import annotations

import numpy as np
import numpy.typing as npt

from .._base import FitError, InputError, warn
from .._model.kernel import Kernel
from .._model.terms import NotBatchable
from .._model.workspace import WorkspaceLike
from .batched import Estimates, Fitter, expectation
from .session import Session


def fit_many(workspace: WorkspaceLike, datasets: npt.ArrayLike) -> Estimates:
    """The free and the mu = 0 fit of each row of `datasets`, laid out as pyhf's data.

    A row holds the bins, then the auxiliary data. The result has arrays `mu`, `error` and the
    signed significance `z`, with NaN for a failed fit. mu is not bounded.
    """
    session = Session(workspace)
    config, rows = session.model.config, np.asarray(datasets, dtype=float)
    if rows.ndim != 2 or rows.shape[1] != len(session.data) or config.poi_index is None:
        raise InputError(f"datasets: need rows of {len(session.data)} numbers, and a POI")
    try:
        kernel = Kernel(session.workspace)
    except NotBatchable as reason:
        warn(f"{reason} cannot be batched, so pyhf fits each dataset in turn, within mu's bounds")
        found = Estimates(*np.array([_one(session, row) for row in rows]).reshape(-1, 3).T)
    else:
        aux = np.zeros((len(kernel.names), len(rows)))
        aux[[kernel.names.index(n) for n in config.auxdata_order]] = rows[:, config.nmaindata :].T
        fitter = Fitter(kernel, expectation(kernel, 1.0)[0])
        found = fitter(rows[:, : config.nmaindata].T, aux)
    if failed := np.count_nonzero(np.isnan(found.mu)):
        warn(f"{failed} of {len(rows)} fits failed; their results are NaN")
    return found


def _one(session: Session, row: npt.NDArray[np.float64]) -> tuple[float, float, float]:
    session.data = row.tolist()
    try:
        fit = session.fit()
        return fit.mu, fit.mu_error, session.signed_significance(fit)
    except FitError:
        return np.nan, np.nan, np.nan
