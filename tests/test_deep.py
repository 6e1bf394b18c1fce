"""The deep learner, against closed forms. All synthetic."""

import json

import numpy as np
import onnxruntime
import pytest
from scipy import optimize
from support import ROOT, frozen
from test_auto import falling, gain, settings, tables

import peakweight as pw
from peakweight._events.table import Events
from peakweight._parallel import Pool
from peakweight._weights import deep
from peakweight._weights.network import Network
from peakweight._weights.perceptron import Perceptron


def test_the_gradient_is_that_of_the_stored_perceptrons_loss():
    rng = np.random.default_rng(0)
    pars, gradient = (deep.Parameters(3, (4, 5), float) for _ in range(2))
    x, label, weight = rng.normal(size=(20, 3)), rng.integers(2, size=20), rng.normal(size=20)

    def loss(flat):
        pars.flat[:] = flat
        f = Perceptron(pars.weights, pars.biases)(x)
        return weight @ (np.logaddexp(0, f) - label * f)

    at = rng.normal(size=len(pars.flat))
    numerical = optimize.approx_fprime(at, loss)
    pars.flat[:] = at
    deep.backpropagate(pars, x, label, weight, gradient)
    assert gradient.flat == pytest.approx(numerical, abs=1e-4)


def training_set(background, signal):
    """Each sample is its masses, its event weights and its inputs."""
    samples = (
        Events(m, g, np.zeros(len(m), np.uint64), list(x)) for m, g, x in (background, signal)
    )
    return deep.TrainingSet.of(*samples, Network(0.0, [0.0] * len(signal[2])))


def slope(perceptron, k, inputs):
    """The mean change of the output from -1 to +1 in one input, per unit."""
    x = np.random.default_rng(1).normal(size=(2, 2000, inputs))
    x[1], x[0, :, k], x[1, :, k] = x[0], -1, 1
    return (perceptron(x[1]) - perceptron(x[0])) / 2


def test_negative_weights_subtract_and_useless_inputs_are_switched_off():
    """A third of the signal sample is background, which its negative events take out again."""
    rng, n = np.random.default_rng(0), 6000
    x = rng.normal(size=(6, 3 * n))
    x[0, :n] += 1
    signal = rng.normal(125, 2, 3 * n), np.repeat([1.0, 1, -1], n), x
    background = falling(rng, 2 * n), np.ones(2 * n), rng.normal(size=(6, 2 * n))
    perceptron = deep.fit_perceptron((training_set(background, signal), [0]))
    # With 2,000 effective events a slope is known to 0.04. Unsubtracted, it would be about 0.3.
    assert slope(perceptron, 0, 6).mean() == pytest.approx(1, abs=0.15)
    assert max(slope(perceptron, k, 6).std() for k in range(1, 6)) < 0.02


def test_an_input_that_only_tells_the_mass_is_not_used():
    """Against the sidebands as they are, ln r would be 1.5 higher at 0 than at 1."""
    rng, n = np.random.default_rng(0), 8000
    sidebands = 125 + rng.choice([-1, 1], n) * rng.uniform(8, 25, n)
    samples = [
        (m, np.ones(n), [(m - 125 + rng.normal(0, 10, n)) / 15])
        for m in (sidebands, rng.normal(125, 1.6, n))
    ]
    task = training_set(*samples), [0]
    perceptron = deep.fit_perceptron(task)
    low, middle, high = perceptron(np.array([[-1.0], [0], [1]]))
    assert abs(middle - (low + high) / 2) < 0.3
    assert list(Pool(2).map(deep.fit_perceptron, [task] * 2)) == [perceptron] * 2


def entangled(rng, n, signal):
    """The signal is the background, kept in proportion to `ratio`."""
    x = rng.standard_normal((3, 9 * n if signal else n))
    if signal:
        x = x[:, 8 * rng.random(9 * n) < ratio(*x)][:, :n]
    return dict(zip("abc", x, strict=True))


def ratio(a, b, c):
    return (1 + np.tanh(2 * a * b * c + a * a - b * b)) ** 3


def test_a_hard_ratio_takes_the_deep_learner_which_survives_the_file_and_onnx(tmp_path):
    given = tables(entangled, background=15_000, simulated=8000)
    given = {name: table.assign(event=np.arange(len(table))) for name, table in given.items()}
    channel = frozen(settings(["a", "b", "c"], 20, fold="event"), **given)
    r = ratio(*np.random.default_rng(0).standard_normal((3, 400_000)))
    # The gain is known to 1.5%, and so few events lose as much again.
    assert channel.learned.learner == "deep"
    assert gain(channel) == pytest.approx(np.sqrt(np.mean(r**2)) / r.mean(), rel=0.06)
    channel.weight.save(tmp_path / "weight.json")
    pw.export(weight := pw.Weight.load(tmp_path / "weight.json"), tmp_path / "w.onnx", "onnx")
    table, session = given["signal"][:500], onnxruntime.InferenceSession(tmp_path / "w.onnx")
    columns = json.loads(session.get_modelmeta().custom_metadata_map["inputs"])
    theirs = session.run(None, {"x": table[columns].to_numpy(), "fold": table.event.to_numpy()})[0]
    assert np.array_equal(weight(table), channel.weight(table))
    assert theirs == pytest.approx(weight(table), rel=1e-9)


STORED = ROOT / "tests/stored/v3/weight_deep.json"


def test_a_stored_deep_weight_with_classes_in_the_score():
    """Its two perceptrons are 2 sqrt(1 + (x + 1)^2) - 2 and 1, and its classes part at r = 3."""
    x, weight = np.array([-1.0, 0, 2]), pw.Weight.load(STORED)
    assert weight({"x": x}) == pytest.approx(np.exp(np.hypot(1, x + 1) - 0.5))
    assert weight.classes({"x": x}).tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    "damage", [("[[2.0]]", "[[2.0, 1.0]]"), ("[[2.0]]", "[[2.0], [1.0]]"), ("[3.0]", "[3.0, 2.0]")]
)
def test_damage_to_it_names_the_file(tmp_path, damage):
    text = json.dumps(json.loads(STORED.read_text()))
    assert damage[0] in text
    (tmp_path / "weight.json").write_text(text.replace(*damage))
    with pytest.raises(pw.InputError, match=r"weight\.json"):
        pw.Weight.load(tmp_path / "weight.json")
