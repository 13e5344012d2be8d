"""``analysis = pta``: continuous waves (Ellis 2013) and the background, with fixed or sampled noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from bilby.core.result import Result
from bilby.core.utils import random

from gwplugins.core.analysis import Analysis, Sample
from gwplugins.core.errors import InputError
from gwplugins.core.findings import Findings, Section
from gwplugins.posterior.reading import rows_of
from gwplugins.pta.data.simulate import signal_form
from gwplugins.pta.detection.limits import limit_of_result
from gwplugins.pta.detection.optimal_statistic import noise_marginalized
from gwplugins.pta.detection.statistics import scan
from gwplugins.pta.inference import checks, postprocessing
from gwplugins.pta.inference.injection import build_array, snr_noise
from gwplugins.pta.inference.inputs import read_inputs
from gwplugins.pta.inference.likelihoods import choose
from gwplugins.pta.inference.limit_curve import LimitCurve
from gwplugins.pta.inference.run_priors import build_priors, support
from gwplugins.pta.likelihood.marginalized import MarginalizedLikelihood
from gwplugins.pta.noise.common_process import array_span
from gwplugins.pta.noise.model import DEFAULT_COMPONENTS
from gwplugins.pta.options import PTAOptions
from gwplugins.pta.report.citations import citations
from gwplugins.pta.report.findings import limit_findings, run_findings
from gwplugins.pta.report.sections import data_sections
from gwplugins.pta.sampling import gibbs
from gwplugins.pta.sampling.noise_posterior import needs_chains
from gwplugins.pta.signal.parameters import SignalForm

_FEWEST_REWEIGHTED = 200
_STATISTIC_SAMPLES = 400
"""The samples of the noise over which the optimal statistic is taken."""


class PTAAnalysis(Analysis[PTAOptions]):
    """Continuous waves from supermassive binaries, and their background, in a pulsar timing array.

    Attributes
    ----------
    array
        The `PulsarArray`, with any simulated noise and signal.
    full, all_priors
        The likelihood and priors of every parameter, the pulsars' included.
    """

    options_class = PTAOptions

    def __init__(self, options: PTAOptions) -> None:
        super().__init__(options)
        inputs, sources = read_inputs(self), options.number_of_sources
        names = tuple(pulsar.name for pulsar in inputs.pulsars)
        self.form = SignalForm(names, options.pulsar_term and sources > 0, options.evolution, sources)
        self.all_priors = build_priors(self, self.form, inputs)
        # With no source, the band is that in which fixed noise is tested.
        ends = [
            end for suffix in self.form.suffixes for end in support(self.all_priors["log10_fgw" + suffix])
        ]
        ends = ends or [
            np.log10((1 if inputs.sampled else DEFAULT_COMPONENTS + 0.5) / array_span(inputs.pulsars))
        ]
        self._band = min(ends), max(ends)
        self._limits = LimitCurve(self, self.form, self.all_priors, self._band)
        highest = max([10 ** self._band[1], options.sky_limit_frequency or 0, *self._limits.frequencies])
        self.array, self._injection = build_array(self, inputs, self.all_priors, highest)
        self.data_digest = self.array.digest
        self._likelihoods = choose(options, self.array, self.form, self.all_priors)
        self._sampled, self._sampled_priors, self.full = self._likelihoods
        self._reweighted = self._sampled.array is not self.array
        self.likelihood = self.full if self._reweighted else self._sampled
        self.priors = self.all_priors if self._reweighted else self._sampled_priors
        if self._reweighted:
            self.note(
                "The run samples without Hellings-Downs correlations, then reweights to the likelihood with them. "
                f"likelihood-type = {self._direct} samples that directly."
            )
        self.default_sampler = self._best_sampler()
        self._set_truth()
        if not options.simulates_noise:
            checks.check_fit(self, self.array, self._sampled.typical_noise)
            if not any(one.law.label == "red" for one in self.array.spectra.processes):
                checks.check_red_noise(self, self.array, self._sampled.typical_noise)

    @property
    def _direct(self) -> str:
        """The likelihood that takes Hellings-Downs correlations."""
        return "pta-full" if self.form.number_of_sources else "pta-background"

    def _best_sampler(self) -> str:
        many_noises, reason = needs_chains(self.array), gibbs.obstacle(self._sampled, self._sampled_priors)
        # A limit needs no evidence, and costs dynesty several times the calls. Its settings or checkpoint keep it.
        begun = not self.options.overwrite and any(self.scratch_path("").glob("*_dynesty_*"))
        limit = self.options.amplitude_prior == "uniform" and not (begun or self.options.sampler_kwargs)
        if (many_noises or limit or not self.form.number_of_sources) and not reason:
            return "pta_gibbs"
        if many_noises and not self.options.sampler:
            self.note(
                f"The run uses a general sampler, which is slow with sampled noise. pta_gibbs is fast, but {reason}."
            )
        pulsar_terms = self.form.pulsar_term and not isinstance(self._sampled, MarginalizedLikelihood)
        return (
            "adaptive_ptmcmc" if many_noises or pulsar_terms or self.form.number_of_sources > 1 else "dynesty"
        )

    def _set_truth(self) -> None:
        truth = dict(self._injection)
        form = signal_form(self.array.pulsars, truth, self.options.pulsar_term, self.form.evolution)
        self._simulated = ""
        if "log10_fgw" + form.suffixes[0] in truth:
            point = snr_noise(self.options, self.array, self.all_priors, truth) | truth
            snr = np.sqrt(self.array.snr_squared(form.signal(point), self.array.coupling(point)).sum())
            self._simulated = f"A signal of SNR {snr:.2f} is simulated."
            postprocessing.with_both_amplitudes(truth, form)
            checks.check_injection(self, truth, self.all_priors)
            if form == self.form and postprocessing.interchangeable(self.all_priors, form):
                table = pd.DataFrame([truth])
                postprocessing.order_by_frequency(table, form)
                truth = rows_of(table)[0]
        self.truth = truth

    def describe(self) -> Sequence[Section]:
        return data_sections(self.array, self.form, self._sampled.typical_noise, self._simulated)

    def sampler_defaults(self, sampler: str) -> dict[str, Any]:
        """A weak source has many small modes, which walkers visit seldom: emcee needs many, and a ladder is slow."""
        walkers = max(64, 4 * len(self._sampled_priors.non_fixed_keys))
        chains = {"nsamples": 500 if self.form.number_of_sources else 1000}
        return {"emcee": {"nwalkers": walkers}, "ptemcee": {"nsamples": 1000}, "pta_gibbs": chains}.get(
            sampler, {}
        )

    def infer(self, sample: Sample) -> Result:
        result = sample(self._sampled, self._sampled_priors)
        if needs_chains(self.array):
            rng = np.random.default_rng(self.options.sampling_seed)
            result.meta_data["pta"] = self._limits.by_chains(self._likelihoods, sample, rng)
        return result

    def draw_injection(self) -> dict[str, Any]:
        options = self.options
        if options.injection_snr is not None or options.zero_noise:
            raise InputError(
                "A calibration draws sources from the prior, in noise. Remove injection-snr and zero-noise."
            )
        if not options.simulates_noise:
            raise InputError("A calibration needs fresh noise in every run. Set gaussian-noise = True.")
        for _ in range(1000):
            draw = {name: float(value) for name, value in self.all_priors.sample().items()}
            # A binary that merges inside the data has no likelihood, so the posterior leaves it out too.
            if self.full.log_likelihood(draw) > -np.inf:
                return draw
        raise InputError(
            "Nearly every binary of the prior merges inside the data. Lower log10_mc or log10_fgw."
        )

    def postprocess(self, result: Result) -> None:
        rng, sampled, found = random.rng, self._sampled, result.meta_data.setdefault("pta", {})
        if self.form.number_of_sources:
            found["statistics"] = self._searched(result, rng)
        elif self.array.common and len(self.array.names) > 1:
            rows = rows_of(result.posterior, _STATISTIC_SAMPLES)
            found["optimal_statistic"] = noise_marginalized(self.array, rows)
        if isinstance(sampled, MarginalizedLikelihood):
            checks.check_quadrature(self, result, sampled)
            result.posterior = postprocessing.reconstructed(result.posterior, sampled, rng)
            result.priors = self.all_priors
        if self._reweighted:
            found["reweighting"] = self._with_correlations(result, rng)
        if not self.form.number_of_sources:
            return
        checks.check_evolution(self, result, self.full)
        result.posterior, found["snr_shares"] = postprocessing.derived(result.posterior, self.full)
        if postprocessing.interchangeable(self.all_priors, self.form):
            postprocessing.order_by_frequency(result.posterior, self.form)
            self.note("The sources of each sample are numbered from the lowest frequency up.")
        if not needs_chains(self.array):
            found |= self._limits.by_importance(self._likelihoods, rng)

    def _searched(self, result: Result, rng: np.random.Generator) -> dict[str, Any]:
        """Fp and Fe against frequency, after a look at their peaks for a source that the sampler missed."""
        searched = scan(self.array, self._band, self._sampled.noise_posterior.best)
        if not needs_chains(self.array):
            checks.check_search(self, result, self._sampled, self._sampled_priors, searched, rng)
        peaks = searched.fe.max(axis=(1, 2))
        return {"frequency": 10 ** searched.centres[0], "fp": searched.fp, "fe": peaks} | searched.loudest

    def _with_correlations(self, result: Result, rng: np.random.Generator) -> dict[str, float]:
        details = postprocessing.reweight_to_correlations(
            result, self.full, self._sampled, self.options.request_cpus, rng
        )
        if details["effective_samples"] < max(_FEWEST_REWEIGHTED, 0.05 * details["samples"]):
            self.warn(
                f"Reweighting to Hellings-Downs left {details['effective_samples']:.0f} effective samples of "
                f"{details['samples']}. Raise the sampler's nlive or nsamples, or set likelihood-type = {self._direct}."
            )
        return details

    def findings(self, result: Result) -> Findings:
        return run_findings(self, result, self.full, self.all_priors)

    def chosen_edges(self, result: Result) -> dict[str, tuple[float | None, float | None]]:
        edges = super().chosen_edges(result)
        return checks.chosen_edges(
            edges, self.all_priors, result.log_bayes_factor, self.form.number_of_sources
        )

    def citations(self) -> Sequence[str]:
        return citations(self.options, self._sampled, self._reweighted)

    def pieces(self) -> Mapping[str, Mapping[str, Any]]:
        """One run at each of ``upper-limit-frequencies``, with a prior uniform in strain."""
        if self._limits.bounds is None or "log10_h" not in self.all_priors or not self._limits.frequencies:
            raise InputError(
                "A campaign of upper limits needs upper-limit-frequencies, and one source with log10_h sampled."
            )
        changes = {"amplitude_prior": "uniform", "upper_limit_frequencies": 0, "sky_limit_frequency": None}
        return {
            f"{index:03}_{frequency * 1e9:.3g}nHz": {**changes, "frequency": frequency}
            for index, frequency in enumerate(self._limits.frequencies)
        }

    def combine(self, results: Mapping[str, Result]) -> Findings:
        curve = [
            limit_of_result(changes["frequency"], results[name], "log10_h")
            for name, changes in self.pieces().items()
            if name in results
        ]
        return limit_findings(self, self._limits.columns(curve), "Each is from a run of its own.")
