"""The options of the compact-binary analysis, with bilby_pipe's spellings and defaults."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from gwplugins.cbc.strain.options import StrainOptions
from gwplugins.core.analysis import Refusal
from gwplugins.core.errors import InputError
from gwplugins.core.options import PriorText, option

_EXAMPLE_PRIORS = """{
    chirp_mass: bilby.gw.prior.UniformInComponentsChirpMass(20, 40),
    mass_ratio: bilby.gw.prior.UniformInComponentsMassRatio(0.25, 1),
    chi_1: Uniform(-0.8, 0.8),
    chi_2: Uniform(-0.8, 0.8),
    luminosity_distance: PowerLaw(alpha=2, minimum=100, maximum=5000),
    theta_jn: Sine(),
    ra: Uniform(0, 2 * np.pi, boundary='periodic'),
    dec: Cosine(),
    psi: Uniform(0, np.pi, boundary='periodic'),
    phase: Uniform(0, 2 * np.pi, boundary='periodic'),
    }"""
_AUTOMATIC = " If absent, it is used wherever it holds. False does not keep a run from cbc-extrinsic."


@dataclass(frozen=True, kw_only=True)
class CbcOptions(StrainOptions):
    """Strain, noise, injections, waveform, priors, likelihood and calibration."""

    waveform_approximant: str = option("IMRPhenomPv2", "A LALSuite waveform.", example="IMRPhenomXAS")
    reference_frequency: float = option(
        20.0, "The frequency at which spins and phase are defined.", unit="Hz"
    )
    frequency_domain_source_model: str = option(
        "lal_binary_black_hole",
        "A function of bilby.gw.source, such as lal_binary_neutron_star, or a dotted path.",
    )
    waveform_generator: str = option(
        "bilby.gw.waveform_generator.LALCBCWaveformGenerator", "The generator's class."
    )
    waveform_generator_constructor_dict: dict[str, Any] = option({}, "Further arguments for that class.")
    waveform_arguments_dict: dict[str, Any] = option({}, "Further arguments for the source model.")
    mode_array: Any = option(None, "The modes to include, such as [[2, 2], [2, -2]].")
    catch_waveform_errors: bool = option(True, "Give zero likelihood where LALSuite reports a domain error.")
    pn_spin_order: int = option(-1, "Twice the post-Newtonian order of spin terms; -1 for all.")
    pn_tidal_order: int = option(-1, "Twice the post-Newtonian order of tidal terms; -1 for all.")
    pn_phase_order: int = option(-1, "Twice the post-Newtonian order of the phase; -1 for all.")
    pn_amplitude_order: int = option(0, "Twice the post-Newtonian order of the amplitude.")
    conversion_function: str | None = option(
        None, "A dotted path that maps parameters to the model's, or noconvert."
    )
    generation_function: str | None = option(None, "A dotted path that adds posterior columns, or noconvert.")

    prior_file: Path | str | None = option(
        None, "A Bilby prior file, or one of bilby_pipe's by name, such as 4s."
    )
    prior_dict: PriorText = option({}, "The whole prior, in place of prior-file.", example=_EXAMPLE_PRIORS)
    default_prior: str = option(
        "BBHPriorDict", "The class of the priors, whose defaults hold if none are given."
    )
    deltat: float = option(
        0.2, "The width of the time prior around the trigger, if the priors have none.", unit="s"
    )
    enforce_signal_duration: bool = option(
        True, "Refuse priors and injections with signals longer than the segment."
    )
    cosmology: str = option("Planck15", "A cosmology that Bilby knows by name.")

    time_marginalization: bool | None = option(None, "Integrate over time." + _AUTOMATIC)
    phase_marginalization: bool | None = option(None, "Integrate over phase." + _AUTOMATIC)
    distance_marginalization: bool | None = option(None, "Integrate over distance." + _AUTOMATIC)
    reference_frame: str = option(
        "sky", "Sample ra and dec, or zenith and azimuth about a pair such as H1L1."
    )
    time_reference: str = option("geocent", "Where time is measured: geocent, or a detector such as H1.")
    jitter_time: bool = option(True, "For Bilby's own likelihood only: sample the offset of its time grid.")
    distance_marginalization_lookup_table: str | None = option(
        None, "For Bilby's own likelihood only: its table."
    )

    calibration_model: Literal["CubicSpline", "Precomputed"] | None = option(
        None, "The model of calibration errors."
    )
    spline_calibration_envelope_dict: dict[str, Path] = option(
        {}, "Each detector's file of calibration errors."
    )
    spline_calibration_amplitude_uncertainty_dict: dict[str, float] = option(
        {}, "Or each one's relative error."
    )
    spline_calibration_phase_uncertainty_dict: dict[str, float] = option(
        {}, "And its phase error.", unit="rad"
    )
    spline_calibration_nodes: int = option(10, "The number of spline nodes.")
    calibration_correction_type: (
        Literal["data", "template"] | dict[str, Literal["data", "template"]] | None
    ) = option(
        None, "What the envelopes correct; by default the template for V1, and the data for the others."
    )
    calibration_prior_boundary: str | None = option(
        "reflective", "The boundary of the priors from envelopes."
    )
    calibration_marginalization: bool = option(
        False, "Average over response curves instead of sampling them."
    )
    calibration_lookup_table: dict[str, str] = option(
        {}, "Each detector's file of curves; written if it is absent."
    )
    number_of_response_curves: int = option(1000, "The number of those curves.")
    reweighting_configuration: Path | dict[str, Any] | None = option(
        None,
        "A JSON file or a dictionary of waveform and calibration keys, and a prior-file, that go over the ini's. "
        "The result is that of the model so changed.",
    )
    convert_to_flat_in_component_mass: bool = option(
        False, "Obsolete in bilby_pipe, and ignored: True gets a warning.", affects_result=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("reference_frequency", "deltat"):
            self._require(name, 0 < getattr(self, name) < math.inf, "positive")
        nodes = self.calibration_model is None or 4 <= self.spline_calibration_nodes <= 1000
        self._require("spline_calibration_nodes", nodes, "from 4 to 1000")
        self._require(
            "number_of_response_curves", 1 <= self.number_of_response_curves <= 10**5, "from 1 to 100000"
        )
        has_curves = self.calibration_model is not None or self.calibration_lookup_table
        if self.calibration_marginalization and not has_curves:
            raise InputError(
                "calibration-marginalization needs a calibration-model or a calibration-lookup-table."
            )


IGNORED_KEYS = frozenset(
    [
        "frame-type-dict",
        "data-find-url",
        "data-find-urltype",
        "coherence-test",
        "reweight-nested-samples",
        "roq-folder",
        "roq-linear-matrix",
        "roq-quadratic-matrix",
        "roq-weights",
        "roq-weight-format",
        "roq-scale-factor",
        "fiducial-parameters",
        "update-fiducial-parameters",
        "epsilon",
    ]
)
"""Where frames are found, further runs beside this one, and the settings of approximations that ours replaces."""

_ONE_RUN = "An ini describes one run here: "
REFUSED_KEYS = {
    "gps-file": Refusal(_ONE_RUN + "give its trigger-time."),
    "gps-tuple": Refusal(_ONE_RUN + "give its trigger-time."),
    "timeslide-file": Refusal(_ONE_RUN + "give its timeslide-dict."),
    "n-simulation": Refusal(_ONE_RUN + "`gwplugins campaign` runs many simulations.", ("0", "1")),
    "ignore-gwpy-data-quality-check": Refusal(
        "Check the segment's quality flags yourself, and set it to True.", ("True",)
    ),
}
