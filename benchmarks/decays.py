"""Synthetic two-body decays with their inputs stored in many ways, and a weight's true sculpting.

The events and the measure of the sculpting are `decays` and `carved` of test_physics.py.
"""

import functools
import importlib.util
import os
from pathlib import Path

import numpy as np

CASES = Path(__file__).parents[2] / "shared" / "cases" / "test_physics.py"
_spec = importlib.util.spec_from_file_location("physics", os.environ.get("PHYSICS", CASES))
physics = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(physics)


def rounded(name, step):
    return f"floor({name} / {step} + 0.5) * {step}"


def momenta(form):
    return [form.format(pt=f"pt{k}", eta=f"eta{k}") for k in (1, 2)]


GAP = "abs(eta1 - eta2)"
STORAGE = {
    "exact": momenta("{pt}"),
    "1 GeV": momenta(rounded("{pt}", 1)),
    "2 GeV": momenta(rounded("{pt}", 2)),
    "5 GeV": momenta(rounded("{pt}", 5)),
    "integer, 10 GeV": momenta("floor({pt} / 10)"),
    "saturated at 65": momenta("where({pt} < 65, {pt}, 65)"),
    "sentinel": momenta("where(abs({eta}) < 2.2, {pt}, -999)"),
    "with the gap": [*momenta("{pt}"), GAP],
    "1 GeV, gap in 0.1": [*momenta(rounded("{pt}", 1)), rounded(GAP, 0.1)],
}


def background(seed, events):
    rng = np.random.default_rng([seed, events])
    table = physics.decays(rng, physics.falling(rng.random(2 * events)), 0)
    return {name: column[:events] for name, column in table.items()}


@functools.cache
def signal():
    rng = np.random.default_rng(0)
    return physics.decays(rng, rng.normal(125, 1.6, 40_000), 1)


@functools.cache
def _large():
    parts = [background(10**6 + k, 500_000) for k in range(10)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def false_signal(weight, events):
    """In `events` of background. It is known to a seventh of an error, or better."""
    large = {name: column[: max(50 * events, 400_000)] for name, column in _large().items()}
    return physics.carved(weight, large, signal(), events)


def config(events, weight):
    """With a signal of about three errors."""
    return physics.config(1.3 * events**0.5, weight=weight, synthetic=True)
