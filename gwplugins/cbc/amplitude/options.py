"""The options of ``analysis = amplitude``."""

from dataclasses import dataclass
from typing import Literal

from gwplugins.cbc.amplitude import paper
from gwplugins.core import InputError, RunOptions, option


@dataclass(frozen=True, kw_only=True)
class AmplitudeOptions(RunOptions):
    """Everything defaults to the example of Christensen and Meyer (1998)."""

    likelihood_type: str | None = option(
        None,
        "amplitude-full (the default), or amplitude-two-parameter for Cutler and Flanagan's approximation.",
    )
    best_fit: dict[str, float] = option(
        {},
        "The maximum-likelihood luminosity_distance (Mpc), cos_iota, psi and phase (rad). Any left out are those "
        "of Christensen and Meyer: 432, 0.31, 0.2007 and 2.0001.",
        example="{luminosity_distance: 432, cos_iota: 0.31}",
    )
    reference_distance: float = option(
        paper.REFERENCE_DISTANCE,
        "Where the binary, face on and overhead, would have an SNR of 1 in one detector. The prior ends there.",
        unit="Mpc",
    )
    sigma_d: float | None = option(
        None, "The network's overall sensitivity; 1.03 unless detectors are given."
    )
    epsilon_d: float | None = option(
        None,
        "How unequally the network sees the polarizations, from 0 to 1; 0.74 unless detectors are given.",
    )
    detectors: tuple[str, ...] = option(
        (), "Detectors from which to compute sigma-d and epsilon-d, as [H1, L1, V1]."
    )
    sky_position: dict[str, float] = option(
        {},
        "Needed with detectors: {ra, dec, geocent_time}, or the {latitude, longitude} where the source is overhead.",
        unit="rad, GPS s",
    )
    detector_ranges: dict[str, float] = option(
        {},
        "Each detector's range, as a multiple of the one that reference-distance describes; 1 if left out.",
    )
    psi_frame: Literal["network", "sky"] = option(
        "network",
        "Whether psi is measured from the polarization that the network sees best, as in Christensen and Meyer, "
        "or on the sky, as in Bilby. The second needs detectors.",
    )
    angle_ranges: Literal["paper", "full"] = option(
        "paper",
        "Christensen and Meyer's priors, psi below pi/2 and phase below pi, or the full periodic ranges.",
    )

    def __post_init__(self) -> None:
        if self.detectors and (self.sigma_d, self.epsilon_d) != (None, None):
            raise InputError("sigma-d and epsilon-d are computed from detectors. Give the one or the others.")
        if not self.detectors and (self.sky_position or self.detector_ranges or self.psi_frame == "sky"):
            raise InputError(
                "sky-position, detector-ranges and psi-frame = sky need detectors, such as [H1, L1, V1]."
            )
        simulated = bool(self.injection_dict or self.injection_file)
        if simulated and self.best_fit:
            raise InputError(
                "An injection is simulated to give the best fit. Remove best-fit, or the injection."
            )
        if self.zero_noise and not simulated:
            raise InputError(
                "zero-noise needs injection-dict or injection-file: no noise is added to best-fit."
            )
