"""The skim beside a bare uproot.iterate, its memory, and ten million events end to end."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import uproot
from common import config, in_new_process, samples, show, timed

import peakweight as pw
from peakweight._config.load import load_config
from peakweight._events.collector import Request
from peakweight._events.samples import load_samples
from peakweight._parallel import Pool

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import nanoaod

EVENTS, FILES = 1_000_000, 10


def skim(folder, pattern, workers):
    data = {"files": pattern, "certified": "cms_golden_2016.json"}
    settings = load_config({**nanoaod.EXAMPLE, "data": data, "cache": False}).shared
    (loaded,) = load_samples([Request("data", settings, settings.data)], folder, Pool(workers))
    return len(loaded.events)


def bare(folder):
    return sum(len(chunk) for chunk in uproot.iterate(f"{folder}/file*.root:Events"))


def write_nanoaod(folder, fired):
    """`fired` is the share of events that pass a trigger."""
    nanoaod.example_in(folder, 10, 10)
    rng = np.random.default_rng(0)
    events = nanoaod.collisions(rng, EVENTS, False)
    for name, share in (("quiet", 0), ("file00", fired)):
        passing = rng.random(EVENTS) < share
        for path in nanoaod.EXAMPLE["triggers"]:
            events[path] = passing & (rng.random(EVENTS) < 0.8)
        nanoaod.write(folder / f"{name}.root", events)
    for k in range(1, FILES):
        shutil.copy(folder / "file00.root", folder / f"file{k:02d}.root")
    for k in range(1, 10):
        shutil.copy(folder / "quiet.root", folder / f"quiet{k}.root")


def write_flat(folder, millions):
    for k in range(millions):
        for name, table in samples(k, 1e6, 1000, 300_000).items():
            with uproot.recreate(folder / f"{name}{k}.root") as file:
                file.mktree("Events", dict.fromkeys(table, "f4")).extend(table)


def end_to_end(folder, millions):
    settings = config(
        data={"files": [folder / f"data{k}.root" for k in range(millions)]},
        signal={"files": folder / "signal0.root", "expected_yield": 1000 * millions},
        weight={"variables": ["x1", "x2", "x3"]},
        compare={},
    )
    results = pw.run(settings, folder / "out", unblind=True, workers=1).results
    return results["methods"]["continuous"]["observed"]["n_signal"]


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        for fired in (0.5, 0.02):
            write_nanoaod(folder, fired)
            runs = [
                [timed(bare, folder), *(timed(skim, folder, "file*.root", n) for n in (1, 2))]
                for _ in range(3)
            ]
            (base, one, two), kept = np.min(runs, axis=0)[:, 0], runs[0][1][1]
            rows.append([f"{kept / EVENTS / FILES:.1%}", base, one, two, one / base, one / two])
        print(f"{EVENTS * FILES:,} events in {FILES} compressed files")
        show(
            rows,
            [
                "selected",
                "uproot.iterate, s",
                "one core, s",
                "two cores, s",
                "over uproot",
                "speed-up",
            ],
            ".2f",
        )
        inputs = {1: ["file00.root"], 10: ["file00.root", "quiet?.root"]}
        rows = [
            [f"{n * EVENTS:,}", *in_new_process(skim, folder, files, 1)[1:]]
            for n, files in inputs.items()
        ]
        show(rows, ["events read", "peak memory, GB", "selected"], ".2f")
        write_flat(folder, 10)
        rows = [[f"{n * 10**6:,}", *in_new_process(end_to_end, folder, n)] for n in (1, 3, 10)]
        show(rows, ["selected events", "seconds", "peak memory, GB", "N_S"], ".2f")
