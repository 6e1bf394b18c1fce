"""Write these small synthetic workspaces: python workspaces/generate.py"""

import json
from pathlib import Path

import hist
import numpy as np
from scipy import stats

import peakweight as pw


def workspaces():
    """A 20-bin spectrum with a Gaussian score, whose density ratio is known exactly."""
    edges = np.linspace(100, 150, 21)
    # Quantiles, not random numbers, so that every numpy gives the same events.
    x = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    w_b, w_s = np.exp(0.75 * (x - 0.5)), np.exp(0.75 * (x + 0.5))
    peak = stats.norm.ppf((np.arange(200) + 0.5) / 200, 125, 2.5)
    signal = pw.Moments(edges).fill(np.repeat(peak, len(x)), np.tile(w_s, len(peak)))
    b, s = (
        -50_000 * np.diff(np.exp((100 - edges) / 30)),
        300 * np.diff(stats.norm.cdf(edges, 125, 2.5)),
    )
    y, q = (b * np.mean(w_b**k) + s * np.mean(w_s**k) for k in (1, 2))
    scatter = stats.norm.ppf((np.arange(20) * 7 % 20 + 0.5) / 20)
    data = hist.Hist(hist.axis.Variable(edges), storage="weight")
    data[...] = np.c_[y + scatter * np.sqrt(q), q]
    found = {}
    for shape in ("profiled", "fixed"):
        native = pw.build_workspace(
            data,
            signal,
            expected_yield=300,
            background=pw.Smooth("exppoly", 2, shape),
            window=(115, 135),
            unblind=True,
            kappa_uncertainty=0.05,
            label="synthetic mass [GeV]",
        )
        found[f"synthetic_{shape}.json"] = dict(native)
        found[f"synthetic_{shape}.histfactory.json"] = pw.to_histfactory(native)
    return found


if __name__ == "__main__":
    for name, spec in workspaces().items():
        rounded = json.loads(
            json.dumps(spec), parse_float=lambda text: float(f"{float(text):.10g}")
        )
        Path(__file__).with_name(name).write_text(json.dumps(rounded, indent=1) + "\n")
