"""Random synthetic HistFactory workspaces, and what stock cabinetry makes of them."""

import contextlib
import logging
import warnings

import cabinetry
import numpy as np
import pyhf

import peakweight as pw

# Each is a name that peakweight gives to something of its own, or one that needs quoting.
NAMES = (
    *("kappa_S", "kappa_S_2018", "peak_width_syst", "peak_mass", "signal_template_noise"),
    *("background_norm", "background_shape1", "spurious_signal", "mc_stat", "t2", "idle"),
    *("second_moment", "jet energy (up)", "μ_tt", "a[0]", "norm:b"),
)
KINDS = ("normsys", "histosys", "shapesys", "staterror", "normfactor", "lumi", "shapefactor")


def random_workspace(seed):
    """A signal region and a control region, with each kind of modifier in about half of them."""
    rng = np.random.default_rng([23, seed])
    names, bins = iter(rng.permutation(NAMES).tolist()), 2
    kinds = {kind for kind in KINDS if rng.random() < 0.5}
    lumi = float(rng.choice([1.0, 0.04, 10.0, 139.0])) if "lumi" in kinds else 1.0
    poi = str(rng.choice(["mu", "r", "signal strength"]))
    background = 10 ** rng.uniform(2, 3.5) * rng.uniform(0.6, 1.4, bins)
    signal = rng.uniform(1, 3) * background**0.5 * rng.dirichlet(np.ones(bins))
    signal += 0.05 * background.max() * rng.dirichlet(np.ones(bins))
    nominal = {"signal": signal, "main": 0.7 * background, "minor": 0.3 * background}
    modifiers = {sample: [] for sample in (*nominal, "control")}

    def add(kind, samples, data=lambda events: None, name=None):
        name = name or next(names)
        for sample in samples:
            events = nominal.get(sample, 5 * background) / lumi
            modifiers[sample].append({"name": name, "type": kind, "data": data(events)})

    def varied(events):
        sides = 1 + rng.normal(0, 0.05, (2, bins))
        return dict(zip(("hi_data", "lo_data"), (events * sides).tolist(), strict=True))

    add("normfactor", ["signal"], name=poi)
    add("normsys", ["minor"], lambda _: {"hi": 1.05, "lo": 0.96})
    if "normsys" in kinds:
        add("normsys", ["signal"], lambda _: {"hi": rng.uniform(1.05, 1.2), "lo": 0.87})
    if "histosys" in kinds:
        add("histosys", ["signal", "minor"], varied)
    if "shapesys" in kinds:
        add("shapesys", ["minor"], lambda events: (events * rng.uniform(0.02, 0.1, bins)).tolist())
    if "staterror" in kinds:
        add("staterror", ["main", "minor"], lambda events: (0.02 * events).tolist())
    if "shapefactor" in kinds or "normfactor" in kinds:
        add("shapefactor" if "shapefactor" in kinds else "normfactor", ["main", "control"])
    if "shapefactor" in kinds and "normfactor" in kinds:
        add("normfactor", ["signal"], name="fixed factor")
    settings = [{"name": "fixed factor", "inits": [1.5], "fixed": True}]
    if "lumi" in kinds:
        add("lumi", modifiers, name="lumi")
        setting = {"auxdata": [lumi], "inits": [lumi], "sigmas": [0.02 * lumi]}
        settings.append({"name": "lumi", "bounds": [[0.8 * lumi, 1.2 * lumi]], **setting})

    def channel(name, events):
        samples = (
            {"name": sample, "data": (mean / lumi).tolist(), "modifiers": modifiers[sample]}
            for sample, mean in events.items()
        )
        return {"name": name, "samples": list(samples)}

    means = {"peak": background + rng.choice([0, 1, 2]) * signal, "sideband": 5 * background}
    used = {modifier["name"] for listed in modifiers.values() for modifier in listed}
    config = {"poi": poi, "parameters": [s for s in settings if s["name"] in used]}
    return {
        "version": "1.0.0",
        "channels": [channel("peak", nominal), channel("sideband", {"control": 5 * background})],
        "observations": [{"name": n, "data": rng.poisson(m).tolist()} for n, m in means.items()],
        "measurements": [{"name": "fit", "config": config}],
    }


@contextlib.contextmanager
def _silence():
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def stock_numbers(workspace):
    """mu, its error, Z and the limit from cabinetry's defaults. None if it does not converge."""
    with _silence(), contextlib.suppress(pyhf.exceptions.FailedMinimization, ValueError):
        model, data = cabinetry.model_utils.model_and_data(workspace)
        fit, poi = cabinetry.fit.fit(model, data), model.config.poi_index
        return {
            "mu": fit.bestfit[poi],
            "error": fit.uncertainty[poi],
            "significance": cabinetry.fit.significance(model, data).observed_significance,
            "limit": cabinetry.fit.limit(model, data).observed_limit,
        }


def misfits(workspace, stock, **options):
    """Each difference over 1% of the stock number. A mu or a Z near 0 gets 0.01 of an error."""
    with _silence():
        fit = pw.fit(workspace, **options)
        ours = {
            "mu": fit.mu,
            "significance": pw.significance(workspace, **options).observed_significance,
            "limit": pw.limit(workspace, **options).observed_limit,
        }
    floors = {"mu": stock["error"], "significance": 1.0, "limit": 0.0}
    return {k: abs(ours[k] - stock[k]) / (0.01 * max(stock[k], floors[k])) for k in ours}
