"""Pulls of the yield where the simulation is off, with and without `signal.calibration`.

python benchmarks/control_peak.py [ANALYSES]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import show
from joblib import Parallel, delayed

from peakweight._analysis.channel import freeze, workspace
from peakweight._base import collect_warnings
from peakweight._config.load import load_config
from peakweight._inference.infer import infer
from peakweight._inputs.plan import Given, load_inputs
from peakweight._parallel import Pool

METHODS = ("unweighted", "cut", "categories_4", "optimised_4", "continuous")


def pulls_of(config, truth):
    """A whole run, less its checks and limits."""
    given = Given(pool=Pool(1))
    (inputs,) = load_inputs(load_config(config), given, unblind=True, need_window=True)
    channel = freeze(inputs)
    fits = (infer(workspace([channel], name, observed=True)).strength_alone for name in METHODS)
    return [(fit.n_signal - truth) / fit.n_signal_error for fit in fits]


def analyse(seed):
    """Each input is off by up to half a standard deviation, either way."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import control_peaks

    error = np.random.default_rng(seed).uniform(-0.5, 0.5, 2)
    with tempfile.TemporaryDirectory() as folder, collect_warnings():
        config = control_peaks.write(Path(folder), seed, error)
        configs = config, control_peaks.uncalibrated(config)
        return [pulls_of(each, control_peaks.SIGNAL) for each in configs]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    pulls = np.array(Parallel(-1)(map(delayed(analyse), range(count))))
    figures = np.stack([pulls.mean(axis=0), pulls.std(axis=0, ddof=1)], axis=1).reshape(4, -1)
    header = ["method", "calibrated mean", "width", "uncalibrated mean", "width"]
    show([[name, *row] for name, row in zip(METHODS, figures.T, strict=True)], header, ".2f")
