"""The options of ``analysis = lisa``."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from gwplugins.core.errors import InputError, check_range
from gwplugins.core.options import RunOptions, declarations, option
from gwplugins.lisa.instrument.constants import HIGHEST_FREQUENCY, LOWEST_FREQUENCY

MOST_JOINT_SOURCES = 100
MOST_RANDOM_SOURCES = 1_000_000


@dataclass(frozen=True, kw_only=True)
class LisaOptions(RunOptions):
    """Galactic binaries in a band of LISA data."""

    response: Literal["low-frequency", "tdi1", "tdi2"] | None = option(
        None,
        "Cornish and Crowder's two channels, or first- or second-generation TDI. The default is the one that "
        "data-file states, or else tdi1.",
        example="tdi1",
    )
    noise_model: Literal["fit", "cornish-crowder", "scird", "sangria", "sangria-v2"] | Path | None = option(
        None,
        "fit, to measure the noise from the data; a model; or a table of frequency and power spectral densities. "
        "The default is fit for a data-file. Simulated data have scird, or cornish-crowder with the low-frequency "
        "response.",
        example="scird",
    )
    galactic_confusion: bool = option(False, "Add the foreground of unresolved binaries to the noise.")
    data_file: Path | None = option(
        None,
        "A time series of X, Y, Z or A, E, T: a LISA Data Challenge file, or plain HDF5, NumPy or text. Without "
        "one the data are simulated.",
    )
    data_table: str | None = option(None, "The table or group of an HDF5 data-file, if it has several.")
    data_channels: tuple[str, ...] = option(
        (), "What the unnamed columns of data-file are, such as [A, E, T]; or which named ones to use."
    )
    data_step: float | None = option(None, "The time between samples, if data-file has no times.", unit="s")
    data_subtract: tuple[str, ...] = option(
        (), "Tables of data-file to subtract from its data, such as [sky/mbhb/tdi]."
    )
    gap_file: Path | None = option(
        None, "A table of the start and end of each gap, in seconds, for data-file or for simulated data."
    )
    orbit_file: Path | None = option(None, "The spacecraft's positions, in a file of lisaorbits.")
    orbit_position: float | None = option(
        None,
        "The longitude of an equal-arm LISA at time zero; by default that of data-file, or 0.",
        unit="rad",
    )
    orbit_rotation: float | None = option(
        None, "The rotation of an equal-arm LISA; by default that of data-file, or 0.", unit="rad"
    )
    reference_time: float | None = option(
        None,
        "The time on the data's clock at which frequency and initial_phase hold; by default 0.",
        unit="s",
    )
    duration: float | None = option(
        None, "The length of the observation; by default one year, or all of data-file.", unit="s"
    )
    minimum_frequency: float | None = option(
        None, "The lowest frequency of a source. The data reach a little further.", unit="Hz", example="0.003"
    )
    maximum_frequency: float | None = option(
        None, "The highest frequency of a source.", unit="Hz", example="0.003003"
    )
    number_of_sources: Literal["auto"] | int = option(
        "auto", "How many sources to fit together, or auto to choose by evidence.", example="auto"
    )
    minimum_log_bayes_factor: float = option(0.0, "The ln Bayes factor that auto demands of each source.")
    measurement: Literal["sampler", "fisher"] = option(
        "sampler",
        "How auto measures what it found. fisher is several times quicker, and takes the intrinsic parameters "
        "from a Gaussian around the best fit, which misses other modes.",
    )
    posterior_samples: int = option(500, "The number of rows in the posterior of auto.")
    search_band: tuple[float, float] | None = option(
        None, "Let auto search only this part of the band, as [low, high]. A campaign sets it.", unit="Hz"
    )
    t_channel: bool | None = option(
        None,
        "Use the T channel. By default only simulated data with equal arms do, since T's noise at low "
        "frequencies is very sensitive to unequal arms.",
    )
    oversample: int = option(1, "1, 2, 4 or 8: multiplies the time samples and the band of every template.")
    map_spacing: float = option(
        1.0,
        "Multiplies the steps of the F-statistic maps. Above 1 a search is quicker, and can miss sources.",
    )
    map_method: Literal["auto", "coherent"] = option(
        "auto",
        "auto replaces a large F-statistic map by a stacked search with a coherent follow-up, which is hundreds "
        "of times quicker and misses some of the weakest sources.",
    )
    random_sources: int = option(0, "Simulate this many more sources, at random over the band.", example="3")
    random_snr: tuple[float, float] = option(
        (7.0, 100.0), "The range of the log-uniform SNRs of random-sources.", example="[12, 40]"
    )

    def __post_init__(self) -> None:
        self._check_band()
        check_range("posterior-samples", self.posterior_samples, 100, 100_000)
        check_range("map-spacing", self.map_spacing, 0.3, 5)
        check_range("random-sources", self.random_sources, 0, MOST_RANDOM_SOURCES)
        check_range("minimum-log-bayes-factor", self.minimum_log_bayes_factor, -3, math.inf)
        if not 0 < self.random_snr[0] <= self.random_snr[1] < 1e6:
            raise InputError(
                f"random-snr is {list(self.random_snr)}. Give a positive minimum, then a maximum."
            )
        if self.number_of_sources != "auto":
            if not 1 <= self.number_of_sources <= MOST_JOINT_SOURCES:
                raise InputError(
                    f"number-of-sources is {self.number_of_sources}, but must lie from 1 to {MOST_JOINT_SOURCES}. "
                    "auto has no limit, and can answer zero."
                )
            self._refuse_changes(
                ("minimum_log_bayes_factor", "measurement", "posterior_samples", "search_band"),
                "applies only to number-of-sources = auto",
            )
        if self.t_channel and self.response == "low-frequency":
            raise InputError("The low-frequency response has no T channel. Remove t-channel.")
        if self.orbit_file:
            self._refuse_changes(("orbit_position", "orbit_rotation"), "is not needed with an orbit-file")
        if self.fits_noise and (self.zero_noise or self.response == "low-frequency"):
            raise InputError("noise-model = fit needs TDI with noise. Choose a model, such as scird.")
        if self.data_file is None:
            self._refuse_changes(
                ("data_subtract", "data_table", "data_channels", "data_step"), "needs a data-file"
            )
            return
        self._refuse_changes(("zero_noise",), "applies only to simulated data, not to a data-file")
        if self.response == "low-frequency":
            raise InputError(
                "A data-file holds TDI. Set response = tdi1, as for Sangria and Radler, or tdi2."
            )
        if self.fits_noise:
            self._refuse_changes(
                ("galactic_confusion",), "is not needed: noise-model = fit measures the foreground"
            )

    @property
    def fits_noise(self) -> bool:
        """Whether the noise is measured from the data."""
        return self.noise_model == "fit" or (self.noise_model is None and self.data_file is not None)

    @property
    def joint_sources(self) -> int:
        """How many sources the priors and the likelihood describe; for a search, any one."""
        return 1 if self.number_of_sources == "auto" else self.number_of_sources

    def _check_band(self) -> None:
        low, high = self.minimum_frequency, self.maximum_frequency
        check_range("minimum-frequency, in Hz,", low, LOWEST_FREQUENCY, HIGHEST_FREQUENCY)
        check_range("maximum-frequency, in Hz,", high, LOWEST_FREQUENCY, HIGHEST_FREQUENCY)
        if low is None or high is None:
            if low != high or self.number_of_sources == "auto" or self.random_sources:
                raise InputError("Give both minimum-frequency and maximum-frequency, in Hz.")
        elif low >= high:
            raise InputError(f"minimum-frequency, {low} Hz, must be below maximum-frequency, {high} Hz.")
        elif self.search_band and not low <= self.search_band[0] < self.search_band[1] <= high:
            raise InputError(f"search-band must be [low, high], within the band from {low} to {high} Hz.")

    def _refuse_changes(self, names: tuple[str, ...], reason: str) -> None:
        for declared in declarations(type(self)):
            if declared.name in names and getattr(self, declared.name) != declared.default:
                raise InputError(f"{declared.key} {reason}. Remove it.")
