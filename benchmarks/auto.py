"""The automatic weight on synthetic analyses whose ceiling is known, from their configs unchanged.

python benchmarks/auto.py [SCENARIOS.py]
"""

import dataclasses
import importlib.util
import sys
from pathlib import Path

import numpy as np
from common import show
from joblib import Parallel, delayed

from peakweight._analysis.channel import freeze, workspace
from peakweight._base import collect_warnings
from peakweight._config.load import load_config
from peakweight._fitting.batched import estimate_one
from peakweight._inputs.plan import Given, load_inputs
from peakweight._model.kernel import Kernel
from peakweight._parallel import Pool

PATH = Path(*sys.argv[1:2] or [Path(__file__).parents[2], "shared", "scenarios.py"])
METHODS = ("unweighted", "optimised_4", "continuous")


def scenarios():
    spec = importlib.util.spec_from_file_location("scenarios", PATH)
    sys.modules["scenarios"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    found = dict(module.SCENARIOS)
    for name in ("plain", "small"):
        found[f"useless {name}"] = dataclasses.replace(found[name], shift=(0, 0, 0))
    return found


def analyse(name, seed, injected):
    """As (method, [expected Z, observed Z, pull]): a whole run, less its checks and limits."""
    scenario = scenarios()[name]
    data, signal = scenario.samples(seed, injected)
    with collect_warnings():
        setup = load_config(scenario.config())
        (inputs,) = load_inputs(
            setup, Given(data, signal, pool=Pool(1)), unblind=True, need_window=True
        )
        channel, found = freeze(inputs), []
        for method in METHODS:
            specs = (workspace([channel], method, observed=seen) for seen in (False, True))
            expected, observed = (estimate_one(Kernel(spec), spec.observed) for spec in specs)
            pull = (observed.mu - (injected is None)) / observed.error
            found.append([expected.z, observed.z, pull])
    return found


def repeat(name, seeds, injected=None):
    return np.array(Parallel(-1)(delayed(analyse)(name, seed, injected) for seed in seeds))


def mean(values, form=".2f"):
    return f"{values.mean():{form}} ± {values.std(ddof=1) / len(values) ** 0.5:{form.lstrip('+')}}"


def ceilings():
    rows, pulls = [], []
    for name, scenario in scenarios().items():
        found = repeat(name, range(1, 41 if scenario.background < 10_000 else 9))
        (plain, four, weighted), top = found[..., 0].T, scenario.ceiling()
        top = plain if name.startswith("useless") else top
        best = plain if name.startswith("useless") else scenario.best_categories(4)
        z = f"{weighted.mean():.2f}", f"{np.median(found[:, 2, 1]):.2f}"
        shares = (
            mean(weighted / top, ".1%"),
            f"{np.max(weighted / top):.1%}",
            mean(four / best, ".1%"),
        )
        rows.append([name, len(found), *shares, *z])
        pulls += list(found[..., 2])
    header = ["of the ceiling", "at most", "optimised_4 of the best 4", "expected Z", "median Z"]
    show(rows, ["scenario", "seeds", *header], ".2f")
    return np.array(pulls)


if __name__ == "__main__":
    pulls = {"all, with signal": ceilings()}
    for name, runs in (("kinematic", 100), ("small", 200)):
        pulls[f"{name}, no signal"] = repeat(name, range(100, 100 + runs), 0)[..., 2]
    rows = [
        [name, len(p), method, mean(p[:, k], "+.2f"), p[:, k].std(ddof=1)]
        for name, p in pulls.items()
        for k, method in enumerate(METHODS)
    ]
    show(rows, ["scenario", "runs", "method", "mean pull", "width"], ".2f")
