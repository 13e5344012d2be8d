"""Find and subtract the sources that drift too fast for a window to follow, so that they are not fitted as many.

Such a chirp crosses several windows, and may be in the data for only part of the observation. It shows as one of the
`slanted_lines`. The line's drift is taken out of the data, an ordinary map then gives the place on the sky, and the
exact templates are fitted from there. The fit is kept if the signal is there all along its track.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from bilby.core.prior import Uniform
from scipy import fft

from gwplugins.core.numerics.linear import inverse_root, project_fisher
from gwplugins.lisa.data.spectra import LisaData
from gwplugins.lisa.instrument.response import Response
from gwplugins.lisa.parameters import extrinsic_parameters
from gwplugins.lisa.priors import amplitude_range, default_priors
from gwplugins.lisa.search.chirps.lines import Line, flattened, sharpened, slanted_lines
from gwplugins.lisa.search.fit import Fit, refine
from gwplugins.lisa.search.settings import SearchSettings, wide_map
from gwplugins.lisa.search.source_prior import SourcePrior, fastest_followed

_CERTAIN = 300.0
"""The ln L from which a chirp is no chance alignment of ordinary sources. Those reach about 120."""
_LEAST_STRETCH, _STRETCH_DRIFTS = 512, 3  # In bins, and in drifts that the windows follow.
_FASTEST = 1e5  # In bins. A template of that drift has 2^18 points, and the line is as good as a burst.
_FIRST_STARTS, _LATER_STARTS = 3, 40
"""Peaks of the map. A track that leaves the data has many of like height."""
_HOP_ROUNDS, _HOPS, _HOP_SIZE = 4, 40, 0.35
"""At most so many rounds of so many starts, scattered by this many rms radians: the distance between those peaks."""
_FASTEST_HOPPED = 2000  # In bins. Beyond it a round takes tens of seconds.
_MISFIT = 1.5  # The power left along a track, over the noise's, above which its fit may be on the wrong peak.
_NEARLY = 0.8  # A map gives a drift to better than this share.
_REWEIGHTINGS, _MOST_IN_A_STRETCH = 3, 4
_LEAST_LOG_LIKELIHOOD = 30.0
"""Against the flattened data. Any less, and its pieces are too faint to be found."""
_PARTS, _LEAST_SHARE = 4, 0.4  # Each of so many parts of a track must show this share of the fit's amplitude.
_UNMISTAKABLE = 1.6
"""A line with this many times the power that chance allows is warned of, if nothing fits it."""


@dataclass(frozen=True, eq=False)
class Chirp:
    """Intrinsic parameters and circular amplitudes; and ln L, with all else in the data counted as noise."""

    source: np.ndarray
    amplitudes: np.ndarray
    log_likelihood: float

    @classmethod
    def of(cls, fit: Fit) -> Self:
        """The one source of a fit."""
        return cls(fit.sources[0], fit.amplitudes[0], fit.log_likelihood)

    def row(self, response: Response) -> np.ndarray:
        """All eight parameters."""
        return np.append(self.source, extrinsic_parameters(self.amplitudes, response.phase_sign))


def without_chirps(data: LisaData, chirps: Sequence[Chirp]) -> LisaData:
    """The data less these signals."""
    for chirp in chirps:
        data = data.minus(data.model(chirp.source[None], chirp.amplitudes[None]))
    return data


def _space(data: LisaData, frequencies: tuple[float, float], drifts: tuple[float, float]) -> SourcePrior:
    amplitudes = amplitude_range(data.response, data.frequencies, data.psd[0])
    priors = default_priors(data.response, (0.0, data.frequencies[-1]), amplitudes)
    own = {"frequency": Uniform(*frequencies), "frequency_derivative": Uniform(*drifts)}
    return SourcePrior(dict(priors) | own, data.response)


def reach(response: Response, frequency: float, drift: float) -> tuple[float, float]:
    """The frequencies that a source crosses, with margins. Its ``frequency`` is that at time zero."""
    middle = frequency + drift * response.middle_time
    half = (response.half_width(middle, drift) + 2 * response.half_width(middle)) / response.duration
    return middle - half, middle + half


def _starts(data: LisaData, line: Line, count: int) -> np.ndarray:
    """Rows of intrinsic parameters near a line: the peaks of a map of the data, once the line's drift is taken out."""
    response, duration = data.response, data.response.duration
    width = response.half_width(line.frequency)
    # The orbit tilts a whole year's line by up to 3 widths of drift, and a short one by up to 2 pi.
    spread = width * (3 + 4 * (1 - line.share)) / duration**2
    centre, half = round(line.frequency * duration), int(3 * width + 1.5 * spread * duration**2)
    points = fft.next_fast_len(2 * (data.size + half))
    since = np.arange(points) / points * duration
    phase = np.pi * line.drift * (since + response.start_time - line.time) ** 2
    phase += 2 * np.pi * (centre - half - data.first_bin) * since / duration
    whitened = fft.fft(fft.ifft(data.whitened[:2], points) * np.exp(-1j * phase))[:, : 2 * half + 1]
    psd = np.full(whitened.shape, data.psd[0].mean())
    slow = LisaData(response, centre - half, np.zeros_like(whitened), psd).minus(-whitened)
    slack = 2 * width / duration + spread * abs(line.time)
    space = _space(slow, (line.frequency - slack, line.frequency + slack), (-spread, spread))
    sources = SearchSettings().map(slow, space).candidates(whitened.ravel(), count).sources
    return sources + line.drift * np.array([-line.time, 1, 0, 0])


def _climbed(data: LisaData, starts: np.ndarray) -> Fit:
    """The best of the maxima near some ``starts``, and near the mirror image of the best of those."""
    frequency, drift = starts[0, :2]
    slack = abs(drift) * (abs(data.response.start_time) + data.response.duration)
    space = _space(data, (frequency - slack, frequency + slack), tuple(np.sort([drift / 2, 2 * drift])))
    fits = [refine(data, space, data.whitened.ravel(), start[None]) for start in starts]
    best = max(fits, key=lambda fit: fit.log_likelihood)
    mirrored = refine(data, space, best.target, best.sources * (1, 1, -1, 1))
    return max(best, mirrored, key=lambda fit: fit.log_likelihood)


def _hopped(track: LisaData, fit: Fit) -> Fit:
    """Try the peaks around a fit, in both hemispheres, for as long as it leaves more than noise along its ``track``."""
    rng = np.random.default_rng(0)  # The same data give the same fit.
    for _ in range(_HOP_ROUNDS):
        model = track.model(fit.sources, fit.amplitudes)
        flat = flattened(track, track.whitened - model)
        if np.average(flat.psd / track.psd, weights=np.abs(model) ** 2) < _MISFIT:
            break
        root = inverse_root(project_fisher(fit.fisher, range(4))) * np.linalg.norm(fit.signals)
        starts = fit.sources + _HOP_SIZE * rng.standard_normal((_HOPS, 4)) @ root.T
        starts[::2, 2] *= -1
        fit = _climbed(flat, np.vstack([fit.sources, starts]))
    return fit


def _holds_throughout(fit: Fit) -> bool:
    """Whether each part of a fit's track, with an equal share of its power, shows the signal."""
    signal, target = (values.reshape(fit.data.spectrum.shape) for values in (fit.signals[0], fit.target))
    power, overlap = (np.sum(signal.conj() * values, axis=0).real for values in (signal, target))
    parts = np.minimum(np.cumsum(power) / power.sum() * _PARTS, _PARTS - 1).astype(int)
    shares = np.bincount(parts, overlap, _PARTS) / (power.sum() / _PARTS)
    return bool(fit.log_likelihood > _LEAST_LOG_LIKELIHOOD and shares.min() > _LEAST_SHARE)


def _fitted(data: LisaData, line: Line, slowest: float) -> Chirp | None:
    """The source of a line, if it has one that drifts faster than ``slowest``."""
    if abs(line.drift) * data.response.duration**2 > _FASTEST:
        return None
    line = sharpened(data, line)
    track = data.between(*reach(data.response, line.frequency - line.drift * line.time, line.drift))
    flat = flattened(track)
    fit = _climbed(flat, _starts(flat, line, _FIRST_STARTS))
    if not _holds_throughout(fit):
        return None
    # From here on the noise is what the fit leaves, and not the chirp itself.
    for turn in range(_REWEIGHTINGS):
        flat = flattened(track, track.whitened - track.model(fit.sources, fit.amplitudes))
        starts = fit.sources
        if turn == 1 and fit.log_likelihood > _CERTAIN:
            starts = np.vstack([starts, _starts(flat, line, _LATER_STARTS)])
        fit = _climbed(flat, starts)
    if fit.log_likelihood > _CERTAIN and abs(line.drift) * data.response.duration**2 < _FASTEST_HOPPED:
        fit = _hopped(track, fit)
    return Chirp.of(fit) if abs(fit.sources[0, 1]) > slowest and _holds_throughout(fit) else None


def imitated_chirp(data: LisaData, band: tuple[float, float], slowest: float) -> Chirp | None:
    """The loudest source in a ``band`` of middle frequencies, if it drifts a few times faster than ``slowest``.

    Such a chirp is too little slanted for a line to show it, unless it is loud. So this takes a map.
    """
    response = data.response
    fastest = fastest_followed(response, slowest)
    slack, half = (
        fastest * abs(response.middle_time),
        response.half_width(band[1], fastest) / response.duration,
    )
    near = data.between(band[0] - half, band[1] + half)
    bank = wide_map(near, _space(near, (band[0] - slack, band[1] + slack), (-slowest, slowest)))
    frequency, drift = bank.peaks(near.whitened.ravel(), 1).sources[0, :2]
    line = Line(frequency + drift * response.middle_time, response.middle_time, drift, excess=1.0, share=1.0)
    return _fitted(data, line, slowest) if abs(drift) > _NEARLY * slowest else None


def _stretches(
    followed: Callable[[float], float], duration: float, low: float, high: float
) -> Iterator[tuple[float, float, float]]:
    """The edges of stretches that overlap by half, and the fastest drift that is followed in each."""
    while True:
        fastest = followed(low)
        length = max(_LEAST_STRETCH / duration, _STRETCH_DRIFTS * fastest * duration)
        yield min(low, high - length), min(low + length, high), fastest
        if low + length >= high:
            return
        low += length / 2


def find_chirps(
    data: LisaData, followed: Callable[[float], float], band: Sequence[float]
) -> tuple[list[Chirp], list[Line]]:
    """The sources that cross a ``band`` of the data with a faster drift than is ``followed`` at their frequency.

    Also the clear, steep lines that no template fits. Ordinary sources that happen to lie in a line can pass for a
    chirp whose ln L is under `_CERTAIN`.
    """
    chirps: list[Chirp] = []
    unfitted = []
    for low, high, slowest in _stretches(followed, data.response.duration, *band):
        for _ in range(_MOST_IN_A_STRETCH):
            lines = slanted_lines(data.between(low, high), slowest)
            chirp = next(filter(None, (_fitted(data, line, slowest) for line in lines)), None)
            if chirp is None:
                unfitted += [line for line in lines if line.share < 1 and line.excess > _UNMISTAKABLE]
                break
            chirps, data = [*chirps, chirp], without_chirps(data, [chirp])
    return chirps, unfitted


def certain_chirps(data: LisaData, followed: Callable[[float], float], band: Sequence[float]) -> list[Chirp]:
    """Those of `find_chirps` that need no search to confirm them."""
    return [chirp for chirp in find_chirps(data, followed, band)[0] if chirp.log_likelihood > _CERTAIN]


def refitted(chirps: Sequence[Chirp], residual: LisaData) -> list[Chirp]:
    """The chirps fitted again, now that the ``residual`` lacks them and the other sources. Some may not hold."""
    kept = []
    for chirp in chirps:
        residual = without_chirps(residual, [replace(chirp, amplitudes=-chirp.amplitudes)])
        fit = _climbed(residual.between(*reach(residual.response, *chirp.source[:2])), chirp.source[None])
        if _holds_throughout(fit):
            kept.append(Chirp.of(fit))
            residual = without_chirps(residual, kept[-1:])
    return kept
