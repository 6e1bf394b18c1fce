"""Two weighted years and a Poisson control region in one likelihood. The events are synthetic."""

import numpy as np

import peakweight as pw

rng, edges = np.random.default_rng(2), np.linspace(100, 160, 61)


def moments(mass, shift):
    return pw.Moments(edges).fill(mass, np.exp(0.75 * rng.normal(shift, 1, len(mass))))


def year(name, scale):
    """A peak at 125 GeV beside a simulated one at 110 GeV, whose rate `k` is free."""
    data = moments(100 + rng.exponential(30, 50_000 * scale), 0)
    data += moments(rng.normal(110, 2, 1200 * scale), 0) + moments(
        rng.normal(125, 2, 200 * scale), 1
    )
    free = [{"name": "k", "type": "normfactor", "data": None}]
    peaking = pw.Simulated(moments(rng.normal(110, 2, 300_000), 0), 1000 * scale, free)
    return pw.build_workspace(
        data,
        moments(rng.normal(125, 2, 50_000), 1),
        expected_yield=200 * scale,
        background={"continuum": pw.Smooth("exppoly", 1), "peaking": peaking},
        window=(117, 133),
        unblind=True,
        name=name,
    )


# An ordinary pyhf workspace. It measures `k`, since parameters with one name are shared.
sample = {
    "name": "peaking",
    "data": [5000.0],
    "modifiers": [{"name": "k", "type": "normfactor", "data": None}],
}
control = {
    "channels": [{"name": "control", "samples": [sample]}],
    "observations": [{"name": "control", "data": [6040.0]}],
    "measurements": [{"name": "control", "config": {"poi": "k", "parameters": []}}],
    "version": "1.0.0",
}

# Each year has its own simulation, so its own kappa_S.
later = year("year2", 2).rename(modifiers={"kappa_S": "kappa_S_year2"})
both = pw.Workspace.combine(pw.Workspace.combine(year("year1", 1), later), control)
both.save("combined.json")
fit = pw.fit("combined.json")
print(
    f"mu = {fit.mu:.2f} +- {fit.mu_error:.2f}, k = {fit.parameters['k']['value']:.3f} (synthetic)"
)
