"""Which sources are measured together, and how the others near them are integrated over."""

import numpy as np

from gwplugins.core.numerics.linear import inverse_root
from gwplugins.lisa.search.fit import Fit, entanglement, fit_amplitudes
from gwplugins.lisa.search.modes import Guide

_ENTANGLED = 0.7  # Above this correlation, first order in a neighbour's parameters is too rough.
_LARGEST_GROUP = 3
_NEGLIGIBLE_CORRELATION = 0.04
"""A neighbour's direction that is correlated less widens an error by under 0.1%."""
_LEAST_MODE_WEIGHT = 0.05


def entangled_groups(fit: Fit, places: np.ndarray) -> list[np.ndarray]:
    """Indices into ``places``, in groups that are joined from the most entangled pair down."""
    strengths = np.triu([entanglement(fit, place)[places] for place in places])
    labels = np.arange(len(places))
    for i, j in zip(*np.unravel_index(np.argsort(-strengths, axis=None), strengths.shape), strict=True):
        if strengths[i, j] < _ENTANGLED:
            break
        joined = (labels == labels[i]) | (labels == labels[j])
        if joined.sum() <= _LARGEST_GROUP:
            labels[joined] = labels[joined].min()
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _directions(fit: Fit, places: np.ndarray | list[int]) -> np.ndarray:
    """The changes of signal that some sources' parameters allow: orthonormal, less what their priors forbid."""
    rows = fit.tangents[places].reshape(-1, fit.tangents.shape[-1])
    return inverse_root(rows @ rows.T + np.diag(fit.prior_precisions[places].ravel()), 1e-9).T @ rows


def nuisance_directions(fit: Fit, places: np.ndarray, guides: list[Guide]) -> tuple[np.ndarray, float]:
    """The directions in which the other sources can imitate a change of these, near any of their modes.

    Also ln of the factor by which that freedom enlarges the volume of these sources' errors.
    """
    shape, others = fit.data.spectrum.shape, np.setdiff1d(np.arange(len(fit.sources)), places)
    if not others.size:
        return np.zeros((0, *shape), dtype=complex), 0.0
    rows, own = _directions(fit, others), []
    for place, guide in zip(places, guides, strict=True):
        assert guide.modes is not None
        for centre in guide.modes.means[guide.modes.weights > _LEAST_MODE_WEIGHT]:
            mode = fit_amplitudes(fit.data, fit.space, fit.residual + fit.signals[place], centre[None])
            own.append(_directions(mode, [0]))
    directions, correlations, _ = np.linalg.svd(rows @ np.vstack(own).T, full_matrices=False)
    kept = directions[:, correlations > _NEGLIGIBLE_CORRELATION].T @ rows
    shared = np.linalg.svd(rows @ _directions(fit, places).T, compute_uv=False)
    widening = -0.5 * float(np.sum(np.log(np.maximum(1 - shared**2, 1e-6))))
    return kept.view(complex).reshape(len(kept), *shape), widening
