"""The likelihoods that a run can sample, and what each means for the sampler and for finishing the posterior."""

import inspect
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from bilby import Likelihood
from bilby.core.prior import DeltaFunction, PriorDict
from bilby.core.result import Result
from bilby.gw import conversion
from bilby.gw.likelihood import GravitationalWaveTransient

from gwplugins.cbc.extrinsic import ExtrinsicLikelihood, NotSeparable
from gwplugins.cbc.filtering.window import Band
from gwplugins.cbc.inference.problem import BILBY_TYPES, Problem
from gwplugins.cbc.inference.zero import ZeroLikelihood
from gwplugins.cbc.likelihood import MarginalizedLikelihood
from gwplugins.cbc.marginalization.symmetry import UnmarginalizableError
from gwplugins.cbc.reweighting.relatives import Tempered
from gwplugins.core.analysis import Analysis, Sample
from gwplugins.core.errors import InputError
from gwplugins.core.registry import lookup

INTEGRALS = ("time", "phase", "distance")
_INTEGRALS_CHECKED = 40
_LARGEST_INTEGRATION_ERROR = 0.1
# In ln L. The aligned integral has one point for each cell of the angles, and about 10,000 effective cells.
_CELL_ERROR = 0.01
# A peak this far above the posterior's samples outweighs them unless it fills under 3e-7 of their volume.
_MISSED_PEAK = 15.0


@dataclass
class Choice:
    """A likelihood, the priors that the sampler sees, and a sentence on it for the user."""

    likelihood: Likelihood
    priors: PriorDict
    reason: str

    def sample(self, sample: Sample, stage: str = "", beta: float = 1.0, **settings: Any) -> Result:
        """Run the sampler, on the likelihood to the power ``beta``."""
        likelihood = self.likelihood if beta == 1 else Tempered(self.likelihood, beta)
        result = sample(likelihood, self._sampled_priors(), stage=stage, **settings)
        for name in self.priors.non_fixed_keys:
            result.priors[name] = self.priors[name]
        return result

    def _sampled_priors(self) -> PriorDict:
        return self.priors

    def reconstruct(self, result: Result, rng: np.random.Generator) -> None:
        """Put every physical parameter in ``result.posterior``, with each detector's SNRs."""
        likelihood = self.likelihood.real if isinstance(self.likelihood, ZeroLikelihood) else self.likelihood
        if hasattr(likelihood, "reconstruct"):
            result.posterior = likelihood.reconstruct(result.posterior, rng)
        elif isinstance(likelihood, GravitationalWaveTransient):
            posterior = pd.DataFrame(result.posterior)
            conversion.generate_posterior_samples_from_marginalized_likelihood(
                posterior, likelihood, use_cache=False
            )
            conversion.generate_sky_frame_parameters(posterior, likelihood)
            conversion.compute_snrs(posterior, likelihood)
            result.posterior = posterior

    def check(self, result: Result, analysis: Analysis[Any], rng: np.random.Generator) -> None:
        """Checks of the likelihood's own, beside that against the exact likelihood."""


class ExtrinsicChoice(Choice):
    """`ExtrinsicLikelihood`, which leaves the sampler a few parameters and, as a rule, one mode."""

    likelihood: ExtrinsicLikelihood

    def _sampled_priors(self) -> PriorDict:
        return self.likelihood.straightened_priors(self.priors)

    def check(self, result: Result, analysis: Analysis[Any], rng: np.random.Generator) -> None:
        """Check the integral, add its error to the evidence's, and see that the sampler found the search's peak."""
        likelihood, posterior = self.likelihood, result.posterior
        rows = posterior[list(likelihood.reference_parameters)].to_dict("records")
        chosen = [rows[index] for index in rng.permutation(len(rows))[:_INTEGRALS_CHECKED]]
        used = np.array([likelihood.log_likelihood_ratio(row) for row in chosen])
        longest = [likelihood.integrate(row, tolerance=0) for row in chosen]
        offsets, floors = used - [x.value for x in longest], np.array([x.error for x in longest])
        error = result.meta_data["integration_error"] = float(np.sqrt(np.mean(offsets**2 + floors**2)))
        # What all the samples share does not average out of the evidence. With the dominant mode they have the same
        # points, and so share the longest integral's own error too.
        shared = (floors.mean(), _CELL_ERROR) if likelihood.dominant_mode else ()
        result.log_evidence_err = math.hypot(result.log_evidence_err, offsets.mean(), *shared)
        if error > max(_LARGEST_INTEGRATION_ERROR, 2 * likelihood.tolerance):
            analysis.warn(
                f"The integral over the extrinsic parameters is uncertain by {error:.2f} in ln L on the posterior's "
                "samples, perhaps because the priors exclude the best fit. Compare with likelihood-type = "
                "cbc-marginalized."
            )
        shortfall = likelihood.log_likelihood_ratio(likelihood.reference_parameters) - used.max()
        if shortfall > _MISSED_PEAK:
            analysis.warn(
                f"The sampler may have missed the signal: ln L is higher by {shortfall:.0f} at "
                f"{likelihood.reference_parameters}. Narrow the priors around that point, or raise nlive."
            )


def named_class(name: str | None) -> type | None:
    """The class that likelihood-type names; None if it leaves the choice to us."""
    if name is None or name in BILBY_TYPES:
        return None
    kind = ZeroLikelihood if name == "zero" else lookup("likelihood", name)
    if not (isinstance(kind, type) and issubclass(kind, Likelihood)):
        raise InputError(f"likelihood-type: '{name}' is not a Bilby likelihood.")
    known = issubclass(kind, GravitationalWaveTransient | ZeroLikelihood)
    if not known and "interferometers" not in inspect.signature(kind).parameters:
        raise InputError(f"likelihood-type: '{name}' is not for compact binaries. Try cbc-marginalized.")
    return kind


def as_named(problem: Problem, kind: type) -> Choice:
    """A likelihood that takes the whole problem as it is."""
    if issubclass(kind, MarginalizedLikelihood):
        return marginalized(problem, kind)
    priors = problem.copy_priors()
    if kind is ZeroLikelihood:
        likelihood = ZeroLikelihood(problem.build(MarginalizedLikelihood, priors))
        return Choice(likelihood, priors, "The likelihood is constant, so the posterior is the prior.")
    flags = {flag(key): bool(getattr(problem.options, flag(key))) for key in INTEGRALS}
    reason = f"The likelihood is {problem.options.likelihood_type}, as asked."
    return Choice(problem.build(kind, priors, **flags), priors, reason)


def extrinsic(problem: Problem, kind: type = ExtrinsicLikelihood) -> Choice:
    """`ExtrinsicLikelihood`; or `NotSeparable`, with the reason why this problem cannot use it."""
    if problem.options.likelihood_type in (None, BILBY_TYPES[0]):
        for name in problem.options.extra_likelihood_kwargs:
            if name.replace("-", "_") not in inspect.signature(kind).parameters:
                raise NotSeparable(f"it does not take '{name}', which extra-likelihood-kwargs gives")
    priors = problem.copy_priors()
    likelihood = problem.build(kind, priors)
    if not priors.non_fixed_keys:
        raise NotSeparable("the masses and spins are fixed, which would leave nothing to sample")
    reason = (
        "The likelihood is cbc-extrinsic, because the waveform and the priors allow it. It integrates over "
        f"{', '.join(likelihood.marginalized_parameters)}, and leaves the sampler {', '.join(priors.non_fixed_keys)}."
    )
    return ExtrinsicChoice(likelihood, priors, reason)


def marginalized(problem: Problem, kind: type = MarginalizedLikelihood, insist: bool = True) -> Choice:
    """`MarginalizedLikelihood`, with each marginalization that is not switched off and holds.

    One that is asked for and does not hold is refused, if we ``insist``.
    """
    asked = {key: getattr(problem.options, flag(key)) for key in INTEGRALS}
    used, reasons = [key for key in INTEGRALS if asked[key] is not False], ""
    while True:
        priors = problem.copy_priors()
        try:
            likelihood = problem.build(kind, priors, **{flag(key): key in used for key in INTEGRALS})
            break
        except UnmarginalizableError as error:
            if insist and asked[error.parameter]:
                raise
            used.remove(error.parameter)
            reasons += f" It cannot integrate over {error.parameter}: {error.reason}."
    every = likelihood.number_of_nodes == len(Band.of(problem.interferometers).frequencies)
    if every and problem.options.extra_likelihood_kwargs.get("compression", True):
        reasons = f" That is every bin, because this model is not accurate at chosen ones alone.{reasons}"
    integrals = f"integrates over {', '.join(used)}" if used else "integrates over nothing"
    reason = f"The likelihood is cbc-marginalized. It {integrals}, and evaluates the waveform at "
    return Choice(likelihood, priors, f"{reason}{likelihood.number_of_nodes} frequencies.{reasons}")


def marginalized_priors(problem: Problem) -> PriorDict:
    """The priors that `marginalized` leaves to the sampler, without the work on its frequencies and its curves."""
    bare = replace(problem, curves={}).with_options(
        calibration_marginalization=False,
        likelihood_type=None,
        extra_likelihood_kwargs={"compression": False},
    )
    priors = marginalized(bare, insist=False).priors
    for curves, _ in problem.curves.values():
        for name in set(curves.parameters) & set(priors):
            priors[name] = DeltaFunction(0.0)  # As Bilby's likelihood does.
    return priors


def flag(integral: str) -> str:
    """The option, and Bilby's argument, that switches one of `INTEGRALS`."""
    return f"{integral}_marginalization"
