"""A quick look for a binary that fits clearly better than the posterior's best, whatever the prior allows.

A coarse bank of aligned-spin templates runs through the chirp masses, and the best of them is refined. The statistic is
half the sum of the detectors' squared SNRs, at times that agree with the speed of light. It is ln L with each
detector's amplitude and phase free. The posterior's best signal is scored in the same way.
"""

from collections.abc import Callable, Iterator

import lal
import lalsimulation
import numpy as np
from bilby.gw.conversion import component_masses_to_chirp_mass
from scipy import fft, ndimage, optimize, special

from gwplugins.cbc.checks.fit import BestFit, squared_snr, whitened
from gwplugins.cbc.priors import time_key

_GAIN_OUTSIDE = 5.0  # In ln L. Three more free parameters give it to a right model in at most 2% of runs,
_GAIN_INSIDE = 10.0  # and this in 0.02%. Within the prior, the best sample may well fall short of the peak.
_CHANCE = 1e-3  # That noise alone reaches the statistic anywhere in the bank.
_LONGEST = 8.0  # s of data, and
_HIGHEST = 512.0  # Hz: they hold over half of the squared SNR even of neutron stars.
_AFTER = 1.5  # s of those data after the best signal, and
_TIMES = 1.0  # s on each side of it that are searched, as far as the prior on time allows.
_SLACK = 0.05  # s, for the delay from the geocentre and for each model's own zero of time.
_CHIRP_MASSES = (0.9, 250.0)
_LATEST_START = 1.5  # In minimum frequencies. Binaries that fill the segment even from there are too light.
_MISMATCH = 0.2  # Between neighbours, and so 5% halfway.
_WIDEST_STEP = 0.12  # In ln(chirp mass), where the merger matters more than the inspiral.
_RATIO, _SPINS = 0.7, (0.0, -0.5, 0.6)  # Of the bank.
_SPINNING = 4.0  # The chirp mass below which the bank has the first spin alone.
_BOUNDS = ((0.1, 1.0), (-0.95, 0.95))  # Of mass ratio and spin, in the refinement.
_REFINEMENTS = 120
_PRIOR_DRAWS = 2000


class _Search:
    """The statistic, on at most `_LONGEST` seconds around the signal."""

    def __init__(self, fit: BestFit) -> None:
        ifos, model = fit.model.interferometers, fit.model
        rate = float(ifos.sampling_frequency)
        self.size = 2 * round(min(fit.duration, _LONGEST) * rate / 2)
        self.duration, self.low = self.size / rate, min(ifo.minimum_frequency for ifo in ifos)
        start = np.clip(fit.merger + _AFTER - self.duration, 0, fit.duration - self.duration)
        self.first = round(start * rate)
        highest = min(max(_HIGHEST, 4 * self.low), rate / 2)
        self.frequencies = np.arange(int(highest * self.duration) + 1) / self.duration
        scales = [whitened(ifo, np.ones(len(ifo.frequency_array))) for ifo in ifos]
        self.scales = np.array([np.interp(self.frequencies, ifos.frequency_array, scale) for scale in scales])
        self.data, self.merger = self.cut(fit.data), fit.merger - self.first / rate

        count = 2 * (len(self.frequencies) - 1)
        self.shifts = fft.fftfreq(count, 1 / self.duration)
        prior = model.priors[time_key(model.options)]
        ends = np.array([prior.minimum, prior.maximum])
        limits = np.clip(ends - fit.source["geocent_time"], -_TIMES, _TIMES)
        self.allowed = (self.shifts >= limits[0] - _SLACK) & (self.shifts <= limits[1] + _SLACK)
        delays = np.array([np.linalg.norm(ifo.vertex - ifos[0].vertex) for ifo in ifos]) / lal.C_SI
        self.reaches = np.ceil(delays * count / self.duration).astype(int)
        self.to_merger = np.exp(-2j * np.pi * self.frequencies * self.merger)

    def cut(self, transforms: np.ndarray) -> np.ndarray:
        """Whitened transforms of the segment, as those of its shorter part."""
        series = fft.irfft(transforms)
        part = fft.rfft(series[:, self.first : self.first + self.size]) * np.sqrt(series.shape[1] / self.size)
        return part[:, : len(self.frequencies)]

    def statistic(self, templates: np.ndarray) -> float:
        power = squared_snr(self.data, templates)
        total = sum(
            ndimage.maximum_filter1d(series, 2 * reach + 1, mode="wrap")
            for series, reach in zip(power, self.reaches, strict=True)
        )
        return float(np.max(total * self.allowed)) / 2

    def templates(self, chirp_mass: float, ratio: float, spin: float) -> np.ndarray:
        """IMRPhenomD in each detector, from the frequency at which it enters the data."""
        start = max(self.low, _frequency_before(chirp_mass, max(self.merger, _TIMES)))
        heavier = chirp_mass * (1 + ratio) ** 0.2 / ratio**0.6 * lal.MSUN_SI
        strain = np.zeros(len(self.frequencies), complex)
        # The model ends at this frequency, in units of the total mass, and refuses to start above it.
        if start < min(0.2 * lal.MSUN_SI / (heavier * (1 + ratio) * lal.MTSUN_SI), self.frequencies[-1]):
            source = heavier, ratio * heavier, 0, 0, spin, 0, 0, spin, 1e9 * lal.PC_SI, 0, 0, 0, 0, 0
            grid = 1 / self.duration, start, self.frequencies[-1], start
            plus, _ = lalsimulation.SimInspiralChooseFDWaveform(
                *source, *grid, None, lalsimulation.IMRPhenomD
            )
            strain[: plus.data.length] = plus.data.data[: len(strain)]
        return strain * self.to_merger * self.scales

    def bank(self, lightest: float) -> Iterator[tuple[float, np.ndarray, float]]:
        """Each template's statistic, its ln(chirp mass), mass ratio and spin, and the step to the next."""
        mass = _CHIRP_MASSES[1]
        while mass > lightest:
            step = _WIDEST_STEP
            for spin in _SPINS[: None if mass > _SPINNING else 1]:
                templates = self.templates(mass, _RATIO, spin)
                if spin == _SPINS[0] and templates.any():
                    step = min(step, self._step(mass, templates))
                yield self.statistic(templates), np.array([np.log(mass), _RATIO, spin]), step
            mass *= np.exp(-step)

    def _step(self, chirp_mass: float, templates: np.ndarray) -> float:
        """From the Newtonian phase's metric, with time and phase projected out (Owen 1996, PRD 53, 6749)."""
        f, weights = self.frequencies[1:], np.sum(np.abs(templates[:, 1:]) ** 2, axis=0)
        slope = 5 / 128 * (np.pi * chirp_mass * lal.MTSUN_SI * f) ** (-5 / 3)
        (slopes, both), (_, times) = np.cov(slope, f, aweights=weights, ddof=0)
        variance = slopes - both**2 / times if times > 0 else 0
        return float(np.sqrt(2 * _MISMATCH / variance)) if variance > 0 else np.inf


def _frequency_before(chirp_mass: float, seconds: float) -> float:
    """The Newtonian frequency so long before the merger, in Hz."""
    return (5 / (256 * seconds)) ** (3 / 8) * (chirp_mass * lal.MTSUN_SI) ** (-5 / 8) / np.pi


def look_outside(fit: BestFit, warn: Callable[[str], None]) -> dict[str, float]:
    """Returns the best chirp mass, its gain in the statistic over the posterior's best, and the lightest tried."""
    search = _Search(fit)
    lightest = max(
        (_frequency_before(1, fit.duration) / (_LATEST_START * search.low)) ** 1.6, _CHIRP_MASSES[0]
    )
    bank = list(search.bank(min(lightest, _CHIRP_MASSES[1] / 2)))
    _, point, step = max(bank, key=lambda entry: entry[0])
    best = optimize.minimize(
        lambda x: -search.statistic(search.templates(np.exp(x[0]), x[1], x[2])),
        point,
        method="Nelder-Mead",
        bounds=[(point[0] - 1, point[0] + 1), *_BOUNDS],
        options={"maxfev": _REFINEMENTS, "initial_simplex": point + np.eye(4, 3) * [step / 2, -0.2, 0.1]},
    )
    mass, ratio, spin, statistic = np.exp(best.x[0]), best.x[1], best.x[2], -float(best.fun)
    gain = statistic - search.statistic(search.cut(fit.signal))
    trials = len(bank) * search.allowed.sum() * np.prod(2 * search.reaches + 1.0)
    if gain > _GAIN_OUTSIDE and statistic > special.gammainccinv(len(fit.data), _CHANCE / trials):
        found = (
            f"a binary of chirp mass {mass:.4g} (detector frame), mass ratio {ratio:.2f} and aligned spins "
            f"of {spin:.2f} fits better than any sample, by about {gain:.0f} in ln L."
        )
        if not _within_prior(fit, mass, ratio):
            warn(f"A better fit lies outside the prior on the masses: {found} Widen the prior to include it.")
        elif gain > _GAIN_INSIDE:
            warn(
                f"The posterior may have missed the best fit: {found} Check the priors on the spins and the time, "
                "raise nlive, and look for a glitch in the report."
            )
    return {"chirp_mass": float(mass), "gain": gain, "lightest": float(lightest)}


def _within_prior(fit: BestFit, chirp_mass: float, ratio: float) -> bool:
    """Whether both lie within the ranges of draws from the prior, in whatever parameters it is stated."""
    draws = fit.model.generator.parameter_conversion(fit.model.priors.sample(_PRIOR_DRAWS))[0]
    first, second = np.asarray(draws["mass_1"]), np.asarray(draws["mass_2"])
    masses = component_masses_to_chirp_mass(first, second)
    ratios = np.minimum(first / second, second / first)
    return bool(masses.min() <= chirp_mass <= masses.max() and ratios.min() <= ratio)
