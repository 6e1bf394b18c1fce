"""A perceptron with several hidden layers, as plain numbers."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from .._base import Array, Json


@dataclasses.dataclass(frozen=True)
class Perceptron:
    """Layer k maps h to a = h `weights[k]` + `biases[k]`, and passes on sqrt(1 + a^2) - 1.

    The last layer's a is the output. A unit is quadratic near zero, as the logarithm of a
    Gaussian density is, and linear far from it.
    """

    weights: list[list[list[float]]]
    biases: list[list[float]]

    @functools.cached_property
    def layers(self) -> list[tuple[Array, Array]]:
        pairs = zip(self.weights, self.biases, strict=True)
        return [(np.array(weights, float), np.array(biases, float)) for weights, biases in pairs]

    def __call__(self, inputs: Array) -> Array:
        """The output for `inputs` as (event, input)."""
        *hidden, (last_weights, last_bias) = self.layers
        for weights, biases in hidden:
            a = inputs @ weights + biases
            inputs = np.sqrt(1 + a * a) - 1
        return np.asarray(inputs @ last_weights + last_bias).reshape(len(inputs))

    def to_dict(self) -> Json:
        return {"weights": self.weights, "biases": self.biases}
