"""A datacard's likelihood as Combine's documentation defines it, written apart from the exporter.

A rate is the nominal one times r for a signal, its rateParams, and an asymmetric log-normal for
each systematic. A `shape` moves the unit-area template, and its change of area is a log-normal.
"""

import iminuit
import numpy as np
import uproot
from scipy import special


def smooth_step(x):
    return np.where(abs(x) < 1, x * (3 * x**4 - 10 * x**2 + 15) / 8, np.sign(x))


def asymmetric_power(theta, down, up):
    up, down = np.log(up), -np.log(down)
    return np.exp(theta * ((up + down) / 2 + (up - down) / 2 * smooth_step(2 * theta)))


class Datacard:
    def __init__(self, path):
        lines = [line.split() for line in path.read_text().splitlines() if line[0] not in "#-"]
        (_, _, _, name, nominal, varied), *_ = (f for f in lines if f[0] == "shapes")
        rows = [f[1:] for f in lines if f[0] in ("bin", "observation", "process", "rate")]
        channels, observed, bins, processes, numbers, rates = rows
        with uproot.open(path.with_name(name)) as file:
            self.histograms = {k: file[k].values() for k in file.keys(cycle=False) if "/" in k}

        def template(pattern, channel, process, systematic=""):
            key = pattern.replace("$CHANNEL", channel).replace("$PROCESS", process)
            return self.histograms[key.replace("$SYSTEMATIC", systematic)]

        self.data = {c: template(nominal, c, "data_obs") for c in channels}
        assert np.allclose([y.sum() for y in self.data.values()], np.array(observed, float))
        systematics = [f for f in lines if f[1] in ("lnN", "shape")]
        self.constrained = [f[0] for f in systematics]
        self.start = {"r": 1.0} | dict.fromkeys(self.constrained, 0.0)
        self.start |= {f[0]: float(f[4]) for f in lines if f[1] == "rateParam"}
        self.frozen = [f[3] for f in lines if f[:3] == ["nuisance", "edit", "freeze"]]
        self.columns, self.rates = [], np.array(rates, float)
        for k, place in enumerate(zip(bins, processes, strict=True)):
            mean, norms, shapes = template(nominal, *place), {}, {}
            assert np.isclose(mean.sum(), self.rates[k])
            for name, kind, *effects in (f for f in systematics if f[2 + k] != "-"):
                if kind == "lnN":
                    norms[name] = tuple(map(float, effects[k].split("/")))
                else:
                    sides = [template(varied, *place, name + side) for side in ("Down", "Up")]
                    norms[name] = [side.sum() / mean.sum() for side in sides]
                    shapes[name] = [side / side.sum() - mean / mean.sum() for side in sides]
            factors = [f[0] for f in lines if f[1:4] == ["rateParam", *place]]
            factors += ["r"] * (int(numbers[k]) <= 0)
            self.columns.append((place[0], mean, norms, shapes, factors))

    def nll(self, values):
        p, expected = dict(zip(self.start, values, strict=True)), dict.fromkeys(self.data, 0)
        for channel, mean, norms, shapes, factors in self.columns:
            shape = mean / mean.sum()
            for name, (down, up) in shapes.items():
                shape = shape + p[name] / 2 * (up - down + (up + down) * smooth_step(p[name]))
            rate = np.prod(
                [p[f] for f in factors] + [asymmetric_power(p[n], *k) for n, k in norms.items()]
            )
            expected[channel] = expected[channel] + rate * mean.sum() * shape.clip(0)
        poisson = sum(special.kl_div(y, expected[c].clip(1e-9)).sum() for c, y in self.data.items())
        return poisson + sum(p[name] ** 2 for name in self.constrained) / 2

    def fit(self):
        """r and the significance."""
        fit = iminuit.Minuit(self.nll, list(self.start.values()), name=list(self.start))
        fit.errordef, fit.strategy, fit.tol = 0.5, 0, 0.001
        fit.errors = [0.01 if value else 0.3 for value in self.start.values()]
        for name in self.frozen:
            fit.fixed[name] = True
        r, least = fit.migrad().values["r"], fit.fval
        return r, np.sqrt(2 * (fit.fixto("r", 0).migrad().fval - least))
