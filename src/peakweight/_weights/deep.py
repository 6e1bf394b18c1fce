"""Training a deep perceptron on the logistic loss, by Adam (Kingma and Ba, arXiv:1412.6980).

Inputs that tell the mass help to separate the sidebands from the signal, and a weight that used
them would fake a peak. So in training the mass m is one more input, and signal events get masses of
the background. The perceptron then learns p_S(x) / p_B(x | m). It is kept at the peak's mass, where
what x tells of the mass is the same for signal and background, and cancels.

scikit-learn's MLPClassifier takes no negative event weights, and has no prior that switches off a
useless input. docs/weight.md compares the two.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._base import Array
from .._events.table import Events
from .network import Network
from .perceptron import Perceptron

# The hidden layers' units. A third layer pays only from so many effective events.
_SHALLOWER, _DEEPER, _FOR_THE_DEEPER = (64, 48), (48, 48, 48), 40_000
# The events of each class in one step.
_BATCH = 192
_LEARNING_RATE, _WARM_UP_STEPS = 0.015, 100
# The steps grow as the root of the effective events, between these bounds.
_STEPS_PER_ROOT, _FEWEST_STEPS, _MOST_STEPS = 12, 600, 5000
# The precision of every weight's Gaussian prior.
_PRECISION = 3.0
# An input whose weights have the length l costs _RELEVANCE ln(l^2 + _IRRELEVANT) / 2. That
# switches off a useless one and barely shrinks the others (automatic relevance determination).
_RELEVANCE, _IRRELEVANT = 22.0, 0.01
# The inputs are trained on with this much noise, for the reason that `hidden` gives.
_BLUR = 0.15
_NOISE_ROWS, _DECIMALS = 8192, 5


@dataclasses.dataclass(frozen=True)
class TrainingSet:
    """The background's events and then the signal's, with `x` as (event, input).

    The last input is the distance to the peak, in standard deviations of the background's mass.


    An event is drawn with a probability in proportion to its `chance` within its class, and then
    counts by its `weight`. `effective` is the size of an even, unweighted sample that tells as
    much.
    """

    x: Array
    chance: Array
    weight: Array
    backgrounds: int
    effective: float

    @classmethod
    def of(cls, background: Events, signal: Events, guide: Network) -> TrainingSet:
        """Background events are drawn more often where the `guide` finds them signal-like."""
        interests = special.expit(guide.log(background.x)) + 0.05, np.ones(len(signal))
        chances, weights, inverse_size = [], [], 0.0
        for events, interest in zip((background, signal), interests, strict=True):
            share = events.g / events.g.sum()
            chance = np.abs(share) * interest
            chances.append(chance / chance.sum())
            weights.append(np.sign(share) * chance.sum() / interest)
            inverse_size += share @ share
        peak = np.average(signal.mass, weights=np.abs(signal.g))
        spread = background.mass.std() or 1.0
        columns = ([*e.x, (e.mass - peak) / spread] for e in (background, signal))
        x = np.hstack([np.array(of_class, np.float32) for of_class in columns])
        weight = np.concatenate(weights).astype(np.float32)
        return cls(x.T.copy(), np.concatenate(chances), weight, len(background), 4 / inverse_size)

    @property
    def steps(self) -> int:
        return int(np.clip(_STEPS_PER_ROOT * self.effective**0.5, _FEWEST_STEPS, _MOST_STEPS))

    def batches(self, rng: np.random.Generator) -> Array:
        """The rows of each step. Every event is drawn as often as its chance says, to within 1."""
        draws = self.steps * _BATCH
        classes = []
        for start, stop in itertools.pairwise([0, self.backgrounds, len(self.x)]):
            places = (np.arange(draws) + rng.random()) / draws
            rows = start + np.searchsorted(np.cumsum(self.chance[start : stop - 1]), places)
            classes.append(rng.permutation(rows).reshape(self.steps, _BATCH))
        return np.hstack(classes)


class Parameters:
    """Each layer's `weights` and `biases`, as views of one `flat` array."""

    def __init__(self, inputs: int, hidden: Sequence[int], precision: type = np.float32) -> None:
        shapes = list(itertools.pairwise([inputs, *hidden, 1]))
        sizes = [rows * columns for rows, columns in shapes] + [columns for _, columns in shapes]
        self.flat: Array = np.zeros(sum(sizes), precision)
        parts = np.split(self.flat, np.cumsum(sizes)[:-1])
        self.weights = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
        self.biases = parts[len(shapes) :]
        self.all_weights = self.flat[: sum(sizes[: len(shapes)])]


def backpropagate(pars: Parameters, x: Array, label: Array, weight: Array, out: Parameters) -> None:
    """Put in `out` the gradient of sum weight (ln(1 + e^f) - label f), with f the output for x."""
    inputs, slopes = [x], []
    for weights, biases in zip(pars.weights[:-1], pars.biases, strict=False):
        a = inputs[-1] @ weights
        a += biases
        root = np.sqrt(a * a + 1)
        slopes.append(a / root)
        inputs.append(root - 1)
    f = inputs[-1] @ pars.weights[-1] + pars.biases[-1]
    error = (weight * (special.expit(f[:, 0]) - label))[:, None]
    ones = np.ones(len(x), x.dtype)
    for k in reversed(range(len(inputs))):
        np.matmul(inputs[k].T, error, out=out.weights[k])
        np.matmul(ones, error, out=out.biases[k])
        if k:
            error = np.dot(error, pars.weights[k].T)
            error *= slopes[k - 1]


def _add_prior(pars: Parameters, events: float, gradient: Parameters) -> None:
    gradient.all_weights += _PRECISION / events * pars.all_weights
    first = pars.weights[0]
    lengths = np.sum(first * first, axis=1, keepdims=True)
    gradient.weights[0] += _RELEVANCE / events * first / (lengths + _IRRELEVANT)


def fit_perceptron(task: tuple[TrainingSet, list[int]]) -> Perceptron:
    """The perceptron whose output is ln(p_S / p_B), for a training set and a seed."""
    events, seed = task
    rng, inputs = np.random.default_rng(seed), events.x.shape[1]
    hidden = _DEEPER if events.effective > _FOR_THE_DEEPER else _SHALLOWER
    pars, gradient = Parameters(inputs, hidden), Parameters(inputs, hidden)
    for weights in pars.weights:
        weights[:] = rng.normal(0, len(weights) ** -0.5, weights.shape)
    pars.weights[-1] *= 0.1
    label = np.repeat([0, 1], _BATCH).astype(np.float32)
    noise = _BLUR * rng.standard_normal((_NOISE_ROWS + len(label), inputs), np.float32)
    mean, square = np.zeros((2, len(pars.flat)), np.float32)
    batches = events.batches(rng)
    for step, rows in enumerate(batches):
        first = rng.integers(_NOISE_ROWS)
        x = events.x[rows]
        x[_BATCH:, -1] = x[:_BATCH, -1]
        x += noise[first : first + len(rows)]
        backpropagate(pars, x, label, events.weight[rows] / len(rows), gradient)
        _add_prior(pars, float(events.effective), gradient)
        mean += 0.1 * (gradient.flat - mean)
        square += 0.01 * (gradient.flat**2 - square)
        # The rate rises at first, and falls to zero over the last two thirds.
        rate = _LEARNING_RATE * min((step + 1) / _WARM_UP_STEPS, 1, 1.5 * (1 - step / len(batches)))
        pars.flat -= rate * mean / (np.sqrt(square) + 1e-8)
        # Weights that decay toward zero would turn subnormal, on which arithmetic is slow.
        if step % 16 == 0:
            pars.flat[np.abs(pars.flat) < 1e-6] = 0
    at_the_peak = [pars.weights[0][:-1], *pars.weights[1:]]
    return Perceptron(
        [weights.astype(float).round(_DECIMALS).tolist() for weights in at_the_peak],
        [biases.astype(float).round(_DECIMALS).tolist() for biases in pars.biases],
    )
