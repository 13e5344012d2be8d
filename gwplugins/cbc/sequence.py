"""A waveform generator's polarizations at chosen frequencies only."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import lal
import lalsimulation
import numpy as np
import pandas as pd
from bilby.core.utils import parsec, solar_mass
from bilby.gw import source
from bilby.gw.conversion import (
    bilby_to_lalsimulation_spins,
    convert_to_lal_binary_black_hole_parameters,
    convert_to_lal_binary_neutron_star_parameters,
)
from bilby.gw.waveform_generator import WaveformGenerator

from gwplugins.core.runtime import compat

NO_WAVEFORM = float(np.nan_to_num(-np.inf))
"""The ln L that Bilby gives to a source without a waveform."""

# The defaults of Bilby's two source models.
_APPROXIMANTS = {
    source.lal_binary_black_hole: "IMRPhenomPv2",
    source.lal_binary_neutron_star: "IMRPhenomPv2_NRTidal",
}
_DEFAULTS = {
    "reference_frequency": 50.0,
    "pn_spin_order": -1,
    "pn_tidal_order": -1,
    "pn_phase_order": -1,
    "pn_amplitude_order": 0,
}
_ALIGNED = frozenset({"chirp_mass", "mass_ratio", "chi_1", "chi_2", "theta_jn", "luminosity_distance"})
# Any of these would change what Bilby's conversion makes of the parameters above.
_OTHERS = frozenset(
    {"total_mass", "total_mass_source", "chirp_mass_source", "cos_theta_jn", "delta_phase"}
    | {name.format(k) for k in "12" for name in ("mass_{}", "mass_{}_source", "a_{}", "chi_{}_in_plane")}
    | {"lambda_tilde", "delta_lambda_tilde", "lambda_symmetric"}
    | {"eos_polytrope_gamma_0", "eos_spectral_pca_gamma_0", "eos_v1"}
)
_UNCONVERTED = {
    convert_to_lal_binary_black_hole_parameters: _ALIGNED,
    convert_to_lal_binary_neutron_star_parameters: _ALIGNED | {"lambda_1", "lambda_2"},
}


class WaveformSequence:
    """Calls a generator's frequency-domain source model at some frequencies.

    Not every model allows this: one may raise, or give other values than on its even grid. Compare with
    ``generator.frequency_domain_strain`` before trusting it.
    """

    def __init__(self, generator: WaveformGenerator, frequencies: np.ndarray) -> None:
        self.generator = generator
        self.frequencies = np.array(frequencies, dtype=float)

    def __call__(self, parameters: Mapping[str, Any]) -> np.ndarray:
        """The polarizations, of shape (modes, frequencies), in the generator's order: plus, then cross."""
        converted, _ = self.generator.parameter_conversion(dict(parameters))
        arguments = {name: converted[name] for name in self.generator.source_parameter_keys}
        arguments.update(self.generator.waveform_arguments)
        modes = self.generator.frequency_domain_source_model(self.frequencies, **arguments)
        return np.array(list(modes.values()), dtype=complex)

    def __getstate__(self) -> dict[str, Any]:
        return {"generator": self.generator, "frequencies": self.frequencies}


class LalSequence(WaveformSequence):
    """Bilby's black-hole and neutron-star models, through LALSimulation's call for uneven frequencies."""

    @cached_property
    def _settings(self) -> tuple[Any, Any, int, float, bool]:
        model = self.generator.frequency_domain_source_model
        arguments = {**_DEFAULTS, **self.generator.waveform_arguments}
        name = arguments.get("waveform_approximant", _APPROXIMANTS[model])
        # Some approximants take the last frequency as their upper limit, and place the merger by it.
        highest = frequency_limits(self.generator)[1]
        values = np.append(self.frequencies, highest) if highest > self.frequencies[-1] else self.frequencies
        frequencies = lal.CreateREAL8Vector(len(values))
        frequencies.data = values
        return (
            frequencies,
            source.set_waveform_dictionary(arguments),
            lalsimulation.GetApproximantFromString(name),
            float(arguments["reference_frequency"]),
            model is source.lal_binary_neutron_star,
        )

    def __call__(self, parameters: Mapping[str, Any]) -> np.ndarray:
        return self.evaluate(*self.convert(parameters))

    def convert(self, parameters: Mapping[str, Any]) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """LALSimulation's arguments from the phase to the inclination, and the tidal deformabilities, if any."""
        reference, tidal = self._settings[3:]
        convert, p = self.generator.parameter_conversion, parameters
        needed = next((names for known, names in _UNCONVERTED.items() if convert is known), None)
        if needed and p.keys() >= needed and _OTHERS.isdisjoint(p) and p.get("lambda_2", 0) is not None:
            # The commonest case, in which Bilby's general conversion takes longer than the waveform.
            ratio, phase = float(p["mass_ratio"]), float(p["phase"])
            mass_1 = float(p["chirp_mass"]) * solar_mass * (1 + ratio) ** 0.2 / ratio**0.6
            mass_2, iota = ratio * mass_1, float(p["theta_jn"])
            spins = [0.0, 0.0, float(p["chi_1"]), 0.0, 0.0, float(p["chi_2"])]
        else:
            p, _ = convert(dict(parameters))
            mass_1 = float(p["mass_1"] * solar_mass)
            mass_2 = float(p["mass_2"] * solar_mass)
            phase = float(p["phase"])
            shape = p["theta_jn"], p["phi_jl"], p["tilt_1"], p["tilt_2"], p["phi_12"], p["a_1"], p["a_2"]
            iota, *spins = map(float, bilby_to_lalsimulation_spins(*shape, mass_1, mass_2, reference, phase))
        distance = float(p["luminosity_distance"]) * 1e6 * parsec
        tides = (float(p["lambda_1"]), float(p["lambda_2"])) if tidal else ()
        return (phase, mass_1, mass_2, *spins, reference, distance, iota), tides

    def evaluate(self, arguments: tuple[float, ...], tides: tuple[float, ...]) -> np.ndarray:
        """The polarizations of a source from `convert`."""
        frequencies, template, approximant = self._settings[:3]
        # Some approximants write values that depend on the source into the dictionary.
        options = lal.DictDuplicate(template)
        if tides:
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(options, tides[0])
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(options, tides[1])
        plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(
            *arguments, options, approximant, frequencies
        )
        count = len(self.frequencies)
        return np.array((plus.data.data[:count], cross.data.data[:count]))


def waveform_at(generator: WaveformGenerator, frequencies: np.ndarray) -> WaveformSequence:
    """A picklable function from Bilby's parameters to the polarizations at ``frequencies``, in Hz."""
    return (LalSequence if is_lal(generator) else WaveformSequence)(generator, frequencies)


def is_lal(generator: WaveformGenerator) -> bool:
    """Whether the source model is Bilby's for black holes or for neutron stars."""
    return generator.frequency_domain_source_model in _APPROXIMANTS


def sources(posterior: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows of a posterior, less the derived spins on which Bilby's conversion fails for a spin of 0."""
    derived = [f"chi_{k}_in_plane" for k in "12" if f"a_{k}" in posterior]
    return posterior.drop(columns=derived, errors="ignore").to_dict("records")


def numeric_rows(samples: pd.DataFrame) -> list[dict[str, Any]]:
    """The samples as Bilby's likelihoods take them."""
    return sources(samples.select_dtypes(["floating", "integer"]))


def frequency_limits(generator: WaveformGenerator) -> tuple[float, float]:
    """The range outside which Bilby zeroes a LALSuite waveform, and `waveform_at` does not; in Hz."""
    if not is_lal(generator):
        return 0.0, np.inf
    arguments = generator.waveform_arguments
    highest = arguments.get("maximum_frequency", generator.frequency_array[-1])
    return float(arguments.get("minimum_frequency", 20.0)), float(highest)


def without_multibanding(generator: WaveformGenerator) -> WaveformGenerator:
    """The same model with LALSimulation's own interpolation switched off, as it is at uneven frequencies.

    On an even grid, IMRPhenomXHM and IMRPhenomXPHM interpolate their modes and angles by default.
    """
    name = str(generator.waveform_arguments.get("waveform_approximant"))
    if not is_lal(generator) or not name.startswith("IMRPhenomX"):
        return generator
    return with_arguments(generator, PhenomXHMThresholdMband=0, PhenomXPHMThresholdMband=0)


def with_arguments(generator: WaveformGenerator, **arguments: Any) -> WaveformGenerator:
    """A copy of a generator with some of its ``waveform_arguments`` changed."""
    changed = copy.copy(generator)
    changed.waveform_arguments = {**generator.waveform_arguments, **arguments}
    compat.forget_waveform(changed)
    return changed


def has_sequence(generator: WaveformGenerator) -> bool:
    """False where it is plain beforehand that `waveform_at` cannot work, as for time-domain models."""
    model = generator.frequency_domain_source_model
    overridden = type(generator).frequency_domain_strain is not WaveformGenerator.frequency_domain_strain
    if model is None or overridden:
        return False
    if model not in _APPROXIMANTS:
        return True
    name = generator.waveform_arguments.get("waveform_approximant", _APPROXIMANTS[model])
    return bool(
        lalsimulation.SimInspiralImplementedFDApproximants(lalsimulation.GetApproximantFromString(name))
    )
