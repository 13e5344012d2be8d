"""Set up the detectors, with real or simulated noise."""

import re
from collections.abc import Callable
from pathlib import Path

import bilby
import numpy as np
from bilby.core.utils import random
from bilby.gw.detector import Interferometer, InterferometerList, PowerSpectralDensity
from scipy.signal.windows import tukey

from gwplugins.cbc.options import CbcOptions
from gwplugins.cbc.strain import noise
from gwplugins.cbc.strain.data import load_strain
from gwplugins.cbc.strain.masks import check_masks
from gwplugins.cbc.strain.whitening import FittedNoise
from gwplugins.core.errors import InputError, check_known


def detector(name: str, key: str = "detectors") -> list[Interferometer]:
    """The interferometers of a detector that Bilby knows: one, or three for a triangle."""
    folder = Path(bilby.gw.detector.__file__).parent / "detectors"
    check_known(
        [name], [path.stem for path in folder.glob("*.interferometer")], f"{key}: Bilby has no detector"
    )
    return list(InterferometerList([name]))


class Network:
    """The detectors, with their bands, PSDs and noise, for the segment from the GPS time ``start``.

    Attributes
    ----------
    interferometers
        As Bilby's likelihoods take them.
    psd_origins
        Where each one's PSD is from, in words.
    fitted
        The data of each one whose PSD is a fit.
    """

    def __init__(self, options: CbcOptions, start: float, warn: Callable[[str], None]) -> None:
        _check_names(options)
        self.options = options
        self.psd_origins: dict[str, str] = {}
        self.fitted: dict[str, FittedNoise] = {}
        ifos = []
        # Bilby's generator, seeded so, gives the noise that bilby_pipe gives for the same generation-seed.
        random.seed(options.generation_seed)
        for name in options.detectors:
            for ifo in detector(name):
                ifo.minimum_frequency, ifo.maximum_frequency = options.band(name)
                self.psd_origins[ifo.name] = "design curve"
                if (file := options.psd_dict.get(name)) is not None:
                    ifo.power_spectral_density = noise.read_psd(file)
                    self.psd_origins[ifo.name] = Path(file).name
                grid = options.sampling_frequency, options.duration, start
                if options.zero_noise:
                    ifo.set_strain_data_from_zero_noise(*grid)
                elif options.gaussian_noise:
                    ifo.set_strain_data_from_power_spectral_density(*grid)
                else:
                    self._load(ifo, name, start, warn)
                noise.check_coverage(ifo, warn)
                if not options.simulated:
                    noise.check_whiteness(ifo, warn)
                ifos.append(ifo)
        if np.ptp([ifo.start_time for ifo in ifos]) > 1e-6:
            raise InputError(
                "The detectors' samples do not fall at the same times. Choose trigger-time, post-trigger-duration "
                "and timeslide-dict so that the segment starts on a sample of each."
            )
        self.interferometers = InterferometerList(ifos)

    def _load(self, ifo: Interferometer, name: str, start: float, warn: Callable[[str], None]) -> None:
        options, remedy = self.options, "Check trigger-time, duration and post-trigger-duration."
        ifo.strain_data.roll_off = options.tukey_roll_off
        gating = options.segment_auto_gating_configuration
        strain = load_strain(options, ifo.name, start, options.duration, gating, remedy)
        ifo.set_strain_data_from_gwpy_timeseries(strain)
        check_masks(options, ifo.name, start, warn)
        if options.psd_dict.get(name) is not None:
            return
        if options.psd_method == "fit":
            self.fitted[ifo.name] = FittedNoise(options, ifo.name, start, options.band(name))
            self._fit(ifo)
        else:
            ifo.power_spectral_density = noise.estimate_psd(options, ifo.name, start)
            self.psd_origins[ifo.name] = f"{options.psd_method} of {options.psd_duration:g} s"
            noise.check_average(options, warn)

    def _fit(self, ifo: Interferometer) -> None:
        spectrum, transform = self.fitted[ifo.name].fit()
        low, high = spectrum.frequencies[[0, -1]]
        frequencies = ifo.frequency_array[(ifo.frequency_array >= low) & (ifo.frequency_array <= high)]
        ifo.power_spectral_density = PowerSpectralDensity(
            frequency_array=frequencies, psd_array=spectrum(frequencies)
        )
        ifo.strain_data.frequency_domain_strain, ifo.strain_data.window_factor = transform, 1.0
        self.psd_origins[ifo.name] = f"fit to {spectrum.seconds:.0f} s, with {spectrum.lines} lines"

    def add_signal(self, ifo: Interferometer, signal: np.ndarray) -> np.ndarray:
        """Add a signal's transform, and return it as windowed. A PSD is fitted again, as if the signal were real."""
        if not self.options.simulated:
            signal = np.fft.rfft(np.fft.irfft(signal) * tukey(len(ifo.time_array), ifo.strain_data.alpha))
        if ifo.name in self.fitted:
            self.fitted[ifo.name].add(signal)
            self._fit(ifo)
        else:
            ifo.strain_data.frequency_domain_strain = ifo.frequency_domain_strain + signal
        return signal


def _check_names(options: CbcOptions) -> None:
    if options.psd_dict and (absent := [name for name in options.detectors if name not in options.psd_dict]):
        raise InputError(f"psd-dict has no entry for {absent[0]}. Give its file, or None for the default.")
    for name in options.timeslide_dict:
        detector(name, "timeslide-dict")
    if "geocent" not in options.time_reference:
        detector(options.time_reference, "time-reference")
    if options.reference_frame != "sky":
        pair = options.reference_frame[:2], options.reference_frame[2:4]
        if pair[0] == pair[1] or not re.fullmatch(r"([A-Z]\d){2,}", options.reference_frame):
            raise InputError(
                f"reference-frame must be sky, or two detectors as in H1L1, not '{options.reference_frame}'."
            )
        for name in pair:
            detector(name, "reference-frame")
