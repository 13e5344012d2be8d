"""The harmonics' matched filters and norms, at a cost that does not depend on the length of the data."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, pairwise

import numpy as np
from numpy.polynomial import legendre

from gwplugins.cbc.extrinsic.harmonics import filter_kernels
from gwplugins.cbc.extrinsic.harmonics.orientation_kernels import CONSTANT, TERMS
from gwplugins.cbc.extrinsic.harmonics.panels import Expansion, Panels
from gwplugins.cbc.extrinsic.harmonics.waveform import HARMONICS
from gwplugins.cbc.extrinsic.time_grid import Reach, TimeGrid, filter_matrix
from gwplugins.cbc.filtering.legendre import ORDER

# The phase is measured to 1 / (2 SNR) at best. This many phases per unit of SNR are 4 such deviations apart.
_PHASES_PER_SNR = 3.0
_PHASE_BLOCK = 32  # Whole vector registers.
_MOST_PHASES = 1024
# A prior that is uniform in volume curves ln L by about 5 / |x|^2. Less than that keeps the proposal the wider.
_PRIOR_CURVATURE = 2.0
_EDGE_WIDTHS = 2  # A peak this many of its widths inside the time prior is clear of it.


@dataclass(frozen=True)
class Series:
    """One waveform's inner products, as `filter_kernels` lays them out, for a signal divided by ``scale``.

    Attributes
    ----------
    values
        (d|h+) and (d|hx), of shape (detectors, rows, 16); zero far from the likely times.
    power
        Each detector's own SNR^2 at each row.
    products
        (h+|h+), (h+|hx) and (hx|hx) in each detector.
    span, peak
        The anchor's rows that matter, and the best one.
    snr
        The network's SNR there, each detector taking its best delay, phase and polarization.
    cut
        Whether the time prior excludes that row for some of the sky.
    """

    values: np.ndarray
    power: np.ndarray
    products: np.ndarray
    scale: float
    span: tuple[int, int]
    peak: int
    snr: float
    cut: bool

    @property
    def statistic(self) -> float:
        """A stand-in for ln L that needs no integral over the sky."""
        return self.snr**2 / 2


def phase_scan(snr: float) -> tuple[np.ndarray, float]:
    """The ``circle`` and the ``softening`` of `orientation_kernels.scan_phases` that suit an SNR."""
    count = min(_PHASE_BLOCK * max(round(_PHASES_PER_SNR * snr / _PHASE_BLOCK), 1), _MOST_PHASES)
    return _half_circle(count), _PRIOR_CURVATURE / (snr**2 + 4)


@cache
def _half_circle(count: int) -> np.ndarray:
    phases = 2 * np.pi * np.arange(count // 2) / count
    return np.array([np.cos(phases), np.sin(phases)], np.float32)


class MatchedFilter:
    """Takes a waveform's coefficients on ``panels`` to its inner products on ``grid``, for signals of this ``snr``."""

    def __init__(self, panels: Panels, grid: TimeGrid, snr: float) -> None:
        self.panels, self.grid = panels, grid
        parts = [(panels.carriers[m], edges) for m, edges in panels.edges.items()]
        self._matrix = filter_matrix(panels.band, parts, grid).view(np.float32)
        counts = [len(panels.edges[m]) - 1 if m in panels.edges else 0 for m in HARMONICS]
        self._bounds = (2 * ORDER * np.cumsum([0, *counts])).astype(np.uint64)
        self._pairs, self._grams = _overlapping_panels(panels)
        self._stride = max(1, int(grid.width / 2 / grid.step))
        self._scan = phase_scan(snr)

    def __call__(self, signal: Expansion, reach: Reach, window: tuple[float, float] | None = None) -> Series:
        """The inner products near the likely times. An integral needs ``window``, the time prior's range in rows."""
        operands, products, scale = self._normalized(signal)
        shape = self._matrix.shape[:2]
        values, power = np.zeros((*shape, 2 * TERMS), np.float32), np.zeros(shape, np.float32)
        fixed = (self._matrix, self._bounds, operands, products, *self._scan)
        span = (math.floor(reach.first), math.ceil(reach.last))
        filter_kernels.fill_rows(*fixed, span, self._stride, reach.lags, values, power)
        span, peak, _ = filter_kernels.likely_rows(power, span, self._stride, reach.lags)
        cut, extra = False, 0
        if window is not None:
            early, late = reach.first - window[0], reach.last - window[1]
            margin = _EDGE_WIDTHS * self.grid.width / self.grid.step
            cut = not window[0] + late + margin < peak < window[1] + early - margin
            # Where the prior cuts into the sky, the mesh also needs the rows at the edges of that cut.
            extra = math.ceil(late - early) if cut else 0
        filter_kernels.fill_rows(*fixed, (span[0] - extra, span[1] + extra), 1, reach.lags, values, power)
        span, peak, top = filter_kernels.likely_rows(power, span, 1, reach.lags)
        return Series(values, power, products, scale, span, peak, math.sqrt(top), cut)

    def inner_products(
        self, signal: Expansion, responses: np.ndarray, times: np.ndarray, phase: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each detector's complex (d|h) and (h|h) at 1 Mpc, given its F+ and Fx and its arrival time (s)."""
        positions = self.grid.rows_at(times)
        rows, x = positions.astype(int), positions % 1
        outer, inner = x * (x - 1) / 6, (x + 1) * (x - 2) / 2
        cubic = np.array([outer * (2 - x), inner * (x - 1), -inner * x, outer * (x + 1)]).T
        nearby = self._matrix.view(np.complex64)[
            np.arange(len(rows))[:, None], rows[:, None] + np.arange(-1, 3)
        ]
        turns = np.exp(1j * phase * np.repeat(HARMONICS, np.diff(self._bounds).astype(int) // 2))
        strains = (signal.coefficients.reshape(-1, 2) @ responses.T).T * turns
        overlaps = np.einsum("kr,krn,kn->k", cubic, nearby[:, :, : len(turns)], strains.conj())
        waves = np.append(np.exp(1j * phase * np.arange(1, 4)).view(float), [1, 0])
        plus_plus, mixed, cross_cross = (
            filter_kernels.norms(signal.coefficients, self._pairs, self._grams) @ waves
        ).T
        plus, cross = responses.T
        return overlaps, np.maximum(
            plus**2 * plus_plus + 2 * plus * cross * mixed + cross**2 * cross_cross, 0
        )

    def _normalized(self, signal: Expansion) -> tuple[np.ndarray, np.ndarray, float]:
        """The kernels' operands and the waveform's norms, scaled to suit single precision, and that scale."""
        products = filter_kernels.norms(signal.coefficients, self._pairs, self._grams)
        scale = math.sqrt(max(products[:, ::2, CONSTANT].sum(), 1e-300))
        # A row of the matrix, read as real numbers, times these gives the real and imaginary parts of z+ and zx.
        operands = signal.coefficients.reshape(-1, 2).T[:, None] * np.array([[1 / scale], [1j / scale]])
        operands = np.ascontiguousarray(operands, np.complex64).view(np.float32).reshape(4, -1)
        return operands, (products / scale**2).astype(np.float32), scale


def _overlapping_panels(panels: Panels) -> tuple[np.ndarray, np.ndarray]:
    """The ``pairs`` and ``grams`` of `filter_kernels.norms`."""
    pairs, grams = [], []
    for low, high in combinations_with_replacement(panels.edges, 2):
        weights = panels.band.weights * panels.carriers[high] * panels.carriers[low].conj()
        for start, stop in pairwise(np.union1d(panels.edges[low], panels.edges[high])):
            (first, left), (second, right) = (_polynomials(panels, m, start, stop) for m in (high, low))
            pairs.append((first, second, high - low))
            grams.append((left.T * weights[:, None, start:stop]) @ right)
    return np.array(pairs), np.array(grams)


def _polynomials(panels: Panels, m: int, start: int, stop: int) -> tuple[int, np.ndarray]:
    """The panel of harmonic m that holds some bins, and its Legendre polynomials on them."""
    edges = panels.edges[m]
    panel = int(np.searchsorted(edges, start, side="right")) - 1
    places = (2 * (np.arange(start, stop) - edges[panel]) + 1) / (edges[panel + 1] - edges[panel]) - 1
    return panels.slices[m].start + panel, legendre.legvander(places, ORDER - 1)
