"""The model of the data: waveform, calibration and the whole prior, checked against each other."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bilby.gw import conversion
from bilby.gw.detector import InterferometerList
from bilby.gw.likelihood import GravitationalWaveTransient

from gwplugins.cbc import waveform
from gwplugins.cbc.calibration import calibrate
from gwplugins.cbc.marginalization.preparation import stands_alone
from gwplugins.cbc.marginalization.tables import check_time_prior
from gwplugins.cbc.options import CbcOptions
from gwplugins.cbc.priors import build_priors, time_key, use_cosmology
from gwplugins.cbc.redshifts import CosmologicalConversion, Redshifts
from gwplugins.cbc.reweighting.configuration import wanted_model
from gwplugins.cbc.strain.simulate import too_short
from gwplugins.core import InputError, digest
from gwplugins.core.text.reading import read_json

PLACE = ("ra", "dec", "psi", "geocent_time")


class Model:
    """``generator``; ``priors``, before any is marginalized; and those of the ``calibration`` among them.

    ``options`` has the keys of any reweighting-configuration over the ini's own: it is the model that is wanted.
    """

    def __init__(
        self, options: CbcOptions, ifos: InterferometerList, trigger: float, warn: Callable[[str], None]
    ) -> None:
        options, prior_changes = wanted_model(options)
        self.options, self.interferometers, self.trigger = options, ifos, trigger
        use_cosmology(options.cosmology)
        self.redshifts = Redshifts(options.cosmology)
        self.generator = waveform.build_generator(options, ifos.start_time)
        frame = {"reference_frame": options.reference_frame, "time_reference": options.time_reference}
        self._frames = GravitationalWaveTransient(ifos, self.generator, **frame)
        self.calibration = {name: prior for ifo in ifos for name, prior in calibrate(ifo, options).items()}
        self.priors = build_priors(options, trigger, self.calibration, warn, prior_changes)
        if (generation := options.generation_function) is not None and generation.lower() != "noconvert":
            waveform.named("generation-function", generation, conversion)
        self._convert_with_redshifts()
        self._check_priors(warn)

    def digest(self) -> str:
        """A hash of the priors, the data and the PSDs."""
        data = [
            (ifo.frequency_domain_strain, ifo.power_spectral_density_array) for ifo in self.interferometers
        ]
        given = self.options.reweighting_configuration
        changes = [repr(read_json(given))] if isinstance(given, Path) else []
        return digest([(name, repr(prior)) for name, prior in self.priors.items()], data, *changes)

    def _convert_with_redshifts(self) -> None:
        """Spare Bilby its slow search for redshifts, and let constraints name source-frame values."""
        priors, generator = self.priors, self.generator
        cosmological = [
            name for name in priors if name.endswith(("_source", "redshift", "comoving_distance"))
        ]
        if cosmological:
            priors.conversion_function = CosmologicalConversion(
                priors.conversion_function, self.redshifts, True
            )
        if set(cosmological) - set(priors.constraint_keys):
            generator.parameter_conversion = CosmologicalConversion(
                generator.parameter_conversion, self.redshifts
            )

    def in_sky_frame(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Add ra, dec and geocent_time to a source that is given in the reference frame."""
        if {"ra", "dec", "geocent_time"} <= parameters.keys():
            return dict(parameters)
        key = time_key(self.options)
        timed = {key: parameters.get("geocent_time", self.trigger), **parameters}
        try:
            place = self._frames.get_sky_frame_parameters(timed)
        except KeyError:  # The check of the source names all that is missing.
            return {"geocent_time": self.trigger, **parameters}
        return {**place, **parameters}

    def _check_priors(self, warn: Callable[[str], None]) -> None:
        options, priors, generator = self.options, self.priors, self.generator
        key = time_key(options)
        if stands_alone(priors[key]):
            check_time_prior(priors[key], float(self.interferometers.start_time), options.duration, key)
        names = [*priors.non_fixed_keys, *priors.fixed_keys]
        draws = pd.DataFrame(priors.sample_subset(names, 2000))
        first = self.in_sky_frame(draws.iloc[0].to_dict())
        needed = generator.source_parameter_keys | set(PLACE)
        if missing := needed - generator.parameter_conversion(first)[0].keys():
            waveform.check_source(generator, first, f"The priors lack {min(missing)}")
        derived = priors.conversion_function(draws.to_dict("series"))
        for name in priors.constraint_keys:
            if name in derived:
                allowed = np.asarray(priors[name].prob(np.asarray(derived[name])), dtype=bool)
                draws = draws[allowed[draws.index]]
        if draws.empty:
            raise InputError(
                "Hardly any of the prior meets its constraints. Make the ranges of the two agree."
            )
        sources = [self.in_sky_frame(row) for row in draws.head(8).to_dict("records")]
        source = next((s for s in sources if waveform.check_source(generator, s, "The priors")), None)
        if source is None:
            raise InputError(f"No draw from the prior has a waveform. {waveform.MODEL_REMEDY}")
        self.polarizations = set(generator.frequency_domain_strain(source))
        length = waveform.longest_signal(generator, draws.to_dict("series"), options.band()[0])
        if options.enforce_signal_duration and length >= options.duration:
            raise InputError(too_short(options, length, "Signals in the prior last up to"))
        self._check_unused(draws.iloc[0].to_dict(), draws.iloc[-1].to_dict(), warn)

    def _check_unused(
        self, first: dict[str, Any], second: dict[str, Any], warn: Callable[[str], None]
    ) -> None:
        """Warn of a sampled parameter that never reaches the model: its posterior would be its prior."""
        generator = self.generator

        def model_arguments(parameters: dict[str, Any]) -> list[Any]:
            converted = generator.parameter_conversion(self.in_sky_frame(parameters))[0]
            return [converted[name] for name in (*generator.source_parameter_keys, *PLACE)]

        base = model_arguments(first)
        for name in self.priors.non_fixed_keys:
            moved = first[name] != second[name] and not name.startswith("recalib_")
            if moved and model_arguments({**first, name: second[name]}) == base:
                warn(
                    f"{name} has a prior, but the source model does not use it, so its posterior is that prior."
                )
