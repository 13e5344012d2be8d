"""Matched filters at a cost that does not depend on the length of the data.

Detector k's series is z_k(t) = sum over f of w_k d_k h* exp(2 pi i f t) / sigma_k. It is linear in the conjugates
of the coefficients of h on a set of panels, so one matrix, built once, gives it on a grid of times.
"""

import math
from dataclasses import dataclass

import numpy as np

from gwplugins.cbc.extrinsic.aligned import series_kernels
from gwplugins.cbc.extrinsic.aligned.panels import Expansion, Panels
from gwplugins.cbc.extrinsic.band import Band
from gwplugins.cbc.extrinsic.time_grid import Reach, TimeGrid, filter_matrix


@dataclass(frozen=True)
class Series:
    """One waveform's matched filters, and what their moduli alone say of the arrival time at the anchor.

    Attributes
    ----------
    values
        The complex SNR (detectors, rows); zero far from the likely times.
    start, step, shares
        Cells of time, in rows, and the share of the samples that each should get.
    statistic
        ln of the integral of exp(SNR^2 / 2) over time (s), each detector taking its best delay.
    snr
        The peak of that SNR.
    """

    values: np.ndarray
    sigmas: np.ndarray
    start: float
    step: float
    shares: np.ndarray
    statistic: float
    snr: float


class MatchedFilter:
    """The matrix that takes the coefficients of a waveform on ``panels`` to its series on ``grid``."""

    def __init__(self, band: Band, carrier: np.ndarray, panels: Panels, grid: TimeGrid) -> None:
        self.panels, self.grid = panels, grid
        self._matrix = filter_matrix(band, [(carrier, panels.edges)], grid).view(np.float32)
        self._stride = max(1, int(grid.width / 2 / grid.step))

    def __call__(self, signal: Expansion, reach: Reach, rough_below: float = 0.0) -> Series:
        """The series of a waveform. One whose SNR^2 is under ``rough_below`` is good to about 1% only."""
        rows = (math.floor(reach.first), math.ceil(reach.last))
        values, low, high, peak = series_kernels.filter_rows(
            self._matrix, signal.coefficients, signal.sigmas, self._stride, *rows, reach.lags, rough_below
        )
        # Cells end exactly where the priors do, or a loud signal beyond them would draw every sample outside.
        low, high = min(max(low, reach.first), reach.last - 1), max(min(high, reach.last), reach.first + 1)
        # A peak's standard deviation is width / SNR, and a cell is two thirds of that at most.
        count = math.ceil((high - low) * max(1.5 * math.sqrt(peak) * self.grid.step / self.grid.width, 1))
        step = (high - low) / count
        power = series_kernels.incoherent_power(values, low + step / 2, step, count, reach.lags)
        shares, total = series_kernels.time_proposal(power)
        statistic = total + math.log(step * self.grid.step)
        return Series(values, signal.sigmas, float(low), step, shares, statistic, math.sqrt(peak))

    def everywhere(self, signal: Expansion) -> np.ndarray:
        """The series at every row."""
        coefficients = signal.coefficients.ravel().conj() / signal.sigmas.max()
        sums = self._matrix.view(np.complex64)[:, :, : len(coefficients)] @ coefficients.astype(np.complex64)
        return sums * (signal.sigmas.max() / np.where(signal.sigmas > 0, signal.sigmas, np.inf))[:, None]


def read(grid: TimeGrid, series: np.ndarray, times: np.ndarray) -> np.ndarray:
    """z of each detector at its own time."""
    values = [series_kernels.interpolate(series, k, row) for k, row in enumerate(grid.rows_at(times))]
    return np.array(values) * np.exp(2j * np.pi * grid.frequency * (times - grid.start))
