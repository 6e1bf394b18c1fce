"""A fair comparison of the methods, and the report of the one that is recommended. Synthetic."""

import numpy as np
import pandas as pd
import pytest
from support import config, events, run, samples

import peakweight as pw

COMPARE = {"cut": True, "categories": [4], "optimised": []}
WEIGHT = {"method": "expression", "expression": "r", "transform": "log", "rho": 0.2}


def bent(size):
    """The spectrum needs order 2, which all the sidebands show and a tenth of them do not."""
    given, rng = samples(3, size, 0), np.random.default_rng(4)
    data = given["data"]
    return given | {"data": data[rng.random(size) < np.exp(-0.22 * ((data.m - 90) / 20) ** 2)]}


def test_an_automatic_order_is_the_same_for_every_method():
    automatic, fixed = (
        run(config(weight=WEIGHT, compare=COMPARE, background={"order": order}), **bent(15_000))
        for order in ("auto", 2)
    )
    orders = {n: m["background_orders"] for n, m in automatic.results["methods"].items()}
    assert orders == {"unweighted": [2], "cut": [2], "categories_4": [2] * 4, "continuous": [2]}
    for name, method in fixed.results["methods"].items():
        z = automatic.results["methods"][name]["expected"]["significance"]
        assert z == pytest.approx(method["expected"]["significance"])


def test_an_order_that_only_the_weight_needs_is_given_to_all():
    weight = WEIGHT | {"expression": "r * exp(-0.5 * ((m - 90) / 20)**2)"}
    results = run(
        config(weight=weight, compare=COMPARE, background={"order": "auto"}), **samples()
    ).results
    assert {tuple(set(m["background_orders"])) for m in results["methods"].values()} == {(2,)}


def test_the_best_cut_is_chosen_for_the_goal():
    """The signal's own variance counts in full for a yield, which favours a looser cut."""
    given, methods = samples(0, 20_000, 0, 100_000), {}
    for goal in ("yield", "discovery"):
        settings = config(weight=WEIGHT | {"goal": goal}, compare=COMPARE | {"categories": []})
        methods[goal] = run(settings | {"signal": {"expected_yield": 8000}}, **given).results[
            "methods"
        ]
    for_yield, for_discovery = (m["cut"] for m in methods.values())
    assert for_yield["thresholds"][0] < 0.7 * for_discovery["thresholds"][0]
    errors = [m["expected"]["n_signal_error"] for m in (for_yield, for_discovery)]
    assert errors[0] < min(errors[1], methods["yield"]["unweighted"]["expected"]["n_signal_error"])


@pytest.fixture(scope="module")
def passed_over():
    """One sideband event has a wild score. It spoils the weight, and not the categories."""
    given = samples(0, 20_000, 150)
    given["data"].loc[given["data"].m.idxmin(), "r"] = 2500.0
    given["signal"] = pd.concat([given["signal"], events(np.random.default_rng(1), 10, True)])
    weight = {"method": "expression", "expression": "r**0.5"}
    settings = config(weight=weight, compare=COMPARE | {"categories": [2]})
    return [run(settings, unblind=unblind, **given) for unblind in (False, True)]


def test_a_method_that_fails_a_blind_check_is_passed_over(passed_over):
    blind, unblinded = (result.results for result in passed_over)
    assert blind["verdict"]["passed_over"] == {"continuous": ["largest_event", "asymptotics"]}
    assert blind["verdict"]["gains"]["continuous"]["gain"] < 0
    assert (blind["recommended"], blind["verdict"]) == (
        unblinded["recommended"],
        unblinded["verdict"],
    )
    checks = unblinded["methods"][unblinded["recommended"]]["checks"]
    assert {"sculpting", "mass_independence", "spurious_signal", "agreement"} <= set(checks)
    assert all(check["passed"] for check in checks.values())
    assert unblinded["checks"] == unblinded["methods"]["continuous"]["checks"]
    assert "Passed over for failing a blind check" in " ".join(str(passed_over[0]).split())


def test_each_spectrum_is_drawn_with_its_pulls(passed_over):
    result = passed_over[1]
    figure = pw.plot.spectra(result, "categories_2")
    assert len(figure.axes) == 4
    for axes, fitted in zip(
        figure.axes[1::2], result.spectra["categories_2"].values(), strict=True
    ):
        mean = fitted.signal_t1.values() + fitted.background_t1.values()
        pearson = (fitted.data.values() - mean) / np.sqrt(mean)
        assert axes.patches[-1].get_data().values == pytest.approx(pearson, abs=0.15)


@pytest.mark.usefixtures("unrendered")
def test_the_report_shows_the_recommended_method(passed_over, tmp_path):
    passed_over[1].save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "which is recommended" in page and "recommended method, " in page
    assert "With continuous weighting: 2 of" in page


def test_inputs_with_long_tails_get_a_readable_axis():
    given, rng = samples(0, 3000, 0, 3000), np.random.default_rng(0)
    for table in given.values():
        table["chi2"] = np.exp(3 * table.x1)
        table["dz"] = rng.standard_cauchy(len(table))
        table["jet"] = np.where(table.x3 > 0.2, np.round(30 + 40 * table.x3), -999)
    weight = {"method": "histogram", "variables": ["chi2", "dz", "jet"], "quantiles": 5}
    axes = pw.plot.variables(run(config(weight=weight), **given)).axes
    assert [a.get_xscale() for a in axes] == ["log", "asinh", "linear"]
    assert all(a.patches[0].get_data().values.max() < 0.2 for a in axes)
    assert axes[2].get_xlim()[0] > 30 and "-999" in axes[2].get_title("right")
