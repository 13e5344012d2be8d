"""Panels of frequency bins, in each of which a waveform over its carrier is a short Legendre series."""

import numpy as np
from numpy.polynomial.legendre import legvander

ORDER = 8
"""The Legendre terms, and the nodes, in a panel."""
_CHEBYSHEV = (1 - np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)) / 2


def basis(count: int) -> np.ndarray:
    """The Legendre polynomials on the bins of a panel, one to a row."""
    return legvander((2 * np.arange(count) + 1) / count - 1, ORDER - 1).T


def interpolation(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each panel's nodes, and the matrix that takes values there to Legendre coefficients.

    Nodes are bins of the data, so that any source model can supply them. A panel of `ORDER` bins is exact.
    """
    counts = np.diff(edges)[:, None]
    spread = np.round(_CHEBYSHEV * np.maximum(counts - ORDER, 0)).astype(int)
    offsets = np.minimum(np.arange(ORDER) + spread, counts - 1)
    return edges[:-1, None] + offsets, np.linalg.pinv(legvander((2 * offsets + 1) / counts - 1, ORDER - 1))


def held_phase(waveform: np.ndarray) -> np.ndarray:
    """The phase of a waveform, for its carrier. It is held where the waveform is zero."""
    return np.angle(waveform[np.maximum.accumulate(np.where(waveform != 0, np.arange(len(waveform)), 0))])
