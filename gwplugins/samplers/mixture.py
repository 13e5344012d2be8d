"""Mixtures of normal distributions, fitted by expectation and maximization (Dempster, Laird and Rubin 1977).

Each point x_i has a share r_ki in each component k. With N_k the sum of a component's shares, and S_k the sum of
r_ki (x_i - mean_k)(x_i - mean_k)^T, its covariance is (S_k + S_0) / (N_k + N_0): as if N_0 more points had the
scatter S_0, which keeps a component with few points from collapsing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwplugins.posterior.weights import resample, weights_effective_samples


@dataclass(frozen=True)
class Mixture:
    """``weights`` (..., k), ``means`` (..., k, d) and the covariances' Cholesky factors ``roots`` (..., k, d, d)."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @cached_property
    def log_heights(self) -> np.ndarray:
        """ln(weight / sqrt(det covariance)), of the shape (..., k, 1)."""
        return (np.log(self.weights) - np.log(self.roots.diagonal(0, -2, -1)).sum(axis=-1))[..., None]

    @cached_property
    def whitening(self) -> np.ndarray:
        """The matrices that turn rows of offsets from the means into standard normal ones."""
        scale = np.linalg.norm(self.roots, axis=-1, keepdims=True)
        return np.swapaxes(np.linalg.inv(self.roots / scale), -1, -2) / scale

    def squared_radii(self, points: np.ndarray) -> np.ndarray:
        """The squared distance of ``points`` (..., n, d) from each mean, in standard deviations: (..., k, n)."""
        whitened = (points[..., None, :, :] - self.means[..., None, :]) @ self.whitening
        return np.einsum("...i,...i", whitened, whitened)

    def shares(self, points: np.ndarray) -> np.ndarray:
        """The chance that each point came from each component. None is quite zero."""
        terms = self.log_heights - self.squared_radii(points) / 2
        shares = np.exp(np.maximum(terms - terms.max(axis=-2, keepdims=True), -50))
        return shares / shares.sum(axis=-2, keepdims=True)


def fit_groups(points: np.ndarray, count: int, rounds: int, narrow: np.ndarray) -> Mixture:
    """Fit ``count`` components to each group of equally weighted ``points`` (groups, n, d), in ``rounds`` rounds.

    S_0 is that of two points with the standard deviations ``narrow`` (groups, d). The fit follows from the points
    alone, so that a resumed run repeats it.
    """

    def fitted(shares: np.ndarray) -> Mixture:
        counts = shares.sum(axis=-1) + 1e-6  # A component may be empty.
        means, scatter = moments(points, shares, counts)
        extra = (2 * narrow[:, None] ** 2 + 1e-12 * scatter.diagonal(0, -2, -1))[..., None] * np.eye(size)
        return Mixture(
            counts / length, means, np.linalg.cholesky((scatter + extra) / (counts + 2)[..., None, None])
        )

    rng, (_, length, size) = np.random.default_rng(0), points.shape
    scaled = points / np.maximum(points.std(axis=1, keepdims=True), np.finfo(float).tiny)
    mixture = fitted(
        _first_shares(scaled, count, lambda far: np.argmax(far / rng.standard_exponential(far.shape), 1))
    )
    for _ in range(rounds if count > 1 else 0):
        mixture = fitted(mixture.shares(points))
    return mixture


def fit_weighted(
    points: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
    most_components: int = 24,
    rounds: int = 39,
    most_points: int = 6000,
    any_size: bool = False,
) -> Mixture:
    """Fit as many components as the effective number of ``points`` (n, d) supports.

    S_0 is that of d + 2 points with the components' mean covariance. A component that holds less than half a
    point is dropped.

    Parameters
    ----------
    weights
        Of any normalization. The few largest are capped (Ionides 2008, J. Comput. Graph. Stat. 17, 295).
    most_components, rounds, most_points
        The limits on the work. The points are resampled down to ``most_points``.
    any_size
        Whether S_0 shrinks with each component of over d + 2 different points, so that one may be far narrower
        than the rest. There are then at least four to begin with, in case of small modes.
    """
    size = points.shape[1]
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    chosen, counts = np.unique(rng.permutation(resample(weights, most_points, rng)), return_counts=True)
    points, weights = points[chosen], counts / counts.sum()
    effective = weights_effective_samples(weights)
    offsets = points - weights @ points
    overall = (weights * offsets.T) @ offsets
    overall += np.diag(1e-12 * np.diag(overall) + 1e-24)

    def pick(far: np.ndarray) -> int:
        chances = weights * (far + 1e-12)
        return rng.choice(len(points), p=chances / chances.sum())

    def fitted(shares: np.ndarray) -> Mixture:
        held = shares * weights
        held = held[held.sum(axis=1) > 0.5 / effective]
        totals, pull = held.sum(axis=1), (size + 2) / effective
        means, scatter = moments(points, held, totals)
        typical = scatter.sum(axis=0) + 1e-9 * overall
        extra = pull * typical
        if any_size:
            sizes = np.trace(np.linalg.solve(typical, scatter), axis1=1, axis2=2) / (size * totals)
            known = totals**2 > (size + 2) * np.sum(held**2, axis=1)
            extra = extra * np.where(known, np.clip(sizes, 1e-12, 1), 1)[:, None, None]
        return Mixture(totals, means, np.linalg.cholesky((scatter + extra) / (totals + pull)[:, None, None]))

    # A component has (d + 1)(d + 2) / 2 numbers, and each number gets four effective points.
    count = int(np.clip(effective / (2 * (size + 1) * (size + 2)), 4 if any_size else 1, most_components))
    mixture = fitted(_first_shares(offsets @ np.linalg.inv(np.linalg.cholesky(overall)).T, count, pick))
    for _ in range(rounds):
        mixture = fitted(mixture.shares(points))
    return mixture


def moments(points: np.ndarray, shares: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each component's mean, and its scatter S_k."""
    means = shares[..., None, :] @ points[..., None, :, :] / counts[..., None, None]
    residuals = points[..., None, :, :] - means
    return means[..., 0, :], np.swapaxes(residuals * shares[..., None], -1, -2) @ residuals


def _first_shares(
    points: np.ndarray, count: int, pick: Callable[[np.ndarray], np.ndarray | int]
) -> np.ndarray:
    """Give each point to the nearest of ``count`` seeds that lie far apart (k-means++).

    ``pick`` draws the next seed, given each point's squared distance from the nearest seed so far.
    """
    distances, nearest = [], np.ones(points.shape[:-1])
    for _ in range(count):
        seed = np.take_along_axis(points, np.asarray(pick(nearest))[..., None, None], axis=-2)
        distances.append(((points - seed) ** 2).sum(axis=-1))
        nearest = np.min(distances, axis=0)
    return (np.argmin(distances, axis=0)[..., None, :] == np.arange(count)[:, None]).astype(float)
