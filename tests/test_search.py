import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyhf
import pytest
from scipy import stats
from support import (
    WINDOW,
    cli,
    config,
    dimuon_config,
    events,
    needs_public_data,
    on_disk,
    quietly,
    samples,
)

import peakweight as pw
from peakweight._toys.elsewhere import Trials, unskewed

OPEN = {key: value for key, value in config()["mass"].items() if key != "window"}


def search(settings, **options):
    with quietly():
        return pw.search(settings, **options).results


def peak(rng, n, mass):
    """A signal that widens and grows more distinct with its mass."""
    table = events(rng, n, True)
    return table.assign(m=rng.normal(mass, 1 + (mass - 80) / 20, n), x1=table.x1 + (mass - 90) / 40)


def test_a_peak_between_two_simulated_masses():
    rng = np.random.default_rng(0)
    data = pd.concat([events(rng, 200_000), peak(rng, 20_000, 88.0)])
    signal = [{"expected_yield": n, "nominal_mass": m} for m, n in ((80, 16_000), (100, 26_000))]
    settings = config(
        mass={**OPEN, "bins": 80},
        signal=signal,
        search={"range": [85, 91], "step": 0.5, "blocks": 1, "toys": 200},
    )
    results = search(
        settings, unblind=True, data=data, signal=[peak(rng, 60_000, m) for m in (80, 100)]
    )
    for method in results["methods"].values():
        assert (method["best"]["mass"], method["best"]["n_signal"]) == (
            88,
            pytest.approx(20_000, rel=0.03),
        )
    assert results["expected_yield"][results["masses"].index(88)] == pytest.approx(20_000)
    low, high = results["blocks"][0]["excluded"]
    assert low < 88 - 3 * 1.4 and high > 88 + 3 * 1.4


def test_a_blind_scan_gives_expected_curves_that_ignore_the_window():
    given, settings = samples(), config(search={"masses": [80, 91, 100]})
    results = search(settings, **given)
    emptied = given["data"][~given["data"].m.between(*WINDOW)]
    assert search(settings, data=emptied, signal=given["signal"]) == results
    assert results["best"] is results["methods"]["continuous"]["observed_limit"] is None
    assert "outside 86 to 97" in results["data_used"]
    assert any("scaled from one mass" in message for message in results["warnings"])


@pytest.mark.parametrize("order", [0, 1])
def test_a_background_that_does_not_fit_is_reported(order):
    settings = config(background={"order": order}, search={"masses": [75, 91], "toys": 200})
    messages = search(settings, unblind=True, **samples(injected=0))["warnings"]
    assert any("the fit is poor" in message for message in messages) == (order == 0)


def test_unskewing_gives_the_poisson_likelihood_ratio():
    n, b = np.array([10, 20, 35, 45]), 25
    exact = np.sign(n - b) * np.sqrt(2 * (n * np.log(n / b) - n + b))
    assert unskewed((n - b) / b**0.5, b**-0.5) == pytest.approx(exact, rel=0.02)


def test_the_upcrossing_formula_is_the_counted_tail():
    rng, x = np.random.default_rng(1), np.arange(100)
    shapes = stats.norm.pdf(x, x[10:90, None], 2)
    trials = Trials.of(
        shapes / np.linalg.norm(shapes, axis=1, keepdims=True) @ rng.standard_normal((100, 100_000))
    )
    assert np.exp(trials.log_formula(3.5)) == pytest.approx(trials.counted(3.5), rel=0.25)
    assert trials.counted(3.5) > 10 * stats.norm.sf(3.5)


def test_global_p_values_of_background_are_uniform_where_local_ones_are_not():
    weight = {"method": "expression", "expression": "r", "alpha": 0.5}
    scan = {"range": [75, 105], "step": 3, "blocks": 1, "toys": 400, "categories": 2}
    settings = config(mass=OPEN, weight=weight, search=scan)
    best = [
        search(settings, unblind=True, **samples(seed, 8000, 0, 1500))["best"] for seed in range(20)
    ]
    assert stats.kstest([b["global_p_value"] for b in best], "uniform").pvalue > 0.01
    assert (
        stats.kstest([stats.norm.sf(b["local_significance"]) for b in best], "uniform").pvalue
        < 1e-4
    )


def test_stock_pyhf_applies_a_patch_and_finds_the_scans_cls(tmp_path):
    path = on_disk(tmp_path, samples(injected=0), search={"masses": [80, 91.5, 100], "toys": 200})
    path.write_text(path.read_text().replace("expected_yield: 150", "expected_yield: 50"))
    assert cli("search", path, "--out", tmp_path, "--unblind").exit_code == 0
    results = json.loads((tmp_path / "search.json").read_text())
    stock = "import sys; sys.modules['peakweight'] = None; from pyhf.cli import cli; cli()"
    apply = [
        "patchset",
        "apply",
        "background_only.json",
        "patchset.json",
        "--name",
        results["patches"][2],
    ]
    spec = subprocess.check_output([sys.executable, "-c", stock, *apply], cwd=tmp_path / "hepdata")
    model = (workspace := pyhf.Workspace(json.loads(spec))).model()
    expected = results["methods"]["continuous"]["cls"][2]
    assert pyhf.infer.hypotest(1.0, workspace.data(model), model) == pytest.approx(
        expected, rel=0.03
    )
    assert "σ global" in (tmp_path / "report.html").read_text()


@needs_public_data
def test_the_real_dimuon_scan_finds_the_psi2s():
    results = search(dimuon_config(), unblind=True)
    best = results["best"]
    assert any("fits at other masses" in message for message in results["warnings"])
    assert best["mass"] == pytest.approx(3.686, abs=0.025)
    assert best["global_significance"] > 10


@needs_public_data
def test_the_same_sign_scan_finds_nothing():
    methods = search(dimuon_config(same_sign=True), unblind=True)["methods"]
    assert max(method["best"]["global_significance"] for method in methods.values()) < 3
