"""One-sided noise spectra of each channel, in the units of the response: strain or fractional frequency."""

from pathlib import Path

import numpy as np

from gwplugins.core.errors import InputError, check_known
from gwplugins.core.text.tables import read_numbers
from gwplugins.lisa.instrument.constants import ARM_TIME, SPEED_OF_LIGHT, YEAR
from gwplugins.lisa.instrument.response import Response

# Acceleration noise in m / s^2 / sqrt(Hz), and optical metrology noise in m / sqrt(Hz).
_LEVELS = {"scird": (3e-15, 15e-12), "sangria": (2.4e-15, 7.9e-12)}
MODELS = ("cornish-crowder", *_LEVELS, "sangria-v2")


def default_model(response: str) -> str:
    """The noise that goes with the response of this name."""
    return "cornish-crowder" if response == "low-frequency" else "scird"


def noise_psd(
    model: str | Path, response: Response, frequencies: np.ndarray, confusion: bool = False
) -> np.ndarray:
    """The noise of each of the response's channels, in 1/Hz, as (channels, frequencies).

    Parameters
    ----------
    model
        ``cornish-crowder``, ``scird``, ``sangria``, ``sangria-v2``, or the Path of a table of frequencies and
        spectra. A table without a column for T gives A and E alone.
    confusion
        Add the foreground of unresolved galactic binaries.
    """
    if not isinstance(model, Path):
        check_known([model], MODELS, "There is no noise model called")
    frequencies = np.asarray(frequencies, dtype=float)
    x = 2 * np.pi * response.arms[0] * frequencies
    # The power in A or E for unit power in channel I or II, in the low-frequency limit.
    transfer = 24 * (x * np.sin(x)) ** 2
    generation = _second_generation(x, response) if response.name == "tdi2" else 1.0
    is_strain = response.name == "low-frequency"
    if isinstance(model, Path):
        psd = _tabulated(model, frequencies, len(response.channels))
    elif model == "cornish-crowder":
        if not is_strain:
            raise InputError(
                "noise-model = cornish-crowder describes 5 Gm arms, and suits response = low-frequency alone. "
                f"Use scird or sangria with {response.name}."
            )
        psd = np.tile(_cornish_crowder(frequencies), (2, 1))
    else:
        psd = _first_generation(2 * np.pi * frequencies * response.arms[0], *_link_noises(model, frequencies))
        psd = psd[:2] / transfer if is_strain else psd * generation
    if confusion:
        if response.duration < 0.249 * YEAR:
            raise InputError("The model of galactic confusion needs a duration of at least 3 months.")
        strain = foreground_strain(frequencies, *foreground_shape(response.duration))
        psd[:2] += strain * foreground_transfer(response, frequencies)
    return psd


def foreground_transfer(response: Response, frequencies: np.ndarray) -> np.ndarray:
    """The power in each of the first two channels for a unit power of the foreground's strain."""
    x = 2 * np.pi * response.arms[0] * frequencies
    if response.name == "low-frequency":
        return np.full(x.shape, 0.25)
    return 6 * (x * np.sin(x)) ** 2 * (_second_generation(x, response) if response.name == "tdi2" else 1.0)


def instrument_terms(response: Response, frequencies: np.ndarray) -> np.ndarray:
    """The test masses' and the optical parts of ``scird`` for TDI, as (2, channels, frequencies)."""
    x = 2 * np.pi * response.arms[0] * frequencies
    (mass, optical), zero = _link_noises("scird", frequencies), np.zeros_like(x)
    terms = np.array([_first_generation(x, mass, zero), _first_generation(x, zero, optical)])
    return terms * (_second_generation(x, response) if response.name == "tdi2" else 1.0)


def unit_amplitude(response: Response, frequencies: np.ndarray, psd: np.ndarray) -> np.ndarray:
    """Roughly the amplitude that has an SNR of 1, averaged over all angles, given the first channel's noise."""
    # The 0.6 is Robson, Cornish and Liu's (2019) fit to the arms' transfer; 0.96 = 2 channels x 0.15 x 16/5.
    if response.name != "low-frequency":
        x = 2 * np.pi * response.arms[0] * frequencies
        psd = psd * (1 + 0.6 * x**2) / (24 * (x * np.sin(x)) ** 2)
        psd = psd / _second_generation(x, response) if response.name == "tdi2" else psd
    return np.sqrt(psd / (0.96 * response.duration))


def _cornish_crowder(f: np.ndarray) -> np.ndarray:
    """The noise levels of Cornish and Crowder (2005), section III, normalized to give the paper's SNRs."""
    arm = 5e9
    acceleration = 8 * (1 + np.cos(2 * np.pi * f * arm / SPEED_OF_LIGHT) ** 2) * 9e-30 / (2 * np.pi * f) ** 4
    return (4 * 4e-22 + acceleration) / (2 * arm**2)


def _link_noises(model: str, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The noise of a test mass and that of a link's optical measurement, in fractional frequency."""
    omega, relaxed = 2 * np.pi * f, 1 + (2e-3 / f) ** 4
    if model == "sangria-v2":
        # The terms of LISA Analysis Tools' sangria_v2: the readout of the science, reference and test-mass
        # interferometers, and the fibres between the benches. A test mass is read twice, at half the weight.
        shift, fibre = (omega / SPEED_OF_LIGHT) ** 2, 3e-12**2 * relaxed
        mass = 2.4e-15**2 * (1 + (4e-4 / f) ** 2) / (omega * SPEED_OF_LIGHT) ** 2
        return mass + (1.42e-12**2 + fibre) * shift / 4, (6.35e-12**2 + 3.32e-12**2 + fibre) * shift
    acceleration, metrology = _LEVELS[model]
    mass = acceleration**2 * (1 + (4e-4 / f) ** 2) * (1 + (f / 8e-3) ** 4) / (omega * SPEED_OF_LIGHT) ** 2
    return mass, metrology**2 * relaxed * (omega / SPEED_OF_LIGHT) ** 2


def _first_generation(x: np.ndarray, mass: np.ndarray, optical: np.ndarray) -> np.ndarray:
    a = 8 * (2 * mass * (3 + 2 * np.cos(x) + np.cos(2 * x)) + optical * (2 + np.cos(x)))
    t = 32 * optical * np.sin(x / 2) ** 2 + 128 * mass * np.sin(x / 2) ** 4
    return np.array([a, a, t]) * np.sin(x) ** 2


def _second_generation(x: np.ndarray, response: Response) -> np.ndarray:
    """4 sin^2 2x, averaged over unequal arms. Leakage from the ends of the data also fills its null near 30 mHz."""
    contrast = np.exp(-8 * (x * response.arms[1]) ** 2)
    return np.maximum(
        4 * np.sin(2 * x) ** 2 * contrast + 2 * (1 - contrast), 8 * ARM_TIME / response.duration
    )


def foreground_shape(duration: float) -> np.ndarray:
    """The arguments of `foreground_strain` that Babak, Hewitson and Petiteau (2021) fit for 3 months to 10 years."""
    years = duration / YEAR
    return np.array([1.14e-44, 10**-2.7 * years**-0.25, 1.8, 10**-2.47 * years**-0.27, 3.1e-4])


def foreground_strain(
    f: np.ndarray, amplitude: float, cutoff: float, power: float, knee: float, width: float
) -> np.ndarray:
    """The foreground's spectrum, in 1/Hz: a power law that ends at a ``cutoff`` and over a ``knee``, both in Hz."""
    return (
        amplitude * f ** (-7 / 3) * np.exp(-((f / cutoff) ** power)) * (1 + np.tanh((knee - f) / width)) / 2
    )


def _tabulated(path: Path, frequencies: np.ndarray, channels: int) -> np.ndarray:
    table = read_numbers(path)
    if not 2 <= table.shape[1] <= channels + 1:
        raise InputError(
            f"{path} has {table.shape[1]} columns. Give the frequency in Hz, then one power spectral density "
            f"for the first two channels, or one for each of up to {channels}."
        )
    table = table[table[:, 0] > 0]
    table = table[np.argsort(table[:, 0])]
    low, high = frequencies.min(), frequencies.max()
    if not len(table) or low < table[0, 0] or high > table[-1, 0]:
        raise InputError(
            f"{path} does not cover {low:.6g} to {high:.6g} Hz, the band with its margins. "
            "Extend the table, or narrow the band."
        )
    table = table[np.searchsorted(table[:, 0], low, "right") - 1 : np.searchsorted(table[:, 0], high) + 1]
    if not np.all(np.isfinite(table) & (table > 0)):
        raise InputError(f"{path} must be positive and finite from {low:.6g} to {high:.6g} Hz.")
    if table[:, 1:].min() > 1e-26:
        raise InputError(
            f"{path} is too large to be a power spectral density in 1/Hz. Square an amplitude's."
        )
    logs = np.log(table)
    psd = np.exp([np.interp(np.log(frequencies), logs[:, 0], column) for column in logs[:, 1:].T])
    return np.tile(psd, (2, 1)) if len(psd) == 1 else psd
