"""Each check's false alarms, and its power at the fault that biases the yield by one error.

python benchmarks/checks.py [TRIALS]

All events are synthetic. The background falls exponentially, and its input x is a unit Gaussian
that the signal has shifted by 1. A fault's size is tuned on a far larger sample, in which the bias
stands out of the noise. "Not tested" counts as missed.
"""

import collections
import dataclasses
import sys
import warnings
from collections.abc import Callable

import numpy as np
from common import show
from joblib import Parallel, delayed
from scipy import optimize, special

import peakweight as pw
from peakweight._analysis.channel import freeze, workspace
from peakweight._config.load import load_config
from peakweight._fitting.batched import estimate_one
from peakweight._inputs.plan import Given, load_inputs
from peakweight._model.kernel import Kernel

SIZES, LARGE = (1000, 100_000), 2_000_000
WEIGHT = "exp(0.7 * x)"


def background(rng, n):
    mass = 100 - 35 * np.log1p(rng.random(n) * np.expm1(-60 / 35))
    return {"m": mass, "x": rng.normal(0, 1, n), "noise": rng.normal(0, 1, n)}


def peak(rng, n, mass=125.0, width=1.6, shift=1.0):
    """Drawn event by event, so that a larger `n` only adds events."""
    m, x, noise = rng.normal(0, 1, (int(n), 3)).T
    return {"m": mass + width * m, "x": shift + x, "noise": noise}


def joined(*tables):
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


@dataclasses.dataclass
class Analysis:
    """Of `events` background events, or `times` as many of everything."""

    events: int
    times: int
    seed: int

    def rng(self, part):
        return np.random.default_rng([self.seed, self.events, part])

    def signal(self, errors):
        """Events that are about so many errors of the weighted yield."""
        return errors * 0.28 * self.events**0.5 * self.times

    def data(self, errors, part=0, **changes):
        smooth = background(self.rng(part), self.events * self.times)
        count = (
            self.rng(part + 1).poisson(self.signal(errors))
            if self.times == 1
            else self.signal(errors)
        )
        return joined(smooth, peak(self.rng(part + 2), count, **changes))

    def inputs(self, weight=WEIGHT, errors=3, **changes):
        """The config, and the tables."""
        config = {
            "synthetic": True,
            "mass": {"expression": "m", "range": [100, 160], "bins": 60, "window": [119, 131]},
            "signal": {"expected_yield": self.signal(errors)},
            "weight": {"method": "expression", "expression": weight},
            "compare": {"cut": False, "categories": [], "optimised": []},
            "cache": False,
        }
        tables = {"data": self.data(errors), "signal": peak(self.rng(9), 40_000)}
        return config | changes, tables


def bump(of, width, size):
    return f"{WEIGHT} * (1 + {size} * exp(-(({of}) - 125)**2 / {2 * width**2}))"


def bump_in_the_window(analysis, size):
    config, tables = analysis.inputs(bump("m", 1.6, size))
    if analysis.times == 1:
        tables["control"] = background(analysis.rng(8), 10 * analysis.events)
    return config, tables


def lump(analysis, size):
    config, tables = analysis.inputs()
    more = peak(analysis.rng(8), size * analysis.events * analysis.times, width=6, shift=0)
    return config, tables | {"data": joined(tables["data"], more)}


def narrow_window(analysis, size):
    """The size is the signal's, in errors, since the bias is a share of it."""
    config, tables = analysis.inputs(errors=1 + 30 * size, background={"shape": "fixed"})
    config["mass"]["window"] = [124, 126] if size else [119, 131]
    return config, tables


def heavy_tail(analysis, size):
    return analysis.inputs(f"exp({0.7 + size} * x)")


def following(analysis, size):
    """The weight levels off, so a slope of its input bends the spectrum."""
    return analysis.inputs(f"0.2 + 3 / (1 + exp(1 - 2 * (x + {size} * (m - 130))))")


def smeared_mass(analysis, size):
    config, tables = analysis.inputs()
    variables = ["x", f"noise + {size} * m"]
    return config | {"weight": {"variables": variables, "quantiles": 10, "alpha": 0.7}}, tables


def other_inputs(analysis, size):
    config, tables = analysis.inputs(errors=5)
    return config, tables | {"data": analysis.data(5, shift=1 - size)}


def wider_peak(analysis, size):
    config, tables = analysis.inputs(errors=10)
    return config, tables | {"data": analysis.data(10, width=1.6 * (1 + size))}


def two_channels(analysis, errors=10, **of_the_second):
    half = dataclasses.replace(analysis, events=analysis.events // 2)
    config, tables = half.inputs(errors=10, channels={"a": {}, "b": {}})
    config["signal"]["peak"] = {"mass": 125, "width": 1.6, "float": ["mass"]}
    data = {"a": half.data(10), "b": half.data(errors, 4, **of_the_second)}
    return config, tables | {"data": data}


def control_peak(analysis, size):
    """Within the control resonance's background, x rises toward both ends of its range."""
    config, tables = analysis.inputs(errors=20)
    rng, n = analysis.rng(8), analysis.events * analysis.times
    smooth = peak(rng, n, shift=0) | {"m": rng.uniform(80, 100, n)}
    smooth["x"] += size * ((smooth["m"] - 90) / 10) ** 2
    config["signal"] |= {
        "nominal_mass": 125,
        "from_peak": {"range": [80, 100], "mass": 90, "shape": "gaussian"},
    }
    return config, tables | {"signal": joined(smooth, peak(rng, n, 90, 1.15))}


@dataclasses.dataclass
class Fault:
    """`make(analysis, size)` gives the inputs. The size is looked for below `most`."""

    checks: str
    words: str
    make: Callable
    most: float


FAULTS = [
    Fault(
        "sculpting",
        "A bump of the weight, four times as wide as the peak",
        lambda a, size: a.inputs(bump("m", 6, size)),
        3,
    ),
    Fault(
        "sculpting_control",
        "One as narrow as the peak, with ten times the events as a control",
        bump_in_the_window,
        1,
    ),
    Fault(
        "mass_independence",
        "A bump in an input that has the mass to 4 GeV",
        lambda a, size: a.inputs(bump("m + 4 * noise", 4, size)),
        5,
    ),
    Fault(
        "background_fit spurious_signal",
        "A lump of background, four times as wide as the peak",
        lump,
        1,
    ),
    Fault("injection", "A window of ±0.6 widths, with a fixed shape", narrow_window, 6),
    Fault(
        "weight_tail largest_event asymptotics",
        "A tail whose heaviest event would add one error",
        heavy_tail,
        2,
    ),
    Fault("correlations", "An input that rises with the mass", following, 2),
    Fault("agreement", "A 5σ signal whose input is less shifted than simulated", other_inputs, 1),
    Fault("peak_fit", "A 10σ peak that is wider than simulated", wider_peak, 1),
    Fault(
        "channel_compatibility",
        "Less signal in one of two channels",
        lambda a, size: two_channels(a, 10 * (1 - size)),
        0.5,
    ),
    Fault(
        "mass_compatibility",
        "Another mass in one of two channels",
        lambda a, size: two_channels(a, mass=125 + size),
        4,
    ),
    Fault("sweights", "An input that bends under the control resonance", control_peak, 3),
    Fault(
        "mass_independence",
        "A learned weight, one of whose inputs is the smeared mass",
        smeared_mass,
        0.5,
    ),
]
OFTEN_MISSED = (0, 2, 3, 7, 8, 9)


def pull(fault, events, size):
    """The yield's bias in a large sample, in errors of a sample of `events`."""
    analysis = Analysis(events, min(LARGE // events, 400), 10**6)
    config, tables = fault.make(analysis, size)
    inputs = load_inputs(load_config(config), Given(**tables), unblind=True, need_window=True)
    spec = workspace(list(map(freeze, inputs)), "continuous", observed=True)
    fit = estimate_one(Kernel(spec), spec.observed)
    return (fit.mu - 1) / fit.error / analysis.times**0.5


def heaviest(events, size):
    """The median heaviest sideband weight, over the error of the sum of weights under the peak.

    The peak's 5.7 GeV hold a tenth of the events, and the error is that of a typical sample.
    """
    x = special.ndtri((np.arange(int(0.8 * events)) + 0.5) / int(0.8 * events))
    w = np.exp((0.7 + size) * x)
    return w.max() / np.sqrt(w @ w / 8)


def size_for_one_error(index, events):
    warnings.simplefilter("ignore")
    if (fault := FAULTS[index]).make is heavy_tail:
        return optimize.brentq(lambda size: heaviest(events, size) - 1, -0.7, fault.most)
    # The sample's own noise is the same at each size, so it cancels.
    noise = pull(fault, events, 0)
    if (most := abs(pull(fault, events, fault.most) - noise)) < 1:
        print(f"{fault.checks}: with {events} events the bias only reaches {most:.2f} errors")
        return fault.most
    return optimize.brentq(
        lambda size: abs(pull(fault, events, size) - noise) - 1, 0, fault.most, rtol=0.03
    )


def verdicts(index, events, size, seed):
    warnings.simplefilter("ignore", pw.PeakweightWarning)
    config, tables = FAULTS[index].make(Analysis(events, 1, seed), size)
    # Toys are slow, and only the checks of the weight's tail depend on whether they are used.
    if (size and FAULTS[index].make is not heavy_tail) or "channels" in config:
        config["calculator"] = "asymptotic"
        config["checks"] = {"asymptotics": 100}
    checks = pw.run(config, unblind=True, workers=1, **tables).results["checks"]
    return {name: check["passed"] for name, check in checks.items()}


def failures(runs, name=None):
    """In how many runs this check fails, or without a `name` any."""
    return sum(checks[name] is False if name else False in checks.values() for checks in runs)


def false_alarms(parallel, trials):
    """With no fault: in one channel with a control sample, in two channels, and from a peak."""
    rows = collections.defaultdict(list)
    for index, times in ((1, 3), (9, 1), (11, 1)):
        for events in SIZES:
            seeds = range(1000, 1000 + times * trials)
            runs = parallel(delayed(verdicts)(index, events, 0, seed) for seed in seeds)
            for name in (name for name in runs[0] if len(rows[name]) < len(SIZES)):
                untested = sum(checks[name] is None for checks in runs)
                rows[name].append(f"{failures(runs, name)} of {len(runs)} ({untested})")
            rows[f"any, in analysis {index}"].append(f"{failures(runs)} of {len(runs)}")
    show([[name, *row] for name, row in rows.items()], ["false alarms (not tested)", *SIZES])


def power(parallel, trials, indices, larger):
    """With `larger`, at three times the size that gives one error, in the larger sample alone."""
    sizes = SIZES[1:] if larger else SIZES
    cases = [(index, events) for index in indices for events in sizes]
    tuned = parallel(delayed(size_for_one_error)(*case) for case in cases)
    runs = {
        case: parallel(
            delayed(verdicts)(*case, size * (3 if larger else 1), k) for k in range(trials)
        )
        for case, size in zip(cases, tuned, strict=True)
    }
    rows = [
        [
            name,
            FAULTS[index].words,
            *(failures(runs[index, n], of) for of in (name, None) for n in sizes),
        ]
        for index in indices
        for name in FAULTS[index].checks.split()
    ]
    header = [*(f"caught, {n}" for n in sizes), *(f"by any check, {n}" for n in sizes)]
    show(rows, ["check", "three times the fault" if larger else "fault", *header])


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 40
    with Parallel(-1) as workers:
        power(workers, count, range(len(FAULTS)), larger=False)
        power(workers, count, OFTEN_MISSED, larger=True)
        false_alarms(workers, count)
