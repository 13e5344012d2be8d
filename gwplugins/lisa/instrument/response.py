"""LISA's response to a galactic binary, in a narrow band of Fourier bins.

The transform is h(f_k) = integral of h(t) exp(-2 pi i f_k (t - start)) over the observation, with no taper.
It comes from a short FFT of the signal's envelope. The envelope does not repeat after the observation, so its
spectrum has tails that fall as 1/k, which the FFT folds back into the band. For an envelope exp(2 pi i v t / T)
sampled at n points, with x = pi (v - k) / n, bin k of the trapezoid sum holds

    (exp(2 pi i v) - 1) cot(x) / 2i    where the integral holds    (exp(2 pi i v) - 1) / (2i x).

The difference is smooth in v, so seven samples around each end of the observation determine it for any
envelope. The same seven give the tails beyond the FFT's own bins, as far out as they are wanted.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gwplugins.core.errors import InputError, check_known
from gwplugins.lisa.instrument import response_kernels as kernels
from gwplugins.lisa.instrument.constants import LONGEST_DURATION, ORBIT_TIME, SHORTEST_DURATION, YEAR
from gwplugins.lisa.instrument.gaps import TAIL_BINS, Gaps
from gwplugins.lisa.instrument.orbits import Orbit, TabulatedOrbit
from gwplugins.lisa.parameters import circular_amplitudes, source_rows

KINDS = {"low-frequency": kernels.LOW_FREQUENCY, "tdi1": kernels.TDI1, "tdi2": kernels.TDI2}
BOTH_POLARIZATIONS = np.eye(2, dtype=complex)
MOST_POINTS = 2**21
_POINTS_PER_BIN = 3


@lru_cache(maxsize=32)
def transform_tables(points: int, reach: int, oversample: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Twiddle factors, the bit-reversed order, and end corrections for bins within ``reach`` of the carrier."""
    halves = points >> np.arange(1, points.bit_length() - 3)
    twiddles = np.concatenate([np.exp(-1j * np.pi * np.arange(half) / half) for half in halves])
    order = np.zeros(1, dtype=np.uint64)
    while order.size < points:
        order = np.concatenate([2 * order, 2 * order + 1])

    # Evenly spaced, with a count that keeps every node off the bins, where x would vanish.
    nodes = (np.arange(-11, 12) + 0.01) / (11.5 * _POINTS_PER_BIN * oversample)
    angles = 2 * np.pi * np.outer(nodes, np.arange(1, kernels.OVERHANG + 1))
    solver = np.linalg.pinv(np.column_stack([np.ones(nodes.size), 2 * np.cos(angles), 2 * np.sin(angles)]))
    bins = np.arange(-reach, reach + 1)
    inside = (bins >= -points // 2) & (bins < points // 2)
    corrections = np.zeros((len(solver), bins.size))
    for node, column in zip(nodes, solver.T, strict=True):
        x = np.pi * (node - bins / points)
        corrections += np.outer(column, 0.5 * (1 / x - inside / np.tan(x)))
    return twiddles, order, corrections


@dataclass(frozen=True)
class Response:
    """An instrument and an observation.

    Parameters
    ----------
    name
        ``low-frequency`` for channels I and II of Cornish and Crowder (2005), in strain; ``tdi1`` or ``tdi2``
        for A, E and T, in fractional frequency.
    duration
        The length of the observation, in seconds. Bin k lies at the frequency k / duration.
    start_time
        The time of the first sample, in seconds. Orbits, phases and frequencies refer to time zero.
    oversample
        1, 2, 4 or 8: multiplies the number of time samples, and with it the width of a source's band.
    orbit
        An `Orbit` with equal arms, or for TDI a `TabulatedOrbit`.
    gaps
        The `Gaps` of the observation, if it has any. Every signal is multiplied by their window.
    """

    name: str = "tdi1"
    duration: float = YEAR
    start_time: float = 0.0
    oversample: int = 1
    orbit: Orbit | TabulatedOrbit = field(default_factory=Orbit)
    gaps: Gaps | None = None

    def __post_init__(self) -> None:
        check_known([self.name], KINDS, "There is no response called")
        if not SHORTEST_DURATION <= self.duration <= LONGEST_DURATION:
            raise InputError(
                f"duration is {self.duration:g} s, but must lie between {SHORTEST_DURATION:.4g} s and 10 years. "
                f"Give it in seconds: one year is {YEAR:.0f}."
            )
        if not abs(self.start_time) <= 10 * LONGEST_DURATION:
            raise InputError(
                f"The data start at {self.start_time:g} s. Count time from the start of the mission."
            )
        if self.oversample not in (1, 2, 4, 8):
            raise InputError(f"oversample is {self.oversample}, but must be 1, 2, 4 or 8.")
        if self.name == "low-frequency" and not isinstance(self.orbit, Orbit):
            raise InputError(
                "The low-frequency response has rigid arms. Use tdi1 or tdi2 with an orbit-file."
            )
        # One type for each, so that the kernels are compiled once.
        object.__setattr__(self, "duration", float(self.duration))
        object.__setattr__(self, "start_time", float(self.start_time))
        _ = self.arms  # An orbit that does not cover the data is refused here.

    @cached_property
    def arms(self) -> tuple[float, float]:
        """The mean light time of an arm in seconds, and the relative rms spread of the sum of two."""
        return self.orbit.arms(self.start_time, self.start_time + self.duration)

    @property
    def tail_bins(self) -> int:
        """How far beyond its band a source is followed when it is simulated or subtracted."""
        return self.gaps.reach if self.gaps else TAIL_BINS

    @cached_property
    def _geometries(self) -> dict[int, np.ndarray]:
        return {}

    def geometry(self, points: int) -> np.ndarray:
        """The orbit as the kernels take it, for an envelope of so many points.

        A rigid one is a row of its lead in years and its rotation. A tabulated one has a row of its `links` for
        each tile of samples.
        """
        if (table := self._geometries.get(points)) is None:
            if isinstance(self.orbit, Orbit):
                table = np.array(
                    [[(self.orbit.position - self.orbit.rotation) / (2 * np.pi), self.orbit.rotation]]
                )
            else:
                steps = np.arange(points + kernels.TILE) - kernels.OVERHANG
                links = self.orbit.links(self.start_time + steps * self.duration / points)
                table = np.hstack(list(links.reshape(len(links), -1, kernels.TILE)))
            self._geometries[points] = table
        return table

    @cached_property
    def kind(self) -> int:
        """The response's number in the kernels."""
        return KINDS[self.name]

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the channels."""
        return ("I", "II") if self.name == "low-frequency" else ("A", "E", "T")

    @property
    def phase_sign(self) -> int:
        """The sign of ``initial_phase`` in the wave's phase."""
        return 1 if self.name == "low-frequency" else -1

    @cached_property
    def middle_time(self) -> float:
        """The middle of the observation, in seconds."""
        return self.start_time + 0.5 * self.duration

    def half_width(self, frequency: float, derivative: float = 0.0, latitude: float = 0.0) -> float:
        """How many bins to either side a source is spread by the orbit, the antenna pattern and its drift."""
        doppler = abs(2 * math.pi * ORBIT_TIME * (frequency + derivative * self.middle_time))
        harmonics = doppler * abs(math.cos(latitude)) + 1.5 * doppler ** (1 / 3) + 4
        return (harmonics / YEAR + 0.5 * abs(derivative) * self.duration) * self.duration + 0.5

    def extent(self, frequency: float, derivative: float) -> float:
        """How far, in Hz, the power of a source can lie from its frequency at time zero."""
        return self.half_width(frequency, derivative) / self.duration + abs(derivative * self.middle_time)

    def band(self, frequency: float, derivative: float = 0.0, latitude: float = 0.0) -> tuple[int, int]:
        """The central bin of a source's band, and the band's width: a power of two, 32 or more."""
        needed = _POINTS_PER_BIN * self.half_width(frequency, derivative, latitude)
        if not needed * self.oversample <= MOST_POINTS:
            raise InputError(
                f"A source with frequency {frequency:g} Hz and frequency_derivative {derivative:g} Hz/s needs "
                f"more than {MOST_POINTS} bins. Check the units of both, and of their priors."
            )
        centre = round((frequency + derivative * self.middle_time) * self.duration)
        return centre, self.oversample << (int(needed) | 31).bit_length()

    def arguments(
        self, band: tuple[int, int], weights: np.ndarray, first_bin: int, low: int, high: int
    ) -> tuple[Any, ...]:
        """What the kernels need, after the source, for the columns ``low:high`` of ``weights``."""
        carrier, points = band
        reach = max(carrier - first_bin - low, first_bin + high - carrier, 255)
        tables = transform_tables(points, 1 << reach.bit_length(), self.oversample)
        return (
            self.start_time,
            self.duration,
            carrier,
            self.geometry(points),
            *tables,
            weights,
            first_bin,
            low,
            high,
        )

    def transform(
        self,
        source: np.ndarray,
        mix: np.ndarray,
        band: tuple[int, int],
        bins: tuple[np.ndarray, int, int, int],
        out: np.ndarray,
        steps: np.ndarray | None = None,
    ) -> None:
        """Write a source's weighted spectra to ``out``, with the gaps.

        Parameters
        ----------
        source, mix
            The intrinsic parameters, and a row of circular amplitudes for each spectrum.
        band
            The source's `band`.
        bins
            The weights, the bin of their first column, and the first and after-last columns that are wanted.
        steps
            If given, write the derivatives of `response_kernels.tangents` instead.
        """

        def fill(arguments: tuple[Any, ...], target: np.ndarray) -> None:
            if steps is None:
                kernels.spectra(self.kind, source, mix, *arguments, target)
            else:
                kernels.tangents(self.kind, source, mix, arguments, target, steps)

        if self.gaps is None:
            fill(self.arguments(band, *bins), out)
            return
        weights, first_bin, low, high = bins
        half, wanted = band[1] // 2 + self.gaps.margin, (first_bin + low, first_bin + high)
        first, last = min(band[0] - half, wanted[0]), max(band[0] + half + 1, wanted[1])
        whole = np.empty((*out.shape[:2], last - first), dtype=complex)
        fill(self.arguments(band, np.ones(whole.shape[1:]), first, 0, last - first), whole)
        lost = self.gaps.lost_signal(
            whole[..., band[0] - half - first :][..., : 2 * half + 1], band[0], *wanted
        )
        out[..., : high - low] = (whole[..., wanted[0] - first : wanted[1] - first] - lost) * weights[
            :, low:high
        ]

    def envelopes(self, source: np.ndarray, carrier: int, points: int, channels: int) -> np.ndarray:
        """The envelopes of both circular polarizations at evenly spaced times, as (2, channels, points).

        They ignore the gaps.
        """
        out = np.empty((2, channels, points + 8), dtype=complex)
        observation = (self.start_time, self.duration, carrier, self.geometry(points))
        kernels.envelopes(self.kind, source, BOTH_POLARIZATIONS, *observation, out)
        return out[..., kernels.OVERHANG : kernels.OVERHANG + points]

    def spectrum(self, parameters: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies of one source's band, in Hz, and its complex spectrum there, as (channels, bins)."""
        row = source_rows(parameters, 1)[0]
        carrier, points = band = self.band(*row[:3].tolist())
        out = np.empty((1, len(self.channels), points), dtype=complex)
        first = carrier - points // 2
        self.transform(row[:4], self.mix(row), band, (np.ones(out.shape[1:]), first, 0, points), out)
        return (first + np.arange(points)) / self.duration, out[0]

    def mix(self, row: np.ndarray) -> np.ndarray:
        """The circular amplitudes of a source with all eight parameters, as (1, 2)."""
        amplitude, inclination, polarization, phase = row[4:].tolist()
        return np.array([circular_amplitudes(amplitude, inclination, polarization, phase, self.phase_sign)])
