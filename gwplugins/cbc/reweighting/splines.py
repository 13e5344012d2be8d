"""The likelihood's average over Bilby's spline model of calibration errors, with Gaussian priors on its nodes.

A detector sees h (1 + a) (2 + ip) / (2 - ip), where a(f) and p(f) are linear in the nodes. So, with u and v the
terms of (d|h) and (h|h),

    ln L = sum over frequencies of  Re[u (1 + a) (2 + ip) / (2 - ip)] - v (1 + a)^2 / 2,

which times the prior is nearly Gaussian in the nodes. A few draws from the Gaussian at its peak give an unbiased
estimate of the average; and one of them, chosen by weight, is a draw of the errors from their posterior.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from bilby.core.prior import Gaussian, Normal
from bilby.gw.detector import InterferometerList
from bilby.gw.detector.calibration import CubicSpline
from scipy.special import logsumexp

from gwplugins.core.priors import as_prior

_KINDS = ("amplitude", "phase")
_NEWTON_STEPS = 3
_PAIRS = 8  # Of draws, mirrored about the peak. They leave the average an error of a few percent.


class Average(NamedTuple):
    """For each signal: ln of the mean likelihood ratio, and a posterior draw of the curves and their parameters."""

    log_ratio: np.ndarray
    curves: np.ndarray
    columns: dict[str, np.ndarray]


def spline_matrix(model: CubicSpline, frequencies: np.ndarray) -> np.ndarray:
    """The matrix that takes the values at the nodes to those at ``frequencies``."""
    model = CubicSpline("node_", model.minimum_frequency, model.maximum_frequency, model.n_points)
    zeros = dict.fromkeys(node_names(model), 0.0)
    units = ({**zeros, f"node_amplitude_{k}": 1.0} for k in range(model.n_points))
    return np.column_stack([model.get_calibration_factor(frequencies, **unit).real - 1 for unit in units])


def node_names(model: CubicSpline) -> list[str]:
    """The parameters of a spline: its amplitudes, then its phases."""
    return [f"{model.prefix}{kind}_{k}" for kind in _KINDS for k in range(model.n_points)]


def spline_curves(matrix: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The factors on the signal, for rows of values in the order of `node_names`."""
    amplitude, phase = (part @ matrix.T for part in np.split(nodes, 2, axis=-1))
    return (1 + amplitude) * (2 + 1j * phase) / (2 - 1j * phase)


def choose(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One index along the last axis, in proportion to the weights."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max(axis=-1, keepdims=True)), axis=-1)
    return np.sum(cumulative < cumulative[..., -1:] * rng.random((*cumulative.shape[:-1], 1)), axis=-1)


@dataclass(frozen=True)
class Splines:
    """Each detector's spline, the means and standard deviations of its nodes, and the constants among the priors."""

    models: list[CubicSpline]
    means: list[np.ndarray]
    deviations: list[np.ndarray]
    constants: dict[str, float]

    @classmethod
    def of(cls, detectors: InterferometerList, priors: Mapping[str, Any]) -> "Splines | None":
        """None unless every detector has Bilby's spline, with a Gaussian or fixed prior on each node."""
        models = [ifo.calibration_model for ifo in detectors]
        if any(type(model) is not CubicSpline for model in models):
            return None
        prefixes = tuple(model.prefix for model in models)
        given = {name: as_prior(prior) for name, prior in priors.items() if name.startswith(prefixes)}
        constants = {name: float(prior.peak) for name, prior in given.items() if prior.is_fixed}
        moments = {name: (value, 0.0) for name, value in constants.items()}
        moments |= {name: (p.mu, p.sigma) for name, p in given.items() if type(p) in (Gaussian, Normal)}
        if any(name not in moments for model in models for name in node_names(model)):
            return None
        tables = [np.array([moments[name] for name in node_names(model)], float).T for model in models]
        return cls(models, [table[0] for table in tables], [table[1] for table in tables], constants)

    def draws(self, frequencies: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Curves from the prior, of shape (count, detectors, frequencies), in pairs mirrored about its mean."""
        curves = []
        for model, mean, deviation in zip(self.models, self.means, self.deviations, strict=True):
            steps = rng.normal(size=((count + 1) // 2, len(mean)))
            nodes = mean + deviation * np.concatenate([steps, -steps])[:count]
            curves.append(spline_curves(spline_matrix(model, frequencies), nodes))
        return np.stack(curves, axis=1)

    def of_samples(self, frequencies: np.ndarray, samples: pd.DataFrame) -> np.ndarray:
        """The curves that the columns of ``samples`` describe, shaped as `draws` are."""
        pairs = zip(self.at(frequencies), self.models, strict=True)
        return np.stack([spline_curves(at, samples[node_names(m)].to_numpy()) for at, m in pairs], axis=1)

    def at(self, frequencies: np.ndarray) -> list[np.ndarray]:
        """What `average` needs for terms at these frequencies."""
        return [spline_matrix(model, frequencies) for model in self.models]

    def average(
        self, matrices: list[np.ndarray], overlaps: np.ndarray, norms: np.ndarray, rng: np.random.Generator
    ) -> Average:
        """From the terms of (d|h) and (h|h), of shape (signals, detectors, frequencies)."""
        total, curves = np.zeros(len(norms)), np.empty_like(overlaps)
        columns = {name: np.full(len(norms), value) for name, value in self.constants.items()}
        for k, (model, matrix) in enumerate(zip(self.models, matrices, strict=True)):
            mean, deviation = self.means[k], self.deviations[k]
            log_ratio, scores = _average(overlaps[:, k], norms[:, k], matrix, mean, deviation, rng)
            nodes = mean + deviation * scores
            total += log_ratio
            curves[:, k] = spline_curves(matrix, nodes)
            columns.update(zip(node_names(model), nodes.T, strict=True))
        return Average(total, curves, columns)


def _average(
    u: np.ndarray,
    v: np.ndarray,
    matrix: np.ndarray,
    mean: np.ndarray,
    deviation: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """One detector's ln average and draw, in x = (node - mean) / deviation, whose prior is a unit normal."""
    signals, size = len(u), matrix.shape[1]
    # The first axis of these is amplitude or phase; their cross terms are second order in the errors.
    centre = mean.reshape(2, 1, size) @ matrix.T
    basis = deviation.reshape(2, size, 1) * matrix.T
    peak = np.zeros((2, signals, size))
    for _ in range(_NEWTON_STEPS):
        a, p = centre + peak @ basis
        turned, rate = u * (2 + 1j * p) / (2 - 1j * p), (1 + a) / (1 + p**2 / 4)
        slope = np.array([turned.real - v * (1 + a), -turned.imag * rate]) @ basis.transpose(0, 2, 1) - peak
        weighted = np.array([v, v * rate**2])[:, :, None] * basis[:, None]
        precision = np.eye(size) + weighted @ basis.transpose(0, 2, 1)[:, None]
        peak += np.linalg.solve(precision, slope[..., None])[..., 0]

    root = np.linalg.cholesky(precision)
    steps = rng.normal(size=(2, signals, _PAIRS, size))
    steps = np.concatenate([steps, -steps], axis=2)
    x = peak[:, :, None] + steps @ np.linalg.inv(root)
    a, p = centre[:, None] + x @ basis[:, None]
    cosine_sine = (u.real[:, None] * (4 - p**2) - u.imag[:, None] * 4 * p) / (4 + p**2)
    log_weights = np.sum((1 + a) * (cosine_sine - v[:, None] * (1 + a) / 2), axis=-1)
    log_weights += np.sum(steps**2 - x**2, axis=(0, 3)) / 2
    volume = np.log(np.diagonal(root, axis1=2, axis2=3)).sum(axis=(0, 2))
    drawn = x[:, np.arange(signals), choose(log_weights, rng)]
    return logsumexp(log_weights, axis=1) - np.log(2 * _PAIRS) - volume, np.hstack(list(drawn))
