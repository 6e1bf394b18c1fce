"""From cabinetry's template builder to a weighted fit. It writes synthetic ntuples first."""

from pathlib import Path

import cabinetry
import numpy as np
import uproot

import peakweight as pw

rng = np.random.default_rng(3)
data = {
    "mass": np.r_[100 + rng.exponential(30, 100_000), rng.normal(125, 2, 400)],
    "w": np.exp(np.r_[rng.normal(0, 1, 100_000), rng.normal(1, 1, 400)] - 0.5),
}
signal = {
    "mass": rng.normal(125, 2, 50_000),
    "w": np.exp(rng.normal(1, 1, 50_000) - 0.5),
    "genWeight": rng.choice([-1.0, 1.0], 50_000, p=[0.1, 0.9]),
}
for name, columns in (("data", data), ("signal", signal)):
    with uproot.recreate(f"{name}.root") as file:
        file.mktree("events", dict.fromkeys(columns, float)).extend(columns)

config = cabinetry.configuration.load(Path(__file__).with_name("config.yml"))
cabinetry.templates.build(config)
filled = {
    sample["Name"]: cabinetry.histo.Histogram.from_config(
        "histograms", config["Regions"][0], sample, {}, modified=False
    )
    for sample in config["Samples"]
}
moments = pw.Moments.from_histograms(
    count=filled["count"], first=filled["first"], second=filled["second"]
)
workspace = pw.build_workspace(
    filled["weighted_data"], moments, expected_yield=400, window=(118, 132), unblind=True
)
fit = pw.fit(workspace)
print(f"mu = {fit.mu:.2f} +- {fit.mu_error:.2f} (synthetic)")
