"""Each check's power, on synthetic samples with the fault that it looks for.

The false alarms come from sweep.py, but for the two checks that it does not reach.
"""

import numpy as np
from common import config, samples, show
from joblib import Parallel, delayed

import peakweight as pw
from peakweight._toys.controlled import draw_events

EVENTS, INJECTED, TRIALS = 30_000, 200, 40


def given(text, **more):
    return {"weight": {"method": "expression", "expression": text, **more}}


def with_more(tables, extra):
    return {**tables, "data": {k: np.r_[v, extra[k]] for k, v in tables["data"].items()}}


def lump(rng, tables, n, mass, width):
    """More events with the background's variables, in a Gaussian."""
    return with_more(
        tables, draw_events(rng, n, signal=False) | {"mass": rng.normal(mass, width, n)}
    )


def control(rng, tables):
    return tables | {"control": draw_events(rng, 2 * EVENTS, signal=False)}


def narrow(rng, tables):
    tables = with_more(tables, draw_events(rng, 2000, signal=True))
    return tables | {
        "signal": tables["signal"] | {"mass": 91.2 + 0.7 * (tables["signal"]["mass"] - 91.2)}
    }


def halves(factor):
    def split(rng, tables):
        tables = with_more(tables, draw_events(rng, 600, signal=True))
        for table in tables.values():
            table["half"] = rng.integers(0, 2, len(table["mass"]))
        return tables

    yields = {"a": 400, "b": 400 / factor}
    entries = {
        n: {"selection": f"half == {k}", "signal": {"expected_yield": y}}
        for k, (n, y) in enumerate(yields.items())
    }
    return {"channels": entries}, split


def bump(mass, height):
    return given(f"sqrt(r) * (1 + {height} * exp(-(mass - {mass})**2 / 4.5))")


WINDOW = {"mass": config()["mass"] | {"window": [90, 92]}, "background": {"shape": "fixed"}}
# The checks to watch, the fault in words, the changes to the config, and those to the tables.
CASES = [
    ("sculpting", "a 10% bump in a sideband", bump(78, 0.1), None),
    ("sculpting_control", "none", given("sqrt(r)"), control),
    ("sculpting_control", "a 10% bump in the window", bump(91.2, 0.1), control),
    (
        "background_fit spurious_signal",
        "a broad lump of 25%",
        {},
        lambda r, t: lump(r, t, 7500, 90, 9),
    ),
    ("injection", "a window of ±0.7 resolutions", WINDOW, None),
    ("weight_tail largest_event asymptotics", "w = r^1.75", given("r", alpha=1.75), None),
    ("correlations", "an input with m / 15 added", given("exp(x1 + mass / 15)", alpha=0.5), None),
    (
        "agreement",
        "a 7σ peak with the background's inputs",
        {},
        lambda r, t: lump(r, t, 500, 91.2, 1.5),
    ),
    ("peak_fit", "a simulated peak 30% too narrow", {"signal": {"expected_yield": 2200}}, narrow),
    ("channel_compatibility", "none", *halves(1)),
    ("channel_compatibility", "three times the signal in one", *halves(3)),
]


def verdicts(index, seed):
    names, _, changes, change = CASES[index]
    tables = samples(seed, EVENTS, INJECTED)
    tables = change(np.random.default_rng([seed, 1]), tables) if change else tables
    found = pw.run(config(**changes), unblind=True, **tables).results["checks"]
    return [found[name]["passed"] is False for name in names.split()]


if __name__ == "__main__":
    rows = []
    for index, (names, fault, *_) in enumerate(CASES):
        failed = np.sum(
            Parallel(-1)(delayed(verdicts)(index, seed) for seed in range(TRIALS)), axis=0
        )
        rows += (
            [name, fault, f"{n} of {TRIALS}"] for name, n in zip(names.split(), failed, strict=True)
        )
    show(rows, ["check", "fault", "failed"])
