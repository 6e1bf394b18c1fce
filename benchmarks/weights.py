"""How near a learned weight comes to the ceiling, overtraining, and the sculpting check's power."""

import numpy as np
from common import config, samples, show
from joblib import Parallel, delayed

from peakweight._base import collect_warnings
from peakweight._config.load import load_config
from peakweight._core.channel import freeze
from peakweight._core.inputs import Given, load_inputs
from peakweight._inference.anchor import anchored
from peakweight._inference.batched import estimate_one
from peakweight._jobs.run.validation import sculpting_checks
from peakweight._model.assemble import assemble
from peakweight._model.kernel import Kernel
from peakweight._parallel import Pool
from peakweight._toys.controlled import Controlled

X, CEILING = ["x1", "x2", "x3"], 5.702
LEARNERS = {
    "histogram": {"method": "histogram"},
    "histogram, 100 quantiles": {"quantiles": 100},
    "classifier": {"method": "classifier"},
    "classifier, log": {"method": "classifier", "transform": "log"},
}
OVERTRAINED = {
    "max_iter": 30,
    "learning_rate": 0.5,
    "max_leaf_nodes": 255,
    "min_samples_leaf": 2,
    "early_stopping": False,
}


def frozen(settings, tables):
    with collect_warnings():
        given = Given(**tables, pool=Pool(1))
        (inputs,) = load_inputs(load_config(settings), given, unblind=True, need_window=True)
        return freeze(inputs)


def fitted(channel, observed=False):
    regions = channel.modeller.regions(channel.main, channel.signal, bare=True)
    spec = anchored(assemble(channel.observed("continuous", regions) if observed else regions))
    return estimate_one(Kernel(spec), spec.observed)


def learned(weight, seed):
    """As in the ceiling's own fit, only the background's normalisation floats."""
    settings = config(
        mass={**config()["mass"], "bins": 80},
        signal={"expected_yield": 1000},
        weight={"variables": X, **weight},
        background={"order": 1, "shape": "fixed"},
    )
    return fitted(frozen(settings, samples(seed, 1e6, 0, 300_000))).z


def pull(folds, seed):
    weight = {"method": "classifier", "variables": X, "classifier": OVERTRAINED, "folds": folds}
    mu, error, _ = fitted(frozen(config(weight=weight), samples(seed, 50_000)), observed=True)
    return mu / error


def bump_for(z, events):
    """The height of a bump in w = sqrt(r) at 78 GeV that fakes this Z in the weighted spectrum."""
    law, edges = Controlled(events, 0, 40).population(), Controlled(bins=40).edges
    mean, variance, centres = law.rates @ law.w**0.5, law.rates @ law.w, edges[1:] - 0.5
    root = mean / np.sqrt(variance)
    smooth = np.linalg.qr(np.vander(centres - 90, 2) * root[:, None])[0]
    shape = np.exp(-((centres - 78) ** 2) / 4.5) * root
    return z / np.linalg.norm(shape - smooth @ (smooth.T @ shape))


def sculpted(factor, seed):
    weight = {"method": "expression", "expression": f"sqrt(r) * {factor}"}
    analysis = frozen(config(weight=weight), samples(seed, 50_000, 0, 5000))
    signal = analysis.main.moments(analysis.inputs.edges, analysis.signal.nominal)
    return sculpting_checks(analysis, signal)["sculpting"].value


def repeat(trials, function, *arguments):
    return np.array(Parallel(-1)(delayed(function)(*arguments, seed) for seed in range(trials)))


if __name__ == "__main__":
    rows = []
    for name, weight in LEARNERS.items():
        z = repeat(4, learned, weight)
        rows.append([name, z.mean(), f"{z.min() / CEILING:.1%} to {z.max() / CEILING:.1%}"])
    show(rows, ["weight", "mean expected Z", "of the ceiling, in 4 samples"])
    pulls = {folds: repeat(100, pull, folds) for folds in (3, 1)}
    show(
        [[folds, p.mean(), p.std()] for folds, p in pulls.items()],
        ["folds", "mean pull", "width"],
        ".2f",
    )
    cases = {
        "clean": (1000, "1"),
        "smooth slope": (1000, "exp((mass - 90) / 60)"),
        "4 sigma bump": (400, f"(1 + {bump_for(4, 50_000)} * exp(-(mass - 78)**2 / 4.5))"),
    }
    rows = []
    for name, (trials, factor) in cases.items():
        p = repeat(trials, sculpted, factor)
        rows.append([name, trials, f"{np.mean(p < 0.01):.1%}", f"{np.mean(p < 0.05):.1%}"])
    show(rows, ["weight", "samples", "flagged at 0.01", "flagged at 0.05"])
