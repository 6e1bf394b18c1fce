"""Add a weighted channel to a pyhf and cabinetry analysis. The events here are synthetic."""

import cabinetry
import numpy as np

import peakweight as pw

# Your own event loop gives a mass and a weight for data, and an event weight too for simulation.
rng = np.random.default_rng(1)
data_mass = np.r_[100 + rng.exponential(30, 100_000), rng.normal(125, 2, 400)]
data_w = np.exp(np.r_[rng.normal(0, 1, 100_000), rng.normal(1, 1, 400)] - 0.5)
mc_mass, mc_w = rng.normal(125, 2, 50_000), np.exp(rng.normal(1, 1, 50_000) - 0.5)
mc_genweight = rng.choice([-1.0, 1.0], 50_000, p=[0.1, 0.9])

edges = np.linspace(100, 160, 61)
data = pw.Moments(edges).fill(data_mass, data_w)
signal = pw.Moments(edges).fill(mc_mass, mc_w, event_weight=mc_genweight)
workspace = pw.build_workspace(data, signal, expected_yield=400, window=(117, 133), unblind=True)
model, observed = pw.model_and_data(workspace)
fit = cabinetry.fit.fit(model, observed)
z = cabinetry.fit.significance(model, observed).observed_significance
poi = model.config.poi_index
print(f"mu = {fit.bestfit[poi]:.2f} +- {fit.uncertainty[poi]:.2f}, Z = {z:.2f} (synthetic)")
