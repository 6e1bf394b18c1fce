"""Bias, coverage and false positives of w = r, from high counts down to where the fits fail."""

import numpy as np
from common import show
from iminuit import Minuit, cost
from joblib import Parallel, delayed
from scipy import stats

from peakweight._fitting.batched import Fitter, expectation
from peakweight._model.kernel import Kernel
from peakweight._model.spec import Region, Spec
from peakweight._toys.controlled import Controlled
from peakweight._toys.generators import Fast

TOYS, NULL_TOYS, IMINUIT_TOYS, LEVEL = 20_000, 300_000, 4000, 3.0
MODELS = [
    Controlled(*m)
    for m in ((1e6, 1000, 80), (1e5, 300, 40), (2e4, 120, 40), (4000, 60, 40), (1000, 30, 40))
]


def kernel_of(model, name):
    spec = model.spec(weighted=True, likelihood=name if name == "gaussian" else "shifted-poisson")
    if name == "naive Poisson":  # sums of weights taken for counts
        (region,) = spec.regions
        samples = tuple(sample.as_counts(np.ones(model.bins)) for sample in region.samples)
        spec = Spec((Region(region.name, samples, region.y),), spec.measurements)
    return Kernel(spec)


def batched(model, name, mu, toys):
    kernel, rng, generate = (
        kernel_of(model, name),
        np.random.default_rng(1),
        Fast(model.population(mu)),
    )
    fit = Fitter(kernel, expectation(kernel, mu)[0])
    parts = [fit(generate(rng, 5000).y, np.zeros((2, 5000))) for _ in range(toys // 5000)]
    return np.hstack([[p.mu, p.error, p.z] for p in parts])


def iminuit_weighted(model, name, mu, toys):
    """Bohm and Zech's scaled Poisson. It needs each toy's sum(w^2), so every weight is counted."""
    law, rng, found = model.population(mu), np.random.default_rng(1), []
    background = model.population(0).moment(1)
    signal = model.population(1).moment(1) - background

    def cumulative(edges, mu, norm):
        return np.append(0, np.cumsum(mu * signal + norm * background))

    for _ in range(IMINUIT_TOYS * (1 if mu else 5)):
        counts = rng.poisson(law.rates)
        nll = cost.ExtendedBinnedNLL(
            np.c_[counts @ law.w, counts @ law.w**2], model.edges, cumulative
        )
        minuit = Minuit(nll, mu=mu, norm=1).migrad()
        value, error, best, valid = minuit.values[0], minuit.errors[0], minuit.fval, minuit.valid
        gain = minuit.fixto("mu", 0).migrad().fval - best
        found.append(
            [value, error, np.sign(value) * max(gain, 0) ** 0.5] if valid else [np.nan] * 3
        )
    return np.transpose(found)


def row(model, name):
    study = iminuit_weighted if name == "iminuit weighted" else batched
    (mu, error, _), (_, _, z) = study(model, name, 1, TOYS), study(model, name, 0, NULL_TOYS)
    pull, law = ((mu - 1) / error)[np.isfinite(mu)], model.population(0)
    n_eff = np.median(law.moment(1) ** 2 / law.moment(2))
    false, nominal = np.sum(z > LEVEL), stats.norm.sf(LEVEL) * np.isfinite(z).sum()
    return [
        f"{model.background:,.0f}",
        f"{n_eff:.0f}",
        name,
        f"{np.nanmean(mu) - 1:+.1%}",
        f"{pull.std():.2f}",
        f"{np.mean(np.abs(pull) < 1):.3f}",
        f"{np.mean(np.abs(pull) < 1.96):.3f}",
        f"{false / nominal:.2f} ± {false**0.5 / nominal:.2f}",
        f"{max(np.isnan(mu).mean(), np.isnan(z).mean()):.2%}",
    ]


if __name__ == "__main__":
    names = ("shifted-poisson", "gaussian", "naive Poisson", "iminuit weighted")
    rows = Parallel(-1)(delayed(row)(model, name) for model in MODELS for name in names)
    header = [
        "B",
        "N_eff / bin",
        "likelihood",
        "bias",
        "pull width",
        "68%",
        "95%",
        "Z > 3, over nominal",
        "failed",
    ]
    show(rows, header, ".3f")
