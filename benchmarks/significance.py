"""The reported significance against brute-force toys of the true model. All events are synthetic.

python benchmarks/significance.py [TOYS]
"""

import sys
from pathlib import Path

import joblib
import numpy as np
from common import show

import peakweight as pw

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from brute_force import HeavyTail, by_brute_force

MODELS = [(60, 1.0), (600, 1.0), (3000, 1.2), (20_000, 0.5), (20_000, 1.5)]


def row(model, toys):
    """Of the excesses from 2 sigma up to the largest that 30 toys reach."""
    null, gaps = model.null_significances(toys), []
    largest = np.sort(np.nan_to_num(null))[-30]
    for seed in range(4):
        for injected in np.unique(np.geomspace(1, 600, 40).astype(int)):
            workspace = model.workspace(injected, seed)
            z = pw.significance(workspace, calculator="asymptotic").observed_significance
            if z > largest:
                break
            if z > 2:
                true = by_brute_force(null, z)[0]
                gaps.append([z - true, pw.significance(workspace).observed_significance - true])
    asymptotic, reported = np.transpose(gaps)
    extremes = asymptotic.max(), reported.min(), reported.max()
    return [model.background, model.separation, len(gaps), largest, *extremes]


if __name__ == "__main__":
    toys = int(sys.argv[1]) if sys.argv[1:] else 100_000
    rows = joblib.Parallel(-1)(joblib.delayed(row)(HeavyTail(*model), toys) for model in MODELS)
    header = ["events", "sigma of ln w", "excesses", "up to Z"]
    show(rows, [*header, "asymptotic - true, most", "reported - true, least", "most"], ".2f")
