"""The arrival times at which matched filters are computed, and the matrix that gives them from few frequencies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft

from gwplugins.cbc.extrinsic.band import Band
from gwplugins.cbc.extrinsic.prior_split import NotSeparable
from gwplugins.cbc.filtering.legendre import ORDER, basis
from gwplugins.core import InputError

MAX_MATRIX_BYTES = 2**30
_INTERPOLATION_ERROR = 0.01  # In ln L.
_PADDING_ROWS = 4  # Cubic interpolation reads two rows on either side.
_STEP_IN_DEVIATIONS = 1.2  # The standard deviation of an arrival time is width / SNR.


@dataclass(frozen=True)
class TimeGrid:
    """The times at which series are computed, in seconds from the start of the data.

    Attributes
    ----------
    frequency
        The frequency that is taken out of the series (Hz): rows hold z(t) exp(-2 pi i frequency (t - start)).
    width
        The time in which the SNR^2 of a signal falls by a factor of about e (s).
    """

    start: float
    step: float
    rows: int
    frequency: float
    width: float

    @classmethod
    def covering(
        cls,
        span: tuple[float, float],
        frequencies: np.ndarray,
        spectra: np.ndarray,
        snr: float,
        demodulate: bool,
    ) -> TimeGrid:
        """The coarsest grid across ``span`` (s) on which interpolation moves ln L by under 0.01 at this ``snr``.

        ``spectra`` holds, for some signals, the SNR^2 near each of the ``frequencies``. A grid that does not
        ``demodulate`` also resolves the posterior of the arrival time.
        """
        spectra = spectra / spectra.sum(axis=1, keepdims=True)
        mean = float(np.mean(spectra @ frequencies))
        width = 1 / (2 * np.pi * math.sqrt(np.max(spectra @ (frequencies - mean) ** 2)))
        centre, step = (mean, width / 2) if demodulate else (0.0, _STEP_IN_DEVIATIONS * width / snr)
        step = min(step, 2e-3)
        while True:
            # The mean relative error of cubic interpolation: the signal adds it up in step, the noise at random.
            error = np.minimum(11 / 720 * (2 * np.pi * (frequencies - centre) * step) ** 4, 1)
            if np.max(snr**2 * (spectra @ error) + snr * np.sqrt(spectra @ error**2)) < _INTERPOLATION_ERROR:
                break
            step *= 0.9
        rows = math.ceil((span[1] - span[0]) / step) + 2 * _PADDING_ROWS + 1
        return cls(span[0] - _PADDING_ROWS * step, step, rows, centre, width)

    def row(self, time: float) -> float:
        return (time - self.start) / self.step

    def rows_at(self, times: np.ndarray) -> np.ndarray:
        """The positions of times at which a series is to be read."""
        rows = (times - self.start) / self.step
        if not (rows.min() >= 1 and rows.max() < self.rows - 2):
            raise InputError("The time is outside its prior, where the matched filters are not computed.")
        return rows


@dataclass(frozen=True)
class Reach:
    """The arrival times that the priors allow, in rows of a `TimeGrid`.

    Attributes
    ----------
    anchor
        The detector from whose arrival time the others are counted.
    first, last
        The range of that time.
    lags
        The least and the greatest delay of each detector after the anchor.
    """

    anchor: int
    first: float
    last: float
    lags: np.ndarray

    @classmethod
    def of(cls, grid: TimeGrid, window: tuple[float, float], delays: np.ndarray, anchor: int) -> Reach:
        """From the range of the time prior, and the delays (points, detectors) after it of points on the sky."""
        lags = (delays - delays[:, [anchor]]) / grid.step
        first = grid.row(window[0] + delays[:, anchor].min())
        last = grid.row(window[1] + delays[:, anchor].max())
        return cls(anchor, first, max(last, first + 1), np.column_stack([lags.min(axis=0), lags.max(axis=0)]))


def filter_matrix(band: Band, parts: Sequence[tuple[np.ndarray, np.ndarray]], grid: TimeGrid) -> np.ndarray:
    """The sums over f of w d conj(c P) exp(2 pi i f t), for each detector, time t and Legendre polynomial P.

    ``parts`` holds carriers c, each with the edges of its panels. Their columns follow one another.
    """
    column, nodes = 0, ORDER * sum(len(edges) - 1 for _, edges in parts)
    matrix = np.zeros(matrix_shape(band, nodes, grid), np.complex64)
    spacing, times = band.frequencies[1] - band.frequencies[0], grid.step * np.arange(grid.rows)
    shift = np.exp(2j * np.pi * band.frequencies * grid.start)
    for carrier, edges in parts:
        data = band.weights * band.strain * carrier.conj() * shift
        for start, stop in pairwise(edges):
            sums = _fourier_sums(
                data[:, None, start:stop] * basis(stop - start), spacing * grid.step, grid.rows
            )
            sums *= np.exp(2j * np.pi * (band.frequencies[start] - grid.frequency) * times)
            matrix[:, :, column : column + ORDER] = sums.transpose(0, 2, 1)
            column += ORDER
    return matrix


def matrix_shape(band: Band, nodes: int, grid: TimeGrid, margin: float = 1) -> tuple[int, int, int]:
    """Detectors, times, and nodes padded to whole vector registers. Refused if ``margin`` times it is too large."""
    shape = (len(band.strain), grid.rows, 32 * math.ceil(nodes / 32))
    if 8 * margin * math.prod(shape) > MAX_MATRIX_BYTES:
        raise NotSeparable(
            f"the priors on time and chirp mass are so wide that the matched filters, for {shape[2]} frequencies "
            f"and {grid.rows * grid.step:.2f} s of arrival times, could take over {MAX_MATRIX_BYTES >> 30} GiB"
        )
    return shape


def _fourier_sums(terms: np.ndarray, rate: float, count: int) -> np.ndarray:
    """The sums over j of terms[..., j] exp(2 pi i rate j m), for m below ``count`` (Bluestein's algorithm)."""
    length = terms.shape[-1]
    chirp = np.exp(1j * np.pi * rate * np.arange(max(length, count), dtype=float) ** 2)
    size = fft.next_fast_len(length + count - 1)
    kernel = fft.fft(np.concatenate([chirp[length - 1 : 0 : -1], chirp[:count]]).conj(), size)
    sums = fft.ifft(fft.fft(terms * chirp[:length], size) * kernel, overwrite_x=True)
    return sums[..., length - 1 : length - 1 + count] * chirp[:count]
