"""The automatic weight and its opponents, on synthetic samples whose best result is known."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from support import cli, frozen, kernel_of, on_disk, quietly, run

import peakweight as pw
from peakweight._choice.merit import figure_of

MASS = {"expression": "m", "range": [100, 160], "bins": 60, "window": [117, 133]}
FEW = {"cut": False, "categories": [], "optimised": []}


def falling(rng, n):
    return 100 - 35 * np.log1p(rng.random(n) * np.expm1(-60 / 35))


def tables(inputs, seed=0, background=60_000, injected=0, simulated=30_000, width=lambda x: 1.6):
    """`inputs(rng, n, signal)` gives the variables, before a signal's mass is drawn."""
    rng = np.random.default_rng(seed)

    def draw(n, signal):
        x = inputs(rng, n, signal)
        return pd.DataFrame({**x, "m": rng.normal(125, width(x), n) if signal else falling(rng, n)})

    return {
        "data": pd.concat([draw(background, 0), draw(injected, 1)]),
        "signal": draw(simulated, 1),
    }


def settings(variables, events=100, compare=FEW, **weight):
    return {
        "synthetic": True,
        "mass": MASS,
        "signal": {"expected_yield": events},
        "weight": {"variables": variables, **weight},
        "compare": compare,
    }


def gain(channel, method="continuous"):
    weighted, plain = (
        figure_of(channel.model(name), "discovery") for name in (method, "unweighted")
    )
    return weighted / plain


def correlated(rng, n, signal):
    """Shifted by 1 in a - b, which neither shows alone. The best gain is exp(1 / 2)."""
    common = rng.normal(0, 2, n)
    return {"a": np.exp(0.2 * (common + rng.normal(signal, 1, n))), "b": common, "c": rng.random(n)}


def ring(rng, n, signal):
    """The signal differs only in the correlation of a and b, 0.6. The best gain is 1 / 0.8."""
    a, other = rng.standard_normal((2, n))
    return {"a": a, "b": 0.6 * a + 0.8 * other if signal else other}


def shifted(rng, n, signal):
    return {"a": rng.normal(signal, 1, n), "b": rng.normal(0, 1, n)}


def useless(rng, n, signal):
    return {name: rng.normal(0, 1, n) for name in "abc"}


# The gains' noise from 44,000 sideband events is 1% to 2%, so each tolerance is 5%.
def test_correlated_inputs_reach_the_ceiling_and_the_useless_one_is_known():
    result = run(settings(["a", "b", "c"]), **tables(correlated)).results
    z = {name: method["expected"]["significance"] for name, method in result["methods"].items()}
    assert z["continuous"] / z["unweighted"] == pytest.approx(np.exp(0.5), rel=0.05)
    importance, candidates = result["weight"]["importance"], result["weight"]["candidates"]
    assert abs(importance["c"]) < 0.005 < 0.2 < min(importance["a"], importance["b"])
    assert [c["chosen"] for c in candidates].count(True) == 1 and candidates[0]["learner"] == "none"
    assert result["recommended"] == "continuous"


def test_what_inputs_say_only_together_takes_the_network():
    channel = frozen(settings(["a", "b"]), **tables(ring, background=20_000, simulated=10_000))
    assert channel.learned.learner in ("network", "deep")
    none, _, additive, network = (c.figure for c in channel.learned.candidates[:4])
    assert network / none == pytest.approx(1 / 0.8, rel=0.05) and additive / none < 1.05
    assert gain(channel) == pytest.approx(1 / 0.8, rel=0.05)


@pytest.mark.parametrize("background", [40, 3000, 60_000])
def test_useless_variables_leave_the_unweighted_result(background):
    given = tables(useless, background=background, simulated=3000)
    result = run(settings(["a", "b", "c"], 20, {}), **given)
    z = [method["expected"]["significance"] for method in result.results["methods"].values()]
    assert z == pytest.approx([z[0]] * 8, rel=0.01)
    assert result.results["recommended"] == "unweighted"
    assert "Recommended: no weight" in str(result)


def decays(rng, mass, boost):
    """Two massless bodies above fixed momentum cuts. Their momenta and angles fix the mass."""
    n = len(mass)
    pt, y, cosine = rng.gamma(2, boost, n), rng.normal(0, 1, n), rng.uniform(-1, 1, n)
    phi, sine, mt = rng.uniform(0, 2 * np.pi, n), np.sqrt(1 - cosine**2), np.hypot(mass, pt)
    parent = np.array([pt, 0 * pt, mt * np.sinh(y)])
    rest = mass / 2 * np.array([sine * np.cos(phi), sine * np.sin(phi), cosine])
    one = rest + parent * ((parent * rest).sum(0) / (mt * np.cosh(y) + mass) + mass / 2) / mass
    pts = np.array([np.hypot(*p[:2]) for p in (one, parent - one)])
    deta = np.abs(np.arcsinh(one[2] / pts[0]) - np.arcsinh((parent - one)[2] / pts[1]))
    table = pd.DataFrame({"m": mass, "pt1": pts.max(0), "pt2": pts.min(0), "deta": deta})
    return table[table.pt2 > 25]


def test_raw_momenta_fake_a_peak_only_without_flattening():
    rng = np.random.default_rng(1)
    given = {
        "data": decays(rng, falling(rng, 100_000), 12),
        "signal": decays(rng, rng.normal(125, 1.6, 30_000), 18),
    }
    raw, safe = (
        run(settings(["pt1", "pt2", "deta"], **weight), unblind=True, **given).results
        for weight in ({"method": "classifier", "transform": "log", "rho": 0.5}, {})
    )
    assert raw["methods"]["continuous"]["observed"]["significance"] > 8
    found = safe["methods"]["continuous"]
    assert abs(found["observed"]["n_signal"]) < 3 * found["observed"]["n_signal_error"]
    assert safe["verdict"]["gains"]["unweighted"]["gain"] > 0.1
    assert all(check["passed"] for check in safe["checks"].values())


def test_a_copy_of_the_mass_is_left_out():
    given = {
        k: t.assign(raw=t.m + 0.5 * t.b) for k, t in tables(shifted, background=20_000).items()
    }
    result = run(settings(["a", "raw"]), unblind=True, **given)
    assert any("'raw' is nearly a copy of the mass" in w for w in result.results["warnings"])
    probe = given["signal"][:50]
    folds = [result.weight(probe.assign(raw=x)) for x in (110.0, 125.0)]
    assert np.median(folds[0] / folds[1]) == pytest.approx(1, abs=0.1)  # but for its fold
    assert result.results["methods"]["continuous"]["observed"]["significance"] < 3


def test_a_count_that_rises_with_the_mass_does_not_give_the_mass_away():
    given, rng = tables(shifted), np.random.default_rng(2)
    given = {k: t.assign(jets=rng.poisson((t.m / 100) ** 4)) for k, t in given.items()}
    found = run(settings(["a", "jets"]), unblind=True, **given).results["methods"]["continuous"]
    assert abs(found["observed"]["n_signal"]) < 3 * found["observed"]["n_signal_error"]


def two_widths(x):
    return np.where(x["b"] > 0, 3.0, 0.8)


@pytest.fixture(scope="module")
def resolved():
    given = tables(shifted, injected=300, width=two_widths)
    return given, run(settings(["a", "b"], 300), unblind=True, **given)


def test_classes_follow_the_resolution_and_add_in_quadrature(resolved):
    given, result = resolved
    classes, signal = result.weight.classes(given["signal"]), given["signal"]
    assert np.mean((classes < result.results["weight"]["classes"] / 2) == (signal.b < 0)) > 0.9
    apart = [
        frozen(
            settings(["a"], 150, method="expression", expression="exp(a)", transform="log")
            | {"selection": cut},
            **given,
        )
        for cut in ("b < 0", "b > 0")
    ]
    best = np.hypot(*(figure_of(channel.model("continuous"), "discovery") for channel in apart))
    found = result.results["methods"]["continuous"]
    assert found["expected"]["significance"] == pytest.approx(best, rel=0.025)
    assert abs(found["observed"]["n_signal"] - 300) < 3 * found["observed"]["n_signal_error"]
    assert all(check["passed"] for check in result.results["checks"].values())
    one = frozen(settings(["a", "b"], 300, classes=1), **given)
    assert figure_of(one.model("continuous"), "discovery") < 0.98 * best


@pytest.mark.usefixtures("unrendered")
def test_the_stored_weight_refills_the_workspace(resolved, tmp_path):
    given, result = resolved
    result.weight.save(tmp_path / "weight.json")
    weight, data = pw.Weight.load(tmp_path / "weight.json"), given["data"]
    w, classes = weight(data), weight.classes(data)
    for k, region in enumerate(result.workspaces["continuous"]["observations"]):
        refilled = np.histogram(data.m, 60, (100, 160), weights=w * (classes == k))[0]
        assert refilled == pytest.approx(region["data"], rel=1e-9)
    assert kernel_of(result.workspaces["continuous"]).names.count("mu") == 1


@pytest.mark.parametrize("key", ["flattening", "classes", "folds"])
def test_damage_to_a_stored_weight_names_the_file(resolved, tmp_path, key):
    stored = resolved[1].weight.to_dict()
    part = {
        "flattening": stored["flattening"]["columns"],
        "classes": stored["classes"]["folds"][0]["slopes"],
        "folds": stored["folds"][1]["slopes"],
    }
    part[key].pop()
    (tmp_path / "weight.json").write_text(json.dumps(stored))
    with pytest.raises(pw.InputError, match=r"weight\.json"):
        pw.Weight.load(tmp_path / "weight.json")


@pytest.mark.parametrize("generator", ["fast", "explicit"])
def test_toys_of_classes_and_optimised_categories_have_unit_pulls(generator):
    given, n = tables(shifted, background=8000, width=two_widths), 1000
    with quietly():
        config = settings(["a", "b"], 100, FEW | {"optimised": [4]}, classes=2)
        found = pw.toys(config, n, generator=generator, workers=1, **given).results["methods"]
    assert list(found) == ["unweighted", "optimised_4", "continuous"]
    for method in found.values():  # three errors, and 0.05 for the skew of a fit
        assert abs(method["pull_mean"]) < 3 / n**0.5 + 0.05
        assert method["pull_width"] == pytest.approx(1, abs=3 / (2 * n) ** 0.5)


def test_optimised_categories_reach_the_best_boundaries():
    def loss(cuts):
        edges = np.r_[-np.inf, np.sort(cuts), np.inf]
        return -np.sqrt(
            np.sum(np.diff(special.ndtr(edges - 1)) ** 2 / np.diff(special.ndtr(edges)))
        )

    best = -optimize.minimize(loss, [0.5, 1.5, 2.5]).fun
    channel = frozen(
        settings(["a"], 30, {"categories": [4]}), **tables(shifted, background=150_000)
    )
    assert gain(channel, "optimised_4") == pytest.approx(best, rel=0.025)
    assert gain(channel, "categories_4") < 0.9 * best < gain(channel, "optimised_8")


def test_optimised_categories_keep_their_floors_and_gain_nothing_from_noise():
    weight, gains = {"method": "expression", "expression": "exp(a)"}, []
    for seed in range(12):
        given = tables(useless, seed, background=400, simulated=300)
        channel = frozen(settings([], 20, FEW | {"optimised": [8]}, **weight), **given)
        method = channel.methods["optimised_8"]
        assert min(y.sum() for y, _ in channel.background.spectra(method)) >= 10
        assert (
            np.bincount(np.searchsorted(method.thresholds, np.exp(given["signal"].a))).min() >= 25
        )
        gains.append(gain(channel, "optimised_8"))
    # Boundaries chosen on these events would gain about 5%. Two free ones at random gain 1%.
    assert np.mean(gains) < 1.015


def test_the_error_of_a_gain_is_its_scatter():
    weight = {"method": "expression", "expression": "exp(a)", "alpha": 0.7}
    config = settings([], 60, FEW | {"categories": [4]}, **weight)
    verdicts = [
        run(config, **tables(shifted, seed, 6000, 0, 4000)).results["verdict"] for seed in range(16)
    ]
    for other in ("unweighted", "categories_4"):  # a width from 16 samples is known to 18%
        gains, errors = np.transpose([list(v["gains"][other].values()) for v in verdicts])
        assert 0.5 < gains.std(ddof=1) / errors.mean() < 1.6


def test_a_large_peak_is_weighted_for_its_yield():
    result = run(settings(["a"], 3000), **tables(shifted, background=10_000)).results
    assert (result["weight"]["goal"], result["weight"]["transform"]) == ("yield", "purity")
    errors = [result["methods"][name]["expected"]["n_signal_error"] for name in result["methods"]]
    assert errors[1] < errors[0]


@pytest.mark.parametrize("key", [{"alpha": 1}, {"quantiles": 30}, {"transform": "power"}])
def test_a_weight_tuned_by_hand_stays_the_histogram(key):
    given = tables(shifted, background=3000, simulated=2000)
    tuned, named = (
        frozen(settings(["a"], compare={"categories": [4]}, **weight), **given)
        for weight in (key, {"method": "histogram"})
    )
    assert tuned.weight.to_dict() == named.weight.to_dict()
    assert tuned.weight.to_dict()["version"] == 1
    assert list(tuned.methods) == ["unweighted", "cut", "categories_4", "continuous"]


def test_a_named_method_can_be_flattened_and_split():
    given = {
        k: t.assign(a=t.a + (t.m - 125) / 15) for k, t in tables(shifted, width=two_widths).items()
    }
    config = settings(["a", "b"], method="histogram", decorrelate=True, classes=2)
    result = run(config, **given).results
    assert result["weight"]["classes"] == 2 and result["checks"]["correlations"]["value"] < 0.03


def test_the_report_leads_with_the_verdict(tmp_path):
    path = on_disk(tmp_path, weight={"variables": ["x1", "x2", "x3"]}, compare={"categories": []})
    assert "Recommended: " in cli("run", path, "--out", tmp_path / "out").stdout
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.index("Recommended: ") < page.index("<h2>") < page.index("The candidates")
    assert {"flattening.png", "importance.png"} <= {
        p.name for p in (tmp_path / "out/figures").iterdir()
    }
