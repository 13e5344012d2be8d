"""From options to the pulsars and their noise model."""

from dataclasses import dataclass

import numpy as np

from gwplugins.core.analysis import Analysis
from gwplugins.pta.data import simulate
from gwplugins.pta.data.pulsar import Pulsar
from gwplugins.pta.data.reading import read_pulsars
from gwplugins.pta.noise.common_process import CommonProcess, array_span
from gwplugins.pta.noise.conventions import NoiseConventions, Remarks
from gwplugins.pta.noise.keys import NoiseReading, read_noise
from gwplugins.pta.noise.sampled import KINDS, Process, SampledNoise, processes
from gwplugins.pta.options import PTAOptions
from gwplugins.pta.units import YEAR


@dataclass(frozen=True)
class Inputs:
    """The pulsars as they were read, and all that is known or assumed of their noise."""

    pulsars: list[Pulsar]
    reading: NoiseReading
    common: CommonProcess | None
    sampled: SampledNoise | None

    @property
    def processes(self) -> list[Process]:
        """The pulsars' sampled power laws."""
        return processes(self.pulsars, self.reading.models, self.sampled)

    @property
    def noise_parameters(self) -> tuple[str, ...]:
        """Those of the array."""
        return (
            *(self.common.free if self.common else ()),
            *(name for one in self.processes for name in one.names),
        )


def read_inputs(analysis: Analysis[PTAOptions]) -> Inputs:
    """Read the files that the options name, and tell the user of each choice made in reading them."""
    options, common, sampled = analysis.options, _common_process(analysis.options), None
    span = (
        options.red_noise_span if isinstance(options.red_noise_span, str) else options.red_noise_span * YEAR
    )
    if options.pulsar_noise == "sample":
        sampled = SampledNoise(
            options.sampled_noise or KINDS, options.red_noise_components, "array" if span == "auto" else span
        )
    pulsars, simulated = _pulsars(analysis), isinstance(options.pulsars, str)
    # A simulated array has no residuals yet from which to infer conventions.
    conventions = NoiseConventions(
        options.equad_convention,
        "enterprise" if simulated and options.dm_units == "auto" else options.dm_units,
        options.gamma_sign,
        options.ignore_noise_keys,
        options.noise_file_mode == "replace",
        array_span(pulsars) if span == "array" else None if isinstance(span, str) else span,
    )
    reading = read_noise(pulsars, options.noise_file, conventions)
    for note in reading.notes:
        analysis.note(note)
    for warning in reading.warnings:
        analysis.warn(warning)
    if reading.common:
        values = ", ".join(f"{key} = {value}" for key, value in reading.common[:3])
        told = f"The noise values are from a fit with a common process ({values})"
        if common is None and sampled is None:
            analysis.warn(
                f"{told}, and their red noise leaves it out. This run has none: set common-process and "
                "common-log10-amplitude, and red-noise-span = array."
            )
        else:
            analysis.note(f"{told}. Those values are not used: the common-... keys set this run's.")
    return Inputs(pulsars, reading, common, sampled)


def _pulsars(analysis: Analysis[PTAOptions]) -> list[Pulsar]:
    options = analysis.options
    if isinstance(options.pulsars, str):
        rng = np.random.default_rng(options.array_seed)
        if options.pulsars == "ipta":
            return simulate.ipta_array(rng)
        return simulate.ideal_array(rng, options.number_of_pulsars)
    pulsars = read_pulsars(
        options.pulsars, clock_corrections=options.clock_corrections, ephemeris=options.ephemeris
    )
    for kind, tell in (("notes", analysis.note), ("warnings", analysis.warn)):
        remarks = Remarks()
        for pulsar in pulsars:
            for message in getattr(pulsar, kind):
                remarks.add(message, pulsar.name)
        for sentence in remarks.sentences():
            tell(sentence)
    return pulsars


def _common_process(options: PTAOptions) -> CommonProcess | None:
    if options.common_process == "none":
        return None
    amplitude, gamma = (
        None if isinstance(value, str) else value
        for value in (options.common_log10_amplitude, options.common_gamma)
    )
    return CommonProcess(
        options.common_process, amplitude, gamma, options.common_components, options.common_spectrum
    )
