"""What the benchmarks share. All of their events are synthetic."""

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import tabulate

import peakweight as pw
from peakweight._toys.controlled import draw_events

warnings.simplefilter("ignore", pw.PeakweightWarning)


def show(rows, header, form=".3f"):
    print(tabulate.tabulate(rows, header, "github", floatfmt=form), end="\n\n", flush=True)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def _measured(function, arguments):
    seconds, result = timed(function, *arguments)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, result


def in_new_process(function, *arguments):
    """Seconds, peak memory in GB, and the result. A fork server keeps our own peak out of it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measured, function, arguments).result()


def samples(seed, background, injected=0, simulated=20_000):
    """Data and signal simulation from the paper's controlled model."""
    rng = np.random.default_rng(seed)
    parts = [
        draw_events(rng, rng.poisson(n), signal=s) for n, s in ((background, 0), (injected, 1))
    ]
    data = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {"data": data, "signal": draw_events(rng, simulated, signal=True)}


def config(**changes):
    return {
        "synthetic": True,
        "mass": {"expression": "mass", "range": [70, 110], "bins": 40, "window": [86, 97]},
        "signal": {"expected_yield": 150},
        "weight": {"variables": ["x1", "x2", "x3"], "quantiles": 10, "alpha": 0.75},
        "background": {"order": 1},
        "compare": {"cut": False, "categories": []},
        "cache": False,
        **changes,
    }
