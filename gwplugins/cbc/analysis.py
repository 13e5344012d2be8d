"""The compact-binary analysis: from a bilby_pipe ini to a posterior."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd
from bilby import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result

from gwplugins.cbc import waveform
from gwplugins.cbc.checks import suite
from gwplugins.cbc.checks.edges import chosen_edges
from gwplugins.cbc.inference.finishing import finish
from gwplugins.cbc.inference.plan import Inference
from gwplugins.cbc.model import PLACE, Model
from gwplugins.cbc.options import IGNORED_KEYS, REFUSED_KEYS, CbcOptions
from gwplugins.cbc.report.findings import findings
from gwplugins.cbc.report.stock import as_cbc_result
from gwplugins.cbc.strain import simulate
from gwplugins.cbc.strain.data import trigger_time
from gwplugins.cbc.strain.network import Network
from gwplugins.cbc.strain.noise import with_psd_defaults
from gwplugins.core.analysis import Analysis, Sample
from gwplugins.core.findings import Findings, Section, Table


class CbcAnalysis(Analysis[CbcOptions]):
    """Compact binaries in ground-based detectors, from a bilby_pipe ini.

    Attributes
    ----------
    interferometers, waveform_generator
        The data and the model.
    physical_priors
        The whole prior, before any parameter is marginalized.
    """

    options_class = CbcOptions
    ignored_keys = IGNORED_KEYS
    refused_keys = REFUSED_KEYS

    def __init__(self, options: CbcOptions) -> None:
        super().__init__(options)
        self.trigger = trigger_time(options)
        start = self.trigger + options.post_trigger_duration - options.duration
        self.options = options = with_psd_defaults(options, start, self.note)
        self.network = Network(options, start, self.warn)
        self.interferometers = self.network.interferometers
        self.model = Model(options, self.interferometers, self.trigger, self.warn)
        self.waveform_generator, self.physical_priors = self.model.generator, self.model.priors
        self._injected: dict[str, dict[str, Any]] = {}
        self._inject()
        self.data_digest = self.model.digest()
        self.inference = Inference(self)
        self.priors = self.inference.priors

    @cached_property
    def likelihood(self) -> Likelihood:  # type: ignore[override]
        """The likelihood of the whole model, for `priors`. A run may sample a quicker one, and never build this."""
        return self.inference.whole.likelihood

    def _inject(self) -> None:
        options = self.options
        source = simulate.given_injection(options)
        if source is None and not options.injection:
            if options.zero_noise:
                self.warn("zero-noise is set without an injection, so the data are empty.")
            return
        if source is None:
            source = self.draw_injection()
            self.note("The injection is drawn from the prior.")
        source = self.model.in_sky_frame(source)
        perfect = {
            name: prior.peak if prior.is_fixed else 0 for name, prior in self.model.calibration.items()
        }
        generator = waveform.build_generator(options, self.interferometers.start_time, injection=True)
        self._injected = simulate.inject(self.network, generator, perfect | source, options)
        truth = waveform.with_derived(generator, pd.DataFrame([source]), self.model.redshifts).iloc[0]
        self.truth = {str(name): float(value) for name, value in truth.items() if not isinstance(value, str)}
        for name in self.physical_priors.keys() & self.truth.keys():
            prior = self.physical_priors[name]
            bounded = not prior.is_fixed and prior.boundary != "periodic"
            if bounded and not prior.minimum <= self.truth[name] <= prior.maximum:
                self.warn(f"The injection's {name}, {self.truth[name]:.10g}, lies outside its prior.")

    def draw_injection(self) -> dict[str, Any]:
        """A source from the whole prior, marginalized parameters included."""
        source = self.model.in_sky_frame(self.physical_priors.sample())
        return {name: float(value) for name, value in source.items()}

    def describe(self) -> Sequence[Section]:
        options, ifos = self.model.options, self.interferometers
        data = "simulated noise" if options.simulated else "recorded strain"
        if options.zero_noise:
            data = "no noise"
        rows = [
            (
                ifo.name,
                ifo.minimum_frequency,
                ifo.maximum_frequency,
                self.network.psd_origins[ifo.name],
                ifo.meta_data.get("optimal_SNR"),
            )
            for ifo in ifos
        ]
        text = (
            f"{options.duration:g} s of {data} from GPS {ifos.start_time:.4f}, at {options.sampling_frequency:g} Hz. "
            f"The model is {options.frequency_domain_source_model} with {options.waveform_approximant}, "
            f"at a reference frequency of {options.reference_frequency:g} Hz."
        )
        table = Table(("detector", "from (Hz)", "to (Hz)", "PSD", "injected SNR"), rows)
        return [Section("Data and model", [text, table])]

    def sampler_defaults(self, sampler: str) -> dict[str, Any]:
        return self.inference.sampler_defaults(sampler)

    def first_stage(self) -> tuple[str, Likelihood, PriorDict]:
        return self.inference.stage, self.inference.first.likelihood, self.inference.first.priors

    def stage_sampler(
        self, stage: str, sampler: str | None, settings: dict[str, Any]
    ) -> tuple[str, dict[str, Any]]:
        return self.inference.stage_sampler(stage, sampler, settings)

    def infer(self, sample: Sample) -> Result:
        return self.inference.infer(sample)

    def postprocess(self, result: Result) -> None:
        finish(result, self)
        if self.options.likelihood_type != "zero" and set(PLACE) <= set(result.posterior):
            result.meta_data["checks"] = suite.run_checks(self.model, result.posterior, self.warn)
        as_cbc_result(result, self.model, self._injected)

    def findings(self, result: Result) -> Findings:
        return findings(self, result, list(self.inference.sections(result)))

    def chosen_edges(self, result: Result) -> dict[str, tuple[float | None, float | None]]:
        return chosen_edges(self.physical_priors)

    def citations(self) -> Sequence[str]:
        cited = [
            f"LALSuite (doi:10.7935/GT1W-FZ16), and the paper of {self.model.options.waveform_approximant}"
        ]
        if not self.options.simulated:
            cited.append("Macleod et al. 2021, SoftwareX 13, 100657: GWpy, which reads the strain")
            cited.append("The source of the strain; for open data, as https://gwosc.org/acknowledgement asks")
        if self.network.fitted:
            cited.append("Littenberg and Cornish 2015, PRD 91, 084034: the model of the noise spectrum")
        return [*cited, *self.inference.citations()]
