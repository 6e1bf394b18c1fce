"""The public fits of a workspace."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from .._base import FitError, InputError, warn
from .._fitting.batched import Estimates, Fitter, expectation
from .._inference.results import Fit, Limit, Significance
from .._inference.session import Session
from .._model.kernel import Kernel
from .._model.terms import NotBatchable
from .inference import limit_of, significance_of
from .workspace import WorkspaceLike, spec_of


def session_of(workspace: WorkspaceLike, *, asimov: bool = False) -> Session:
    """An ordinary workspace is left to cabinetry, so that it gives what stock tools give."""
    spec = spec_of(workspace)
    return Session(spec, asimov=asimov, quick=spec.is_native)


def fit(
    workspace: WorkspaceLike,
    *,
    asimov: bool = False,
    minos: Sequence[str] = (),
    goodness_of_fit: bool = False,
) -> Fit:
    """`cabinetry.fit.fit` on a native or ordinary workspace, with the yield in events too."""
    return session_of(workspace, asimov=asimov).fit(minos=minos, goodness_of_fit=goodness_of_fit)


def significance(workspace: WorkspaceLike, *, asimov: bool = False) -> Significance:
    """What `cabinetry.fit.significance` gives, or with few events a Z calibrated by toys."""
    return significance_of(session_of(workspace, asimov=asimov))


def limit(
    workspace: WorkspaceLike, *, asimov: bool = False, confidence_level: float = 0.95
) -> Limit:
    """What `cabinetry.fit.limit` gives, or with few events CLs from toys; in events too."""
    return limit_of(session_of(workspace, asimov=asimov), confidence_level=confidence_level)


def fit_many(workspace: WorkspaceLike, datasets: npt.ArrayLike) -> Estimates:
    """The free and the mu = 0 fit of each row of `datasets`, laid out as pyhf's data.

    A row holds the bins, then the auxiliary data. The result has arrays `mu`, `error` and the
    signed significance `z`, with NaN for a failed fit. mu is not bounded.
    """
    session = session_of(workspace)
    config, rows = session.model.config, np.asarray(datasets, dtype=float)
    if rows.ndim != 2 or rows.shape[1] != len(session.data) or config.poi_index is None:
        raise InputError(f"datasets: need rows of {len(session.data)} numbers, and a POI")
    try:
        kernel = Kernel(session.spec)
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
    session.observe(row.tolist())
    try:
        found = session.fit()
        return found.mu, found.mu_error, session.signed_significance()
    except FitError:
        return np.nan, np.nan, np.nan
