"""Signals at, between and beside simulated masses, with inputs from four-vectors. Synthetic.

python benchmarks/between.py
"""

import warnings

import decays
import numpy as np
from common import show
from joblib import Parallel, delayed

import peakweight as pw

physics = decays.physics
SIMULATED, INJECTED = (90, 105, 120, 150, 175), (102.5, 112, 120, 123, 135, 157)
CUTS, GENERATED = ((30, 25), (15, 30)), 60_000
WEIGHTS = {"histogram": {"method": "histogram", "transform": "purity"}, "auto": {"classes": 1}}


def resonance(rng, mass):
    return physics.decays(rng, rng.normal(mass, 0.0128 * mass, GENERATED), 1, *CUTS)


def recovered(weight, mass):
    """The fitted over the true events in the range for each method, and the cross section."""
    warnings.simplefilter("ignore", pw.PeakweightWarning)
    rng = np.random.default_rng(int(mass))
    # Raw momenta sculpt, so the background is kept small beside the signal.
    background = physics.decays(rng, physics.falling(rng.random(30_000)), 0, *CUTS)
    real, *signal = (resonance(rng, m) for m in (mass, *SIMULATED))
    config = physics.config(1, window=None, weight={"variables": ["pt1", "pt2"], **WEIGHTS[weight]})
    each = {"cross_section": 0.01, "sum_of_weights": GENERATED}
    config["signal"] = [each | {"nominal_mass": m} for m in SIMULATED]
    config["background"]["order"] = 3
    config["search"] = {"masses": [mass], "blocks": 1, "toys": 200, "categories": 2, "claim": 1e3}
    config |= {"luminosity": GENERATED, "compare": {"optimised": []}}
    data = {name: np.r_[background[name], real[name]] for name in real}
    results = pw.search(config, data=data, signal=signal, unblind=True, workers=1).results
    fitted = [method["n_signal"][0] for method in results["methods"].values()]
    limit = results["methods"]["continuous"]["observed_limit"][0]
    # The true cross section is 1.
    cross_section = fitted[-1] * results["cross_section"]["observed_limit"][0] / limit
    inside = np.count_nonzero((real["m"] >= 100) & (real["m"] < 160))
    return [weight, mass, *np.divide(fitted, inside), cross_section]


if __name__ == "__main__":
    rows = Parallel(-1)(delayed(recovered)(weight, mass) for weight in WEIGHTS for mass in INJECTED)
    show(rows, ["weight", "mass", "unweighted", "2 categories", "continuous", "cross section"])
