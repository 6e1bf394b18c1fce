"""The background families, their envelope, and the bias study, on synthetic spectra."""

import itertools
import json

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats
from support import cli, quietly, run

import peakweight as pw
from peakweight._spectra.families import fit_curve

EDGES = np.linspace(100, 180, 81)
WINDOW = (119, 131)
PEAK = pw.Peak("gaussian", 125, 1.6)
DIJET = np.geomspace(1000, 7000, 61)
TRUTHS = {
    "laurent": (
        lambda m: (m / 100) ** -4 + 0.7 * (m / 100) ** -5 + 0.3 * (m / 100) ** -3,
        EDGES,
        {"order": 2},
    ),
    "expsum": (
        lambda m: np.exp(-(m - 100) / 12) + 0.6 * np.exp(-(m - 100) / 60),
        EDGES,
        {"order": 2},
    ),
    "dijet": (
        lambda m: (1 - (x := m / 13_000)) ** 8 / x ** (5.4 + 0.1 * np.log(x)),
        DIJET,
        {"order": 3, "sqrt_s": 13_000},
    ),
    "exppoly": (
        lambda m: np.exp(-m / 30) * special.ndtr((m - 108) / 5),
        EDGES,
        {"order": 1, "turn_on": True},
    ),
}


def binned(density, edges, events):
    values = np.array([integrate.quad(density, *ends)[0] for ends in itertools.pairwise(edges)])
    return events * values / values.sum()


def workspace(edges, counts, function, peak=PEAK, window=WINDOW, events=500):
    data = pw.Moments(edges).count
    data[...] = np.c_[counts, counts]
    with quietly():
        return pw.build_workspace(
            data, peak, expected_yield=events, background=function, window=window, unblind=True
        )


@pytest.mark.parametrize("family", TRUTHS)
def test_each_family_crosses_the_window_as_its_formula_does(family):
    density, edges, options = TRUTHS[family]
    counts, use = binned(density, edges, 1e6), np.abs(np.arange(len(edges) - 1) - 27) > 5
    fitted = fit_curve(pw.Smooth(family, **options), options["order"], edges, counts * use, use)
    assert np.abs((fitted.values - counts) / np.sqrt(counts)).max() < 0.05


@pytest.mark.parametrize("family", ["dijet", "exppoly"])
def test_null_pulls_are_right_over_six_decades_and_on_a_turn_on(family):
    (density, edges, options), rng, n = TRUTHS[family], np.random.default_rng(0), 150
    counts = binned(density, edges, 1e6 if family == "dijet" else 1e5)
    peak, window = (
        (pw.Peak("gaussian", 3000, 150), (2500, 3500)) if family == "dijet" else (PEAK, WINDOW)
    )
    assert family != "dijet" or counts[0] / counts[-1] * edges[-1] / edges[0] > 1e6
    pulls = []
    for _ in range(n // 30):  # the function is fitted afresh, and then meets other toys
        made = workspace(
            edges, rng.poisson(counts), pw.Smooth(family, **options), peak, window, 100
        )
        fits = pw.fit_many(made, rng.poisson(counts, (n * 2, len(counts))))
        pulls += list(fits.mu / fits.error)
    assert abs(np.mean(pulls)) < 3 / len(pulls) ** 0.5 + 0.03
    assert np.std(pulls) == pytest.approx(1, abs=3 / (2 * len(pulls)) ** 0.5)


def test_the_envelope_is_the_least_of_its_functions_fitted_one_by_one(tmp_path):
    signal = 500 * np.diff(special.ndtr((EDGES - 125) / 1.6))
    counts = np.random.default_rng(1).poisson(binned(lambda m: m**-4.2, EDGES, 100_000) + signal)
    workspace(EDGES, counts, pw.Smooth("envelope")).save(path := tmp_path / "envelope.json")
    stored = json.loads(path.read_text())
    functions = stored["channels"][0]["samples"][1]["modifiers"][0]["data"]["envelope"]["functions"]
    assert (
        stored["peakweight_version"] == 3
        and len({f["function"].split()[0] for f in functions}) >= 3
    )
    free, null, errors = [], [], []
    for function in functions:
        family, *_, order = function["function"].split()
        alone = workspace(EDGES, counts, pw.Smooth(family, int(order)))
        fit, z = pw.fit(alone), pw.significance(alone).observed_significance
        free.append(fit.twice_nll + len(function["bases"]))
        null.append(free[-1] + z**2)
        errors.append(fit.mu_error)
    assert pw.significance(path).observed_significance == pytest.approx(
        np.sqrt(min(null) - min(free)), abs=0.02
    )
    assert pw.fit(path).mu_error >= 0.99 * errors[np.argmin(free)]
    assert pw.limit(path).observed_limit > pw.fit(path).mu + 1.6 * errors[np.argmin(free)]
    with pytest.warns(pw.PeakweightWarning, match="best function alone"):
        pw.to_histfactory(path)


def power_law(seed, n):
    u = np.random.default_rng(seed).random(n)
    return {"m": (100**-3.2 + u * (180**-3.2 - 100**-3.2)) ** (-1 / 3.2)}


CONFIG = {
    "synthetic": True,
    "mass": {"expression": "m", "range": [100, 180], "bins": 80, "window": list(WINDOW)},
    "signal": {"expected_yield": 400, "peak": {"mass": 125, "width": 1.6}},
}


def test_the_bias_study_fails_an_exponential_and_passes_the_envelope(tmp_path):
    with quietly():
        config = CONFIG | {"background": {"family": "exppoly", "order": 1}}
        pw.bias(config, 1000, tmp_path, data=power_law(2, 100_000), workers=1)
    pulls = json.loads((tmp_path / "bias.json").read_text())["pulls"]
    assert (tmp_path / "figures" / "bias.png").exists()
    for truth in ("powerlaw", "laurent", "expsum"):
        for mu in ("null", "signal"):  # each mean is known to 0.03, and each coverage to 0.015
            assert abs(pulls[truth]["exppoly"][mu]) > 1
            assert abs(pulls[truth][truth][mu]) < 0.1
            assert abs(pulls[truth]["envelope"][mu]) < 0.2 + 0.06
            assert pulls[truth]["envelope"][f"{mu}_coverage"] > 0.683 - 0.045


def test_an_envelope_runs_with_a_weight_and_categories(tmp_path):
    rng = np.random.default_rng(3)
    data = power_law(3, 30_000) | {"a": rng.normal(0, 1, 30_000)}
    signal = {"m": rng.normal(125, 1.6, 9000), "a": rng.normal(1, 1, 9000)}
    data = {key: np.r_[values, signal[key][:400]] for key, values in data.items()}
    config = CONFIG | {
        "weight": {"variables": ["a"]},
        "compare": {"categories": [], "optimised": [3]},
    }
    results = run(
        config | {"background": {"family": "envelope"}},
        data=data,
        signal=signal,
        unblind=True,
        out=tmp_path,
    ).results
    for method in results["methods"].values():
        assert abs(method["observed"]["n_signal"] - 400) < 3 * method["observed"]["n_signal_error"]
    assert min(results["envelope"]["envelope"]) == pytest.approx(0, abs=1e-3)
    assert (tmp_path / "figures" / "envelope.png").exists()
    printed = json.loads(
        cli("significance", tmp_path / "workspaces/continuous.json", "--json").stdout
    )
    assert printed["observed_significance"] == pytest.approx(
        results["methods"]["continuous"]["observed"]["significance"], rel=1e-3
    )


DELTA_M = np.linspace(139, 159, 41)
LIMITED = {
    "threshold": (
        {"threshold": 139.57, "order": 1},
        lambda m, p, c: (m - 139.57).clip(0) ** p * np.exp(c * (m - 150) / 10),
    ),
    "argus": (
        {"endpoint": 157.3, "order": 2},
        lambda m, p, c: m * (u := (1 - (m / 157.3) ** 2).clip(0)) ** p * np.exp(9 * c * u),
    ),
    "argus of order 1": (
        {"endpoint": 157.3, "order": 1},
        lambda m, p, c: m * (u := (1 - (m / 157.3) ** 2).clip(0)) ** 0.5 * np.exp(9 * c * u),
    ),
}


def limited_counts(name):
    """Poisson counts, and the function of N_S, N_B, p and c that gives their means."""
    fine, peak = np.arange(139.0005, 159, 0.001), np.diff(stats.norm.cdf(DELTA_M, 145.4, 0.7))

    def rates(n_signal, n_background, p, c):
        shape = LIMITED[name][1](fine, abs(p), c).reshape(40, -1).sum(axis=1)
        return 1e3 * n_signal * peak + 1e4 * n_background * shape / shape.sum()

    return np.random.default_rng(3).poisson(rates(0.6, 5, 0.7, -0.4)), rates


def built_with_a_limit(name, counts, **changes):
    return pw.build_workspace(
        pw.Moments(DELTA_M).fill(np.repeat(DELTA_M[:-1] + 0.25, counts)),
        pw.Peak("gaussian", 145.4, 0.7),
        expected_yield=500,
        background=pw.Smooth(name.split()[0], **LIMITED[name][0] | changes),
        window=(143, 148),
        unblind=True,
    )


@pytest.mark.parametrize("name", LIMITED)
@pytest.mark.filterwarnings("ignore:.*poor fit to the sidebands")
def test_a_background_with_a_kinematic_limit_gives_scipys_fit(name):
    counts, rates = limited_counts(name)

    def least(*signal):
        def cost(p):
            return special.kl_div(counts, rates(*signal, *p) + 1e-12).sum()

        start = [0.6, 5, 0.7, -0.4][len(signal) :]
        return optimize.minimize(cost, start, method="Nelder-Mead", options={"fatol": 1e-7})

    free, workspace = least(), built_with_a_limit(name, counts)
    fit, z = pw.fit(workspace), pw.significance(workspace).observed_significance
    assert fit.n_signal == pytest.approx(1e3 * free.x[0], abs=0.03 * fit.n_signal_error)
    assert z == pytest.approx(np.sqrt(2 * (least(0.0).fun - free.fun)), abs=0.03)


def test_a_kinematic_limit_in_the_wrong_place_is_named():
    counts = limited_counts("threshold")[0]
    with pytest.raises(pw.InputError, match="threshold: 146 lies above the signal's"):
        built_with_a_limit("threshold", counts, threshold=146)
    with pytest.warns(pw.PeakweightWarning, match=r"where the threshold function is zero|poor fit"):
        built_with_a_limit("threshold", counts, threshold=141)
    with pytest.raises(pw.InputError, match="the argus family needs `endpoint`"):
        built_with_a_limit("argus", counts, endpoint=None)
