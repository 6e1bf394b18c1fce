"""Synthetic analyses that cross the features, and how far their numbers are from the reference's.

A new feature gets a name in FEATURES, and a few lines in each builder.
"""

import copy
import dataclasses
import functools
import re
import tempfile
from pathlib import Path

import hist
import numpy as np
import pandas as pd
from reference import Reference, second_moment
from scipy import special
from support import quietly, run

import peakweight as pw
from peakweight._fitting.envelope import Profiler
from peakweight._inference.asymptotic_limit import AsymptoticCLs
from peakweight._inference.infer import infer
from peakweight._workspaces.workspace import spec_of

# Each systematic as a config gives it, and what it does to the signal's events for histograms.
SYSTEMATICS = {
    "normalisation": ({"size": 0.1}, None),
    "kappa": ({"size": 0.08}, None),
    "mc_stat": ({}, None),
    "mass_scale": ({"size": 0.004}, lambda e: e.assign(m=1.004 * e.m)),
    "mass_resolution": ({"size": 0.15}, lambda e: e.assign(m=125 + 1.15 * (e.m - 125))),
    "event_weight": ({"up": "exp(0.1 * x)"}, lambda e: e.assign(g=np.exp(0.1 * e.x))),
    "variable": ({"up": {"x": "x + 0.1"}}, lambda e: e.assign(x=e.x + 0.1)),
    "sample": ({}, lambda e: e.assign(m=125.2 + 1.05 * (e.m - 125), x=e.x - 0.05)),
}
# A strength for each channel, for each of two samples, and for each reconstructed or true bin of t.
SEVERAL = ("strengths", "processes", "differential", "unfolding")
FEATURES = (
    *SYSTEMATICS,
    *("channels", "simulated_component", "peak_component", "classes", "envelope", "few_events"),
    "histograms",  # `build_workspace`, in place of a config
    *("formula", "floating_mass", "floating_width", "floating_tail", "floating_component"),
    *("wide_mass_scale", "threshold", "argus", "step_component", "pure_peak", "many_events"),
    *("cross_section", "periods", "calibration", "from_peak"),
    *SEVERAL,
)
# Each feature is in 35% of the analyses, but for these. An envelope takes six times as long.
CHANCES = dict.fromkeys(["many_events", "envelope", *SEVERAL], 0.15) | dict.fromkeys(
    FEATURES[FEATURES.index("formula") + 1 : FEATURES.index("many_events")], 0.22
)
THRESHOLD, ENDPOINT = 101.3, 157.5
EDGES, WINDOW = np.linspace(100, 160, 31), (118, 132)
# Two numbers agree within this share of their size, or within this share of an error.
RELATIVE, OF_AN_ERROR = 0.01, 0.03


# With so many seeds, every pair of features is in ten analyses or more.
WHOLE_SWEEP = 650


def features_of(seed):
    rng = np.random.default_rng([19, seed])
    return {name for name in FEATURES if rng.random() < CHANCES.get(name, 0.35)}


def _drawn_from(density, rng, n):
    grid = np.linspace(100, 160, 6001)
    below = np.append(0, np.cumsum(density((grid[1:] + grid[:-1]) / 2) + 1e-300))
    return np.interp(rng.random(n), below / below[-1], grid)


def _argus(m):
    u = (1 - (m / ENDPOINT) ** 2).clip(0)
    return m * np.sqrt(u) * np.exp(-2 * u)


def _events(rng, kind, n, features=()):
    """The signal has a higher x, and the sign of b sets its mass resolution."""
    b = rng.normal(0, 1, n)
    mass, mean_x = {
        "background": (100 - 30 * np.log1p(rng.random(n) * np.expm1(-2)), 0.0),
        "signal": (rng.normal(125, np.where(b > 0, 2.6, 1.3)), 1.0),
        "shoulder": (rng.normal(112, 3.0, n), 0.4),
        "control": (rng.normal(60, 0.9, n), 1.0),
        "under the control": (rng.uniform(50, 70, n), 0.0),
        "neighbour": (rng.normal(146, 2.0, n), 0.0),
    }.get(kind, (None, 0.0))
    if kind == "step":
        mass = _drawn_from(lambda m: special.erfc((m - 107) / 1.5 / 2**0.5), rng, n)
    elif kind == "background" and "threshold" in features:
        mass = _drawn_from(lambda m: (m - THRESHOLD).clip(0) ** 0.6 * np.exp(-m / 20), rng, n)
    elif kind == "background" and "argus" in features:
        mass = _drawn_from(_argus, rng, n)
    elif kind == "signal" and "floating_tail" in features:
        mass = mass - rng.exponential(3.0, n) * (rng.random(n) < 0.25)
    columns = {"m": mass, "x": rng.normal(mean_x, 1, n), "b": b, "year": rng.integers(0, 2, n)}
    t = 2 * special.ndtr(b)
    return pd.DataFrame(columns).assign(g=1.0, t=t, true_t=t + 0.4 * np.sin(1e3 * columns["x"]))


@dataclasses.dataclass(frozen=True)
class Analysis:
    features: set
    seed: int
    data: pd.DataFrame
    signal: pd.DataFrame
    shoulder: pd.DataFrame
    expected_signal: float
    expected_shoulder: float
    mass_scale: float

    @classmethod
    def drawn(cls, seed, features):
        rng, more = np.random.default_rng([20, seed]), np.random.default_rng([21, seed])
        decades = (5.0, 6.0) if "many_events" in features else (3.3, 4.7)
        background = 10 ** rng.uniform(*((1.2, 1.9) if "few_events" in features else decades))
        signal = 3 + 1.2 * background**0.5
        strength = rng.choice([0, 1, 3])
        if "pure_peak" in features:  # S/B is from 5 to 50 under the peak, with as many events
            ratio, strength = 0.13 * more.uniform(5, 50), 1
            background, signal = background / (1 + ratio), background * ratio / (1 + ratio)
        elif any(name.startswith("floating") for name in features):
            strength *= 3  # so that most peaks can be placed
        other = 2 + 3 * background**0.5
        means = {
            "background": background,
            "signal": signal * strength,
            "shoulder": other * ("simulated_component" in features),
            "neighbour": other * len({"peak_component", "floating_component"} & features),
        }
        parts = {k: _events(rng, k, rng.poisson(mean), features) for k, mean in means.items()}
        if "step_component" in features:
            parts["step"] = _events(more, "step", more.poisson(0.2 * background))
        # From one to five resolutions.
        mass_scale = more.uniform(0.015, 0.075) * ("wide_mass_scale" in features)
        if mass_scale or "floating_mass" in features:
            parts["signal"]["m"] += more.uniform(-3, 3)
        simulated = _events(rng, "signal", int(10 ** rng.uniform(3.3, 4.3)), features)
        samples = pd.concat(parts.values()), simulated, _events(rng, "shoulder", 4000)
        return cls(features, seed, *samples, signal, other, mass_scale)

    @property
    def peak(self):
        """The signal's formula, as a config gives it, or None."""
        asked = {"mass": "floating_mass", "width": "floating_width", "alpha_low": "floating_tail"}
        floating = [name for name, feature in asked.items() if feature in self.features]
        if not (floating or "formula" in self.features):
            return None
        shape = [
            {"shape": "double_gaussian", "width": 1.3, "fraction": 0.5},
            {"shape": "gaussian", "width": 2.0},
            {"shape": "voigtian", "width": 1.6, "gamma": 0.7},
        ][self.seed % 3]
        if "alpha_low" in floating:
            shape = {"shape": "dscb", "width": 1.9, "n_low": (0.8, 1.0, 6.0)[self.seed % 3]}
        return shape | {"mass": 125, "float": floating}

    @property
    def peak_components(self):
        peaks = {}
        if self.features & {"peak_component", "floating_component"}:
            floating = ["mass", "width"] if "floating_component" in self.features else []
            peaks["neighbour"] = {"shape": "gaussian", "mass": 146, "width": 2, "float": floating}
        if "step_component" in self.features:
            floating = ["mass"] if "floating_component" in self.features else []
            peaks["step"] = {"shape": "erfc", "mass": 107, "width": 1.5, "float": floating}
        return peaks

    @property
    def systematics(self):
        return [name for name in SYSTEMATICS if name in self.features]

    @property
    def function(self):
        function = {"family": "exppoly", "order": 1}
        if "threshold" in self.features:
            function |= {"family": "threshold", "threshold": THRESHOLD}
        elif "argus" in self.features:
            function |= {"family": "argus", "endpoint": ENDPOINT, "order": 1 + self.seed % 2}
        return function | {"family": "envelope"} if "envelope" in self.features else function

    @property
    def years(self):
        return [0, 1] if self.features & {"channels", "strengths", "processes"} else [None]

    def _with_strengths(self, config, tables):
        """The config and the signal's tables, with the strengths that the features ask for."""
        features, signal = self.features, config["signal"]
        if features & {"differential", "unfolding"}:
            true = "true_t" if "unfolding" in features and tables is not None else None
            config["differential"] = {"expression": "t", "edges": [0, 1, 2], "generated": true}
        if (
            "processes" in features
            and "sample" not in features
            and isinstance(tables, pd.DataFrame)
        ):
            config["signal"] = [signal | {"strength": name} for name in ("early", "late")]
            share = "expected_yield" if signal["expected_yield"] else "luminosity"
            for year, channel in enumerate(config["channels"].values()):
                channel["signal"] = [{share: signal[share] * (0.2, 0.8)[k == year]} for k in (0, 1)]
            return config, [tables, tables.assign(x=tables.x + 0.4)]
        for name, channel in config["channels"].items() if "strengths" in features else ():
            channel["signal"] = {"strength": name}
        return config, tables

    def _signal_samples(self, folder):
        """The config's `signal`, and its tables. In every form it expects the same events."""
        rng, events = np.random.default_rng([23, self.seed]), self.expected_signal / len(self.years)
        entry, table = {"expected_yield": events, "peak": self.peak}, self.signal
        resonance = {"range": [50, 70], "mass": 60, "shape": "gaussian"}
        control = pd.concat([_events(rng, kind, 3000) for kind in ("control", "under the control")])
        if "from_peak" in self.features and "sample" not in self.features:
            control.to_parquet(path := str(Path(folder, "control.parquet")))
            return entry | {"files": [path], "from_peak": resonance, "nominal_mass": 125}, None
        if "calibration" in self.features:
            simulated = _events(rng, "control", 5000).assign(x=lambda e: e.x + 0.2)
            entry["calibration"] = {"peak": resonance}
            for key, events_of_key in (("data", control), ("simulation", simulated)):
                events_of_key.to_parquet(path := str(Path(folder, f"{key}.parquet")))
                entry["calibration"][key] = {"files": [path]}
        if not self.features & {"cross_section", "periods"}:
            return entry, table
        entry |= {"expected_yield": None, "cross_section": self.expected_signal / 50}
        if "periods" not in self.features or "sample" in self.features:
            return entry | {"luminosity": 100, "sum_of_weights": 2 * len(table)}, table
        tables = [table[::2], table[1::2]]
        pairs = zip((30, 70), tables, strict=True)
        return [entry | {"luminosity": x, "sum_of_weights": 2 * len(t)} for x, t in pairs], tables

    def run(self, rivals=("cut", "categories_2"), **options):
        components, tables = [], {}
        if "simulated_component" in self.features:
            events = self.expected_shoulder / len(self.years)
            components.append({"name": "shoulder", "expected_yield": events, "normalisation": 0.2})
            tables["shoulder"] = self.shoulder
        components += [{"name": name, "peak": peak} for name, peak in self.peak_components.items()]
        systematics = {n: {"name": n, "type": n} | SYSTEMATICS[n][0] for n in self.systematics}
        if self.mass_scale:
            systematics["wide"] = {"name": "wide", "type": "mass_scale", "size": self.mass_scale}
        config = {
            "synthetic": True,
            "mass": {"expression": "m", "range": [100, 160], "bins": 30, "window": list(WINDOW)},
            "weight": {"variables": ["x", "b"], "quantiles": 6, "alpha": 0.75},
            "background": self.function | {"components": components},
            "systematics": list(systematics.values()),
            "compare": {
                "cut": "cut" in rivals,
                "categories": [2] * ("categories_2" in rivals),
                "optimised": [],
            },
            "seed": self.seed,
            "cache": False,
        }
        if "classes" in self.features:
            config["weight"]["classes"] = 2
        if self.years[1:]:
            config["channels"] = {f"y{year}": {"selection": f"year == {year}"} for year in (0, 1)}
        with tempfile.TemporaryDirectory() as folder:
            if "sample" in systematics:
                systematics["sample"]["up"] = [other := str(Path(folder, "other.parquet"))]
                SYSTEMATICS["sample"][1](self.signal).to_parquet(other)
            config["signal"], signal = self._signal_samples(folder)
            config, signal = self._with_strengths(config, signal)
            given = {"data": self.data, "signal": signal, "components": tables}
            return run(config, unblind=True, **given, **options)

    @property
    def _by_true_bin(self):
        return bool(self.features & {"processes", "unfolding"})

    def _histograms(self, year):
        """As a framework fills them, with the weight exp(0.75 x)."""
        sets = {(name, "nominal"): getattr(self, name) for name in ("data", "signal", "shoulder")}
        for name in self.systematics:
            if vary := SYSTEMATICS[name][1]:
                sets["signal", f"{name}Up"] = vary(self.signal)
        if self.mass_scale:
            sets["signal", "wideUp"] = self.signal.assign(m=(1 + self.mass_scale) * self.signal.m)
        for (name, variation), events in list(sets.items()) if self._by_true_bin else ():
            if name == "signal":
                sets["low", variation] = events[events.true_t < 1]
                sets["high", variation] = events[events.true_t >= 1]
        axes = (
            hist.axis.StrCategory([], name="dataset", growth=True),
            hist.axis.StrCategory([], name="variation", growth=True),
            hist.axis.IntCategory([], name="class", growth=True),
            hist.axis.Variable(EDGES, name="mass"),
        )
        filled = {key: hist.Hist(*axes, storage="weight") for key in ("count", "first", "second")}
        for labels, events in sets.items():
            channel = events.t.astype(int) if self.features & set(SEVERAL) else events.year
            events = events if year is None else events[channel == year]
            classes = ((events.b > 0) & ("classes" in self.features)).astype(int)
            for power, histogram in enumerate(filled.values()):
                weight = events.g * np.exp(0.75 * events.x) ** power
                histogram.fill(*labels, classes, events.m, weight=weight)
        return filled

    def built(self):
        normsys = {"type": "normsys", "data": {"hi": 1.1, "lo": 1 / 1.1}}
        backgrounds = {"background": pw.Smooth(**self.function)}
        if "simulated_component" in self.features:
            events, modifier = self.expected_shoulder / len(self.years), {"name": "shoulder_rate"}
            backgrounds["shoulder"] = pw.Simulated("shoulder", events, [normsys | modifier])
        backgrounds |= {name: _as_peak(peak) for name, peak in self.peak_components.items()}
        years = [0, 1] if self.features & set(SEVERAL) else self.years
        events = self.expected_signal / len(years)

        def signal(year):
            if self._by_true_bin:
                shares = {"low": (0.8, 0.2)[year], "high": (0.2, 0.8)[year]}
                yields = {name: events * share for name, share in shares.items()}
                return {"signal": {name: name for name in shares}, "expected_yield": yields}
            strength = f"y{year}" if self.features & set(SEVERAL) else None
            return {"signal": "signal", "expected_yield": events, "strength": strength}

        with quietly():
            parts = [
                pw.build_workspace(
                    self._histograms(year),
                    **signal(year),
                    background=backgrounds,
                    window=WINDOW,
                    peak=self.peak and _as_peak(self.peak),
                    unblind=True,
                    name=f"y{year}",
                    signal_modifiers=[
                        normsys | {"name": name} for name in {"normalisation"} & self.features
                    ],
                    kappa_uncertainty=0.08 if "kappa" in self.features else 0.0,
                )
                for year in years
            ]
            return pw.Workspace.combine(*parts) if parts[1:] else parts[0]


def _as_peak(given):
    return pw.Peak(**{"floating" if key == "float" else key: x for key, x in given.items()})


def public_numbers(workspace, **options):
    with quietly():
        calls = (pw.fit, pw.significance, pw.limit)
        fit, significance, limit = (call(workspace, **options) for call in calls)
    return {
        "n_signal": fit.n_signal,
        "n_signal_error": fit.n_signal_error,
        "n_signal_interval": fit.n_signal_interval,
        "limit_method": limit.method,
        "significance": significance.observed_significance,
        "limit": limit.observed_limit_events,
        "limit_band": limit.expected_limit_events,
        "peak": None if fit.strengths else fit.peaks.get("signal"),
    }


def misfits(one, other):
    """Each difference between two sets of numbers, in units of what is allowed."""
    error = one["n_signal_error"]

    def misfit(key, unit):
        allowed = np.maximum(RELATIVE * np.abs(one[key]), OF_AN_ERROR * unit)
        return float(np.max(np.abs(np.subtract(one[key], other[key])) / allowed))

    units = dict.fromkeys(["n_signal", "limit", "limit_band"], error)
    units |= {"n_signal_error": 0, "significance": 1}
    if one["n_signal_interval"] or other["n_signal_interval"]:
        units["n_signal_interval"] = error
    sizes = {key: misfit(key, unit) for key, unit in units.items()}
    ours, theirs = one.get("peak") or {}, other.get("peak") or {}
    for key in (key for key in ours.keys() & theirs.keys() if isinstance(ours[key], float)):
        if key == "significance":
            allowed = max(RELATIVE * ours[key], OF_AN_ERROR)
        else:
            allowed = OF_AN_ERROR * (ours[key.removesuffix("_error") + "_error"] or 1e-9)
        sizes[f"peak {key}"] = abs(ours[key] - theirs[key]) / allowed
    return sizes


def _one_step(function, near):
    """Where `function` is zero, by a secant from peakweight's value. It saves most of the fits."""
    here, there = function(near), function(1.02 * near)
    return near - here * 0.02 * near / (there - here) if there != here else np.inf


def _error_and_interval(reference, near, few_events):
    """In events, as docs/model.md defines them."""
    mu, events, error = reference.best[1][reference.poi], reference.events_per_mu(), None
    if not reference.has_envelope:
        error = events * (reference.expected_error() if few_events else reference.strength()[1])
    if near["n_signal_interval"] is None:
        return error, None

    def end(near):
        arm = _one_step(lambda arm: reference.deviation(mu + arm) - 1, near / events - mu)
        return (mu + arm) * events

    low, high = map(end, near["n_signal_interval"])
    if reference.has_envelope:
        return (high - low) / 2, (low, high)
    if few_events:
        if mu * events < 1.15 and reference.deviation(1.15 / events) >= 1:
            high = 1.15
        error = max(error, high - mu * events) if mu * events <= error else error
    return error, (low, high)


def _our_minima(workspace):
    """With a handful of events, Minuit often stops above peakweight's minimum."""
    profiler = infer(spec_of(workspace)).likelihood.profiler

    @functools.cache
    def at(mu, asimov, lowest=None):
        fitter, pars = profiler.best, profiler.pars
        if lowest is not None:
            bounded = Profiler(profiler.members, profiler.data, lowest)
            fitter, pars = bounded.best, bounded.pars
        elif asimov:
            cls = AsymptoticCLs(profiler.members, profiler.data)
            fits = cls._asimov_fits(
                np.array([mu, 1.1 * mu])
            )  # a limit starts from its neighbours too
            fitter = min(fits, key=lambda f: fits[f].nll[0] + f.member.penalty)
            pars = fits[fitter].pars[:, 0]
        elif mu is not None:
            fitter, pars, _ = profiler.held_at(mu)
        values = dict(zip(fitter.kernel.names, pars, strict=True))
        shapes = {name: re.fullmatch(r"background_shape(\d)_(.+)", name) for name in values}
        return values | {
            f"shape {int(m[1]) - 1} of {m[2]}": values[k] for k, m in shapes.items() if m
        }

    return at


def reference_with_effort(workspace, effort):
    """With an `effort` of 1 it also starts at peakweight's minima, and with 2 restarts Minuit."""
    return Reference(workspace, max(effort - 1, 0), _our_minima(workspace) if effort else None)


def _at_given_peak(workspace, near, effort):
    """Weighted spectra are anchored anew for that fit, so only counts can be checked here."""
    stored, floating = copy.deepcopy(dict(workspace)), Reference(workspace).models[0].floating
    for channel in stored["channels"]:
        if not np.allclose(channel["weighted"]["scale"], 1):
            return near["significance"]
        for sample in channel["samples"]:
            sample["modifiers"] = [m for m in sample["modifiers"] if m["name"] not in floating]
    return max(reference_with_effort(stored, effort).significance(), 0)


def reference_numbers(workspace, near, few_events, effort=0):
    """The reference's asymptotic numbers. Of the band, only the median is its own."""
    reference = reference_with_effort(workspace, effort)
    mu, events = reference.best[1][reference.poi], reference.events_per_mu()
    error, interval = _error_and_interval(reference, near, few_events)
    limit = _one_step(lambda x: np.log(reference.cls(x) / 0.05), near["limit"] / events)
    band = np.array(near["limit_band"])
    median = _one_step(lambda x: np.log(reference.expected_cls(x, 0) / 0.05), band[2] / events)
    band[2] = median * events
    significance, peak = max(reference.significance(), 0), {}
    fixed = reference.best[2].fixed
    for key, name in reference.peak().items():
        peak[key] = reference.best[1][name]
        if not (name in fixed or few_events or reference.has_envelope):
            peak[f"{key}_error"] = reference.errors[name]
    if reference.best[2].floating.keys() - fixed:
        peak["significance"] = significance
        significance = _at_given_peak(workspace, near, effort)
    return {
        "peak": peak,
        "n_signal": mu * events,
        "n_signal_error": error,
        "n_signal_interval": interval,
        "significance": significance,
        "limit": limit * events,
        "limit_band": band,
    }


def with_two_functions(workspace):
    """Cut each envelope to its best function and one other. The reference tries every product."""
    stored = copy.deepcopy(dict(workspace))
    for channel in stored["channels"]:
        for moment in (second_moment(sample) for sample in channel["samples"]):
            if envelope := moment.get("envelope"):
                envelope["functions"].sort(key=lambda f: f["function"] != moment["function"])
                del envelope["functions"][2:]
    return stored


def parameters_missing(analysis, workspace):
    """The features that were asked for and have left no trace in the continuous workspace."""
    samples = [sample for channel in workspace["channels"] for sample in channel["samples"]]
    names = {m["name"] for s in samples for m in s["modifiers"]} | {s["name"] for s in samples}
    wanted = {*analysis.systematics} - {"kappa", "mc_stat"}
    wanted |= {"shoulder"} if "simulated_component" in analysis.features else set()
    wanted |= {*analysis.peak_components, *(["wide"] if analysis.mass_scale else [])}
    return wanted - names


def about(workspace, poi):
    stored = copy.deepcopy(dict(workspace))
    stored["measurements"][0]["config"]["poi"] = poi
    return stored


def examine(seed, features, methods, calculator="auto"):
    """The misfits of these methods of one analysis, by (method, comparison, number)."""
    analysis, of_run, found = Analysis.drawn(seed, features), {}, {}
    if "histograms" in features:
        workspaces = {"continuous": analysis.built()}
    else:
        result = analysis.run(methods, calculator=calculator)
        workspaces, of_run = result.workspaces, result.results["methods"]
    assert not parameters_missing(analysis, workspaces["continuous"])
    for result in of_run.values():
        assert result["observed"] and result["expected"], result["failure"]
        if (physical := result["observed"].get("cross_section")) and not features & set(SEVERAL):
            # It is the yield over a luminosity of 100 and an efficiency of a half.
            at_one = physical["value"] / result["observed"]["mu"]
            assert abs(50 * at_one / analysis.expected_signal - 1) < 0.01
            if "envelope" not in features:  # whose fit to Asimov data need not give mu = 1
                assert abs(50 * at_one / result["expected"]["n_signal"] - 1) < 0.01
    for method in methods:
        pairs, workspace = {}, workspaces[method]
        strengths = spec_of(workspace).strengths
        workspace = about(workspace, poi := strengths[seed % len(strengths)])
        ours = public_numbers(workspace, calculator=calculator)
        if of_run:
            observed = of_run[method]["observed"]
            if strengths[1:]:
                observed = observed["strengths"][poi[3:]] | {
                    "limit_band": ours["limit_band"],
                    "peak": None,
                }
            pairs["run"] = observed, ours
        if shorter := "envelope" in features and features & {
            *SEVERAL,
            "channels",
            "few_events",
            "wide_mass_scale",
        }:
            workspace = with_two_functions(workspace)
        if shorter or calculator != "asymptotic":
            ours = public_numbers(workspace, calculator="asymptotic")
        few_events = infer(spec_of(workspace)).few
        for effort in range(3):  # a difference is believed only after the slower fits
            pairs["reference"] = ours, reference_numbers(workspace, ours, few_events, effort)
            if all(size < 1 for size in misfits(*pairs["reference"]).values()):
                break
        for comparison, pair in pairs.items():
            found |= {(method, comparison, key): size for key, size in misfits(*pair).items()}
    return found
