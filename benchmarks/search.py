"""Whole scans of many samples: the global p-value's uniformity, coverage, and a scan's cost."""

import tempfile
from pathlib import Path

import numpy as np
import yaml
from common import config, samples, show, timed
from joblib import Parallel, delayed
from scipy import stats

import peakweight as pw
from peakweight._base import collect_warnings
from peakweight._jobs.start.demo import write_demo

MASS, INJECTED = {"expression": "mass", "range": [70, 110], "bins": 40}, 120


def scan(seed, injected, **search):
    settings = config(mass=MASS, search={"categories": 4, **search}, seed=seed)
    with collect_warnings():
        return pw.search(settings, unblind=True, **samples(seed, 30_000, injected, 8000)).results[
            "methods"
        ]


def repeat(trials, injected, **search):
    return Parallel(-1)(delayed(scan)(seed, injected, **search) for seed in range(trials))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        settings = yaml.safe_load((path := write_demo(folder)).read_text())
        settings |= {"cache": False, "search": {"masses": np.linspace(106, 172, 60).tolist()}}
        path.write_text(yaml.safe_dump(settings))
        run, search = (
            timed(job, path, Path(folder, job.__name__), unblind=True)[0]
            for job in (pw.run, pw.search)
        )
    print(
        f"The demo: run {run:.0f} s, a scan of 60 masses {search:.0f} s, ratio {search / run:.1f}\n"
    )
    null, true = (
        repeat(300, 0, step=1.5, blocks=4, toys=1000),
        repeat(1200, INJECTED, masses=[91.2], toys=200),
    )
    rows = []
    for name in null[0]:
        p = np.array([methods[name]["best"]["global_p_value"] for methods in null])
        covered = np.mean([methods[name]["observed_limit"][0] > INJECTED for methods in true])
        rows.append(
            [name, np.mean(p < 0.05), np.mean(p < 0.5), stats.kstest(p, "uniform").pvalue, covered]
        )
    show(
        rows,
        ["method", "global p < 0.05", "global p < 0.5", "KS p of uniformity", "95% limit covers"],
    )
