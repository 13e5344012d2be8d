"""The part of the noise that lies in the Fourier modes F: sampled red noise, and the common process.

It adds F P F^T to the covariance, where P is that of the modes' coefficients. By Woodbury's identity

    (x|y) = (x|y)_0 - u_x^T S u_y,      u_x = (F|x)_0,      S = (1 + P (F|F)_0)^-1 P.

Without correlations, S has a block for each pulsar. With Hellings-Downs correlations and fixed noise, each pulsar's own
share of the common process is in (x|y)_0, and P is the part between pulsars. With sampled noise, the identity is used
twice: for each pulsar's red noise, and then for the whole common process.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from gwplugins.pta.likelihood import projection
from gwplugins.pta.likelihood.compression import Reduction


@dataclass(frozen=True)
class Coupling:
    """The noise at one value of its parameters.

    Attributes
    ----------
    reduction
        The inner products (x|y)_0.
    gain
        What the modes add to the log-likelihood of noise alone.
    factors
        Each pulsar's block of S, from `gwplugins.pta.likelihood.projection.factorize`; empty if S has no blocks.
    apply
        Multiplies S into a stack of shape (n, pulsars, modes).
    gains, explained
        Where S has blocks, each pulsar's share of ``gain``, and its u_d^T S u_d.
    """

    reduction: Reduction
    gain: float
    factors: np.ndarray
    apply: Callable[[np.ndarray], np.ndarray]
    gains: np.ndarray = field(default_factory=lambda: np.zeros(1))
    explained: np.ndarray = field(default_factory=lambda: np.zeros(1))

    @property
    def pack(self) -> projection.Compressed:
        return self.reduction.pack

    @property
    def log_likelihood(self) -> float:
        """Of noise alone."""
        return self.reduction.log_likelihood + self.gain

    @property
    def log_likelihoods(self) -> np.ndarray:
        """Each pulsar's share of that, if they are uncorrelated; -inf for noise too loud to compute."""
        return np.fmax(self.reduction.log_likelihoods + self.gains, -np.inf)

    def within(self, modes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each uncorrelated pulsar's (F|F) and (F|d) for its first ``modes``, and S (F|F)_0, shaped as for `apply`."""
        grams, overlaps = self.reduction.grams, self.reduction.overlaps
        pulls = self.apply(np.ascontiguousarray(grams[:, :modes].transpose(1, 0, 2)))
        reduced = grams[:, :modes, :modes] - pulls.transpose(1, 0, 2) @ grams[:, :, :modes]
        return reduced, overlaps[:, :modes] - np.einsum("iam,am->ai", pulls, overlaps), pulls


def no_coupling(reduction: Reduction) -> Coupling:
    """The coupling of pulsars whose noise is all in their whitening."""
    return Coupling(reduction, 0.0, np.empty((len(reduction.parts), 0, 0)), np.zeros_like)


def _of_blocks(
    reduction: Reduction, factors: np.ndarray, gains: np.ndarray, explained: np.ndarray
) -> Coupling:
    return Coupling(
        reduction, float(gains.sum()), factors, partial(projection.solve, factors), gains, explained
    )


def uncorrelated_coupling(reduction: Reduction, variances: np.ndarray) -> Coupling:
    """The coupling of independent coefficients, whose ``variances`` have a row for each pulsar."""
    return _of_blocks(reduction, *projection.factorize(reduction.grams, reduction.overlaps, variances))


def mixed_coupling(old: Coupling, new: Coupling, taken: np.ndarray) -> Coupling:
    """Two uncorrelated couplings as one: ``new``, whose arrays it takes over, for the pulsars that are ``taken``."""
    reduction = new.reduction
    parts = [b if take else a for a, b, take in zip(old.reduction.parts, reduction.parts, taken, strict=True)]
    if parts != list(reduction.parts):
        reduction = Reduction(parts, reduction.reference_time)
    for name in ("factors", "gains", "explained"):
        getattr(new, name)[~taken] = getattr(old, name)[~taken]
    return _of_blocks(reduction, new.factors, new.gains, new.explained)


def added_correlations(reduction: Reduction, variances: np.ndarray, correlations: np.ndarray) -> Coupling:
    """The coupling that ``correlations`` add to an uncorrelated process that is in the whitening already."""
    grams, overlaps = reduction.grams, reduction.overlaps
    count, modes = overlaps.shape
    root, between = np.sqrt(variances), correlations - np.eye(count)
    system = np.einsum("ab,bij->aibj", between, grams * np.outer(root, root)).reshape(count * modes, -1)
    system[np.diag_indices_from(system)] += 1
    decomposition = linalg.lu_factor(system, overwrite_a=True)
    matrix = linalg.lu_solve(decomposition, np.kron(between, np.eye(modes)), overwrite_b=True)
    matrix *= np.tile(root, count)
    matrix *= np.tile(root, count)[:, None]
    log_determinant = np.log(np.abs(np.diag(decomposition[0]))).sum()
    gain = 0.5 * (overlaps.ravel() @ matrix @ overlaps.ravel() - log_determinant)
    return Coupling(
        reduction, float(gain), np.empty((count, 0, 0)), partial(_multiply, np.asfortranarray(matrix))
    )


def _multiply(matrix: np.ndarray, stack: np.ndarray) -> np.ndarray:
    if len(stack) == 1:
        return blas.dsymv(1.0, matrix, stack.ravel()).reshape(stack.shape)
    return (stack.reshape(len(stack), -1) @ matrix).reshape(stack.shape)


def correlated_coupling(own: Coupling, variances: np.ndarray, correlations: np.ndarray) -> Coupling:
    """The coupling ``own`` of each pulsar's red noise, with a correlated process in the first modes.

    Its coefficients, in units of their standard deviations, have the posterior precision
    correlations^-1 + variances^(1/2) (F|F) variances^(1/2), where (F|F) has the red noise in it.
    """
    count, modes, root = len(correlations), len(variances), np.sqrt(variances)
    grams, overlaps, pulls = own.within(modes)
    system = np.zeros((count, modes, count, modes))
    system[:, np.arange(modes), :, np.arange(modes)] = np.linalg.inv(correlations)
    system[np.arange(count), :, np.arange(count), :] += grams * np.outer(root, root)
    lower = linalg.cho_factor(
        system.reshape(count * modes, -1).T, lower=True, overwrite_a=True, check_finite=False
    )[0]
    solved = blas.dtrsv(lower, (overlaps * root).ravel(), lower=True)
    log_determinant = 2 * np.log(lower.diagonal()).sum() + modes * np.linalg.slogdet(correlations)[1]
    gain = own.gain + float(solved @ solved - log_determinant) / 2
    # What turns the overlaps u into those with the scaled common modes, red noise included.
    onto = (np.eye(modes, pulls.shape[2])[:, None] - pulls) * root[:, None, None]
    return Coupling(
        own.reduction, gain, np.empty((count, 0, 0)), partial(_apply_both, own.apply, onto, lower)
    )


def _apply_both(
    own: Callable[[np.ndarray], np.ndarray], onto: np.ndarray, lower: np.ndarray, stack: np.ndarray
) -> np.ndarray:
    common = np.einsum("iam,nam->nai", onto, stack)
    solved = linalg.cho_solve((lower, True), common.reshape(len(stack), -1).T, check_finite=False)
    return own(stack) + np.einsum("iam,nai->nam", onto, solved.T.reshape(common.shape))
