"""``analysis = population``: from event posteriors to hyper-posterior, merger rate and predictions."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import bilby
import numpy as np
from bilby.core.result import Result

from gwplugins.core import Analysis, Findings, InputError, Refusal, Sample, Section, digest
from gwplugins.core.errors import suggestion
from gwplugins.core.options import likelihood_arguments
from gwplugins.core.priors import user_priors
from gwplugins.core.registry import lookup, sampler_name
from gwplugins.core.text import tables
from gwplugins.population import hyperpriors
from gwplugins.population.checks import inputs
from gwplugins.population.doubts import BadDensityWarning, doubts_to
from gwplugins.population.events.event import Event
from gwplugins.population.events.readers import read_events
from gwplugins.population.likelihood import PoissonPopulationLikelihood, PopulationLikelihood
from gwplugins.population.models.naming import COSMOLOGY, build_models
from gwplugins.population.models.product import Population
from gwplugins.population.options import PopulationOptions
from gwplugins.population.report import predictive, sections
from gwplugins.population.report.citations import citations
from gwplugins.population.report.postprocess import Postprocessing
from gwplugins.population.selection.campaign import HEAVIEST, Campaign
from gwplugins.population.selection.injections import Injections, parts_of
from gwplugins.population.selection.runs import run_warnings
from gwplugins.population.selection.sources import SavedCampaign, given_injections
from gwplugins.population.simulate import MockDetectors, simulate_events

_FAR_TAIL = 1e-3  # The share of a cosmological parameter's prior that a campaign need not reach for.


class PopulationAnalysis(Analysis[PopulationOptions]):
    """Hierarchical inference of a population from its events' posteriors, with selection effects."""

    options_class = PopulationOptions
    refused_keys = {  # noqa: RUF012
        "max_samples": Refusal("Every sample of every event is used."),
        "vt_ifar_threshold": Refusal("Give its inverse as far-threshold."),
    }

    def __init__(self, options: PopulationOptions) -> None:
        super().__init__(options)
        kind = self._likelihood_class = lookup(
            "likelihood", options.likelihood_type or "population-marginalized"
        )
        if not (isinstance(kind, type) and issubclass(kind, PopulationLikelihood)):
            raise InputError(
                f"likelihood-type: {options.likelihood_type} is not a population likelihood. "
                "Use population-marginalized, population-poisson, or a subclass of one."
            )
        self._samples_rate = issubclass(kind, PoissonPopulationLikelihood)
        with doubts_to(self.warn):
            self._load()
            self._check_inputs()

    def _load(self) -> None:
        options, given = self.options, user_priors(self.options)
        # A catalogue's prior file has H0 and Om0 whether or not a fit uses them, so it alone frees no cosmology.
        idle = {*given.constraint_keys, *COSMOLOGY} - (set(COSMOLOGY) & set(options.prior_dict))
        named = [name for name in given if name not in idle]
        models = Population(build_models(options.models, options.model_file, options.max_redshift, named))
        self.priors = hyperpriors.hyper_priors(models, options, self._samples_rate)
        self._middle = hyperpriors.prior_medians(self.priors)
        self.population = models.discover(self._middle)
        columns = self.population.columns
        if options.posterior_files:
            choices = (options.sampling_prior, options.posterior_labels, columns, options.exclude_events)
            self.events = read_events(options.posterior_files, *choices)
        else:
            self.events = self._simulate()
        simulated = options.posterior_files and options.vt_file == "simulate"
        self._campaign = SavedCampaign(options, self._campaign_redshift()) if simulated else None
        found = given_injections(options, columns) or self._mock_injections()
        events = [(event.samples, event.log_weights, event.prior.description) for event in self.events]
        selection = found and (found.samples, found.log_weights, found.total)
        self.data_digest = digest(events, self._campaign.digest if self._campaign else selection)
        draws = found and [(x.draw.given, x.draw.binary, x.draw.factors, x.duration) for x in parts_of(found)]
        self.further_digests = {
            "the events' sampling priors": digest([(x.prior.given, x.prior.binary) for x in self.events]),
            "the injections' draw density or observing time": digest(draws),
        }
        self.events = [event.described_by(columns) for event in self.events]
        self._injections = found and found.described_by(columns)
        points = [item.samples for item in (*self.events, self._injections) if item is not None]
        self.population = Population(
            self.population, predictive.data_bounds(self.population, points, options.max_redshift)
        )

    def _campaign_redshift(self) -> float:
        """How far a campaign must reach in Planck 2015, to cover max-redshift in every cosmology of the prior."""
        options = self.options
        if not self.population.siren:
            return options.max_redshift
        farthest = {name: float(self.priors[name].rescale(_FAR_TAIL)) for name in ("H0", "Om0")}
        edge = self.population.siren.to_stored_frame({"redshift": np.array([options.max_redshift])}, farthest)
        heaviest = math.floor(HEAVIEST / options.injection_mass_range[1]) - 1
        return max(options.max_redshift, float(np.fmin(edge["redshift"][0], heaviest)))

    def _simulate(self) -> list[Event]:
        options, rng = self.options, self.generator()
        given = tables.read_injections(options) or [{}]
        if len(given) > 1:
            raise InputError(
                f"{options.injection_file} has {len(given)} rows, and a run simulates one population."
            )
        names = [*self.population.defaults, "rate"]
        for name, value in given[0].items():
            if name not in names or not isinstance(value, int | float):
                raise InputError(
                    f"injection-dict: '{name}: {value}' is no hyper-parameter and number.{suggestion(name, names)}"
                )
        truth = {**self.draw_injection(), **given[0]}
        self.truth = {name: float(truth[name]) for name in names if name in truth}
        amount = {"detections": options.number_of_events}
        if "rate" in truth:
            exposure = (self.population.volume(self.population.values(truth)) or 1.0) * (
                options.observing_time or 1.0
            )
            amount = {"sources": int(rng.poisson(np.clip(truth["rate"] * exposure, 0, 1e15)))}
        self.note("There are no posterior-files, so the catalogue is simulated, with a mock detector.")
        bounds = predictive.data_bounds(self.population, [], options.max_redshift)
        settings: dict[str, Any] = {
            "samples": options.samples_per_event,
            "snr_threshold": options.snr_threshold,
        }
        return simulate_events(Population(self.population, bounds), truth, rng, **settings, **amount)

    def _mock_injections(self) -> Injections | None:
        options = self.options
        if options.posterior_files or options.vt_file is None:
            return None
        settings = (options.snr_threshold, options.injection_mass_range, self._campaign_redshift())
        # The catalogue's seed enters, so that the injections' noise differs between the runs of a calibration.
        seed = int(digest(options.injection_seed, options.generation_seed), 16)
        return Campaign(MockDetectors(options.observing_time or 1.0), *settings).run(
            options.number_of_injections, seed
        )

    def _check_inputs(self) -> None:
        options, columns = self.options, self.population.columns
        # One waveform shows whether a campaign can serve these models, before the rest are computed.
        trial = self._build(self._campaign.campaign.run(1, 0)) if self._campaign else self.likelihood
        if self._samples_rate:
            trial.exposure(self._middle)
        if trial.injections is None:
            say = self.warn if {"mass_1", "redshift", "luminosity_distance"} & set(columns) else self.note
            say(
                "Selection effects are ignored, as if every source were detected. Give vt-file to include them."
            )
        for note in (*inputs.event_notes(self.events), *inputs.unused_notes(self.events, self._injections)):
            self.note(note)
        doubts = [*inputs.cosmology_warnings(self.population, self.priors), *inputs.spin_warnings(trial)]
        if self._campaign:
            doubts += self._campaign.warnings(self.events)
        elif (found := self._injections) and options.posterior_files and options.vt_file:
            doubts += run_warnings(self.events, found.runs, found.duration, "injections' observing runs")
            doubts += inputs.range_warnings(trial, found)
        if "redshift" in columns and self.population.volume(self._middle):
            doubts += inputs.redshift_warnings(trial, options.max_redshift, self._middle)
        for message in doubts:
            self.warn(message)

    def _build(self, injections: Injections | None, **settings: Any) -> PopulationLikelihood:
        options, kind = self.options, self._likelihood_class
        settings |= {"maximum_uncertainty": options.maximum_uncertainty, "duration": options.observing_time}
        given = ("events", "models", "injections", "duration")
        settings |= likelihood_arguments(kind, options.extra_likelihood_kwargs, given)
        return kind(self.events, self.population, injections, **settings)

    @cached_property
    def likelihood(self) -> PopulationLikelihood:  # type: ignore[override]
        """The likelihood. The first use runs the injection campaign, unless it was saved earlier."""
        return self._build(self._campaign.injections() if self._campaign else self._injections)

    def describe(self) -> Sequence[Section]:
        selection, unused = "ignored", self._injections.unused if self._injections else ()
        if self._campaign:
            selection = self._campaign.description
        elif found := self._injections:
            selection = f"{len(found)} injections; {found.draw.description}"
        return sections.input_sections(self.events, self.population, selection, unused)

    def sampler_defaults(self, sampler: str) -> dict[str, Any]:
        if sampler != "dynesty":
            # A call takes a millisecond or more, and a hyper-posterior is smooth enough to need few samples.
            return {"nsamples": 1000} if sampler in ("emcee", "ptemcee") else {}
        # Ellipsoids need the fewest calls while they fit the posterior closely, which they do in few dimensions.
        if len(self.priors.non_fixed_keys) <= 4:
            return {"nlive": 500, "sample": "unif", "bound": "multi"}
        return {"nlive": 500, "sample": "acceptance-walk", "naccept": 10}

    def infer(self, sample: Sample) -> Result:
        # Hot chains would wander past a steered cut and spoil their evidence, so only nested sampling gets one.
        steer = sampler_name(self.options.sampler or self.default_sampler) == "dynesty"
        with warnings.catch_warnings(action="ignore", category=BadDensityWarning):
            inputs.check_support(self.likelihood, self.priors)
            return sample(self._build(self.likelihood.injections, steer=steer), self.priors)

    def postprocess(self, result: Result) -> None:
        rng = np.random.default_rng(bilby.core.utils.random.rng.integers(2**63))
        for name in set(self.priors.fixed_keys) - set(result.posterior):
            result.posterior[name] = self.priors[name].peak
        derived = self.population.with_derived(
            {name: result.posterior[name] for name in result.posterior.columns}
        )
        for name in (name for name in self.priors.constraint_keys if name in derived):
            result.posterior[name] = derived[name]
        with doubts_to(self.warn):
            steps = Postprocessing(self.likelihood, self.options, self.warn, rng)
            result.meta_data["population"] = steps.run(result.posterior, self.truth, self.output_path)

    def chosen_edges(self, result: Result) -> hyperpriors.Edges:
        return hyperpriors.without_physical(super().chosen_edges(result))

    def citations(self) -> Sequence[str]:
        return citations(self.population, self.options)

    def findings(self, result: Result) -> Findings:
        rate = ["rate"] * ("rate" in result.posterior and not self._samples_rate)
        return sections.population_findings(result, [*self.priors.non_fixed_keys, *rate])
