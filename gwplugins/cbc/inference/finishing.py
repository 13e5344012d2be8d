"""Complete a sampler's result: every physical parameter, the derived ones, and the user's own priors."""

from typing import TYPE_CHECKING

import numpy as np
from bilby.core.result import Result
from bilby.core.utils import random
from bilby.gw import conversion
from bilby.gw.likelihood import GravitationalWaveTransient

from gwplugins.cbc import waveform
from gwplugins.cbc.inference.selfcheck import self_check
from gwplugins.cbc.inference.zero import ZeroLikelihood
from gwplugins.cbc.reweighting.curves import INDEX, Curves
from gwplugins.posterior.weights import weights_effective_samples

if TYPE_CHECKING:
    from gwplugins.cbc.analysis import CbcAnalysis

# With fewer, another set of curves would move a mean by over a fifth of the shift of one.
_FEWEST_CURVES = 20


def finish(result: Result, analysis: "CbcAnalysis") -> None:
    """Complete the result in place."""
    model = analysis.model
    inference = analysis.inference
    generation = analysis.model.options.generation_function
    if inference.correction is None:
        inference.sampled.reconstruct(result, random.rng)
    _check(result, analysis)
    _restore_priors(result, analysis)
    if generation is None:
        result.posterior = waveform.with_derived(model.generator, result.posterior, model.redshifts)
    elif generation.lower() != "noconvert":
        generate = waveform.named("generation-function", generation, conversion)
        likelihood = analysis.likelihood if inference.correction else inference.sampled.likelihood
        result.posterior = generate(result.posterior, likelihood, model.priors.copy())
    _name_curves(result, analysis)
    posterior, columns = result.posterior, [f"{ifo.name}_optimal_snr" for ifo in model.interferometers]
    if set(columns) <= set(posterior):
        posterior["network_optimal_snr"] = np.sqrt((posterior[columns] ** 2).sum(axis=1))
    if inference.correction is not None:
        # As log_likelihood is, it is then that of all the parameters.
        values = {
            name: posterior[name].to_numpy() for name in model.priors.non_fixed_keys if name in posterior
        }
        posterior["log_prior"] = result.log_prior_evaluations = model.priors.ln_prob(
            values, 0, normalized=False
        )


def _check(result: Result, analysis: "CbcAnalysis") -> None:
    """Compare with the exact likelihood on the posterior's samples, and reweight or warn."""
    sampled, correction = analysis.inference.sampled, analysis.inference.correction
    kind = type(sampled.likelihood)
    if hasattr(kind, "unmarginalized_log_likelihood_ratio"):
        outcome = self_check(result, correction or sampled.likelihood, random.rng)
        (analysis.warn if outcome.doubtful else analysis.note)(outcome.message())
    elif kind not in (GravitationalWaveTransient, ZeroLikelihood):
        analysis.note(
            f"The posterior is not checked against the exact likelihood, because {kind.__name__} has no "
            "method unmarginalized_log_likelihood_ratio."
        )
    if correction is not None:
        result.posterior = correction.tidy(result.posterior)
    sampled.check(result, analysis, random.rng)


def _restore_priors(result: Result, analysis: "CbcAnalysis") -> None:
    """Record the user's own prior, by which others will reweight the samples, in place of the sampler's."""
    curves = analysis.inference.problem.curves.values()
    described = {name for curve_set, _ in curves for name in curve_set.parameters}
    for name in set(result.priors) - {*analysis.physical_priors, "time_jitter"}:
        del result.priors[name]
    for name, prior in analysis.physical_priors.items():
        # Curves from a file need not come from the spline.
        if not (curves and name.startswith("recalib_") and name not in described):
            result.priors[name] = prior


def _name_curves(result: Result, analysis: "CbcAnalysis") -> None:
    """Give each sample the parameters of its response curves, and see that there were enough of those."""
    sets = {name: curves for name, (curves, _) in analysis.inference.problem.curves.items()}
    if not sets or INDEX not in result.posterior:
        return
    posterior = result.posterior
    index = posterior[INDEX].to_numpy(int)
    result.posterior = posterior.assign(**Curves(sets, joint=True).columns([index] * len(sets))).copy()
    used = weights_effective_samples(np.bincount(index))
    if used < min(_FEWEST_CURVES, len(index) / 5):
        analysis.warn(
            f"The posterior rests on about {used:.0f} of the response curves, so it depends on which were drawn. "
            "Raise number-of-response-curves, or use calibration-model = CubicSpline without "
            "calibration-marginalization, which is as quick."
        )
