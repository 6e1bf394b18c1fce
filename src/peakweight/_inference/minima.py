"""One fit of a workspace, in cabinetry's form: by Minuit, or by the kernel where that cannot."""

from __future__ import annotations

import contextlib
import functools
import io
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cabinetry
import numpy as np
import pyhf
from cabinetry.fit.results_containers import FitResults

from .._base import Array, FitError, Json
from .._fitting.batched import covariance, goodness_of_fit, hesse
from .._fitting.newton import Minima, minimise
from .._model.floating import kind_of, parameters_of
from .._model.kernel import Kernel
from .._model.spec import Spec
from .._model.terms import NotBatchable
from .bounds import Bounds
from .regime import events_are_few


@contextlib.contextmanager
def fitting() -> Iterator[None]:
    """Run cabinetry quietly, and leave pyhf's backend as it was."""
    backend = pyhf.get_backend()
    loggers = map(logging.getLogger, ("cabinetry", "pyhf.optimize"))
    levels = {logger: logger.level for logger in loggers}
    try:
        for logger in levels:  # what matters comes back as a result or an error
            logger.setLevel(logging.CRITICAL)
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # from a minimiser's trial points
            yield
    except pyhf.exceptions.FailedMinimization as error:
        raise FitError(f"the fit did not converge: {error}") from None
    finally:
        pyhf.set_backend(*backend)
        for logger, level in levels.items():
            logger.setLevel(level)


class Minimiser:
    """Fits one dataset. Parameters are in pyhf's order, and `held` maps an index to its value.

    Minuit needs a parabolic minimum. With few events the minimum is often where a rate reaches
    zero, so there the kernel fits instead. With `quick` it does wherever it converges, since it
    finds the same minimum in a hundredth of the time.
    """

    def __init__(
        self, spec: Spec, model: pyhf.Model, data: Sequence[float], *, quick: bool = False
    ) -> None:
        self._quick = quick or any(map(parameters_of, spec.samples))
        self.model, self.data, self.bounds = model, list(data), Bounds(spec, model)
        config = model.config
        self.y, self._native = np.array(data[: config.nmaindata]), spec.is_native
        # Minuit's default stops up to 0.02 sigma short. Ordinary workspaces keep it, as stock.
        self.options: Json = {"tolerance": 1e-3} if self._native else {}
        self.kernel: Kernel | None = None
        with contextlib.suppress(NotBatchable):
            if config.poi_index is not None:
                self.kernel = Kernel(spec)
                self._order = [config.par_names.index(name) for name in self.kernel.names]
                aux = dict(zip(config.auxdata_order, data[config.nmaindata :], strict=True))
                self.kernel.auxdata = np.array([aux.get(name, 0.0) for name in self.kernel.names])

    @functools.cached_property
    def few(self) -> bool:
        return self.kernel is not None and events_are_few(self.kernel, self.y)

    def by_kernel(self, held: Mapping[int, float]) -> Minima:
        """In the kernel's order. Bounds that would bind the result are widened."""
        kernel, poi = self.kernel, self.model.config.poi_index
        assert kernel is not None
        start = np.array(
            [held.get(index, init) for index, init in zip(self._order, kernel.inits, strict=True)]
        )
        hold, counts = np.isin(self._order, list(held)), kernel.counts(self.y[:, None])
        found = minimise(kernel, counts, start=start[:, None], hold=hold)
        if found.converged[0]:
            pars = self._in_order(found.pars[:, 0])
            self.bounds.widen(pars, 0.1 * np.abs(pars))
            if (allowed := self.bounds.clip(pars)[poi]) != pars[poi] and poi not in held:
                at_bound = minimise(kernel, counts, start=start[:, None], hold=hold, poi=allowed)
                return Minima(at_bound.pars, at_bound.nll, found.poi_error, at_bound.converged)
        return found

    def _in_order(self, values: Array) -> Array:
        return np.asarray(values[np.argsort(self._order)])

    def start(self, held: Mapping[int, float]) -> list[float]:
        """Near the minimum, where the kernel can find it."""
        start = np.array(self.model.config.suggested_init(), dtype=float)
        if (
            self.kernel is not None
            and self._native
            and (found := self.by_kernel(held)).converged[0]
        ):
            # Rounded, since Minuit takes its first step from a value's size.
            pars = self._in_order(found.pars[:, 0])
            start = np.where(np.abs(pars) < 1e-3 * (start == 0), 0, pars)
        start[list(held)] = list(held.values())
        self.bounds.widen(start, 0 * start)
        return list(self.bounds.clip(start))

    def _results(self, pars: Array, matrix: Array, quality: float = -1) -> FitResults:
        errors = np.sqrt(np.diag(matrix).clip(0))
        unit = np.where(errors > 0, errors, 1.0)
        twice_nll = float(-2 * self.model.logpdf(pars, self.data)[0])
        return FitResults(
            pars,
            errors,
            self.model.config.par_names,
            matrix / unit / unit[:, None],
            twice_nll,
            quality,
        )

    def from_kernel(self, held: Mapping[int, float], quality: bool = False) -> FitResults:
        assert self.kernel is not None
        pars, order = self.by_kernel(held).checked().pars[:, 0], np.argsort(self._order)
        # A floating peak's sample has only its first derivatives, so its second ones are left out.
        rough = self.few or any(map(kind_of, self.kernel.names))
        matrix = (covariance if rough else hesse)(
            self.kernel, self.y, pars, np.isin(self._order, list(held))
        )
        p = goodness_of_fit(self.kernel, self.y) if quality else -1
        return self._results(pars[order], matrix[order][:, order], p)

    def profiled(self, held: Mapping[int, float]) -> tuple[Array, float]:
        """The minimum and its -2 ln L, without the errors, which take most of a fit's time."""
        if self._quick and self.kernel and (found := self.by_kernel(held)).converged[0]:
            pars = self._in_order(found.pars[:, 0])
            return pars, float(-2 * self.model.logpdf(pars, self.data)[0])
        raw = self(held)
        return raw.bestfit, float(raw.best_twice_nll)

    def _from_minuit(self, held: Mapping[int, float], **options: Any) -> FitResults:
        fixed = [
            index in held or own for index, own in enumerate(self.model.config.suggested_fixed())
        ]
        start = self.start(held)
        if all(fixed):
            return self._results(np.array(start), np.zeros((len(start), len(start))))
        for _ in range(12):
            with fitting():
                raw = cabinetry.fit.fit(
                    self.model,
                    self.data,
                    init_pars=start,
                    fix_pars=fixed,
                    par_bounds=self.bounds.pairs,
                    **self.options,
                    **options,
                )
            if not self.bounds.widen(
                raw.bestfit, np.where(fixed, -np.inf, 0.5 * raw.uncertainty).clip(-1)
            ):
                break
            start = raw.bestfit.tolist()
        if not np.isfinite([raw.best_twice_nll, *raw.uncertainty]).all():
            raise FitError("the fit did not converge: its likelihood or an error is not finite")
        return raw

    def __call__(
        self, held: Mapping[int, float], *, minos: Sequence[str] = (), quality: bool = False
    ) -> FitResults:
        if self._quick and self.kernel and not (self.few or minos):
            with contextlib.suppress(FitError):
                return self.from_kernel(held, quality)
        if not self.few or (minos and not self._native):
            try:
                return self._from_minuit(held, minos=list(minos) or None, goodness_of_fit=quality)
            except FitError:
                poi = self.model.config.poi_index
                if (
                    self.kernel is None
                    and poi is not None
                    and poi not in held
                    and self.bounds.pairs[poi][0] < 0
                ):
                    self.bounds.raise_floor(poi)  # a deficit may empty a bin, where Minuit is lost
                    return self(held, minos=minos, quality=quality)
                if self.kernel is None:
                    raise
        return self.from_kernel(held, quality)
