"""Waveform generators from the options, and the parameters that follow from a source's own."""

from collections.abc import Callable, Mapping
from pkgutil import resolve_name
from typing import Any

import lalsimulation
import numpy as np
import pandas as pd
from bilby.gw import conversion, source, waveform_generator
from bilby.gw.utils import calculate_time_to_merger
from bilby.gw.waveform_generator import WaveformGenerator

from gwplugins.cbc.options import CbcOptions
from gwplugins.cbc.redshifts import Redshifts
from gwplugins.core.errors import InputError, suggestion

# These evaluate the same waveforms, on the frequencies of an approximation that ours replaces.
_SPECIAL_GRIDS = ("_roq", "_relative_binning", "_frequency_sequence")


def named(key: str, name: str, home: Any) -> Any:
    """What an option names: an attribute of the module ``home``, or a dotted path."""
    if "." not in name and not hasattr(home, name):
        known = [item for item, value in vars(home).items() if callable(value) and not item.startswith("_")]
        raise InputError(
            f"{key}: '{name}' is not in {home.__name__}.{suggestion(name, known)} Or give a dotted path."
        )
    try:
        return resolve_name(name) if "." in name else getattr(home, name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key}: '{name}' cannot be imported ({error}). Check that it is installed."
        ) from error


def build_generator(options: CbcOptions, start_time: float, injection: bool = False) -> WaveformGenerator:
    """The generator of the analysis, or that of the injection."""
    low, high = options.band()
    modes = None if options.mode_array == [None] else options.mode_array  # As bilby_pipe writes None.
    if modes is not None:
        modes = [modes] if isinstance(modes, list) and modes and not isinstance(modes[0], list) else modes
        if not isinstance(modes, list) or not all(
            isinstance(mode, list) and len(mode) == 2 for mode in modes
        ):
            raise InputError(
                f"mode-array must be a list of pairs, such as [[2, 2], [2, -2]], not {options.mode_array}."
            )
    shared = "reference_frequency waveform_approximant catch_waveform_errors pn_spin_order pn_tidal_order"
    arguments = {
        name: getattr(options, name) for name in f"{shared} pn_phase_order pn_amplitude_order".split()
    }
    arguments |= {"minimum_frequency": low, "maximum_frequency": high, "mode_array": modes}
    arguments |= options.waveform_arguments_dict
    model, kind = options.frequency_domain_source_model, options.waveform_generator
    extra = options.waveform_generator_constructor_dict
    if injection:
        arguments |= options.injection_waveform_arguments
        arguments["waveform_approximant"] = (
            options.injection_waveform_approximant or options.waveform_approximant
        )
        if options.numerical_relativity_file is not None:
            arguments["numerical_relativity_file"] = str(options.numerical_relativity_file)
        model = options.injection_frequency_domain_source_model or model
        kind = options.injection_waveform_generator or kind
        if options.injection_waveform_generator_constructor_dict is not None:
            extra = options.injection_waveform_generator_constructor_dict
    if "." not in model and model.endswith(_SPECIAL_GRIDS):
        model = "lal_binary_neutron_star" if "neutron_star" in model else "lal_binary_black_hole"

    generator_class = named("waveform-generator", kind, waveform_generator)
    if generator_class is waveform_generator.LALCBCWaveformGenerator:
        check_approximant(arguments["waveform_approximant"])
    settings = {
        "frequency_domain_source_model": named("frequency-domain-source-model", model, source),
        "parameter_conversion": _conversion(options, model),
        "duration": options.duration,
        "sampling_frequency": options.sampling_frequency,
        "start_time": start_time,
    }
    try:
        return generator_class(**extra, **settings, waveform_arguments=arguments)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The waveform-generator cannot be set up: {error}.") from error


def check_approximant(name: str) -> None:
    """Refuse a name that LALSuite does not know."""
    known = [
        lalsimulation.GetStringFromApproximant(number)
        for number in range(lalsimulation.NumApproximants)
        if lalsimulation.SimInspiralImplementedFDApproximants(number)
        or lalsimulation.SimInspiralImplementedTDApproximants(number)
    ]
    # LALSuite reads a post-Newtonian order or a taper after the name.
    if name not in known and not (
        name.endswith(("PN", "TAPER_START", "TAPER_END")) and name.startswith(tuple(known))
    ):
        raise InputError(f"waveform-approximant: LALSuite has no '{name}'.{suggestion(name, known)}")


def _conversion(options: CbcOptions, model: str) -> Callable[..., Any] | None:
    if options.conversion_function is None:
        tidal = "binary_neutron_star" in model
        return conversion.convert_to_lal_binary_neutron_star_parameters if tidal else None
    if options.conversion_function.lower() == "noconvert":
        return conversion.identity_map_conversion
    return named("conversion-function", options.conversion_function, conversion)


def check_source(generator: WaveformGenerator, parameters: Mapping[str, Any], origin: str) -> bool:
    """Whether the model has a waveform for a source. Parameters that are missing or unusable are refused."""
    try:
        converted = generator.parameter_conversion(dict(parameters))[0]
    except KeyError as error:
        raise InputError(f"{origin}: {error} is missing.") from error
    if missing := sorted((generator.source_parameter_keys | {"ra", "dec", "psi"}) - converted.keys()):
        spare = set(parameters) - generator.source_parameter_keys - {"ra", "dec", "psi", "geocent_time"}
        raise InputError(
            f"{origin}: nothing gives {', '.join(missing)}. Add each, or its equivalent (chi_1 for a_1 and tilt_1, "
            f"chirp_mass and mass_ratio for the masses), "
            f"and check the spelling of {', '.join(sorted(spare)) or 'the rest'}."
        )
    try:
        modes = generator.frequency_domain_strain(dict(parameters))
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{origin}: the waveform fails ({error}) at {dict(parameters)}. {MODEL_REMEDY}"
        ) from error
    return modes is not None and all(np.isfinite(mode).all() for mode in modes.values())


MODEL_REMEDY = (
    "Check that the waveform-approximant covers these masses, spins and tides: "
    "an aligned-spin model needs chi_1 and chi_2 in place of tilts."
)


def longest_signal(generator: WaveformGenerator, sources: Mapping[str, Any], frequency: float) -> float:
    """The longest time to merger from a frequency, in s, by bilby_pipe's estimate; 0 for a model without masses."""
    converted = generator.parameter_conversion(dict(sources))[0]
    if not {"mass_1", "mass_2"} <= converted.keys():
        return 0.0
    first, second = np.broadcast_arrays(
        np.atleast_1d(converted["mass_1"]), np.atleast_1d(converted["mass_2"])
    )
    lightest = np.argsort(conversion.component_masses_to_chirp_mass(first, second))[:20]
    return max(calculate_time_to_merger(frequency, float(first[k]), float(second[k])) for k in lightest)


def with_derived(generator: WaveformGenerator, samples: pd.DataFrame, redshifts: Redshifts) -> pd.DataFrame:
    """Add the masses, spins, tides and source-frame values that Bilby's post-processing does."""
    samples = generator.parameter_conversion(redshifts.fill(samples))[0]
    if not {"mass_1", "mass_2"} <= set(samples):
        return samples
    samples["reference_frequency"] = generator.waveform_arguments.get("reference_frequency", 50.0)
    samples = conversion.generate_mass_parameters(samples)
    if {"a_1", "a_2", "tilt_1", "tilt_2", "theta_jn", "phase"} <= set(samples):
        samples = conversion.generate_spin_parameters(samples)
    samples = redshifts.with_source_frame(samples)
    if {"lambda_1", "lambda_2"} <= set(samples):
        samples = conversion.generate_tidal_parameters(samples)
    return samples
