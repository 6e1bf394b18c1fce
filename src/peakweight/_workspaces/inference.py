"""A workspace's significance and limit: asymptotic where that holds, and else from toys."""

from __future__ import annotations

import dataclasses

import numpy as np
from cabinetry.fit.results_containers import LimitResults
from scipy import special

from .._base import FitError, InputError, warn
from .._inference.bracketing import cabinetry_limit
from .._inference.regime import ASYMPTOTIC, TOYS, events_are_few
from .._inference.results import Limit, Significance
from .._inference.session import Session
from .._model.expand import expanded
from .._model.kernel import Kernel
from .._model.spec import SHIFT_SAMPLE, Spec
from .._model.terms import NotBatchable
from .._toys.discovery import few_event_significance
from .._toys.limits import least_limit, upper_limits


def _for_toys(session: Session) -> tuple[Spec | None, bool]:
    """The workspace as the batched fitter takes it, and whether toys should be used."""
    spec = expanded(session.spec)
    try:
        few = events_are_few(Kernel(spec), session.minimiser.y)
    except NotBatchable:
        return None, False
    if few and any(sample.name == SHIFT_SAMPLE for sample in spec.samples):
        warn(
            "there are too few events for the asymptotic formulae, and the plain form has lost "
            "what toys need. Use the native workspace"
        )
        return spec, False
    return spec, few


def significance_of(session: Session) -> Significance:
    """The expected one is always that of the Asimov data."""
    session = session.at_given_peak()
    found, (spec, few) = session.significance(), _for_toys(session)
    if spec is None or not few or session.asimov:
        return found
    if (tail := few_event_significance(spec, found.observed_significance)) is None:
        return found
    z, p = tail.significance, float(special.ndtr(-tail.significance))
    raw = found.raw._replace(observed_significance=z, observed_p_value=p)
    return dataclasses.replace(
        found, observed_significance=z, observed_p_value=p, method=TOYS, raw=raw
    )


def limit_of(
    session: Session, *, confidence_level: float = 0.95, tolerance: float | None = None
) -> Limit:
    if not 0.5 < confidence_level < 1:
        raise InputError("confidence_level: must lie between 0.5 and 1")
    session = session.at_given_peak()
    session.require_poi()
    (spec, few), events, raw, method = _for_toys(session), session.events_per_mu(), None, ASYMPTOTIC
    # cabinetry takes hundreds of fits for what the kernel gives at once.
    if not few and not (
        session.spec.is_native and (session.minimiser.kernel or session.spec.has_envelope)
    ):
        try:
            raw = cabinetry_limit(session, confidence_level, tolerance)
        except FitError:
            if spec is None:
                raise
    if raw is None:
        assert spec is not None
        found = upper_limits(spec, session.minimiser.y, confidence_level)
        cls = found.cls()
        curves = cls[:, 0], cls[:, 1:], found.mu
        raw, method = (
            LimitResults(found.observed, found.band, *curves, confidence_level),
            found.method,
        )
    limits = np.r_[raw.observed_limit, raw.expected_limit].clip(
        least_limit(events, confidence_level)
    )
    observed, *band = limits.tolist()
    in_events = (
        (None, None) if events is None else (events * observed, [events * mu for mu in band])
    )
    return Limit(confidence_level, observed, band, in_events[0], in_events[1], method, raw=raw)
