"""A small neural network that predicts a log density in the unit cube from its values at earlier draws.

Every value says something of the density's shape, while a fit to weighted points learns only from the few that
carry weight (Lange 2023, MNRAS 525, 3181). The predictions decide where to call the likelihood, and never stand in
for it: a poor network costs calls, not accuracy.

What is fitted is s ln(1 + depth / s), where the depth is the fall from the highest value and s is a little over a
typical sample's. So errors count in full within the posterior, and less far below it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

WIDTHS = (48, 48, 48, 1)
BATCH = 512
LEARNING_RATE = 0.02
DEEPEST = 8.0
"""In units of s. Deeper points, and those of zero likelihood, are fitted as if they lay here."""
MOST_POINTS = 20_000


@dataclass(frozen=True)
class Emulator:
    """``centre`` and ``whitening`` are those of the highest points. The last row of a layer is its bias."""

    periodic: np.ndarray
    centre: np.ndarray
    whitening: np.ndarray
    layers: list[np.ndarray]
    softening: float

    @classmethod
    def fit(
        cls, unit: np.ndarray, values: np.ndarray, periodic: np.ndarray, steps: int, rng: np.random.Generator
    ) -> "Emulator":
        """Train for ``steps`` steps on ``values`` at the points ``unit``, of which the latest come last."""
        softening = unit.shape[1] / 2 + 2  # In a Gaussian, a typical sample lies d / 2 below the peak.
        depths = np.minimum((values.max() - values) / softening, DEEPEST)
        near = np.flatnonzero(depths < DEEPEST)[-MOST_POINTS:]
        # The latest of the deep points are those that an earlier network took to be high.
        rows = np.concatenate([near, np.flatnonzero(depths == DEEPEST)[-max(len(near) // 3, BATCH) :]])
        features = features_of(unit[rows], periodic)
        highest = max(np.count_nonzero(depths[rows] < 2), 10 * features.shape[1])
        core = features[np.argsort(depths[rows])[:highest]]
        centre, spread = core.mean(axis=0), core.std(axis=0) + 1e-15
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov((core - centre) / spread, rowvar=False)))
        whitening = axes / np.sqrt(np.maximum(variances, 1e-12)) / spread[:, None]
        layers = _train(_drawn_in((features - centre) @ whitening), np.log1p(depths[rows]), steps, rng)
        return cls(periodic, centre, whitening, layers, softening)

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        """The predicted values, less the highest that was fitted."""
        inputs = _drawn_in((features_of(unit, self.periodic) - self.centre) @ self.whitening)
        parts = [_forward(self.layers, part)[0] for part in np.array_split(inputs, len(inputs) // 1024 + 1)]
        # Where there were no points the network may make up a peak, which is cut at the highest real one.
        return -self.softening * np.expm1(np.clip(np.concatenate(parts), 0, np.log1p(DEEPEST)), dtype=float)


def features_of(unit: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """The coordinates, with a cosine and a sine in place of each periodic one."""
    angles = 2 * np.pi * unit[..., periodic]
    return np.concatenate([unit[..., ~periodic], np.cos(angles), np.sin(angles)], axis=-1)


def _drawn_in(whitened: np.ndarray) -> np.ndarray:
    """Beyond three typical radii, distances become logarithmic: a narrow peak and its surroundings both fit in."""
    radii = np.sqrt(np.mean(whitened**2, axis=1, keepdims=True)) / 3 + 1e-30
    return (whitened * (np.arcsinh(radii) / radii)).astype(np.float32)


def _forward(
    layers: list[np.ndarray], inputs: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """The outputs; each layer's inputs; and each activation's gate g, for the activation x g with g = 1 + tanh x."""
    signals, gates = [inputs], []
    for layer in layers[:-1]:
        signal = signals[-1] @ layer[:-1]
        signal += layer[-1]
        gates.append(np.tanh(signal))
        gates[-1] += 1
        signal *= gates[-1]
        signals.append(signal)
    return (signals[-1] @ layers[-1][:-1] + layers[-1][-1])[:, 0], signals, gates


def gradients(layers: list[np.ndarray], inputs: np.ndarray, targets: np.ndarray) -> list[np.ndarray]:
    """The gradient, for each layer, of half the mean squared error."""
    outputs, signals, gates = _forward(layers, inputs)
    error, found = (outputs - targets)[:, None] / len(targets), []
    for index in reversed(range(len(layers))):
        found.append(np.vstack([signals[index].T @ error, error.sum(axis=0)]))
        if index:
            gate = gates[index - 1]
            error = error @ layers[index][:-1].T
            error *= gate + signals[index] * (2 - gate)
    return found[::-1]


def _train(inputs: np.ndarray, targets: np.ndarray, steps: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Adam in the eigenbasis of each layer's gradients (SOAP: Vyas et al. 2024, arXiv:2409.11321)."""
    targets = targets.astype(np.float32)
    layers = [
        (rng.standard_normal((rows + 1, columns)) * 0.5 / np.sqrt(rows)).astype(np.float32)
        for rows, columns in pairwise((inputs.shape[1], *WIDTHS))
    ]
    layers[-1][:-1] *= 0.1
    layers[-1][-1] = targets.mean()
    optimizers = [_Optimizer(layer) for layer in layers]
    for step, rows in enumerate(rng.integers(len(targets), size=(steps, BATCH))):
        rate = LEARNING_RATE * min((step + 1) / 20, 1 - step / steps)
        for optimizer, gradient in zip(
            optimizers, gradients(layers, inputs[rows], targets[rows]), strict=True
        ):
            optimizer.step(gradient, step, rate)
    return layers


class _Optimizer:
    """Moves one layer, in place. Its running means forget in 10 steps (the gradient) and in 50 (its squares)."""

    def __init__(self, layer: np.ndarray) -> None:
        self.layer, self.mean, self.square = layer, np.zeros_like(layer), np.zeros_like(layer)
        self.left, self.right = (np.zeros((size, size), np.float32) for size in layer.shape)

    def step(self, gradient: np.ndarray, step: int, rate: float) -> None:
        self.left += 0.02 * (gradient @ gradient.T - self.left)
        self.right += 0.02 * (gradient.T @ gradient - self.right)
        if step % 50 == 0 or step in (5, 15):
            self.rows, self.columns = np.linalg.eigh(self.left)[1], np.linalg.eigh(self.right)[1]
        self.mean += 0.1 * (gradient - self.mean)
        self.square += 0.02 * ((self.rows.T @ gradient @ self.columns) ** 2 - self.square)
        turned = self.rows.T @ self.mean @ self.columns / (np.sqrt(self.square) + 1e-8)
        self.layer -= self.rows @ (rate * np.clip(turned, -1, 1)) @ self.columns.T
