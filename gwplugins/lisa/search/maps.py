"""The one-source F-statistic on a grid over frequency, its derivative and the sky.

Across a window, the envelope of a template hardly depends on frequency. So the data are turned into a slow time
series, multiplied by the envelope of each point of the sky, and one FFT gives that point's F-statistic at every
frequency. The map only suggests where to look: every fit and every evidence uses the exact templates.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from gwplugins.lisa.data.spectra import LisaData
from gwplugins.lisa.instrument.constants import ORBIT_TIME
from gwplugins.lisa.instrument.response import Response
from gwplugins.lisa.search import map_kernels as kernels
from gwplugins.lisa.search.source_prior import SourcePrior

# At these spacings a source between grid points loses about 10% of its F-statistic, and seldom over 25%.
_PHASE_STEP = 0.9  # Radians of Doppler phase between points of the sky.
_PATTERN_PHASE = 2.5  # The Doppler phase that would change a template as fast as the antenna pattern does.
DRIFT_STEP = 2.5  # Bins of drift over the observation.
_LEAST_T_POWER = 0.02  # The share of the squared SNR below which a map leaves T out.
_PATCH = 32
_MOST_STORED_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Peaks:
    """Rows of intrinsic parameters, and the F-statistic of each, from the highest down."""

    sources: np.ndarray
    values: np.ndarray


def grid_size(space: SourcePrior, bins: float, spacing: float = 1.0) -> float:
    """About how many F-statistic values a map of so many bins holds."""
    return 2.0 * bins * len(_sky_grid(space, spacing)) * _drift_count(space, spacing)


def phase_coordinates(response: Response, sources: np.ndarray) -> np.ndarray:
    """Places for intrinsic parameters, such that a distance is roughly the rms phase between two templates."""
    frequency, drift, latitude, longitude = np.moveaxis(sources, -1, 0)
    across = np.cos(latitude) * np.hypot(2 * np.pi * ORBIT_TIME * frequency, _PATTERN_PHASE) / np.sqrt(2)
    places = [
        (frequency + drift * response.middle_time) * (response.duration * np.pi / np.sqrt(3)),
        drift * (response.duration**2 * np.pi / np.sqrt(180)),
        across * np.cos(longitude),
        across * np.sin(longitude),
        np.sin(latitude) * _PATTERN_PHASE,
    ]
    return np.stack(places, axis=-1)


def _doppler_phase(space: SourcePrior) -> float:
    return float(2 * np.pi * ORBIT_TIME * space.upper[0])


def middles(low: float, high: float, count: float) -> np.ndarray:
    """The middles of ``count`` equal parts of a range, rounded up to one or more."""
    count = max(int(np.ceil(count)), 1)
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _sky_grid(space: SourcePrior, spacing: float) -> np.ndarray:
    """Rings of latitude, evenly spaced in the metric of the Doppler phase and the antenna pattern."""
    doppler, step = _doppler_phase(space), _PHASE_STEP * spacing
    latitudes = np.linspace(space.lower[2], space.upper[2], 513)
    arc = np.cumsum(np.hypot(doppler * np.sin(latitudes), _PATTERN_PHASE)) * (latitudes[1] - latitudes[0])
    rings = []
    for latitude in np.interp(middles(0, arc[-1], arc[-1] / step), arc, latitudes):
        length = (space.upper[3] - space.lower[3]) * np.cos(latitude) * np.hypot(doppler, _PATTERN_PHASE)
        longitudes = middles(space.lower[3], space.upper[3], length / step)
        rings.append(np.column_stack([np.full(longitudes.size, latitude), longitudes]))
    return np.concatenate(rings)


def _drift_count(space: SourcePrior, spacing: float) -> float:
    bins = (space.upper[1] - space.lower[1]) * space.response.duration**2
    return max(float(np.ceil(bins / (DRIFT_STEP * spacing))), 1.0)


def orthonormal(envelopes: np.ndarray) -> np.ndarray:
    """Filters from pairs of envelopes (sky, 2, channels, times), such that F is the summed power of their outputs."""
    right, left = envelopes.reshape(len(envelopes), 2, -1).transpose(1, 0, 2)
    right *= 1 / np.sqrt(np.vecdot(right, right).real[:, None])
    left -= np.vecdot(right, left)[:, None] * right
    left *= 1 / np.sqrt(np.vecdot(left, left).real[:, None])
    return (envelopes * (2 * envelopes.shape[-1]) ** -0.5).astype(np.complex64)


class FStatisticMap(ABC):
    """A bank of templates for one window of data. ``spacing`` multiplies its steps in drift and on the sky.

    The templates ignore any gaps. The data are zero there, so only the scale of the values is affected.
    """

    def __init__(self, data: LisaData, space: SourcePrior, spacing: float = 1.0) -> None:
        self.data, self.space, self.spacing = data, space, spacing
        self._carrier = data.first_bin + data.size // 2
        self._weights = np.median(data.weights, axis=1)
        powers = np.sum(np.abs(self._envelopes((0.5, 1.0), 64)) ** 2, axis=(0, 2))
        if len(powers) == 3 and powers[2] < _LEAST_T_POWER * powers.sum():
            self._weights = self._weights[:2]

    @property
    def channels(self) -> int:
        """How many channels the map uses: T is left out where it holds next to no signal."""
        return len(self._weights)

    @abstractmethod
    def peaks(self, residual: np.ndarray, count: int, band: tuple[float, float] | None = None) -> Peaks:
        """The ``count`` highest cells for whitened data, at frequencies within ``band`` or the whole space's."""

    def _envelopes(self, sky: ArrayLike, points: int) -> np.ndarray:
        source = np.append([self._carrier / self.data.response.duration, 0.0], sky)
        envelopes = self.data.response.envelopes(source, self._carrier, points, len(self._weights))
        return envelopes * self._weights[:, None]

    def _series(self, residual: np.ndarray, points: int) -> np.ndarray:
        """Whitened data as a slow time series around the carrier."""
        padded = np.zeros((len(self._weights), points), dtype=complex)
        padded[:, : self.data.size] = residual.reshape(self.data.spectrum.shape)[: len(padded)]
        return fft.ifft(np.roll(padded, -(self.data.size // 2), axis=1), norm="forward")

    def separations(self, sources: np.ndarray, source: np.ndarray) -> np.ndarray:
        """The distance in `phase_coordinates` from ``source`` to each of ``sources``."""
        places = phase_coordinates(self.data.response, np.vstack([source, sources]))
        return np.linalg.norm(places[1:] - places[0], axis=1)

    @property
    def cell(self) -> np.ndarray:
        """The steps of the grid in frequency and drift, and a typical one in latitude and in longitude."""
        sky = _PHASE_STEP * self.spacing / np.hypot(0.7 * _doppler_phase(self.space), _PATTERN_PHASE)
        drift = (self.space.upper[1] - self.space.lower[1]) / _drift_count(self.space, self.spacing)
        return np.array([0.5 / self.data.response.duration, drift, sky, sky])

    def candidates(self, residual: np.ndarray, count: int, band: tuple[float, float] | None = None) -> Peaks:
        """Up to ``count`` of the highest cells, no two of them on one peak."""
        peaks = self.peaks(residual, 30 * count, band)
        alive = np.ones(peaks.values.size, dtype=bool)
        chosen: list[int] = []
        while alive.any() and len(chosen) < count:
            chosen.append(int(alive.argmax()))
            alive &= self.separations(peaks.sources, peaks.sources[chosen[-1]]) > 1.3 * self.spacing
        return Peaks(peaks.sources[chosen], peaks.values[chosen])


class CoherentMap(FStatisticMap):
    """The F-statistic of every template of the grid."""

    def __init__(self, data: LisaData, space: SourcePrior, spacing: float = 1.0) -> None:
        super().__init__(data, space, spacing)
        self.sky = _sky_grid(space, spacing)
        self.drifts = middles(space.lower[1], space.upper[1], _drift_count(space, spacing))
        margin = space.half_width(data.frequencies[-1]) * data.response.duration
        self._points = 8 * fft.next_fast_len(int(data.size + 2 * margin) // 8 + 1, real=True)
        self._stored: dict[int, np.ndarray] = {}
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def _filters(self, first: int) -> np.ndarray:
        """The filters of a patch of the sky."""
        if first in self._stored:
            return self._stored[first]
        filters = orthonormal(
            np.conj([self._envelopes(sky, self._points) for sky in self.sky[first : first + _PATCH]])
        )
        if filters.nbytes * (len(self._stored) + 1) <= _MOST_STORED_BYTES:
            self._stored[first] = filters
        return filters

    def _cells(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's greatest F-statistic, and its template. The last map is kept, as it is often wanted twice."""
        if self._last and np.array_equal(residual, self._last[0]):
            return self._last[1:]
        response, points = self.data.response, self._points
        series = self._series(residual, points)
        times = (np.arange(points) / points - 0.5) * response.duration
        first_series = series * np.exp(-1j * np.pi * self.drifts[0] * times**2)
        next_drift = np.exp(-1j * np.pi * self.cell[1] * times**2)
        starts = range(0, len(self.sky), _PATCH)
        best = np.zeros((len(starts), 2 * points), dtype=np.float32)
        which = np.zeros(best.shape, dtype=np.int32)
        work = np.empty((_PATCH, 2, 2 * points), dtype=np.complex64)
        for row, first in enumerate(starts):
            filters, drifted = self._filters(first), first_series
            for index in range(len(self.drifts)):
                kernels.demodulate(filters, drifted.astype(np.complex64), work)
                drifted = drifted * next_drift
                outputs = fft.fft(work[: len(filters)], overwrite_x=True)
                kernels.keep_best(outputs, index * _PATCH, best[row], which[row])
        self._last = residual.copy(), best, which
        return best, which

    def peaks(self, residual: np.ndarray, count: int, band: tuple[float, float] | None = None) -> Peaks:
        """The ``count`` highest cells for whitened data, at frequencies within ``band`` or the whole space's.

        A cell is half a bin of frequency by a patch of the sky, and stands for its best template.
        """
        response, points, (best, which) = self.data.response, self._points, self._cells(residual)
        middle = (self._carrier + fft.fftfreq(2 * points, 1 / points)) / response.duration
        frequencies = middle - self.drifts[which // _PATCH] * response.middle_time
        low, high = band or (self.space.lower[0], self.space.upper[0])
        slack = 0.3 / response.duration + 0.5 * self.cell[1] * abs(response.middle_time)
        beyond = np.maximum(low - frequencies, frequencies - high)
        cells = np.flatnonzero(beyond <= max(slack, beyond.min()))
        if cells.size > count:
            cells = cells[np.argpartition(best.flat[cells], -count)[-count:]]
        cells = cells[np.argsort(-best.flat[cells], kind="stable")]
        drift, point = np.divmod(which.flat[cells], _PATCH)
        sky = self.sky[cells // (2 * points) * _PATCH + point]
        # A cell just outside the prior comes inside with the drift that keeps its frequency at the middle time.
        inside = np.clip(frequencies.flat[cells], self.space.lower[0], self.space.upper[0])
        extra = (frequencies.flat[cells] - inside) / (response.middle_time or np.inf)
        sources = np.column_stack(
            [inside, np.clip(self.drifts[drift] + extra, self.space.lower[1], self.space.upper[1]), sky]
        )
        return Peaks(self.space.confine(sources), best.flat[cells].astype(float))
