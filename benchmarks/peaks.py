"""The pulls of a floating peak in weighted toys, with and without mass systematics. Synthetic.

python benchmarks/peaks.py [TOYS]
"""

import sys
import warnings

import numpy as np
from common import show

import peakweight as pw

FLOATING = {"mass": 125, "width": 1.6, "float": ["mass", "width"]}
# The signal's formula, its events, and the sizes of a mass scale and of a mass resolution.
STUDIES = {
    "Floating": (FLOATING, 1500, 0, 0),
    "Floating, scale of 0.3%": (FLOATING, 1500, 0.003, 0.1),
    "Floating, scale of 5%": (FLOATING, 1500, 0.05, 0),
    "Floating, scale of 0.3%, S/B of 30": (FLOATING, 100_000, 0.003, 0),
    "Template, scale of 2%": (None, 1500, 0.02, 0.1),
}


def rows_of(name, toys):
    peak, events, *sizes = STUDIES[name]
    rng, kinds = np.random.default_rng(0), ("mass_scale", "mass_resolution")
    smooth = 100 - 35 * np.log1p(rng.random(30_000) * np.expm1(-60 / 35))
    config = {
        "synthetic": True,
        "mass": {"expression": "m", "range": [100, 160], "bins": 60, "window": [117, 133]},
        "signal": {"expected_yield": events, "peak": peak},
        "weight": {
            "method": "expression",
            "expression": "exp(x)",
            "transform": "purity",
            "rho": 0.3,
        },
        "background": {"order": 1},
        "compare": {"cut": False, "categories": [], "optimised": []},
        "systematics": [
            {"name": k, "type": k, "size": s} for k, s in zip(kinds, sizes, strict=True) if s
        ],
    }
    data = {"m": smooth, "x": rng.normal(0, 1, len(smooth))}
    signal = {"m": rng.normal(125, 1.6, 2_000_000), "x": rng.normal(1, 1, 2_000_000)}
    fits = pw.toys(config, toys, data=data, signal=signal, workers=1).results["methods"][
        "continuous"
    ]
    pulls = [(fits["pull_mean"], fits["pull_width"])]
    pulls += [(pull["mean"], pull["width"]) for pull in fits.get("peak_pulls", {}).values()]
    return [
        name,
        *(f"{mean:+.2f}, {width:.2f}" for mean, width in pulls),
        *[""] * (3 - len(pulls)),
        fits["failed"],
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", pw.PeakweightWarning)
    toys = int(sys.argv[1]) if sys.argv[1:] else 4000
    show([rows_of(name, toys) for name in STUDIES], ["Peak", "Yield", "Mass", "Width", "Failed"])
