"""Fit a crowd of sources without committing to any: penalized least squares, with a falling penalty.

A search that adds one source at a time must trust its best guess, which in a crowd is wrong one time in five. Later
sources then patch the error, and lock it in. Here many trial sources share the signal, and each pays for its SNR s:

    minimize  |data - sum of signals|^2 / 2 + sum of P(s),    P'(s) = w level max(1 - s / (concavity level), 0).

For faint sources P is the lasso's, which is convex and so has no false minima. Loud ones pay nothing more, and are
unbiased (Zhang 2010, Ann. Stat. 38, 894). The level falls from the loudest source's SNR to below the noise's. The
weight w is the norm of the part of a source that the others cannot imitate, as in sparse Bayesian learning (Wipf and
Nagarajan 2010, IEEE J. Sel. Top. Signal Process. 4, 317). The map of the residual supplies new trial sources, and all
of them slide by Gauss-Newton steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gwplugins.lisa.search.fit import Fit, refine
from gwplugins.lisa.search.maps import FStatisticMap, phase_coordinates

# Tuned on simulated bands at 4 mHz with one source in three bins.
_COOLING = 0.92  # The factor on the level at each round.
_LAST_LEVEL = 3.5
_STEPS, _REWEIGHTINGS = 2, 3  # Of the places in a round, and of the amplitudes in a step.
_NEWCOMERS, _PEAKS = 8, 300  # The trial sources added in a round, from so many cells of the map.
_LEAST_PEAK = 0.7  # A newcomer's SNR in the residual, over the level. It is below 1 because w is.
_FIRST_SNR, _LAST_SNR, _SOFTENING = 0.2, 0.06, 0.02  # Over the level: at birth, at death, and added in 1 / s.
_NEW_PLACE, _OTHER_PEAK, _SAME_PLACE = 0.8, 1.3, 0.3
"""In rms radians: from a source, from a newcomer, and merged."""
_LONGEST_STEP = 0.5  # In rms radians, and in radians of latitude.
_CIRCULAR_SHARE = 0.3
"""Of the penalty, paid for each polarization apart, since most sources are nearly circular."""
_LEAST_WEIGHT, _DAMPING = 0.05, 0.01
_KEPT_SNR = 1.5
_SIGNIFICANT = 20.0  # The chi-square that a source must save, roughly twice the least Occam's factor.
_PRUNED_AT_ONCE = 3


@dataclass(frozen=True, eq=False)
class _Solution:
    """The amplitudes of trial sources at one level.

    ``filters`` (sources, 2, values) have unit norm, which they had from ``norms``. ``root`` is the inverse Cholesky
    factor of their penalized Gram matrix, and ``shrinkage`` is each source's P'(s) / s.
    """

    filters: np.ndarray
    norms: np.ndarray
    amplitudes: np.ndarray
    root: np.ndarray
    shrinkage: np.ndarray
    residual: np.ndarray


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The penalized fit of whitened data, ``target``, with the map ``bank`` of their window."""

    bank: FStatisticMap
    target: np.ndarray
    concavity: float

    def run(self, sources: np.ndarray, level: float) -> np.ndarray:
        """Start from rows of intrinsic parameters, at a ``level`` in SNR. Returns more sources than are real."""
        sizes, residual = np.full((len(sources), 2), self.concavity * level), self.target
        if len(sources):
            solution = self._solve(sources, sizes, level)
            sizes, residual = np.abs(solution.amplitudes), solution.residual
        while level > _LAST_LEVEL:
            newcomers = self._newcomers(sources, residual, level)
            sources = np.vstack([sources, newcomers])
            sizes = np.vstack([sizes, np.full((len(newcomers), 2), _FIRST_SNR * level)])
            if len(sources):
                for _ in range(_STEPS):
                    solution = self._solve(sources, sizes, level)
                    sources, sizes = self._slide(sources, solution), np.abs(solution.amplitudes)
                solution = self._solve(sources, sizes, level)
                snrs = np.linalg.norm(solution.amplitudes, axis=1)
                doubled = (self._distances(sources, sources) < _SAME_PLACE) & (snrs > snrs[:, None])
                kept = (snrs > _LAST_SNR * level) & ~doubled.any(axis=1)
                sources, sizes, residual = sources[kept], np.abs(solution.amplitudes[kept]), solution.residual
            level *= _COOLING
        return sources[np.linalg.norm(sizes, axis=1) > _KEPT_SNR]

    def _distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        one, other = (phase_coordinates(self.bank.data.response, rows) for rows in (first, second))
        return np.linalg.norm(one[:, None] - other, axis=2)

    def _newcomers(self, sources: np.ndarray, residual: np.ndarray, level: float) -> np.ndarray:
        peaks = self.bank.peaks(residual, _PEAKS)
        chosen: list[int] = []
        alive = 2 * peaks.values > (_LEAST_PEAK * level) ** 2
        alive &= self._distances(peaks.sources, sources).min(axis=1, initial=np.inf) > _NEW_PLACE
        while alive.any() and len(chosen) < _NEWCOMERS:
            chosen.append(int(alive.argmax()))
            alive &= self.bank.separations(peaks.sources, peaks.sources[chosen[-1]]) > _OTHER_PEAK
        return peaks.sources[chosen]

    def _solve(self, sources: np.ndarray, sizes: np.ndarray, level: float) -> _Solution:
        """Iteratively reweighted least squares, from the ``sizes`` that the circular amplitudes had."""
        data = self.bank.data
        filters = np.array([data.template(source) for source in sources]).reshape(len(sources), 2, -1)
        norms = np.sqrt(np.vecdot(filters, filters).real)
        filters = filters * (1 / norms[..., None])
        flat = filters.reshape(2 * len(sources), -1)
        conjugate = flat.conj()
        gram, overlaps, weights = conjugate @ flat.T, conjugate @ self.target, np.ones((len(sources), 1))
        for _ in range(_REWEIGHTINGS + 1):
            snrs = np.linalg.norm(sizes, axis=1, keepdims=True)
            slopes = weights * np.maximum(level - snrs / self.concavity, 0)
            shrinkage = slopes / (snrs + _SOFTENING * level)
            ridges = (
                _CIRCULAR_SHARE * slopes / (sizes + _SOFTENING * level)
                + (1 - _CIRCULAR_SHARE) * shrinkage
                + 1e-4
            )
            root = lapack.ztrtri(np.linalg.cholesky(gram + np.diag(ridges.ravel())), lower=1)[0]
            amplitudes = ((root @ overlaps).conj() @ root).conj().reshape(-1, 2)
            distinct = 1 / np.vecdot(root.T, root.T).real.reshape(-1, 2) - ridges
            sizes, weights = (
                np.abs(amplitudes),
                np.sqrt(distinct.clip(_LEAST_WEIGHT, 1).mean(axis=1, keepdims=True)),
            )
        return _Solution(
            filters, norms, amplitudes, root, shrinkage[:, 0], self.target - amplitudes.ravel() @ flat
        )

    def _slide(self, sources: np.ndarray, solution: _Solution) -> np.ndarray:
        """One Gauss-Newton step of all the places, with the amplitudes at their best."""
        data, space, count = self.bank.data, self.bank.space, len(sources)
        pairs = zip(sources, solution.amplitudes / solution.norms, strict=True)
        rows = np.array([data.tangents(source, pair, space.free, 0, data.size)[:4] for source, pair in pairs])
        # In units of the priors' widths, and without the parts that only change a source's own amplitudes.
        lower, upper = space.bounds(sources)
        widths = np.where(space.free, upper - lower, 1.0)
        rows = (rows.reshape(count, 4, -1) * widths[..., None]).astype(np.complex64)
        filters = solution.filters.astype(np.complex64)
        adjoint = filters.conj().transpose(0, 2, 1)
        rows -= rows @ adjoint @ np.linalg.inv(filters @ adjoint) @ filters
        flat = rows.reshape(4 * count, -1)
        mixed = (flat @ filters.reshape(2 * count, -1).conj().T @ solution.root.T.astype(np.complex64)).view(
            np.float32
        )
        real, own = flat.view(np.float32), rows.view(np.float32) @ rows.view(np.float32).transpose(0, 2, 1)
        curvature = (real @ real.T - mixed @ mixed.T).astype(float)
        # A shrunken source leaves some of itself in the residual, which stiffens it. The priors count as Gaussians.
        blocks = own * (solution.shrinkage + _DAMPING)[:, None, None] + 12 * np.eye(4)
        curvature.reshape(count, 4, count, 4)[np.arange(count), :, np.arange(count)] += blocks
        gradient = (
            (real @ solution.residual.astype(np.complex64).view(np.float32)).reshape(count, 4).astype(float)
        )
        gradient[:, 1] += 12 * ((lower + upper) / 2 - sources)[:, 1] / widths[:, 1]
        scale = np.abs(np.diag(curvature)) ** -0.5
        steps = (
            scale * np.linalg.solve(curvature * np.outer(scale, scale), scale * gradient.ravel())
        ).reshape(-1, 4)
        phases = np.sqrt(np.abs(np.einsum("ki,kij,kj->k", steps, own, steps))) / np.linalg.norm(
            solution.amplitudes, axis=1
        )
        lengths = np.maximum(phases, np.abs(steps * widths)[:, 2])
        return space.move(
            sources, steps * widths * (_LONGEST_STEP / np.maximum(lengths, _LONGEST_STEP))[:, None]
        )


def significances(fit: Fit) -> np.ndarray:
    """The chi-square that each source saves, with the others refitted to first order."""
    return _savings(*_linearized(fit))


def _linearized(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Each source's scaled parameters, with the places zero and the amplitudes last; and their covariance."""
    scale = 1 / (np.sqrt(np.diag(fit.fisher)) + 1e-150)
    precision = (fit.fisher + np.diag(fit.prior_precisions.ravel())) * np.outer(scale, scale)
    values = np.zeros(fit.tangents.shape[:2])
    values[:, -4:] = fit.amplitudes.view(float)
    return values / scale.reshape(values.shape), np.linalg.inv(precision + 1e-6 * np.eye(scale.size))


def _savings(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    rows = np.arange(len(values))
    blocks = covariance.reshape(*values.shape, *values.shape)[rows, -4:, rows, -4:]
    return np.vecdot(values[:, -4:], np.linalg.solve(blocks, values[:, -4:, None])[..., 0])


def pruned(fit: Fit) -> Fit:
    """Remove the least significant sources, a few at a time, until all that are left are significant."""
    while len(fit.sources):
        (values, covariance), sources = _linearized(fit), fit.sources
        for _ in range(min(_PRUNED_AT_ONCE, len(sources))):
            savings = _savings(values, covariance)
            if savings.min() > _SIGNIFICANT:
                break
            gone = np.arange(len(values)) == savings.argmin()
            own = np.repeat(gone, values.shape[1])
            response = np.linalg.solve(covariance[own][:, own], covariance[own][:, ~own])
            values = values[~gone] - (values[gone][0] @ response).reshape(-1, values.shape[1])
            covariance, sources = (
                covariance[~own][:, ~own] - covariance[~own][:, own] @ response,
                sources[~gone],
            )
        if len(sources) == len(fit.sources):
            break
        fit = refine(fit.data, fit.space, fit.target, sources, 2)
    return refine(fit.data, fit.space, fit.target, fit.sources, 5)
