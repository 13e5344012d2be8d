"""The integral of the likelihood over sky position, time, phase, polarization and distance, for one waveform.

It is importance sampling (Roulet et al. 2024, arXiv:2404.02435), with a proposal that is built anew at each call,
since precession and inclination move the posterior of all these. The sky comes from an adaptive `mesh`, the time,
phase and polarization from `orientation_kernels`, and the distance is integrated in a table.

The points are a lattice, shifted by numbers that the waveform's last digits set. So the estimate is repeatable,
and yet unbiased from one waveform to the next: its noise leaves a posterior and an evidence as they are
(Andrieu and Roberts 2009). Stopping when the estimated error is small biases ln L, but by under 0.01.
"""

import math
from functools import partial

import numpy as np

from gwplugins.cbc.extrinsic.distance import DistancePhaseTable
from gwplugins.cbc.extrinsic.estimates import POINTS_FOR_A_DRAW, BestFit, Estimate
from gwplugins.cbc.extrinsic.harmonics import mesh
from gwplugins.cbc.extrinsic.harmonics.filters import Series, phase_scan
from gwplugins.cbc.extrinsic.harmonics.orientation_kernels import orient
from gwplugins.cbc.extrinsic.harmonics.sky import SkyChart
from gwplugins.cbc.extrinsic.time_grid import TimeGrid
from gwplugins.posterior.weights import resample, weights_effective_samples

MOST_POINTS = 2**15
_FIRST_POINTS = 256
# Powers of the root of x^7 = x + 1, which spread a lattice evenly in six dimensions as the golden ratio does in one.
_STEPS = 1.1127756842787055 ** -np.arange(1.0, 7)
_SCRAMBLE = np.sqrt([2, 3, 5, 7, 11, 13, 17]) % 1
_NO_UNIFORMS = np.empty((0, 4))
_SHORTEST_WINDOW = 1e-6  # In rows. It stands for a fixed time.
_FLOOR = -1e6  # ln L of a point that the time prior excludes.


class HarmonicIntegral:
    """The estimates and draws for one data set.

    Parameters
    ----------
    chart, rates
        The sky, and its `SkyChart.rates`.
    grid, anchor
        The times of the matched filters, and the detector by which likely ones are chosen.
    table
        The integral over distance and the sign of the signal.
    seed
        Changes the points.
    """

    def __init__(
        self,
        chart: SkyChart,
        rates: np.ndarray,
        grid: TimeGrid,
        anchor: int,
        table: DistancePhaseTable,
        seed: int,
    ) -> None:
        self.chart = chart
        self.table = table
        self._rates = rates
        self._grid = grid
        self._anchor = anchor
        self._seed = seed
        first, last = (grid.row(time) for time in chart.space.window)
        self._window = (first, max(last - first, _SHORTEST_WINDOW))
        density = chart.space.time_density()
        self._density = density / np.trapezoid(density, dx=self._window[1] / (len(density) - 1))

    def estimate(self, series: Series, tolerance: float, best_fit: BestFit | None = None) -> Estimate:
        """Integrate until the estimated error in ln L is under ``tolerance``, or `MOST_POINTS` are used.

        The error is that of independent draws, which exceeds the lattice's. If the ``best_fit`` is given, the
        tolerance widens far below it.
        """
        slack = best_fit.slack(series.statistic, -math.inf) if best_fit else 1.0
        cells, shares = self._proposal(series, min(slack, 4.0))
        key = (hash(series.scale) + self._seed) % 2**31
        done, count, peak, total, squares = 0, _FIRST_POINTS, -math.inf, 0.0, 0.0
        while True:
            levels, weights = self._sample(series, cells, shares, count, (key + done) * _SCRAMBLE % 1)[:2]
            highest = max(peak, levels.max())
            weights *= np.exp(levels - highest)
            rescale = math.exp(peak - highest)
            total, squares = total * rescale + weights.sum(), squares * rescale**2 + weights @ weights
            done, peak = done + count, highest
            error = math.sqrt(max(squares / total**2 - 1 / done, 0)) if total**2 > 0 else 1.0
            value = peak + math.log(total / done) if total > 0 else -math.inf
            allowed = tolerance * (best_fit.slack(series.statistic, value) if best_fit else 1)
            if error <= allowed or done >= MOST_POINTS:
                return Estimate(float(value), error, done)
            needed = 1.1 * done * (error / allowed) ** 2 if allowed > 0 else MOST_POINTS
            count = max(min(math.ceil(needed), 8 * done, MOST_POINTS) - done, _FIRST_POINTS // 2)

    def draw(
        self, series: Series, rng: np.random.Generator
    ) -> tuple[dict[str, float], float, float, float, float]:
        """Draw the sky position, the time from the start of the data (s), the phase, psi and the distance (Mpc)."""
        cells, shares = self._proposal(series, 1.0)
        count = 2 * _FIRST_POINTS
        while True:
            levels, weights, places, rows = self._sample(
                series, cells, shares, count, rng.random(len(_SCRAMBLE))
            )
            weights *= np.exp(levels - levels.max())
            if weights_effective_samples(weights) > POINTS_FOR_A_DRAW or count >= MOST_POINTS:
                break
            count *= 4
        (picked,) = resample(weights, 1, rng)
        rho, sigma, _, row, phase, x0, x1 = rows[:, picked]
        sign = self.table.draw_sign(rho, sigma * series.scale, rng)
        distance = self.table.draw(sign * rho, sigma * series.scale, rng)
        time = self._grid.start + self._grid.step * row
        return self.chart.angles(places[picked]), time, phase, math.atan2(sign * x1, sign * x0) / 2, distance

    def _proposal(self, series: Series, coarseness: float) -> tuple[np.ndarray, np.ndarray]:
        rates = self._rates[int(series.cut)]
        cells = mesh.build(partial(self._score, series), rates, series.snr, coarseness)
        return cells, mesh.chances(cells, rates, series.snr)

    def _score(self, series: Series, places: np.ndarray) -> np.ndarray:
        """ln L at some places, with the rest integrated out roughly."""
        levels, rows = self._orient(series, places, _NO_UNIFORMS)
        return levels + np.log(rows[2] + 1e-300)

    def _sample(
        self, series: Series, cells: np.ndarray, shares: np.ndarray, count: int, shifts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """ln L, the weight, the place on the sky and the rows of `orient`, for ``count`` points of the proposal."""
        places, uniforms, weights = mesh.scatter(cells, shares, count, _STEPS, shifts)
        levels, rows = self._orient(series, places, uniforms)
        weights *= rows[2]
        levels[weights == 0] = _FLOOR
        return levels, weights, places, rows

    def _orient(
        self, series: Series, places: np.ndarray, uniforms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = orient(
            series.values, series.power, series.products, *self.chart.project(places), uniforms,
            (self._anchor, *series.span), self._window, self._density, *phase_scan(series.snr),
        )  # fmt: skip
        return self.table(np.abs(rows[0]), rows[1] * series.scale), rows
