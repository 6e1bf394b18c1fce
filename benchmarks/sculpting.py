"""The automatic weight's true sculpting and its gain, however its inputs are stored. Synthetic.

python benchmarks/sculpting.py [SEEDS]

The variable PHYSICS names test_physics.py, if that is not in ../shared/cases.
"""

import collections
import itertools
import sys
import warnings

import common
import decays
import numpy as np
from joblib import Parallel, delayed

import peakweight as pw

SIZES = (1000, 3000, 10_000, 30_000, 100_000)
Analysis = collections.namedtuple("Analysis", "storage events seed gain bias failed changed")


def analyse(storage, events, seed):
    """The bias is in errors of the yield, and the gain is that of the expected Z over no weight."""
    warnings.simplefilter("ignore", pw.PeakweightWarning)
    config = decays.config(events, {"variables": decays.STORAGE[storage]})
    tables = {"data": decays.background(seed, events), "signal": decays.signal()}
    result = pw.run(config, unblind=True, workers=1, **tables)
    weighted, plain = (result.results["methods"][name] for name in ("continuous", "unweighted"))
    adjustments = {adjustment["name"] for adjustment in weighted["adjustments"]}
    return Analysis(
        storage,
        events,
        seed,
        weighted["expected"]["significance"] / plain["expected"]["significance"] - 1,
        decays.false_signal(result.weight, events) / weighted["observed"]["n_signal_error"],
        decays.physics.failed(result.results),
        bool(adjustments & {"input_removal", "weight_simplification"}),
    )


def row(name, analyses, exact):
    passed = [abs(a.bias) for a in analyses if not a.failed]
    return [
        name,
        f"{np.mean([a.gain for a in analyses]) / np.mean([a.gain for a in exact]):.0%}",
        f"{sum(a.changed for a in analyses)}",
        f"{len(analyses) - len(passed)} of {len(analyses)}",
        f"{sum(bias < 0.5 for bias in passed)} of {len(passed)}",
        f"{max(passed):.2f}",
    ]


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 5)
    tasks = itertools.product(decays.STORAGE, SIZES, seeds)
    analyses = Parallel(-1)(delayed(analyse)(*task) for task in tasks)
    by_storage = {name: [a for a in analyses if a.storage == name] for name in decays.STORAGE}
    rows = [row(name, some, by_storage["exact"]) for name, some in by_storage.items()]
    header = ["inputs", "gain kept", "simplified", "fail a check", "under 0.5 sigma", "largest"]
    common.show([*rows, row("all", analyses, by_storage["exact"])], header)
    print(*(a for a in analyses if a.failed or abs(a.bias) > 0.45), sep="\n")
