"""The likelihood of docs/model.md, written slowly and obviously, and fitted with iminuit.

It reads a workspace's JSON as docs/formats.md describes it, and imports nothing of peakweight.
"""

import collections
import copy
import functools
import itertools
import math

import numpy as np
from iminuit import Minuit
from scipy import interpolate, optimize, special, stats

# By docs/formats.md, these roles leave the number of a sample's events as it is.
KEEP_THE_EVENTS = ("mean_weight", "variation", "template_noise", "peak_mass", "peak_width")
KEEP_THE_EVENTS += ("peak_shape", "migration_noise")
MOVING = ("peak_parameter", "peak_shift")
NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


@functools.cache
def sextic(hi, lo):
    """HistFactory's code 4 inside +-1: it meets hi^x and lo^-x with two derivatives."""
    powers, rows, values = np.arange(1, 7), [], []
    for x, end, slope in ((1.0, hi, math.log(hi)), (-1.0, lo, -math.log(lo))):
        rows += [x**powers, powers * x ** (powers - 1), powers * (powers - 1) * x ** (powers - 2)]
        values += [end - 1, end * slope, end * slope**2]
    return np.linalg.solve(rows, values).tolist()


def normsys(x, hi, lo):
    if abs(x) >= 1:
        return hi**x if x > 0 else lo**-x
    return 1 + sum(c * x**power for power, c in enumerate(sextic(hi, lo), start=1))


def histosys(x, nominal, hi, lo):
    """The change of a template, by HistFactory's code 4p."""
    if abs(x) >= 1:
        return x * (hi - nominal) if x > 0 else x * (nominal - lo)
    rounded = x * x * (15 - 10 * x * x + 3 * x**4) / 8
    return x * (hi - lo) / 2 + rounded * ((hi + lo) / 2 - nominal)


def arrays(stored):
    """The same JSON, with each list of numbers as an array."""
    if isinstance(stored, dict):
        return {key: arrays(value) for key, value in stored.items()}
    if isinstance(stored, list):
        numbers = stored and isinstance(stored[0], int | float)
        return np.array(stored, dtype=float) if numbers else [arrays(item) for item in stored]
    return stored


def second_moment(sample):
    """An ordinary sample counts events, so its variance is its mean."""
    for modifier in sample["modifiers"]:
        if modifier["type"] == "second_moment":
            return modifier["data"]
    return {"t2": sample["data"], "anchor": 0.0, "events": np.sum(sample["data"])}


def density(peak, x, width):
    """A formula's height at a distance x from its mass."""
    z = x / width
    if peak["shape"] == "voigtian":
        return special.voigt_profile(x, width, peak["gamma"] / 2)
    if peak["shape"] == "erfc":
        return special.erfc(z / math.sqrt(2))
    if peak["shape"] == "dscb":
        alpha, n = (np.where(z < 0, peak[f"{k}_low"], peak[f"{k}_high"]) for k in ("alpha", "n"))
        tail = np.exp(-(alpha**2) / 2) * (1 + alpha / n * (abs(z) - alpha).clip(0)) ** -n
        return np.where(abs(z) < alpha, np.exp(-z * z / 2), tail)
    fraction, ratio = peak["fraction"] if peak["shape"] == "double_gaussian" else 1, peak["ratio"]
    return fraction * np.exp(-z * z / 2) + (1 - fraction) / ratio * np.exp(-((z / ratio) ** 2) / 2)


def integrals(peak, edges, width):
    """Of each bin, in pieces that end where a Crystal Ball's tails begin."""
    ends = edges
    if peak["shape"] == "dscb":
        joints = width * np.array([-peak["alpha_low"], peak["alpha_high"]])
        ends = np.sort(np.append(edges, joints.clip(edges[0], edges[-1])))
    x = ends[:-1, None] + np.diff(ends)[:, None] * (1 + NODES) / 2
    pieces = density(peak, x, width) @ WEIGHTS * np.diff(ends)
    return np.add.reduceat(pieces, np.searchsorted(ends, edges[:-1]))


def peak_at(lineshape, modifiers, p):
    """A lineshape's parameters, with its floating ones and its systematics at p."""
    peak = dict(lineshape.get("peak") or lineshape["table"])
    shift, relative, log_stretch = 0.0, 0.0, 0.0
    for modifier in (m for m in modifiers if m["type"] in MOVING):
        x, data = p[modifier["name"]], modifier["data"]
        if modifier["type"] == "peak_parameter":
            peak[data["of"]] = x + data.get("offset", 0.0)
            continue
        change = histosys(x, 0.0, data["hi_shift"], data["lo_shift"])
        shift, relative = (
            (shift, relative + change) if data.get("relative") else (shift + change, relative)
        )
        log_stretch += histosys(x, 0.0, math.log(data["hi_stretch"]), math.log(data["lo_stretch"]))
    mass = peak["mass"] * (1 + relative) + shift
    return peak | {"mass": mass, "width": peak["width"] * np.exp(log_stretch)}


@functools.cache
def running_sum(edges, values):
    return interpolate.PchipInterpolator(
        np.frombuffer(edges), np.r_[0, np.cumsum(np.frombuffer(values))]
    )


@functools.cache
def spline_basis(edges):
    """A spline is linear in its values, so this one serves for any running sum."""
    edges = np.frombuffer(edges)
    return interpolate.CubicSpline(edges, np.tri(len(edges), len(edges) - 1, -1), bc_type="clamped")


def moved(sample, modifiers, p, column, nominal, varied):
    """A moment with its peak moved. `varied` is `nominal` after the histosys."""
    lineshape, edges = second_moment(sample)["lineshape"], sample["edges"]
    given, peak = peak_at(lineshape, [], p), peak_at(lineshape, modifiers, p)
    origins = given["mass"] + (edges - peak["mass"]) * given["width"] / peak["width"]
    if table := lineshape.get("table"):
        below = running_sum(table["edges"].tobytes(), table[column].tobytes())
        areas = np.diff(below(origins.clip(*table["edges"][[0, -1]])))
    else:
        areas = integrals(peak, edges - peak["mass"], peak["width"] * lineshape["stretch"])
    rest = varied - nominal * varied.sum() / nominal.sum()
    rest = np.diff(spline_basis(edges.tobytes())(origins.clip(*edges[[0, -1]])) @ rest)
    return varied.sum() * areas / (areas.sum() or 1) + rest


def mean_and_variance(sample, p, modifiers=None, with_variance=True):
    """N t1 and N t2 in each bin, at the parameters p."""
    t1, t2 = sample["data"], second_moment(sample)["t2"]
    mean, variance, factor, exponent, linear = t1, t2, 1.0, 0.0, 0.0
    modifiers = sample["modifiers"] if modifiers is None else modifiers
    for modifier in modifiers:
        name, kind, data = modifier["name"], modifier["type"], modifier["data"]
        if kind in ("normfactor", "lumi"):
            factor = factor * p[name]
        elif kind == "normsys":
            factor = factor * normsys(p[name], data["hi"], data["lo"])
        elif kind == "histosys":
            hi, lo = data["hi_data"], data["lo_data"]
            mean = mean + histosys(p[name], t1, hi, lo)
            if "hi_t2" in data:
                variance = variance + histosys(p[name], t2, data["hi_t2"], data["lo_t2"])
            else:
                variance = variance + histosys(p[name], t1, hi, lo) * t2 / t1
        elif kind == "smooth" and data["link"] == "log":
            exponent = exponent + p[name] * data["basis"]
        elif kind == "smooth":
            linear = linear + p[name] * data["basis"]
        elif kind not in ("second_moment", *MOVING):
            factor = factor * np.array([p[f"{name}[{j}]"] for j in range(len(t1))])
    if any(modifier["type"] in MOVING for modifier in modifiers):
        mean = moved(sample, modifiers, p, "t1", t1, mean)
        variance = moved(sample, modifiers, p, "t2", t2, variance) if with_variance else variance
    factor = factor * np.exp(np.minimum(exponent, 200)) * (1 + linear)
    return mean * factor, variance * factor


class Spectrum:
    """One channel. Its s_j and c_j are those of the stored samples, whatever function is fitted."""

    def __init__(self, channel):
        self.name, weighted = channel["name"], channel.get("weighted", {})
        self.samples = [sample | {"edges": weighted.get("edges")} for sample in channel["samples"]]
        self.gaussian = weighted.get("likelihood") == "gaussian"
        self.s = weighted.get("scale", np.ones(len(self.samples[0]["data"])))
        self.c = self.variance_at_anchor = 0 * self.s
        for sample in self.samples:
            moment = second_moment(sample)
            self.c = self.c + moment["anchor"] * (moment["t2"] / self.s - sample["data"])
            self.variance_at_anchor = self.variance_at_anchor + moment["anchor"] * moment["t2"]

    def costs(self, y, mean, variance):
        """Each bin's -ln L, over that of the saturated model."""
        if self.gaussian:
            variance = np.maximum(variance, self.variance_at_anchor / 4)
            return ((y - mean) ** 2 / variance + np.log(variance / self.variance_at_anchor * 4)) / 2
        s, c = self.scale_and_shift(y)
        count, rate = (y + c) / s, (mean + c) / s
        wall = 1e4 / 2 * np.minimum(rate, 0) ** 2 + np.minimum(rate, 0)
        return special.kl_div(count.clip(0), np.maximum(rate, 0) + 1e-12) + wall

    def scale_and_shift(self, y):
        s, c = self.s, self.c
        if (negative := y + c < 0).any():
            # With the count n = |y + c| / s, the variance at the anchor is s'^2 (n + deficit / s').
            n, at_anchor = np.abs(y + c) / s, np.maximum(self.variance_at_anchor, 1e-12 * s * s)
            deficit = at_anchor / s - c - y
            smaller = 2 * at_anchor / (deficit + np.sqrt(deficit**2 + 4 * n * at_anchor))
            s, c = np.where(negative, smaller, s), np.where(negative, n * smaller - y, c)
        return s, c


def norms_of(sample):
    return [m["name"] for m in sample["modifiers"] if m.get("role") == "background_norm"]


def with_function(sample, function, spectrum):
    """A background with another function of its envelope."""
    moment, ratio = second_moment(sample), function["data"] / sample["data"]
    modifiers = [{"name": "t2", "type": "second_moment", "data": {"t2": moment["t2"] * ratio}}]
    for modifier in sample["modifiers"]:
        if modifier["type"] == "histosys":
            scaled = {key: values * ratio for key, values in modifier["data"].items()}
            modifiers.append(modifier | {"data": scaled})
        elif modifier["type"] not in ("smooth", "second_moment"):
            modifiers.append(modifier)
    for k, basis in enumerate(function["bases"]):
        shape = {"link": function["link"], "basis": basis}
        modifiers.append({"name": f"shape {k} of {spectrum}", "type": "smooth", "data": shape})
    return {"name": sample["name"], "data": function["data"], "modifiers": modifiers}


class Model:
    """The likelihood with one choice of functions. `choice` maps an envelope's index to a place."""

    def __init__(self, spectra, settings, poi, choice):
        self.spectra, self.poi, self.penalty, self.samples = spectra, poi, 0.0, {}
        for spectrum in spectra:
            self.samples[spectrum.name] = []
            for sample in spectrum.samples:
                if envelope := second_moment(sample).get("envelope"):
                    function = envelope["functions"][choice[envelope["index"]]]
                    self.penalty += 0.5 * len(function["bases"])
                    if function["function"] != second_moment(sample)["function"]:
                        sample = with_function(sample, function, spectrum.name)
                        settings = {k: v for k, v in settings.items() if k not in norms_of(sample)}
                self.samples[spectrum.name].append(sample)
        # By parameter: its start, its bounds, and (measured value, error, is Poisson).
        self.start, self.lowest, self.highest, self.constraints = {}, {}, {}, {}
        # The signal's floating parameters, and by how many widths each systematic moves its peak.
        self.floating, self.shifts, self.lowest_mu = {}, {}, -np.inf
        for samples in self.samples.values():
            for sample in samples:
                for modifier in sample["modifiers"]:
                    self._add(modifier, sample, samples, settings.get(modifier["name"], {}))
        self.fixed = {name for name, setting in settings.items() if setting.get("fixed")}
        self.functions = {
            spectrum.name: [self._of_sample(spectrum, s) for s in self.samples[spectrum.name]]
            for spectrum in spectra
        }

    def _add(self, modifier, sample, samples, setting):
        name, kind = modifier["name"], modifier["type"]
        if kind in ("normfactor", "lumi"):
            self.start[name] = setting.get("inits", [1.0])[0]
            self.lowest[name] = setting.get("bounds", [[0.0]])[0][0]
            if kind == "lumi":
                self.constraints[name] = setting["auxdata"][0], setting["sigmas"][0], False
            if modifier.get("role") == "signal_strength":  # its range is only for Minuit
                self.lowest[name] = -np.inf
        elif kind == "peak_parameter":
            self.start[name] = setting["inits"][0]
            self.lowest[name], self.highest[name] = setting["bounds"][0]
            if any(m["name"] == self.poi for m in sample["modifiers"]):
                self.floating[name] = modifier["data"]["of"]
        elif kind in ("normsys", "histosys", "smooth", "peak_shift"):
            self.start[name] = setting.get("inits", [0.0])[0]
            if kind == "peak_shift":
                self.lowest[name], self.highest[name] = setting.get("bounds", [[-np.inf, np.inf]])[
                    0
                ]
                shape = second_moment(sample)["lineshape"]
                before, after = (peak_at(shape, [modifier], {name: x}) for x in (0, 1))
                self.shifts[name] = abs(after["mass"] - before["mass"]) / before["width"]
            if kind != "smooth":
                self.constraints[name] = 0.0, 1.0, False
        elif kind != "second_moment":
            sharing = [(s, m) for s in samples for m in s["modifiers"] if m["name"] == name]
            for j in range(len(sample["data"])):
                self.start[f"{name}[{j}]"], self.lowest[f"{name}[{j}]"] = 1.0, 1e-10
                if kind != "shapefactor":
                    error = math.hypot(*(m["data"][j] for _, m in sharing))
                    total = sum(s["data"][j] for s, _ in sharing)
                    relative = error / total if total else 1.0
                    self.constraints[f"{name}[{j}]"] = 1.0, relative, kind == "shapesys"

    def _of_sample(self, spectrum, sample):
        """Its moments as a function of p. A minimiser mostly changes other samples' parameters."""
        modifiers = {modifier["name"] for modifier in sample["modifiers"]}
        names = [name for name in self.start if {name, name.rpartition("[")[0]} & modifiers]

        @functools.lru_cache(8)
        def at(*values):
            p = dict(zip(names, values, strict=True))
            return mean_and_variance(sample, p, None, spectrum.gaussian)

        return lambda p: at(*map(p.get, names))

    def moments(self, spectrum, p):
        parts = [of_sample(p) for of_sample in self.functions[spectrum.name]]
        return sum(mean for mean, _ in parts), sum(variance for _, variance in parts)

    def terms(self, p, data, measured):
        """Each term of -ln L, and on which side of its measurement the model lies."""
        costs, sides = [], []
        for spectrum in self.spectra:
            y, (mean, variance) = data[spectrum.name], self.moments(spectrum, p)
            costs.append(spectrum.costs(y, mean, variance))
            sides.append(mean - y)
        for name, (nominal, error, poisson) in self.constraints.items():
            value = measured.get(name, nominal)
            if poisson:
                costs.append([special.kl_div(value / error**2, p[name] / error**2)])
            else:
                costs.append([((p[name] - value) / error) ** 2 / 2])
            sides.append([p[name] - value])
        return np.concatenate(costs), np.concatenate(sides)

    @np.errstate(all="ignore")  # a minimiser may try wild values
    def minimise(self, data, measured, restarts, mu=None, start=None, held=(), suggested=None):
        """The least -ln L, and the parameters there. A given `mu` is held."""
        held = {*self.fixed, *held, *([] if mu is None else [self.poi])}
        start = self.start | (start or {}) | ({} if mu is None else {self.poi: mu})
        fits = [self.descend(data, measured, restarts, start, held)]
        others = (
            [start | {k: suggested[k] for k in start.keys() & suggested.keys() - held}]
            if suggested
            else []
        )
        if restarts and mu is not None:  # the background as the sidebands gave it
            others.append(
                start
                | {k: 1.0 * ("norm" in k) for k in start if "background" in k or "shape " in k}
            )
        mass_floats = any(of == "mass" and name not in held for name, of in self.floating.items())
        for name, widths in self.shifts.items():
            if widths > 0.3 and mu != 0 and not mass_floats:
                others += self.other_places(data, measured, fits[0][1], name, widths, mu, restarts)
        fits += [self.descend(data, measured, restarts, other, held) for other in others]
        return min(fits, key=lambda fit: (self.starved(fit[1], data), fit[0]))

    def starved(self, p, data):
        """The counts that have no rate. Their cost is finite only by the likelihood's floor."""
        total = 0
        for spectrum in self.spectra:
            y, (s, c) = data[spectrum.name], spectrum.scale_and_shift(data[spectrum.name])
            total += np.sum(((y + c) / s > 0.3) & ((self.moments(spectrum, p)[0] + c) / s < 1e-12))
        return total

    def other_places(self, data, measured, p, name, widths, mu, restarts):
        """The lowest dips of -ln L along a mass systematic, with the other parameters as in p."""
        grid = np.arange(max(-6, self.lowest[name]), min(6, self.highest[name]), 0.5 / widths)
        strength, dips = abs(p[self.poi]), []
        for trial in [mu] if mu is not None else [strength, max(-strength, self.lowest_mu), 1.0]:
            points = [p | {name: x, self.poi: trial} for x in grid]
            costs = np.array([self.terms(point, data, measured)[0].sum() for point in points])
            for k in np.flatnonzero(
                (costs < np.r_[np.inf, costs[:-1]]) & (costs < np.r_[costs[1:], np.inf])
            ):
                if abs(grid[k] - p[name]) * widths > 1:
                    dips.append((costs[k], points[k]))
        return [point for _, point in sorted(dips, key=lambda dip: dip[0])[: 1 + 2 * restarts]]

    @np.errstate(all="ignore")
    def descend(self, data, measured, restarts, start, held):
        names = [name for name in start if name not in held]
        highest = [self.highest.get(name, np.inf) for name in names]
        lowest = [(self.lowest | {self.poi: self.lowest_mu}).get(name, -np.inf) for name in names]

        # A steep function's normalisation may be 1e-80, so it is in units of its start.
        units = np.array([start[k] if "background_norm" in k and start[k] else 1.0 for k in names])

        def at(values):
            return start | dict(zip(names, units * values, strict=True))

        def terms(values):
            return self.terms(at(values), data, measured)

        def cost(values):
            return self.penalty + terms(values)[0].sum()

        def residuals(values):
            costs, sides = terms(values)
            return np.copysign(np.sqrt(2 * costs.clip(0)), sides)

        if not names:
            return cost([]), start
        # Least squares on the terms' roots comes near the minimum in few steps, and Minuit ends.
        first = np.clip([start[name] for name in names] / units, np.add(lowest, 1e-9), highest)
        near = optimize.least_squares(
            residuals, first, bounds=(lowest, highest), x_scale="jac", ftol=1e-6, max_nfev=60
        )
        minuit = Minuit(cost, near.x, name=names)
        minuit.errordef, minuit.tol, minuit.strategy = Minuit.LIKELIHOOD, 0.02, 0
        minuit.errors = np.clip(1 / np.linalg.norm(near.jac, axis=0), 1e-9, 1)
        minuit.limits = list(zip(lowest, highest, strict=True))
        minuit.migrad(ncall=100 * len(names), iterate=1)
        first = minuit.fval, at(np.array(minuit.values))
        for _ in range(restarts):  # Minuit stops early at a kink, as where a rate reaches zero
            minuit.simplex().migrad(iterate=2)
        last = minuit.fval, at(np.array(minuit.values))
        return (
            first
            if restarts and self.starved(last[1], data) > self.starved(first[1], data)
            else last
        )


class Reference:
    """A workspace's asymptotic results."""

    def __init__(self, workspace, restarts=0, suggest=None):
        """`suggest(mu, asimov, lowest)` gives one more start, which can only bring a fit lower."""
        self.suggest = suggest
        workspace, self.restarts = arrays(dict(workspace)), restarts
        config = workspace["measurements"][0]["config"]
        self.poi, spectra = config["poi"], list(map(Spectrum, workspace["channels"]))
        self.data = {entry["name"]: entry["data"] for entry in workspace["observations"]}
        envelopes = (second_moment(s).get("envelope") for c in spectra for s in c.samples)
        sizes = {e["index"]: len(e["functions"]) for e in envelopes if e}
        self.has_envelope = bool(sizes)
        settings = {entry["name"]: entry for entry in config["parameters"]}
        self.models = [
            Model(spectra, settings, self.poi, dict(zip(sizes, places, strict=True)))
            for places in itertools.product(*map(range, sizes.values()))
        ]

    @functools.cached_property
    def fits(self):
        more = self.suggest(None, False) if self.suggest else None
        return {m: m.minimise(self.data, {}, self.restarts, suggested=more) for m in self.models}

    @functools.cached_property
    def best(self):
        """The least -ln L, and its parameters and model."""
        model = min(self.fits, key=lambda model: self.fits[model][0])
        return *self.fits[model], model

    @functools.cache  # noqa: B019
    def held(self, mu, asimov=False):
        """The same with mu held, for the data or for the Asimov data of no signal."""
        data, measured = self.asimov if asimov else (self.data, {})
        best = (math.inf,)
        for model, (free, start) in sorted(self.fits.items(), key=lambda item: item[1][0]):
            # A function cannot do better than its free fit, nor on Asimov data than its penalty.
            if (model.penalty if asimov else free) < best[0] or not self.has_envelope:
                # With no signal in the data, its peak stays where the best fit has it.
                held = self.without_events if asimov else model.floating if mu == 0 else ()
                start = start | {name: self.best[1][name] for name in held}
                if asimov and model is self.null[2]:
                    start = self.null[1] | {name: start[name] for name in held}
                more = self.suggest(mu, asimov) if self.suggest else None
                fit = model.minimise(data, measured, self.restarts, mu, start, held, more)
                best = min(best, (*fit, model), key=lambda fit: fit[0])
        return best

    @functools.cached_property
    def null(self):
        """The fit at mu = 0. A peak that another strength fills still floats in it."""
        _, p, model = fit = self.held(0.0)
        if not model.floating.keys() - model.fixed - set(self.without_events):
            return fit
        more, fits = self.suggest(0.0, False) if self.suggest else None, []
        for other, (_, free) in self.fits.items():
            start = p if other is model else free | {name: p[name] for name in other.floating}
            fit = other.minimise(
                self.data, {}, self.restarts, 0.0, start, self.without_events, more
            )
            fits.append((*fit, other))
        return min(fits, key=lambda fit: fit[0])

    @functools.cached_property
    def asimov(self):
        _, p, model = self.null
        data = {s.name: np.maximum(model.moments(s, p)[0], -s.c) for s in model.spectra}
        return data, {name: p[name] for name in model.constraints}

    @functools.cached_property
    def without_events(self):
        """The floating parameters of the peaks that the Asimov data do not hold."""
        _, p, model = self.held(0.0)
        events = collections.Counter()
        for sample in itertools.chain(*model.samples.values()):
            for modifier in (m for m in sample["modifiers"] if m["type"] == "peak_parameter"):
                events[modifier["name"]] += mean_and_variance(sample, p)[0].sum()
        return [name for name in events if events[name] < 1e-2]

    @functools.cached_property
    def errors(self):
        names, matrix = self.covariance
        return dict(zip(names, np.sqrt(np.abs(np.diag(matrix))), strict=True))

    def correlation(self, one, other):
        names, matrix = self.covariance
        return matrix[names.index(one), names.index(other)] / self.errors[one] / self.errors[other]

    @functools.cached_property
    def covariance(self):
        """From the second derivatives, along the axes of the least-squares error ellipsoid."""
        _, p, model = self.best
        names = [name for name in p if name not in model.fixed]

        def terms(step):
            moved = {name: p[name] + x for name, x in zip(names, step, strict=True)}
            return model.terms(p | moved, self.data, {})

        def roots(step):
            costs, sides = terms(step)
            return np.copysign(np.sqrt(2 * costs.clip(0)), sides)

        slopes = optimize.approx_fprime(np.zeros(len(names)), roots, 1e-6)
        # An axis that the data hardly determine is cut to its parameters' own size, for a step
        # in proportion to its error would leave the parabola.
        own_size = np.diag([1 / (1 + abs(p[name])) for name in names])
        _, sizes, directions = np.linalg.svd(np.vstack([slopes, own_size]), full_matrices=False)
        axes, h = directions.T / sizes, 0.002
        unit, second = h * np.eye(len(names)), np.zeros((len(names), len(names)))
        for i, j in itertools.combinations_with_replacement(range(len(names)), 2):
            second[i, j] = second[j, i] = sum(
                a * b * terms(axes @ (a * unit[i] + b * unit[j]))[0].sum()
                for a, b in itertools.product((1, -1), repeat=2)
            ) / (4 * h * h)
        return names, axes @ np.linalg.inv(second) @ axes.T

    def strength(self):
        """mu, and its error from the second derivative."""
        return self.best[1][self.poi], self.errors[self.poi]

    def peak(self):
        """The name of each of the signal's `float` parameters, in its first channel."""
        model = self.best[2]
        by_channel = (
            {modifier["name"] for sample in samples for modifier in sample["modifiers"]}
            for samples in model.samples.values()
        )
        first = next(names for names in by_channel if self.poi in names)
        return {model.floating[name]: name for name in [*model.floating][::-1] if name in first}

    def expected_error(self):
        """The error on mu from the Fisher information, with a deficit taken at mu = 0."""
        _, p, model = self.best
        p = p | {k: max(p[k], 0.0) for k in p if k == self.poi or k.startswith("mu_")}
        for sample in itertools.chain(*model.samples.values()):
            # A function with no events has the shape that it was given.
            if norms_of(sample) and mean_and_variance(sample, p)[0].sum() < 1e-3:
                shapes = [m["name"] for m in sample["modifiers"] if m["type"] == "smooth"]
                p = p | dict.fromkeys([*norms_of(sample), *shapes], 0.0)
        names = [name for name in p if name not in model.fixed]
        errors = [model.constraints.get(name, (0, math.inf))[1] for name in names]
        information = np.diag(np.power(errors, -2.0))
        for spectrum in model.spectra:
            mean, y = model.moments(spectrum, p)[0], self.data[spectrum.name]
            steps = {k: 1e-6 * (p[k] if "background_norm" in k and p[k] else 1) for k in names}
            nearby = [model.moments(spectrum, p | {k: p[k] + steps[k]})[0] for k in names]
            slopes = (np.array(nearby) - mean) / np.array([*steps.values()])[:, None]
            s, c = spectrum.scale_and_shift(y)
            # An empty bin's information is no more than the wall's.
            rate = ((mean + c) / s).clip(1e-12) + 1e-4 * (y + c < 1e-4 * s)
            information += slopes / (s * s * rate) @ slopes.T
        unit = np.sqrt(np.diag(information).clip(1e-200))
        k = names.index(self.poi)
        return math.sqrt(np.linalg.pinv(information / np.outer(unit, unit), 1e-13)[k, k]) / unit[k]

    def deviation(self, mu):
        """How many standard deviations of the profile likelihood this mu is from the best fit."""
        return math.sqrt(max(2 * (self.held(mu)[0] - self.best[0]), 0))

    def significance(self):
        return math.copysign(self.deviation(0.0), self.best[1][self.poi])

    def events_per_mu(self):
        _, p, model = self.best
        total = 0.0
        for sample in itertools.chain(*model.samples.values()):
            if any(m["name"] == self.poi for m in sample["modifiers"]) and sample["data"].any():
                acting = []
                for modifier in sample["modifiers"]:
                    if (of_events := modifier.get("of_events")) is not None:
                        acting.append(modifier | {"data": {"hi": of_events[0], "lo": of_events[1]}})
                    elif modifier.get("role") not in KEEP_THE_EVENTS:
                        acting.append(modifier)
                mean = mean_and_variance(sample, p | {self.poi: 1.0}, acting)[0]
                moment = second_moment(sample)
                total += moment.get("counted", moment["events"]) * mean.sum() / sample["data"].sum()
        return total

    def root_q_asimov(self, mu):
        return math.sqrt(max(2 * (self.held(mu, True)[0] - self.held(0.0, True)[0]), 1e-12))

    @functools.cached_property
    def best_from_zero(self):
        """The least -ln L at any mu >= 0, and that mu. A deficit may hide an excess elsewhere."""
        if self.best[1][self.poi] >= 0:
            return self.best[0], self.best[1][self.poi]
        fits = [(self.null[0], 0.0)]
        for model, (cost, p) in self.fits.items():
            if p[self.poi] < 0 and max(model.shifts.values(), default=0) > 0.3:
                bounded = copy.copy(model)
                bounded.lowest_mu = 0.0
                start = p | {self.poi: -p[self.poi]}
                more = self.suggest(None, False, lowest=0.0) if self.suggest else None
                cost, p = bounded.minimise(self.data, {}, self.restarts, None, start, (), more)
            fits += [(cost, p[self.poi])] if p[self.poi] >= 0 else []
        return min(fits)

    def cls(self, mu):
        """With the statistic q-tilde, by Eq. 16 and 66 of Cowan et al., arXiv:1007.1727."""
        (least, fitted), root_a = self.best_from_zero, self.root_q_asimov(mu)
        q = max(2 * (self.held(mu)[0] - least), 0) if mu > fitted else 0.0
        z = math.sqrt(q) if q <= root_a**2 else (q + root_a**2) / (2 * root_a)
        return stats.norm.sf(z) / stats.norm.sf(z - root_a)

    def expected_cls(self, mu, sigmas):
        return stats.norm.sf(self.root_q_asimov(mu) - sigmas) / stats.norm.cdf(sigmas)

    def limits(self):
        """The observed 95% limit, and the expected ones from -2 to +2 sigma."""
        mu, error = self.strength()

        def crossing(cls):
            low, high = 0.1 * error, max(mu, 0) + 6 * error
            return optimize.brentq(
                lambda x: math.log(cls(x) / 0.05), low, high, rtol=1e-4, xtol=1e-4 * error
            )

        band = [crossing(functools.partial(self.expected_cls, sigmas=n)) for n in range(-2, 3)]
        return crossing(self.cls), band
