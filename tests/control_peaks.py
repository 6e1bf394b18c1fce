"""Synthetic analyses whose simulation is off, with a control resonance that shows by how much."""

import numpy as np
import pandas as pd

SIGNAL = 1500


def _events(rng, mass, shift):
    """pt grows with the mass. Each input is higher than a background's by `shift` of its spread."""
    a, b = rng.standard_normal((2, len(mass))) + np.reshape(shift, (-1, 1))
    return pd.DataFrame({"m": mass, "pt": mass / 3 * np.exp(0.3 * a), "id": np.tanh(b / 2)})


def write(folder, seed, error, control=6000):
    """Write the files and return the config. The simulation's shifts are too high by `error`.

    The control peak lies far below the fit range, and separates a little less than the signal.
    """
    rng, true = np.random.default_rng([23, seed]), np.array([0.8, 0.7])
    falling = 100 - 35 * np.log1p(rng.random(20_000) * np.expm1(-60 / 35))
    peak = rng.normal(125, 1.6, rng.poisson(SIGNAL))
    tables = {
        "data": [
            _events(rng, falling, 0),
            _events(rng, peak, true),
            _events(rng, rng.uniform(50, 70, control), 0),
            _events(rng, rng.normal(60, 0.9, control), true - 0.2),
        ],
        "signal": [_events(rng, rng.normal(125, 1.6, 15_000), true + error)],
        "control": [_events(rng, rng.normal(60, 0.9, 15_000), true - 0.2 + error)],
    }
    for name, parts in tables.items():
        pd.concat(parts).to_parquet(folder / f"{name}.parquet")
    data, signal, simulation = ({"files": [str(folder / f"{n}.parquet")]} for n in tables)
    resonance = {"range": [50, 70], "mass": 60, "shape": "gaussian"}
    calibration = {"data": data, "simulation": simulation, "peak": resonance}
    return {
        "synthetic": True,
        "mass": {"expression": "m", "range": [100, 160], "bins": 60, "window": [117, 133]},
        "data": data,
        "signal": signal | {"expected_yield": SIGNAL, "calibration": calibration},
        "weight": {"variables": ["pt", "id"], "goal": "discovery"},
        "background": {"order": 1},
        "compare": {"cut": True, "categories": [4], "optimised": [4]},
        "cache": False,
    }


def uncalibrated(config):
    return config | {"signal": config["signal"] | {"calibration": None}}
