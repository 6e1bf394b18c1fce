import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from support import WINDOW, config, events, frozen, load, run, samples

import peakweight as pw
from peakweight._analysis.channel import freeze
from peakweight._choice.merit import figure_of

X = ["x1", "x2", "x3"]
FRESH = [events(np.random.default_rng(77), 200_000, signal) for signal in (False, True)]


def gain(weight, background=FRESH[0], signal=FRESH[1]):
    """R_Z on events that the weight never saw."""
    return weight(signal).mean() / np.sqrt(np.mean(weight(background) ** 2))


def ideal(alpha):
    return gain(lambda table: table.r**alpha)


def test_the_product_is_the_papers_formula_written_out():
    given = samples(background=3000, simulated=2000)
    weight = {"variables": ["x1", "x2"], "regions": ["x3 < 0.3"], "quantiles": 4, "folds": 1}
    found = frozen(config(weight={**weight, "alpha": 0.5}), **given).weight
    b, s = given["data"][~given["data"].m.between(*WINDOW)], given["signal"]
    ratio = np.ones(len(b))
    for low in (True, False):
        rows, inside = (b.x3 < 0.3) == low, s[(s.x3 < 0.3) == low]
        ratio[rows] *= (len(inside) + 0.5) / (len(s) + 1) / ((rows.sum() + 0.5) / (len(b) + 1))
        for name in ("x1", "x2"):
            edges = np.r_[-np.inf, np.quantile(b[name][rows], [0.25, 0.5, 0.75]), np.inf]
            n_s, n_b = (np.histogram(x, edges)[0] + 0.5 for x in (inside[name], b[name][rows]))
            ratio[rows] *= (n_s / n_s.sum() / (n_b / n_b.sum()))[
                np.digitize(b[name][rows], edges) - 1
            ]
    # An event on a boundary may fall to either side.
    assert np.mean(np.isclose(found(b), ratio**0.5 / np.mean(ratio**0.5), rtol=0.03)) > 0.99


@pytest.mark.parametrize(
    "weight",
    [
        {"method": "histogram", "variables": X},
        {"method": "classifier", "variables": X},
        {"method": "score", "expression": "-tanh(log(r) / 3)"},
    ],
    ids=lambda weight: weight["method"],
)
def test_each_learner_nears_the_exact_ratio_and_survives_its_file(tmp_path, weight):
    found = frozen(
        config(weight={**weight, "alpha": 0.75}), **samples(0, 100_000, 0, 50_000)
    ).weight
    assert gain(found) > 0.93 * ideal(0.75)
    found.save(tmp_path / "weight.json")
    probe = FRESH[1][:5000]
    assert pw.Weight.load(tmp_path / "weight.json")(probe) == pytest.approx(found(probe), rel=1e-9)


def test_the_classifier_beats_the_product_on_correlated_variables():
    def correlated(table, signal):
        rng = np.random.default_rng(len(table))
        common = rng.normal(0, 3, len(table))
        return table.assign(a=common + rng.normal(1.2 * signal, 1, len(table)), b=common)

    tables = samples(0, 30_000, 0, 20_000)
    given = {name: correlated(table, name == "signal") for name, table in tables.items()}
    fresh = [correlated(table[: 50_000 + k], k) for k, table in enumerate(FRESH)]
    product, trees = (
        gain(
            frozen(config(weight={"method": method, "variables": ["a", "b"]}), **given).weight,
            *fresh,
        )
        for method in ("histogram", "classifier")
    )
    assert trees > 1.5 * product
    assert trees > 0.85 * np.exp(1.2**2 / 2)


@pytest.mark.parametrize("method", ["histogram", "classifier"])
def test_negative_event_weights_cancel_in_the_training(method):
    given, rng = samples(0, 40_000, 0, 40_000), np.random.default_rng(4)
    parts = [given["signal"].assign(g=1.0)]
    for sign in (1.0, -1.0):  # a cluster where there is little signal, and its cancellation
        parts.append(events(rng, 13_000, True).assign(x1=lambda e: e.x1 - 2.5, g=sign))
    settings = {"weight": {"method": method, "variables": X, "alpha": 0.75}}
    tables = {"data": given["data"], "signal": pd.concat(parts)}
    signed, unsigned = (
        gain(
            frozen(
                config(signal={"expected_yield": 150, "event_weight": g}, **settings), **tables
            ).weight
        )
        for g in ("g", "abs(g)")
    )
    assert signed > 0.92 * ideal(0.75) > unsigned


@pytest.mark.parametrize("estimator", [LogisticRegression(), KNeighborsClassifier(100)], ids=repr)
def test_any_estimator_works_and_says_that_it_is_not_stored(tmp_path, estimator):
    given = samples(0, 8000, 0, 6000)
    given["signal"]["g"] = np.random.default_rng(1).uniform(0.5, 1, 6000)
    signal = {"expected_yield": 150, "event_weight": "g"}
    settings = config(weight={"method": "classifier", "variables": X, "alpha": 0.5}, signal=signal)
    with pytest.warns(pw.PeakweightWarning, match="custom estimator"):
        weight = freeze(load(settings, False, **given), estimator).weight
    assert gain(weight, *(table[:10_000] for table in FRESH)) > 0.75 * ideal(0.5)
    weight.save(tmp_path / "weight.json")
    with pytest.raises(pw.InputError, match="custom estimator"):
        pw.Weight.load(tmp_path / "weight.json")


def test_overtraining_fakes_a_peak_only_without_cross_fitting():
    trees = {
        "max_iter": 30,
        "learning_rate": 0.5,
        "max_leaf_nodes": 255,
        "min_samples_leaf": 2,
        "early_stopping": False,
    }
    found = {}
    for folds in (1, 3):
        weight = {"method": "classifier", "variables": X, "classifier": trees, "folds": folds}
        result = run(config(weight=weight), unblind=True, **samples(3, 30_000, 0, 20_000)).results
        observed = result["methods"]["continuous"]["observed"]
        found[folds] = observed["n_signal"] / observed["n_signal_error"]
        assert any("fakes a peak" in message for message in result["warnings"]) == (folds == 1)
    assert found[1] > 4
    assert abs(found[3]) < 2.5


def test_with_more_signal_than_background_auto_is_no_worse_than_unweighted():
    given, z = samples(0, 2000, 0), {}
    for alpha in ("auto", 1):
        weight = {"method": "expression", "expression": "r", "alpha": alpha}
        fixed = frozen(config(weight=weight, signal={"expected_yield": 2000}), **given)
        z[alpha] = figure_of(fixed.model("continuous"), "discovery")
    assert z["auto"] >= figure_of(fixed.model("unweighted"), "discovery") > z[1]


@pytest.mark.parametrize(
    ("kind", "formula"), [("log", np.log1p), ("purity", lambda t: t / (1 + t))]
)
def test_the_transforms(kind, formula):
    given = samples()
    weight = {"method": "expression", "expression": "7 * r", "transform": kind, "rho": 0.2}
    side = given["data"][~given["data"].m.between(*WINDOW)]
    expected = formula(0.2 * side.r / side.r.mean())
    assert frozen(config(weight=weight), **given).weight(side) == pytest.approx(
        expected / expected.mean()
    )


def test_a_control_sample_can_be_the_reference():
    """The data choose among three automatic learners, so two of four datasets share a model."""
    given, control = samples(), events(np.random.default_rng(8), 30_000)

    def learned(method, seed):
        weight = {"method": method, "variables": X, "reference": "control"}
        tables = {"control": control, "data": samples(seed)["data"], "signal": given["signal"]}
        return frozen(config(control={}, weight=weight), **tables).weight

    assert learned("histogram", 1).to_dict()["folds"] == learned("histogram", 2).to_dict()["folds"]
    weights = [learned("auto", seed) for seed in (1, 2, 3, 4)]
    assert len({repr(weight.to_dict()["folds"]) for weight in weights}) < len(weights)
    assert gain(weights[0]) > 0.85 * ideal(1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda stored: stored.update(version=4), "upgrade peakweight"),
        (lambda stored: stored.pop("transform"), "'transform' is missing"),
        (lambda stored: stored.update(folds=[]), "no folds"),
        (lambda stored: stored.update(inputs=["__import__('os')"] * 3), "unknown function"),
        (
            lambda stored: stored["folds"][0]["regions"][0]["variables"][0].update(ratios=[1]),
            "weight.json",
        ),
    ],
)
def test_a_damaged_weight_file_is_refused(tmp_path, damage, message):
    stored = frozen(config(), **samples(0, 2000, 0, 2000)).weight.to_dict()
    damage(stored)
    (tmp_path / "weight.json").write_text(json.dumps(stored))
    with pytest.raises(pw.InputError, match=message):
        pw.Weight.load(tmp_path / "weight.json")(FRESH[0][:100])
