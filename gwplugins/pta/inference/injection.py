"""The array of a run, with any simulated noise and signal in it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bilby.core.prior import PriorDict

from gwplugins.core.analysis import Analysis
from gwplugins.core.errors import InputError
from gwplugins.core.text.tables import read_injections
from gwplugins.pta.data import simulate
from gwplugins.pta.data.pulsar import Pulsar
from gwplugins.pta.inference.inputs import Inputs
from gwplugins.pta.inference.run_priors import domain, spelling
from gwplugins.pta.likelihood.array import PulsarArray
from gwplugins.pta.noise.common_process import POWER
from gwplugins.pta.noise.sampled import with_values
from gwplugins.pta.options import PTAOptions
from gwplugins.pta.priors import (
    distance_prior,
    independent,
)
from gwplugins.pta.sampling.noise_posterior import typical_noise
from gwplugins.pta.signal.parameters import distance_name


def _injection(
    analysis: Analysis[PTAOptions], pulsars: Sequence[Pulsar]
) -> tuple[dict[str, Any], dict[str, float]]:
    """The simulated signal as given, and the parameters of the simulated noise."""
    options, rows = analysis.options, read_injections(analysis.options)
    if len(rows) > 1:
        raise InputError(
            f"{options.injection_file} has {len(rows)} rows. Run them with gwplugins campaign; for several "
            "sources at once, write one row with names that end in _0, _1, ..."
        )
    signal = {spelling(name, pulsars, "The injection"): value for name, value in (rows or [{}])[0].items()}
    noise = {
        name: signal.pop(name)
        for name in list(signal)
        if name.startswith(POWER) or name.endswith(("_log10_A", "_gamma"))
    }
    if not signal and options.injection_snr is not None:
        analysis.note("The simulated signal is the Fornax source of Ellis (2013), Table 2.")
        signal = dict(simulate.FORNAX_SOURCE)
    if options.injection_snr is not None:
        for name in [name for name in signal if name.startswith("log10_fgw")]:
            suffix = name.removeprefix("log10_fgw")
            if "log10_dist" + suffix not in signal:
                signal.setdefault("log10_h" + suffix, -14.0)
    return signal, noise


def _prior_distances(pulsars: Sequence[Pulsar], priors: PriorDict) -> dict[str, float]:
    """The medians of the distance priors that the user gave, which replace the catalogue in a simulation."""
    defaults = {distance_name(pulsar.name): distance_prior(pulsar) for pulsar in pulsars}
    return {
        name: float(priors[name].rescale(0.5))
        for name, default in defaults.items()
        if name in priors and priors[name] != default and independent(priors, [name])
    }


def _simulated_noise(inputs: Inputs, given: Mapping[str, Any], drawn: bool) -> dict[str, float]:
    """Check the values that simulated noise is to have. A pulsar's power law is by default its noise values' own."""
    names = inputs.noise_parameters if drawn else ()
    for name in given:
        if name not in names:
            raise InputError(f"The injection's {name} needs simulated noise, and a model that samples it.")
    needed = [*(inputs.common.free if inputs.common and drawn else ())]
    needed += [name for one in inputs.processes if set(one.names) & set(given) for name in one.names]
    for name in needed:
        least, most = domain(name)
        if not (isinstance(given.get(name), int | float) and least <= given[name] <= most):
            raise InputError(f"To simulate that noise, the injection needs {name}, from {least} to {most}.")
    return {name: float(given[name]) for name in needed}


def snr_noise(
    options: PTAOptions, array: PulsarArray, priors: PriorDict, truth: Mapping[str, float]
) -> dict[str, float]:
    """The noise in which a simulated signal has its SNR: that which was simulated, or else one that fits the data."""
    noise = array.spectra.given if options.simulates_noise else {}
    noise = noise | {name: truth[name] for name in array.noise_parameters if name in truth}
    if len(noise) == len(array.noise_parameters):
        return noise
    return typical_noise(array.uncorrelated(), priors) | noise


def build_array(
    analysis: Analysis[PTAOptions], inputs: Inputs, priors: PriorDict, maximum_frequency: float
) -> tuple[PulsarArray, dict[str, float]]:
    """The array to analyse, and the parameters of whatever was simulated in it."""
    options, pulsars, models = analysis.options, inputs.pulsars, inputs.reading.models
    signal, truth = _injection(analysis, pulsars)
    drawn = options.simulates_noise and not options.zero_noise
    truth = _simulated_noise(inputs, truth, drawn)
    form = simulate.signal_form(pulsars, signal, options.pulsar_term, options.evolution)
    signal = (
        simulate.complete_signal(form, pulsars, _prior_distances(pulsars, priors) | signal) if signal else {}
    )

    def build(data: Sequence[Pulsar]) -> PulsarArray:
        return PulsarArray(
            data,
            inputs.reading,
            common=inputs.common,
            maximum_frequency=maximum_frequency,
            reference_time=options.reference_time,
            pulsar_noise=inputs.sampled or "fixed",
        )

    if drawn:
        simulated = with_values(models, inputs.processes, truth)
        pulsars = simulate.simulate_noise(pulsars, analysis.generator(), simulated, inputs.common, truth)
    elif options.zero_noise:
        pulsars = [
            replace(one, residuals=model.delay(one)) for one, model in zip(pulsars, models, strict=True)
        ]
    if not signal:
        return build(pulsars), truth
    if options.injection_snr is not None:
        quiet = build(pulsars)
        given = signal | snr_noise(options, quiet, priors, truth)
        scaled = simulate.scale_to_snr(quiet, given, options.injection_snr, form.pulsar_term, form.evolution)
        signal = {name: scaled[name] for name in signal}
    pulsars = simulate.inject(pulsars, signal, options.reference_time, form.pulsar_term, form.evolution)
    return build(pulsars), truth | signal
