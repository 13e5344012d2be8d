"""Metropolis-Hastings moves beyond the paper's own. Each is a `gwplugins.core.Proposal`."""

import math
from bisect import bisect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gwplugins.core.hints import Proposal
from gwplugins.core.runtime.compiled import kernel
from gwplugins.lisa.parameters import circular_amplitudes, extrinsic_parameters
from gwplugins.samplers.mixture import Mixture

Move = tuple[dict[str, float], float]
FREEDOM = 5
"""The degrees of freedom of Student's t in a mixture: tails heavier than any posterior's."""


@dataclass(frozen=True)
class BinJump:
    """A step of one bin, or of one cycle a year, up or down in frequency: where the secondary maxima lie."""

    name: str
    steps: tuple[float, ...]

    def __call__(self, parameters: Mapping[str, float], rng: np.random.Generator, beta: float) -> Move:
        step = self.steps[rng.integers(len(self.steps))]
        return {self.name: parameters[self.name] + (step if rng.random() < 0.5 else -step)}, 0.0


@dataclass(frozen=True)
class MirrorJump:
    """A reflection in the ecliptic, which leaves the Doppler shift as it was."""

    name: str

    def __call__(self, parameters: Mapping[str, float], rng: np.random.Generator, beta: float) -> Move:
        return {self.name: -parameters[self.name]}, 0.0


@kernel(error_model="numpy")
def _mixture_density(
    point: np.ndarray,
    centres: np.ndarray,
    whiteners: np.ndarray,
    heights: np.ndarray,
    periodic: np.ndarray,
) -> float:
    """The sum of ``heights * (1 + r^2 / FREEDOM)^-((FREEDOM + d) / 2)``. The ``periodic`` columns are angles."""
    total = 0.0
    offset = np.empty(point.size)
    for component in range(heights.size):
        for i in range(point.size):
            offset[i] = point[i] - centres[component, i]
            if periodic[i]:
                offset[i] -= 2 * math.pi * math.floor(offset[i] / (2 * math.pi) + 0.5)
        square = 0.0
        for i in range(point.size):
            value = 0.0
            for j in range(point.size):
                value += whiteners[component, i, j] * offset[j]
            square += value * value
        total += heights[component] * (1 + square / FREEDOM) ** (-0.5 * (FREEDOM + point.size))
    return total


@kernel(error_model="numpy")
def _mixture_draw(
    point: np.ndarray,
    deviates: np.ndarray,
    component: int,
    centres: np.ndarray,
    roots: np.ndarray,
    whiteners: np.ndarray,
    heights: np.ndarray,
    periodic: np.ndarray,
) -> float:
    """Replace ``point`` by a draw from a component, and return ln of the ratio of the old density to the new.

    ``deviates`` are normal: one for each dimension, then `FREEDOM` more for the chi-square of Student's t.
    """
    before, square = _mixture_density(point, centres, whiteners, heights, periodic), 0.0
    for i in range(point.size, deviates.size):
        square += deviates[i] ** 2
    for i in range(point.size):
        offset = 0.0
        for j in range(point.size):
            offset += roots[component, i, j] * deviates[j] * math.sqrt(FREEDOM / square)
        # The density counts only the nearest turn of the longitude, so a draw beyond that is not made.
        if periodic[i] and abs(offset) >= math.pi:
            return -math.inf
        point[i] = centres[component, i] + offset
    return math.log(before + 1e-300) - math.log(
        _mixture_density(point, centres, whiteners, heights, periodic) + 1e-300
    )


class MixtureDraw:
    """A fresh draw of the parameters ``names`` from a mixture of Student's t. The ``angles`` repeat after 2 pi."""

    def __init__(self, names: Sequence[str], mixture: Mixture, angles: Collection[str]) -> None:
        self.names = tuple(names)
        heights, periodic = np.exp(mixture.log_heights[:, 0]), [name in angles for name in names]
        tables = (mixture.means, mixture.roots, mixture.whitening.mT, heights, periodic)
        self._tables = tuple(map(np.ascontiguousarray, tables))
        self._thresholds = np.cumsum(mixture.weights)[:-1].tolist()

    def __call__(self, parameters: Mapping[str, float], rng: np.random.Generator, beta: float) -> Move:
        point = np.array([parameters[name] for name in self.names], dtype=float)
        component = bisect(self._thresholds, rng.random())
        log_hastings = _mixture_draw(
            point, rng.standard_normal(point.size + FREEDOM), component, *self._tables
        )
        changes = dict(zip(self.names, point.tolist(), strict=True))
        return changes if log_hastings > -math.inf else {}, log_hastings


@dataclass(frozen=True)
class WithAmplitudes:
    """A move of the intrinsic parameters, or none, with new extrinsic ones drawn from the likelihood there.

    Parameters
    ----------
    names
        The source's amplitude, inclination, polarization and phase.
    normal_equations
        Gives M and N of the source's four real amplitudes, for any values of all the parameters.
    origins
        The lower edges of the priors of the polarization and the phase.
    sign
        The response's ``phase_sign``.
    """

    inner: Proposal | None
    names: tuple[str, ...]
    normal_equations: Callable[[Mapping[str, float]], tuple[np.ndarray, np.ndarray]]
    origins: tuple[float, float]
    sign: int

    def __call__(self, parameters: Mapping[str, float], rng: np.random.Generator, beta: float) -> Move:
        changes, log_hastings = self.inner(parameters, rng, beta) if self.inner else ({}, 0.0)
        old = [parameters[name] for name in self.names]
        turns = (np.array(old[2:]) - self.origins) / (np.pi, 2 * np.pi)
        if log_hastings == -math.inf or beta <= 0 or turns.max() >= 1:
            return {}, -math.inf
        try:
            there = self._gaussian({**parameters, **changes}, beta)
            here = self._gaussian(parameters, beta) if changes else there
        except np.linalg.LinAlgError:  # The source has left the data.
            return {}, -math.inf
        drawn = np.linalg.solve(there[0].T, there[1] + rng.standard_normal(4))
        new = extrinsic_parameters(drawn.view(complex), self.sign)
        new[2:] += rng.integers(2) * np.array([np.pi / 2, np.pi])
        new[2:] = (new[2:] - self.origins) % (np.pi, 2 * np.pi) + self.origins
        changes = {**changes, **dict(zip(self.names, new.tolist(), strict=True))}
        return changes, log_hastings + self._log_density(old, *here) - self._log_density(new.tolist(), *there)

    def _gaussian(self, parameters: Mapping[str, float], beta: float) -> tuple[np.ndarray, np.ndarray]:
        gram, overlaps = self.normal_equations(parameters)
        root = np.linalg.cholesky(beta * gram)
        return root, np.linalg.solve(root, beta * overlaps)

    def _log_density(self, values: Sequence[float], root: np.ndarray, whitened: np.ndarray) -> float:
        amplitude, inclination, polarization, phase = values
        point = np.array(circular_amplitudes(amplitude, inclination, polarization, phase, self.sign)).view(
            float
        )
        jacobian = amplitude**3 * math.sin(inclination) ** 7
        chi = np.sum((point @ root - whitened) ** 2)
        return float(np.log(np.diag(root)).sum() - 0.5 * chi + math.log(max(jacobian, 1e-300)))
