"""The quickest way to the posterior of the model that was asked for.

1. Sample it with `ExtrinsicLikelihood`, if that applies.
2. If it has calibration errors or a slow waveform, sample a stand-in without them, and reweight.
3. If the weights are poor, or neither applies, sample every parameter with `MarginalizedLikelihood`.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from bilby.core.result import Result
from bilby.gw.detector import InterferometerList

from gwplugins.cbc import waveform
from gwplugins.cbc.extrinsic import ExtrinsicLikelihood, NotSeparable
from gwplugins.cbc.inference import correction, likelihoods, sampling, selfcheck
from gwplugins.cbc.inference.correction import Correction
from gwplugins.cbc.inference.likelihoods import INTEGRALS, Choice, ExtrinsicChoice, flag
from gwplugins.cbc.inference.problem import Problem
from gwplugins.cbc.likelihood import MarginalizedLikelihood
from gwplugins.cbc.reweighting.curves import Curves
from gwplugins.cbc.reweighting.relatives import RELATIVE_BETA, quick_relative
from gwplugins.cbc.reweighting.splines import Splines
from gwplugins.cbc.reweighting.stand_in import LOUD, PILOT, Errors, StandIn
from gwplugins.core.analysis import Sample
from gwplugins.core.findings import Section
from gwplugins.core.storage.files import digest
from gwplugins.samplers.stock.dispatch import SEEDS

if TYPE_CHECKING:
    from gwplugins.cbc.analysis import CbcAnalysis

FAST, WIDENED, REFITTED = "fast", "fast-widened", "fast-refitted"
"""The names of the stages. One that samples `Inference.whole` has none."""

_NOTICEABLE = 0.1  # With less added noise than this, poor weights are not the calibration's doing.
# Factors on the samples to draw, which make up for the usual losses of reweighting.
_MORE_FOR_CALIBRATION, _MORE_FOR_WAVEFORM, _MORE_IF_LOUD = 1.1, 2.5, 1.5
_USUAL_SAMPLES = 2000
# While a slow waveform's weights leave too few samples, more are drawn: this many times at most, each time up to
# this multiple of those in hand, and aiming this much too high, since the efficiency falls as rare weights turn up.
_MOST_EXTENSIONS, _LARGEST_EXTENSION, _OVERSHOOT = 4, 2.0, 1.2
_MARGIN = 1.03  # The count of effective samples varies a little from one resampling to the next.
_WORTH_EXTENDING = 0.02  # An efficiency. Below it, sampling the whole model is about as quick, and safer.
_MORE = "-more-"
_FEWEST_MORE = 200
_STARTING_POINTS = 1000
IMPORTANCE = "adaptive_importance"
_OPT_OUT = "likelihood-type = cbc-marginalized opts out."


class Inference:
    """How one analysis is sampled.

    Attributes
    ----------
    priors
        Those of `whole`, which is built only when it is needed.
    first, stage
        What a run samples first, and the name of that stage.
    sampled, correction
        After `infer`: what its result was sampled from, and the reweighting, if there was any.
    """

    def __init__(self, analysis: "CbcAnalysis") -> None:
        self._analysis, model = analysis, analysis.model
        self.errors, self.problem = _calibrated_problem(analysis)
        self._calibrated = bool(model.calibration or self.problem.curves)
        self._stand_in = None if self.errors is None else StandIn(model.interferometers, self.errors)
        self._generator, self._slow = model.generator, ""
        self._build: Callable[[Problem], Choice] | None = None
        self._whole: Callable[[], Choice]
        self.first, obstacle = self._choose(likelihoods.named_class(model.options.likelihood_type))
        self.sampled, self.stage = self.first, "" if self._build is None else FAST
        self.correction: Correction | None = None
        self._running, self._wanted = False, _USUAL_SAMPLES
        self.priors = likelihoods.marginalized_priors(self.problem) if self.stage else self.first.priors
        self.reason = self.first.reason + obstacle + self._explanation()
        analysis.note(self.reason)
        analysis.warnings += getattr(self.first.likelihood, "warnings", [])  # It has logged these already.

    @cached_property
    def whole(self) -> Choice:
        """The whole model, for any sampler and with no step afterwards. A run may never need it."""
        return self._whole() if self.stage else self.first

    def _choose(self, kind: type | None) -> tuple[Choice, str]:
        """The first likelihood to sample, and why it is not a faster one. Sets `_build` if it is not `whole`."""
        options, obstacle = self.problem.options, ""
        if kind is None or issubclass(kind, ExtrinsicLikelihood):
            try:
                return self._extrinsic(kind), ""
            except NotSeparable as error:
                if kind is not None:
                    raise
                obstacle = f" The faster cbc-extrinsic does not apply, because {error.reason}."
                obstacle += f" The waveform is slow, because {self._slow}." if self._slow else ""
                self._generator, self._slow = self.problem.waveform_generator, ""
        elif not (options.reweighting_configuration and issubclass(kind, MarginalizedLikelihood)):
            return likelihoods.as_named(self.problem, kind), ""
        build = partial(likelihoods.marginalized, kind=kind or MarginalizedLikelihood)
        if self.errors is not None and (choice := build(self._stand_in_problem())).priors.non_fixed_keys:
            self._build, self._whole = build, partial(build, self.problem)
            return choice, obstacle
        return build(self.problem), obstacle

    def _extrinsic(self, kind: type | None) -> Choice:
        problem, options = self.problem, self.problem.options
        if self._calibrated and self.errors is None:
            raise NotSeparable(
                "it needs Gaussian priors on calibration, and plus and cross polarizations alone"
            )
        relative = quick_relative(options, self._analysis.options, problem.waveform_generator, problem.priors)
        if relative is not None and kind is None:
            self._generator = waveform.build_generator(relative.options, problem.interferometers.start_time)
            self._generator.parameter_conversion = problem.waveform_generator.parameter_conversion
            self._slow = relative.reason
        build = partial(likelihoods.extrinsic, kind=kind or ExtrinsicLikelihood)
        choice = build(self._stand_in_problem())
        # An ini that leaves the choice to us offers scripts this likelihood only for the dominant mode.
        offered = kind is not None or (
            getattr(choice.likelihood, "dominant_mode", False) and not self._switched_off
        )
        if self._calibrated or self._slow or not offered:
            self._build = build
            plain = problem.with_options(likelihood_type=None, extra_likelihood_kwargs={})
            self._whole = partial(likelihoods.marginalized, plain, insist=False)
        return choice

    @property
    def _switched_off(self) -> list[str]:
        return [
            f"{key}-marginalization" for key in INTEGRALS if getattr(self.problem.options, flag(key)) is False
        ]

    def _stand_in_problem(self) -> Problem:
        real = self.problem.interferometers
        detectors = real if self._stand_in is None else self._stand_in.detectors()
        return self.problem.stand_in(detectors, self._generator)

    def _explanation(self) -> str:
        """What is done in place of what the ini says, for the user."""
        text = ""
        if isinstance(self.first, ExtrinsicChoice) and self._switched_off:
            text += (
                f" The ini switches off {' and '.join(self._switched_off)}, but the posterior is the same."
            )
        if self._slow:
            text += (
                f" The waveform is slow, because {self._slow}. So the run samples a quick relative, "
                f"{self._generator.waveform_arguments.get('waveform_approximant')}, and reweights to it."
            )
        if self.stage and self._calibrated:
            text += " Calibration errors are left out of the sampling, and put back by reweighting."
        if text and self.problem.options.likelihood_type != "cbc-marginalized":
            text += f" {_OPT_OUT}"
        return text

    def sampler_defaults(self, sampler: str) -> dict[str, Any]:
        """The settings that suit `whole`."""
        if not self.stage and isinstance(self.first, ExtrinsicChoice):
            return self.first.likelihood.sampler_defaults(sampler)
        return sampling.general_defaults(self.priors, sampler)

    def stage_sampler(
        self, stage: str, sampler: str | None, settings: dict[str, Any]
    ) -> tuple[str, dict[str, Any]]:
        """See `gwplugins.core.Analysis.stage_sampler`."""
        if not isinstance(self.first, ExtrinsicChoice) or (self.stage and not stage):
            fell_back = isinstance(self.first, ExtrinsicChoice)
            if fell_back and sampler is None and sampling.implied_sampler(IMPORTANCE, settings) == IMPORTANCE:
                settings = sampling.without_walks(IMPORTANCE, settings)  # The rest are not dynesty's.
            sampler = sampler or self._analysis.default_sampler
            priors = self.first.priors if stage else self.priors
            return sampler, sampling.general_defaults(priors, sampler) | settings
        default = getattr(self.first.likelihood, "default_sampler", "dynesty")
        chosen_by_us = likelihoods.named_class(self.problem.options.likelihood_type) is None
        if stage and chosen_by_us and sampling.for_all_parameters(sampler, settings):
            sampler, kept = default, sampling.without_walks(default, settings)
            aside = {key: value for key, value in settings.items() if key not in kept}
            self._analysis.note(
                f"The sampler-kwargs {aside} suit a run that samples every parameter. They are set aside, and the "
                f"sampler is {default}. With likelihood-type = cbc-extrinsic they are obeyed."
            )
            settings = kept
        elif sampler is None:
            sampler = "dynesty" if self._begun("_dynesty_") else sampling.implied_sampler(default, settings)
        if sampler == IMPORTANCE:
            self._wanted = settings.get("nsamples", _USUAL_SAMPLES)
            if not self._running:
                return sampler, settings  # Its starting points would need the search.
            if _MORE in stage:
                return sampler, {
                    key: settings[key] for key in settings.keys() - {"nsamples", "start", *SEEDS}
                }
            if self._slow and "nsamples" in settings:
                settings = settings | {"nsamples": min(round(self._wanted * _MORE_FOR_WAVEFORM), 10**6)}
        current = self.sampled if isinstance(self.sampled, ExtrinsicChoice) else self.first
        defaults = current.likelihood.sampler_defaults(sampler)
        if "nsamples" in defaults:
            loss = _MORE_FOR_WAVEFORM if self._slow else _MORE_FOR_CALIBRATION if self._calibrated else 1
            defaults["nsamples"] = round(
                defaults["nsamples"] * loss * (1 if stage in ("", FAST) else _MORE_IF_LOUD)
            )
        return sampler, defaults | settings

    def _begun(self, word: str) -> bool:
        """Whether there is a checkpoint with this word in its name."""
        return any(self._analysis.scratch_path("main").parent.glob(f"*{word}*"))

    def infer(self, sample: Sample) -> Result:
        """Sample, and reweight if a stand-in was sampled."""
        analysis, self._running = self._analysis, True
        # A run that has begun on the whole model goes on with it.
        if self.stage and not self._begun("main"):
            if not (self._calibrated or self._slow):
                return self.first.sample(sample, self.stage)
            rng = np.random.default_rng([analysis.options.sampling_seed or 0, 1])
            self.sampled, found = self._sample_stand_in(sample, rng)
            if found.weights.usable:
                found.apply(rng)
                analysis.note(f"The samples were reweighted to the model asked for, with {found.weights}.")
                self.correction = found
                return found.result
            causes = ["the two waveforms differ too much"] * bool(self._slow)
            causes += ["the calibration errors move the posterior too far"] * self._calibrated
            analysis.note(
                f"Reweighting has {found.weights}, too little to trust: {', or '.join(causes)}. So the run samples "
                "the whole model, which takes much longer."
            )
        if self.stage:
            analysis.note(f"The run is on the whole model. {self.whole.reason}")
            analysis.warnings += getattr(self.whole.likelihood, "warnings", [])
        self.sampled = self.whole
        return self.whole.sample(sample)

    def _sample_stand_in(self, sample: Sample, rng: np.random.Generator) -> tuple[Choice, Correction]:
        """The best of up to three stand-ins: plain, with a raised PSD, and fitted to the errors' posterior."""
        tried: list[tuple[Choice, Correction]] = []

        def attempt(stage: str, detectors: InterferometerList | None = None) -> bool:
            """Sample one, and say whether its weights are good."""
            assert self._build is not None
            problem = None if detectors is None else self.problem.stand_in(detectors, self._generator)
            choice = self.sampled = self.first if problem is None else self._build(problem)
            beta = RELATIVE_BETA if self._slow else 1.0
            result = choice.sample(sample, stage, beta)
            choice.reconstruct(result, rng)
            found = Correction(result, choice.likelihood, self.problem, self.errors, rng, beta)
            if self._slow and result.sampler == IMPORTANCE:
                self._extend(found, choice, partial(choice.sample, sample, beta=beta), stage, rng)
            tried.append((choice, found))
            tried.sort(key=lambda pair: (pair[1].weights.usable, pair[1].weights.efficiency), reverse=True)
            weights = tried[0][1].weights
            # A change of waveform costs efficiency that no other stand-in would win back.
            return weights.usable if self._slow else weights.efficiency >= correction.GOOD_EFFICIENCY

        stand_in, note = self._stand_in, self._analysis.note
        # Only cbc-extrinsic knows the signal before it is sampled.
        if stand_in is not None and isinstance(self.first, ExtrinsicChoice):
            best = pd.DataFrame([self.first.likelihood.reference_parameters] * PILOT)
            added, size = stand_in.added_noise(self._generator, self.first.likelihood.reconstruct(best, rng))
            if size <= LOUD and attempt(FAST):
                return tried[0]
        elif attempt(FAST) or stand_in is None:
            return tried[0]
        else:
            added, size = stand_in.added_noise(self._generator, tried[0][1].result.posterior)
        if size > LOUD:
            note(
                f"For a signal this loud, calibration errors add up to {size:.0%} to the noise's variance. So the "
                "run samples with a PSD that is raised to match, which the reweighting undoes."
            )
            if attempt(WIDENED, stand_in.detectors(added)):
                return tried[0]
        if size > _NOTICEABLE and self.errors is not None and tried[0][1].weights.efficiency > 0:
            note(
                f"Reweighting has {tried[0][1].weights}. So the run samples again, about the likely calibration."
            )
            samples = tried[0][1].resampled(rng)
            stand_in = StandIn(self.problem.interferometers, self.errors, samples)
            attempt(REFITTED, stand_in.detectors(stand_in.added_noise(self._generator, samples)[0]))
        return tried[0]

    def _extend(
        self,
        found: Correction,
        choice: Choice,
        sample: Callable[..., Result],
        stage: str,
        rng: np.random.Generator,
    ) -> None:
        """Draw more of the stand-in, by ``sample``, until the weights leave as many samples as were asked for."""
        start = found.result.posterior[list(found.result.search_parameter_keys)].head(_STARTING_POINTS)
        for number in range(_MOST_EXTENSIONS + 1):
            converged = found.result.meta_data[IMPORTANCE]["converged"]
            if not converged or found.weights.efficiency < _WORTH_EXTENDING:
                return
            if (effective := found.effective_samples(rng)) >= _MARGIN * self._wanted:
                return
            if number == _MOST_EXTENSIONS:
                break
            growth = min(_OVERSHOOT * self._wanted / max(effective, 1) - 1, _LARGEST_EXTENSION)
            self._analysis.note(
                f"The weights leave {effective:.0f} effective samples, so the run draws more."
            )
            count = max(round(growth * found.weights.samples), _FEWEST_MORE)
            more = sample(f"{stage}{_MORE}{number}", nsamples=count, start=start.to_dict("list"))
            choice.reconstruct(more, rng)
            found.extend(more, rng)
        if effective < self._wanted and found.weights.usable:
            self._analysis.warn(
                f"The weights leave about {effective:.0f} of the {self._wanted} effective samples that were asked "
                "for, since the two waveforms differ much. Compare with likelihood-type = cbc-marginalized."
            )

    def sections(self, result: Result) -> Sequence[Section]:
        """The likelihood's own share of the report."""
        meta_data, sections = result.meta_data, []
        if "reweighting" in meta_data:
            sections.append(correction.section(meta_data["reweighting"]))
        if "self_check" in meta_data:
            sections.append(selfcheck.section(meta_data["self_check"], meta_data.get("integration_error")))
        return sections

    def citations(self) -> list[str]:
        """The papers behind the reweighting, if there is to be any."""
        papers = []
        if self.stage and (self._calibrated or self._slow):
            papers.append(
                "Payne, Talbot and Thrane 2019, Phys. Rev. D 100, 123017 (arXiv:1905.05477): reweighting"
            )
        if self._calibrated:
            papers.append(
                "Payne et al. 2020, Phys. Rev. D 102, 122004 (arXiv:2009.10193): calibration errors"
            )
        return papers


def _calibrated_problem(analysis: "CbcAnalysis") -> tuple[Errors | None, Problem]:
    """The calibration errors, if there are any that reweighting can put back; and the whole problem."""
    model, options = analysis.model, analysis.model.options
    ifos, errors, curves = model.interferometers, None, {}
    if options.calibration_marginalization:
        count = options.number_of_response_curves
        folder = analysis.output_path(f"calibration_{digest(analysis.data_digest, count)[:8]}")
        named = options.calibration_lookup_table
        files = {ifo.name: Path(named.get(ifo.name, folder / f"{ifo.name}_calibration.h5")) for ifo in ifos}
        errors = Curves.marginalized(ifos, model.priors, files, count, analysis.generator().spawn(1)[0])
        curves = {name: (errors.sets[name], path) for name, path in files.items()}
        errors.replace_models(ifos, named)
    problem = Problem(options, ifos, model.generator, model.priors, curves)
    if model.polarizations != {"plus", "cross"}:
        return None, problem
    return errors or Splines.of(ifos, model.priors) or Curves.precomputed(ifos), problem
