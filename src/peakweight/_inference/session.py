"""A workspace made ready for cabinetry, which does the fits."""

from __future__ import annotations

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, cast

import cabinetry
import numpy as np
import pyhf
from scipy import special

from .._base import FitError, InputError, Json, suggestion, warn
from .._model.kernel import Kernel
from .._model.pdf import model_of, warn_of_negative_bins
from .._model.spec import Spec
from .._model.terms import NotBatchable
from .newton import minimise
from .results import Estimate, Fit, Impact, Limit, Ranking, Scan, Significance

# Past this, cabinetry's p-value underflows and its significance comes out infinite.
_LARGEST_Z = 35.0


class Session:
    """One workspace's model and data. Each call leaves pyhf's backend as it found it."""

    def __init__(self, spec: Spec, *, asimov: bool = False) -> None:
        self.spec, self.model, self.events = spec, model_of(spec), spec.events_per_mu
        config = self.model.config
        if asimov:
            self.data = cabinetry.model_utils.asimov_data(self.model)
        else:
            self.data = [*spec.observed.tolist(), *config.auxdata]
            warn_of_negative_bins(spec)
        self._poi, self._bounds = config.poi_index, list(config.suggested_bounds())
        for name, init, (low, high) in zip(
            config.par_names, config.suggested_init(), self._bounds, strict=True
        ):
            if not low <= init <= high:
                raise InputError(f"$.measurements[0].config: '{name}' starts outside its bounds")
        self._native = spec.is_native
        # Minuit's default stops up to 0.02 sigma short. Ordinary workspaces keep it, as stock.
        self._options: Json = {"tolerance": 1e-3} if self._native else {}

    @contextlib.contextmanager
    def _fitting(self) -> Iterator[None]:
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

    def _require_poi(self) -> int:
        if self._poi is None:
            raise InputError("$.measurements[0].config.poi: this needs a parameter of interest")
        return int(self._poi)

    def _require_parameter(self, name: str) -> None:
        if name not in self.model.config.par_names:
            hint = suggestion(name, self.model.config.par_names)
            raise InputError(f"the workspace has no parameter '{name}'.{hint}")

    def _start(self, mu: float | None = None) -> list[float]:
        """Starting values: near the minimum where the batched fitter can find it."""
        config = self.model.config
        start = np.array(config.suggested_init(), dtype=float)
        with contextlib.suppress(NotBatchable):
            kernel = Kernel(self.spec) if self._native and self._poi is not None else None
            if kernel is not None:
                y = np.array(self.data[: config.nmaindata])
                found = minimise(kernel, kernel.counts(y[:, None]), poi=mu)
                if found.converged[0]:
                    # Rounded, since Minuit takes its first step from a value's size.
                    start[[config.par_names.index(n) for n in kernel.names]] = np.where(
                        np.abs(found.pars[:, 0]) < 1e-3 * (kernel.inits == 0), 0, found.pars[:, 0]
                    )
        if mu is not None:
            start[self._poi] = mu
        return list(np.clip(start, *np.transpose(self._bounds)))

    def _in_events(self, mu: Any) -> Any:
        return None if self.events is None else (self.events * np.asarray(mu)).tolist()

    def _minimum(self, mu: float | None = None, **options: Any) -> Any:
        fixed = list(self.model.config.suggested_fixed())
        if mu is not None:
            fixed[self._require_poi()] = True
        with self._fitting():
            return cabinetry.fit.fit(
                self.model,
                self.data,
                init_pars=self._start(mu),
                fix_pars=fixed,
                par_bounds=self._bounds,
                **self._options,
                **options,
            )

    def fit(self, *, minos: Sequence[str] = (), goodness_of_fit: bool = False) -> Fit:
        for name in minos:
            self._require_parameter(name)
        raw = self._minimum(minos=list(minos) or None, goodness_of_fit=goodness_of_fit)
        parameters: dict[str, Estimate] = {}
        for name, value, error, (low, high) in zip(
            raw.labels, raw.bestfit, raw.uncertainty, self._bounds, strict=True
        ):
            parameters[name] = {"value": float(value), "error": float(error)}
            if name in raw.minos_uncertainty:
                parameters[name]["minos"] = raw.minos_uncertainty[name]
            if min(value - low, high - value) < 0.02 * error:
                warn(f"'{name}' is fitted at its bound, so its error is not reliable")
        mu = error = np.nan
        if self._poi is not None:
            mu, error = float(raw.bestfit[self._poi]), float(raw.uncertainty[self._poi])
        return Fit(
            mu,
            error,
            self._in_events(mu),
            self._in_events(error),
            float(raw.best_twice_nll),
            float(raw.goodness_of_fit) if goodness_of_fit else None,
            parameters,
            raw.corr_mat.tolist(),
            raw=raw,
        )

    def signed_significance(self, fit: Fit) -> float:
        """The likelihood ratio of `fit` to mu = 0 as a Z, which stays finite at any size."""
        gain = max(self._minimum(0.0).best_twice_nll - fit.twice_nll, 0)
        return float(np.sign(fit.mu) * np.sqrt(gain))

    def significance(self) -> Significance:
        self._require_poi()
        with self._fitting():
            raw = cabinetry.fit.significance(self.model, self.data, **self._options)
        observed, expected = raw.observed_significance, raw.expected_significance
        if not observed < _LARGEST_Z:
            observed = self.signed_significance(self.fit())
        if not expected < _LARGEST_Z:
            data, pars = self.data, self._minimum(1.0).bestfit
            self.data = list(self.model.expected_data(pars))
            try:
                expected = self.signed_significance(self.fit())
            finally:
                self.data = data
        p_observed, p_expected = special.ndtr([-observed, -expected]).tolist()
        return Significance(float(observed), p_observed, float(expected), p_expected, raw=raw)

    def _bracket(self, confidence_level: float) -> tuple[float, float, list[Any]]:
        """Two values of mu that enclose all six limits, and bounds with room for them."""
        poi, bounds = self._require_poi(), list(self._bounds)
        # The scale of mu from the data's sensitivity, whatever range the workspace gave it.
        at = np.array(self._start(0.0))
        least = self.model.logpdf(at, asimov := self.model.expected_data(at))[0]
        scale = 1e-12
        while scale < 1e15:
            at[poi] = scale = 2 * scale
            if least - self.model.logpdf(at, asimov)[0] > 0.5:
                break
        low, high = scale / 20, 3 * scale
        for _ in range(40):
            bounds[poi] = (0.0, 5 * high)
            start = self._start(0.0)
            start[poi] = scale
            with self._fitting():
                pyhf.set_backend(pyhf.tensorlib, pyhf.optimize.minuit_optimizer(**self._options))
                observed, band = pyhf.infer.hypotest(
                    high, self.data, self.model, start, bounds, return_expected_set=True
                )
            if max(observed, *band) < 1 - confidence_level:
                return low, high, [start, bounds]
            high *= 1.5
        raise FitError("no signal strength is excluded: the systematics are too large")

    def limit(self, *, confidence_level: float = 0.95, tolerance: float | None = None) -> Limit:
        if not 0.5 < confidence_level < 1:
            raise InputError("confidence_level: must lie between 0.5 and 1")
        raw = None
        ours = self._native or self.spec.is_exported
        if not ours:  # exactly what stock cabinetry gives, wherever that works
            with contextlib.suppress(ValueError, FitError), self._fitting():
                raw = cabinetry.fit.limit(
                    self.model,
                    self.data,
                    confidence_level=confidence_level,
                    poi_tolerance=tolerance or 0.01,
                )
        if raw is None or (tolerance is None and raw.expected_limit[2] < 0.2):
            low, high, (start, bounds) = self._bracket(confidence_level)
            with self._fitting():
                raw = cabinetry.fit.limit(
                    self.model,
                    self.data,
                    bracket=(low, high),
                    poi_tolerance=tolerance or low / 20,
                    confidence_level=confidence_level,
                    init_pars=start,
                    par_bounds=bounds,
                    **self._options,
                )
        return Limit(
            confidence_level,
            float(raw.observed_limit),
            raw.expected_limit.tolist(),
            self._in_events(raw.observed_limit),
            self._in_events(raw.expected_limit),
            raw=raw,
        )

    def scan(
        self, name: str, *, bounds: tuple[float, float] | None = None, n_steps: int = 11
    ) -> Scan:
        self._require_parameter(name)
        index, limits = self.model.config.par_names.index(name), list(self._bounds)
        if bounds is None:
            fitted = self.fit().parameters[name]
            span = fitted["value"] + np.array([-2, 2]) * fitted["error"]
            bounds = tuple(np.clip(span, *limits[index]))
        limits[index] = (min(limits[index][0], bounds[0]), max(limits[index][1], bounds[1]))
        with self._fitting():
            raw = cabinetry.fit.scan(
                self.model,
                self.data,
                name,
                par_range=bounds,
                n_steps=n_steps,
                init_pars=self._start(),
                par_bounds=limits,
                **self._options,
            )
        values, deltas = raw.parameter_values.tolist(), raw.delta_nlls.tolist()
        return Scan(name, float(raw.bestfit), float(raw.uncertainty), values, deltas, raw=raw)

    def ranking(self, fit: Fit | None = None) -> Ranking:
        self._require_poi()
        best = (fit or self.fit()).raw
        with self._fitting():
            raw = cabinetry.fit.ranking(
                self.model, self.data, fit_results=best, init_pars=self._start(), **self._options
            )
        order = np.argsort(-np.maximum(np.abs(raw.postfit_up), np.abs(raw.postfit_down)))
        parameters = {
            raw.labels[i]: cast(
                Impact, {k: float(getattr(raw, k)[i]) for k in Impact.__annotations__}
            )
            for i in order
        }
        return Ranking(parameters, raw=raw)

    def prediction(self, fit: Fit | None = None) -> Any:
        """cabinetry's yields and their errors, before the fit or after it."""
        with self._fitting():
            return cabinetry.model_utils.prediction(
                self.model, fit_results=fit.raw if fit else None
            )
