"""Slanted lines in the plane of time and frequency, which is how a fast chirp differs from ordinary sources.

In a stretch of N bins, the time series is multiplied by exp(-i pi v x^2), with x from -1/2 to 1/2 over the
observation. That gathers a drift of v bins into one frequency. For v over N the spectrum is treated alike, with
N^2 / v, which gathers the chirp into one time. Together those cover every slope.

Ordinary sources are kept from passing for a line in two ways. Either each bin is divided by the rms of its neighbours,
which suits a long line; or a line must hold more power than the level ones that it crosses, which suits a short one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage
from scipy.signal.windows import tukey
from scipy.special import gammainccinv

from gwplugins.lisa.data.spectra import LisaData

_SMOOTHING = 9  # The bins whose mean power stands for the noise: fewer than any source covers.
_PARTS = 4  # Of a line. The loudest is ignored, since an ordinary source may cross it there.
_CHANCE = 1e-7  # That noise gives one line enough power. A stretch has about a thousand independent ones.
_TAPER = 0.2  # The share of the time that is tapered, or the tails of a loud source would be an upright line.
_SHORT, _LEVEL = 6.0, 0.5
"""The drifts of a short line and of a level one, over the slowest that is looked for."""
_CONTRAST = 1.3  # Of a short line over the level ones. Chance alignments seldom reach it.
_SLOPES = 41  # Tried at each step of `sharpened`.
_WIDEST_RATIO = 4.0  # Between those slopes and the line's.


@dataclass(frozen=True)
class Line:
    """A track through ``frequency`` (Hz) at ``time`` (s), with a ``drift`` in Hz/s.

    ``excess`` is its power over the most that chance allows, and ``share`` the part of the observation for which it
    was seen.
    """

    frequency: float
    time: float
    drift: float
    excess: float
    share: float


def flattened(data: LisaData, residual: np.ndarray | None = None) -> LisaData:
    """The data with a noise that is raised to the local power of the whitened ``residual``, or of themselves."""
    power = np.mean(np.abs((data.whitened if residual is None else residual)[:2]) ** 2, axis=0) / 2
    local = ndimage.uniform_filter1d(power / data.noise_variance, _SMOOTHING)
    return replace(data, psd=data.psd * np.maximum(local, 1.0))


def _tapered(data: LisaData) -> LisaData:
    spectrum = fft.fft(fft.ifft(data.whitened, 2 * data.size) * tukey(2 * data.size, _TAPER))
    return replace(data, spectrum=spectrum[:, : data.size] / data.weights)


def _unit_power(data: LisaData) -> np.ndarray:
    """The first two channels, scaled so that their noise has unit power at the times without a gap."""
    duty = data.response.gaps.duty if data.response.gaps else 1.0
    return data.whitened[:2] * np.sqrt(duty / (2 * data.noise_variance))


def _gathered(values: np.ndarray, rates: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The power of lines of a ``width`` in ``values`` (channels, N), over the most that chance allows.

    Returns that as (rates, places), and the places: the frequencies at the middle. All are in cycles over the N.
    """
    length = values.shape[1] // _PARTS
    x = np.arange(_PARTS * length) / values.shape[1] - 0.5
    turned = values[:, None, : x.size] * np.exp(-1j * np.pi * np.outer(rates, x**2))
    spectra = fft.fft(turned.reshape(len(values), rates.size, _PARTS, length), norm="ortho")
    cells = max(round(width / _PARTS), 2)
    power = cells * ndimage.uniform_filter1d(np.sum(np.abs(spectra) ** 2, axis=0), cells, mode="wrap")
    limit = gammainccinv(len(values) * cells * (_PARTS - 1), _CHANCE)
    places = (np.arange(length) - 0.5 * (cells % 2 == 0)) / length * values.shape[1]
    return (power.sum(axis=1) - power.max(axis=1)) / limit, places


def _best(excess: np.ndarray, rates: np.ndarray, places: np.ndarray) -> tuple[float, float, float]:
    row, column = np.unravel_index(excess.argmax(), excess.shape)
    return excess[row, column], rates[row], places[column]


def _both_ways(start: float, stop: float, step: float) -> np.ndarray:
    rates = np.arange(start, stop, step)
    return np.append(rates, -rates)


def slanted_lines(data: LisaData, slowest: float) -> list[Line]:
    """The lines in a stretch of data that chance does not explain, among the drifts beyond ``slowest``, in Hz/s.

    They are at most the best of the long ones, and then the best of the short ones.
    """
    response, size, data = data.response, data.size, _tapered(data)
    duration, centre = response.duration, data.frequencies[size // 2]
    width, least = response.half_width(centre), slowest * duration**2
    flat = _unit_power(flattened(data))

    def series(spectrum: np.ndarray) -> np.ndarray:
        return fft.ifft(np.roll(spectrum, -(size // 2), axis=1), norm="ortho")

    def whole_line(excess: float, rate: float, place: float) -> Line:
        bins = (place + size / 2) % size - size / 2
        return Line(centre + bins / duration, response.middle_time, rate / duration**2, excess, 1.0)

    rates = _both_ways(min(size, size**2 / least), 0, -width / 2)
    power, places = _gathered(flat.conj(), rates, width / 2)
    excess, rate, place = _best(power, rates, places)
    time = response.start_time + place % size / size * duration
    lines = [Line(centre, time, size**2 / rate / duration**2, excess, abs(rate) / size)]
    if least < size:
        rates = _both_ways(least, size + width, width)
        power, places = _gathered(series(flat), rates, width)
        lines = [max(lines[0], whole_line(*_best(power, rates, places)), key=lambda line: line.excess)]
        raw, rates = series(_unit_power(data)), _both_ways(least, min(_SHORT * least, size), width / 2)
        level = _gathered(raw, _both_ways(0, _LEVEL * least, width / 2), width)[0].max(axis=0)
        rivals = [ndimage.maximum_filter1d(level, int((abs(v) + width) / _PARTS), mode="wrap") for v in rates]
        power = _gathered(raw, rates, width)[0]
        lines.append(whole_line(*_best(power / np.maximum(_CONTRAST * np.array(rivals), 1.0), rates, places)))
    return [line for line in lines if line.excess > 1]


def sharpened(data: LisaData, line: Line) -> Line:
    """The line with the slope that best gathers all of it that the data hold.

    The stretch is doubled until it holds the whole track.
    """
    response, duration = data.response, data.response.duration
    width = response.half_width(line.frequency)
    while True:
        v, share = line.drift * duration**2, line.share
        wider = min(2 * share, 1.0)
        half = abs(v) * wider / 2 + 4 * width
        part = data.between(line.frequency - half / duration, line.frequency + half / duration)
        points = fft.next_fast_len(int(2 * part.size + 16 * width))
        x = np.arange(points) / points + (response.start_time - line.time) / duration
        offset = part.first_bin - line.frequency * duration
        series = fft.ifft(flattened(part).whitened[:2], points) * np.exp(2j * np.pi * offset * x)
        series = series * (np.abs(x) < wider)
        # The orbit tilts a short track by up to 2 pi widths of drift, and leaves its slope uncertain.
        ratio = min(1 + width * (2 * np.pi * (1 - share) + 1 / share**2) / abs(v), _WIDEST_RATIO)
        rates = v * np.geomspace(1 / ratio, ratio, _SLOPES)
        spectra = fft.fft(series[:, None] * np.exp(-1j * np.pi * np.outer(rates, x**2)))
        seen = min(wider, part.size / abs(v))
        cells = int(max(width * seen, 1 / seen))
        power = ndimage.uniform_filter1d(np.sum(np.abs(spectra) ** 2, axis=0), cells | 1, mode="wrap")
        bins = fft.fftfreq(points, 1 / points)
        rate, cell = np.unravel_index((power * (np.abs(bins) <= 2 * width / share)).argmax(), power.shape)
        frequency = line.frequency + bins[cell] / duration
        line = replace(line, frequency=frequency, drift=float(rates[rate]) / duration**2, share=seen)
        if wider == 1 or seen < 1.2 * share:
            return line
