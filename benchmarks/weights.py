"""The signal that an overtrained weight fakes on synthetic samples, unless it is cross-fitted."""

import numpy as np
from common import config, samples, show
from joblib import Parallel, delayed

from peakweight._analysis.channel import freeze
from peakweight._anchoring.anchor import anchored
from peakweight._base import collect_warnings
from peakweight._config.load import load_config
from peakweight._fitting.batched import estimate_one
from peakweight._inputs.plan import Given, load_inputs
from peakweight._model.assemble import assemble
from peakweight._model.kernel import Kernel
from peakweight._parallel import Pool

X = ["x1", "x2", "x3"]
OVERTRAINED = {
    "max_iter": 30,
    "learning_rate": 0.5,
    "max_leaf_nodes": 255,
    "min_samples_leaf": 2,
    "early_stopping": False,
}


def pull(folds, seed):
    weight = {"method": "classifier", "variables": X, "classifier": OVERTRAINED, "folds": folds}
    with collect_warnings():
        given = Given(**samples(seed, 50_000), pool=Pool(1))
        setup = load_config(config(weight=weight))
        channel = freeze(*load_inputs(setup, given, unblind=True, need_window=True))
        regions = channel.modeller.regions(channel.main, channel.signal, bare=True)
        spec = anchored(assemble(channel.observed("continuous", regions)))
    mu, error, _ = estimate_one(Kernel(spec), spec.observed)
    return mu / error


if __name__ == "__main__":
    pulls = {k: Parallel(-1)(delayed(pull)(k, seed) for seed in range(100)) for k in (3, 1)}
    rows = [[folds, np.mean(own), np.std(own)] for folds, own in pulls.items()]
    show(rows, ["folds", "mean pull", "width"], ".2f")
