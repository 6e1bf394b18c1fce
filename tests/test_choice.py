"""Classes in the score, a choice that knows the systematics, and a very pure corner. Synthetic."""

import json

import numpy as np
import onnxruntime
import pytest
from scipy import special
from support import frozen, quietly, run
from test_auto import FEW, settings, shifted, tables

import peakweight as pw
from peakweight._choice.merit import figure_of


def far_apart(rng, n, signal):
    return {"a": rng.normal(2 * signal, 1, n)}


STRONG = settings(["a"], 20_000, FEW | {"optimised": [8]}, fold="event") | {
    "mass": {"expression": "m", "range": [110, 140], "bins": 30, "window": [115, 135]}
}


@pytest.fixture(scope="module")
def strong():
    """A large and wide peak, whose background the sidebands alone fix poorly."""
    given = tables(far_apart, 0, 80_000, 20_000, 20_000, width=lambda x: 3.0)
    given = {name: table.assign(event=np.arange(len(table))) for name, table in given.items()}
    return given, run(STRONG, unblind=True, **given)


def test_classes_in_the_score_contain_the_categories(strong):
    given, result = strong
    methods, weight = result.results["methods"], result.results["weight"]
    errors = {name: method["expected"]["n_signal_error"] for name, method in methods.items()}
    assert weight["classes"] == weight["score_classes"] > 1
    assert errors["continuous"] < 1.02 * errors["optimised_8"]
    one = frozen(STRONG | {"weight": STRONG["weight"] | {"classes": 1}}, **given)
    assert 20_000 / figure_of(one.model("continuous"), "yield") > 1.02 * errors["continuous"]
    fit = methods["continuous"]["observed"]
    assert abs(fit["n_signal"] - 20_000) < 3 * fit["n_signal_error"]
    (chosen,) = (c for c in weight["candidates"] if c["chosen"])
    assert chosen["whole_figure"] == pytest.approx(20_000 / errors["continuous"], rel=0.01)
    assert f"{weight['classes']} in score" in str(result)


def test_the_stored_classes_refill_the_workspace_in_python_and_in_onnx(strong, tmp_path):
    given, result = strong
    result.weight.save(tmp_path / "weight.json")
    pw.export(weight := pw.Weight.load(tmp_path / "weight.json"), tmp_path / "w.onnx", "onnx")
    data, session = given["data"], onnxruntime.InferenceSession(tmp_path / "w.onnx")
    columns = json.loads(session.get_modelmeta().custom_metadata_map["inputs"])
    w, classes = session.run(None, {"x": data[columns].to_numpy(), "fold": data.event.to_numpy()})
    assert np.array_equal(classes, weight.classes(data))
    assert w[classes == 0].min() >= w[classes == 1].max()
    for k, region in enumerate(result.workspaces["continuous"]["observations"]):
        refilled = np.histogram(data.m, 30, (110, 140), weights=w * (classes == k))[0]
        assert refilled == pytest.approx(region["data"], rel=1e-9)


def test_toys_of_classes_in_the_score_have_unit_pulls(strong):
    """The toys' background is a sum of functions, which one function misses by 0.05 errors."""
    n = 1000
    with quietly():
        results = pw.toys(STRONG | {"compare": FEW}, n, workers=1, **strong[0]).results
    method = results["methods"]["continuous"]
    assert abs(method["pull_mean"]) < 0.05 + 3 / n**0.5
    assert method["pull_width"] == pytest.approx(1, abs=3 / (2 * n) ** 0.5)


def both_shifted(rng, n, signal):
    return {name: rng.normal(signal, 1, n) for name in "ab"}


def test_a_badly_modelled_input_is_used_less():
    """For w = exp(a + k b), the yield's squared relative error has three terms.

    The background's is e^(k^2 - 2k - 1) times that without a weight, and the signal's own is
    e^(1 + k^2) / N_S. A shift d of b adds (k d)^2. The least is near k = 0.2, and k = 1 loses 40%.
    """
    given = tables(both_shifted, background=30_000, simulated=15_000)
    shift = {"name": "b", "type": "variable", "up": {"b": "b + 0.5"}, "down": {"b": "b - 0.5"}}
    config = settings(["a", "b"], 125, goal="yield", classes=1)
    channel, signal = frozen(config | {"systematics": [shift]}, **given), given["signal"]
    plain, weighted = (figure_of(channel.model(n), "yield") for n in ("unweighted", "continuous"))
    k = np.linspace(0, 1, 101)
    statistical = np.exp(k**2 - 2 * k - 1) * (plain**-2 - 1 / 125) + np.exp(1 + k**2) / 125
    best = np.min(statistical + (0.5 * k) ** 2) ** -0.5
    assert weighted > 0.95 * best  # the figures are known to 2%
    by_a, by_b = (
        np.log(channel.weight(signal.assign(**{name: signal[name] + 0.5})).mean())
        - np.log(channel.weight(signal).mean())
        for name in "ab"
    )
    assert 0 < by_b < by_a / 2


def limits(result):
    return {name: m["expected"]["limit"] for name, m in result.results["methods"].items()}


def test_the_goal_limit_reaches_the_closed_form_whatever_the_expected_yield():
    given = tables(shifted, background=30_000, simulated=10_000)
    for events in (3, 30_000):
        result = run(settings(["a"], events, goal="limit"), **given)
        limit = limits(result)
        # A small signal's gain is exp(1 / 2), which these sidebands know to 2%.
        assert limit["unweighted"] / limit["continuous"] == pytest.approx(np.exp(0.5), rel=0.06)
        gain = result.results["verdict"]["gains"]["unweighted"]["gain"]
        assert gain == pytest.approx(limit["unweighted"] / limit["continuous"] - 1)


def test_an_unsure_kappa_leaves_a_limit_unweighted_and_a_discovery_says_so():
    given = tables(shifted, background=10_000, simulated=5000)
    kappa = {"systematics": [{"name": "k", "type": "kappa", "size": 0.8}]}
    discovery, limit = (
        run(settings(["a"], 60, goal=goal) | kappa, **given) for goal in ("discovery", "limit")
    )
    assert limits(discovery)["continuous"] > limits(discovery)["unweighted"]
    assert "weight.goal: limit" in " ".join(str(discovery).split())
    assert limit.results["recommended"] == "unweighted"
    assert limits(limit)["continuous"] == limits(limit)["unweighted"]


def displaced(rng, n, signal):
    """The signal flies before it decays, and so does 0.3% of the background."""
    flight = rng.exponential(4, n) * (1 if signal else 0.6 * (rng.random(n) < 0.003))
    return {"a": special.erf((rng.normal(0, 1, n) + flight) / 10)}


@pytest.mark.parametrize("seed", range(4))
def test_a_pure_corner_costs_one_spectrum_little_and_leaves_a_light_tail(seed):
    """A milder exponent would mend the tail too, at a cost of up to 40%."""
    given = tables(displaced, seed, background=12_000, simulated=5000)
    channel = frozen(settings(["a"], 5, FEW | {"optimised": [4]}, classes=1), **given)
    weighted, best = (
        figure_of(channel.model(n), "discovery") for n in ("continuous", "optimised_4")
    )
    assert weighted > 0.85 * best
    (fitted,) = channel.background.fitted(channel.main)
    assert (fitted.mean**2 / fitted.variance)[~channel.inputs.use].min() > 10
