"""A workspace made ready for cabinetry, and the asymptotic results that its fits give."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Any

import cabinetry
import numpy as np
import pyhf
from cabinetry.fit import results_containers as containers
from scipy import special

from .._anchoring.anchor import as_given
from .._base import Array, FitError, InputError, progress, suggestion, warn
from .._fitting.envelope import Profiler
from .._model.expand import expanded
from .._model.floating import kind_of, signal_floats
from .._model.pdf import model_of, warn_of_negative_bins
from .._model.spec import HistoSys, NormSys, Setting, Spec
from .minima import Minimiser, fitting
from .regime import profile_interval
from .results import Estimate, Fit, Impact, Ranking, Scan, Significance, fitted_peaks

# Past this, cabinetry's p-value underflows and its significance comes out infinite.
_LARGEST_Z = 35.0
# A signal of so many events is absent 32% of the time.
_SELDOM_ABSENT = 1.15


class Session:
    """One workspace's model and data. Each call leaves pyhf's backend as it found it.

    `of_weight` names more parameters that change the signal's weight, and not its events.
    `quick` fits with the kernel where it can, and not with Minuit.
    """

    def __init__(
        self,
        spec: Spec,
        *,
        asimov: bool = False,
        of_weight: Collection[str] = (),
        quick: bool = False,
    ) -> None:
        self._quick, self._own_asimov = quick, asimov
        self.spec, self.model, self._of_weight = spec, model_of(spec), of_weight
        self.asimov = asimov or all(region.is_asimov for region in spec.regions)
        self._poi = self.model.config.poi_index
        if asimov:
            self.observe(cabinetry.model_utils.asimov_data(self.model))
        else:
            self.observe([*spec.observed.tolist(), *self.model.config.auxdata])
            warn_of_negative_bins(spec)

    def observe(self, data: Sequence[float]) -> None:
        self.data, self.minimiser = (
            list(data),
            Minimiser(self.spec, self.model, data, quick=self._quick),
        )
        for stale in ("_best", "_profiler"):
            self.__dict__.pop(stale, None)

    @functools.cached_property
    def _profiler(self) -> Profiler | None:
        return Profiler(expanded(self.spec), self.minimiser.y) if self.spec.has_envelope else None

    def at_given_peak(self) -> Session:
        """For a significance or a limit, in which the signal's mass and width do not float."""
        if signal_floats(self.spec):
            spec = as_given(self.spec)
        elif floating := [
            m.name for s in self.spec.signals for m in s.modifiers if kind_of(m.name)
        ]:
            warn(
                "the plain form has the peak at its fitted mass and width, and they are held there"
            )
            spec = functools.reduce(
                Spec.with_setting,
                (Setting(n, [0.0], [[-1.0, 1.0]], True) for n in floating),
                self.spec,
            )
        else:
            return self
        return Session(spec, asimov=self._own_asimov, of_weight=self._of_weight, quick=self._quick)

    @functools.cached_property
    def _best(self) -> Any:
        return self.minimiser({})

    def require_poi(self) -> int:
        if self._poi is None:
            raise InputError("$.measurements[0].config.poi: this needs a parameter of interest")
        return int(self._poi)

    def _index(self, name: str) -> int:
        if name not in (names := self.model.config.par_names):
            raise InputError(f"the workspace has no parameter '{name}'.{suggestion(name, names)}")
        return int(names.index(name))

    def events_per_mu(self, pars: Array | None = None) -> float | None:
        """The signal events at mu = 1, with the signal's other modifiers as fitted."""
        spec, config = self.spec, self.model.config
        if spec.events_per_mu is None or self._poi is None:
            return None
        pars = np.array(self._best.bestfit if pars is None else pars)
        pars[self._poi] = 1.0
        for sample in spec.signals if spec.is_native or spec.is_exported else ():
            # kappa_S, and a variation with its shape, are per selected event.
            shapes = {*self._of_weight, *(modifier.name for modifier in sample.of_type(HistoSys))}
            norms = {m.name for m in sample.of_type(NormSys) if m.name.startswith("kappa")}
            for name in (shapes | norms) & set(config.par_order):
                pars[config.par_slice(name)] = 0.0
        rates = np.asarray(
            self.model.main_model.expected_data(
                pyhf.tensorlib.astensor(pars), return_by_sample=True
            )
        )
        shares, factors = [], []
        for region in spec.regions:
            for sample in (
                s for s in region.samples if s.has(spec.measurement.poi) and s.mean.sum()
            ):
                rate = rates[config.samples.index(sample.name), config.channel_slices[region.name]]
                shares.append(sample.events)
                factors.append(rate.sum() / sample.mean.sum())
        return float(spec.events_per_mu * np.average(factors, weights=np.array(shares, float)))

    def _interval(self) -> tuple[float, float] | None:
        """Of mu, where its error is not parabolic. A large ordinary fit is left as cabinetry's."""
        own = self.minimiser
        if self._profiler:
            return self._profiler.interval()
        if own.kernel is None or not (self.spec.is_native or own.few):
            return None
        found = own.by_kernel({})
        if not found.converged[0] or (ends := profile_interval(own.kernel, own.y, found)) is None:
            return None
        low, high = np.clip(ends, own.bounds.pairs[self.require_poi()][0], None)
        # With no event seen, the likelihood's own interval ends at half an event, and undercovers.
        events = self.spec.events_per_mu
        return float(low), float(max(high, _SELDOM_ABSENT / events) if own.few and events else high)

    def _with_minos(self, raw: Any, names: Sequence[str]) -> Any:
        """Where the kernel fitted, the same intervals from its profiles."""
        kernel, found = self.minimiser.kernel, dict(raw.minos_uncertainty)
        for name in (name for name in names if name not in found and kernel):
            assert kernel is not None
            value, error = raw.bestfit[self._index(name)], raw.uncertainty[self._index(name)]
            fit = dataclasses.replace(self.minimiser.by_kernel({}), poi_error=np.array([error]))
            ends = profile_interval(kernel.about(name), self.minimiser.y, fit)
            found[name] = (ends[0] - value, ends[1] - value) if ends else (-error, error)
        return raw._replace(minos_uncertainty=found)

    def _warn_of_gaussian_deficit(self, pars: Array) -> None:
        if self._poi is None or not any(region.is_gaussian for region in self.spec.regions):
            return
        variance = np.asarray(self.model.variance(pars))
        at_anchor = np.concatenate([r.anchor_count * r.scale**2 for r in self.spec.in_order])
        if pars[self._poi] < 0 and (variance < 0.5 * at_anchor).any():
            warn(
                "the fitted deficit takes away most of the gaussian likelihood's variance, so its "
                "error is too small. Use the shifted-poisson likelihood"
            )

    def fit(self, *, minos: Sequence[str] = (), goodness_of_fit: bool = False) -> Fit:
        for name in minos:
            self._index(name)
        raw = (
            self.minimiser({}, minos=minos, quality=goodness_of_fit)
            if minos or goodness_of_fit
            else self._best
        )
        raw, parameters = self._with_minos(raw, minos), dict[str, Estimate]()
        at_bound = map(any, self.minimiser.bounds.near(raw.bestfit, 0.02 * raw.uncertainty))
        for name, value, error, stuck in zip(
            raw.labels, raw.bestfit, raw.uncertainty, at_bound, strict=True
        ):
            parameters[name] = {"value": float(value), "error": float(error)}
            if name in raw.minos_uncertainty:
                parameters[name]["minos"] = raw.minos_uncertainty[name]
            if stuck and error > 0:
                warn(
                    f"'{name}' is fitted at its bound, {value:.3g}, so its error is not reliable. "
                    "Widen the bound, or quote a limit"
                )
        mu, error, interval = np.nan, np.nan, None
        self._warn_of_gaussian_deficit(raw.bestfit)
        if self._poi is not None:
            mu, error, interval = (
                float(raw.bestfit[self._poi]),
                float(raw.uncertainty[self._poi]),
                self._interval(),
            )
            if interval and self._profiler:
                mu, error = self._profiler.mu, (interval[1] - interval[0]) / 2
            elif interval and self.minimiser.few and mu <= error:  # where the curvature says little
                error = max(error, interval[1] - mu)
        events = self.events_per_mu(raw.bestfit)
        return Fit(
            mu,
            error,
            None if events is None else events * mu,
            None if events is None else events * error,
            float(raw.best_twice_nll),
            float(raw.goodness_of_fit) if goodness_of_fit else None,
            parameters,
            raw.corr_mat.tolist(),
            interval,
            (events * interval[0], events * interval[1]) if events and interval else None,
            fitted_peaks(self.spec, parameters),
            raw=raw,
        )

    def signed_significance(self) -> float:
        """The likelihood ratio of the best fit to mu = 0 as a Z, which stays finite at any size."""
        poi = self.require_poi()
        if self._profiler:
            return self._profiler.significance()
        gain = max(self.minimiser.profiled({poi: 0.0})[1] - self._best.best_twice_nll, 0)
        return float(np.sign(self._best.bestfit[poi]) * np.sqrt(gain))

    def significance(self) -> Significance:
        poi, own = self.require_poi(), self.minimiser
        observed, given = max(self.signed_significance(), 0.0), own({poi: 1.0}).bestfit
        asimov = Session(self.spec, asimov=True, quick=self._quick)
        asimov.observe(self.model.expected_data(given))
        expected = max(asimov.signed_significance(), 0.0)
        stock = not (self.spec.is_native or own.few or own.bounds.widened)
        if (
            stock
            and max(observed, expected) < _LARGEST_Z
            and sum(not f for f in self.model.config.suggested_fixed()) > 1
        ):
            with contextlib.suppress(FitError), fitting():  # to the digit what cabinetry gives
                _, observed, _, expected = cabinetry.fit.significance(self.model, self.data)
        p_observed, p_expected = special.ndtr([-observed, -expected]).tolist()
        found = float(observed), p_observed, float(expected), p_expected
        return Significance(
            *found, raw=containers.SignificanceResults(p_observed, observed, p_expected, expected)
        )

    def scan(
        self, name: str, *, bounds: tuple[float, float] | None = None, n_steps: int = 11
    ) -> Scan:
        index, best, own = self._index(name), self._best, self.minimiser
        value, error = float(best.bestfit[index]), float(best.uncertainty[index])
        if bounds is None:
            bounds = tuple(
                np.clip([value - 2 * error, value + 2 * error], *own.bounds.pairs[index])
            )
        own.bounds.include(index, bounds)
        values = np.linspace(*bounds, n_steps)
        if self._profiler and index == self._poi:
            deltas = self._profiler.profiles(values).envelope
        else:
            deltas = np.array([own.profiled({index: x})[1] for x in values]) - best.best_twice_nll
        raw = containers.ScanResults(name, value, error, values, deltas)
        return Scan(name, value, error, values.tolist(), deltas.tolist(), raw=raw)

    def ranking(self) -> Ranking:
        """cabinetry's recipe, with each parameter kept inside its bounds."""
        poi, best, own = self.require_poi(), self._best, self.minimiser
        mu, prefit = (
            own.profiled({})[0][poi],
            cabinetry.model_utils.prefit_uncertainties(self.model),
        )
        others = [index for index in range(len(best.labels)) if index != poi]

        def impact(index: int, step: float) -> float:
            moved = best.bestfit + step * (np.arange(len(prefit)) == index)
            own.bounds.widen(moved, 0 * moved)
            value = own.bounds.clip(moved)[index]
            return (
                float(own.profiled({index: value})[0][poi] - mu)
                if value != best.bestfit[index]
                else 0.0
            )

        impacts = np.zeros((len(others), 4))
        for done, i in enumerate(others, start=1):
            steps = prefit[i], -prefit[i], best.uncertainty[i], -best.uncertainty[i]
            impacts[done - 1] = [impact(i, step) for step in steps]
            progress("Ranking", done, len(others))
        labels = [best.labels[index] for index in others]
        raw = containers.RankingResults(
            best.bestfit[others], best.uncertainty[others], labels, *impacts.T
        )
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

    def prediction(self, fit: Fit | None = None) -> Any:
        """cabinetry's yields and their errors, before the fit or after it."""
        with fitting():
            return cabinetry.model_utils.prediction(
                self.model, fit_results=fit.raw if fit else None
            )
