"""Posteriors for the sources that a search found.

Sources whose parameters are strongly correlated are sampled together, as a group. The group's other neighbours are
subtracted, and integrated over to first order in their parameters, so that their uncertainty widens the group's
posterior as it should. Different groups' samples are then set side by side, as if independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import lgamma
from typing import Any

import numpy as np
import pandas as pd
from bilby.core.prior import PriorDict, Uniform
from bilby.core.result import Result

from gwplugins.core.numerics.linear import inverse_root
from gwplugins.lisa.data.spectra import LisaData
from gwplugins.lisa.instrument.constants import YEAR
from gwplugins.lisa.likelihood.base import LisaLikelihood
from gwplugins.lisa.likelihood.likelihoods import FStatisticLikelihood, MarginalizedLikelihood
from gwplugins.lisa.likelihood.selection import LikelihoodFactory
from gwplugins.lisa.measurement.evidence import group_evidence, relearnt
from gwplugins.lisa.measurement.neighbours import entangled_groups, nuisance_directions
from gwplugins.lisa.measurement.probability import probabilities
from gwplugins.lisa.measurement.sampling import GuidedSampling
from gwplugins.lisa.parameters import INTRINSIC, NAMES, all_keys, sample_rows, source_parameters
from gwplugins.lisa.priors import numbered_priors
from gwplugins.lisa.search.band import BandSearch, Found
from gwplugins.lisa.search.fit import Fit
from gwplugins.lisa.search.maps import CoherentMap
from gwplugins.lisa.search.matching import relabelled
from gwplugins.lisa.search.modes import Guide, source_guide
from gwplugins.lisa.search.queue import WindowQueue
from gwplugins.lisa.search.source_prior import FAST_SHARE
from gwplugins.lisa.search.window import WindowSearch
from gwplugins.posterior import diagnose
from gwplugins.posterior.reading import stored

_CHECKED_SAMPLES = 12
LARGEST_INTEGRATION_ERROR = 0.3
_EFFORTS = (1, 2, 4)  # The factors on a run's length, each tried if the one before did not converge.
_COUPLING_ERROR = 0.25
"""The error in ln Z from sharing out the groups' correlations, over ln of the volume that those add. The sharing is
exact for two groups, and to second order in the correlations for more."""


@dataclass(frozen=True, eq=False)
class Group:
    """The posterior of some sources.

    Attributes
    ----------
    rows
        Their places in the catalogue.
    samples
        Of the shape (samples, sources, 8).
    priors
        Each one's priors, under the plain names.
    log_occam_factor, log_evidence_error
        Their share of the ln evidence less their best ln likelihood, and its error.
    probabilities, fast
        For each, the chance that it is real, and whether its drift was followed beyond the prior.
    """

    rows: np.ndarray
    samples: np.ndarray
    priors: list[dict[str, Any]]
    log_occam_factor: float
    log_evidence_error: float
    probabilities: np.ndarray
    fast: np.ndarray
    effective_samples: float
    converged: bool
    calls: int
    integration_error: float


@dataclass(frozen=True, eq=False)
class Measurement:
    """How to measure the ``catalogue`` of a finished search.

    Parameters
    ----------
    build
        Makes a likelihood from data, priors, a number of sources and nuisance directions.
    sample
        Samples a likelihood under priors, as the named stage. With None, the intrinsic parameters are drawn from
        the Gaussian of their Fisher matrix.
    size
        The number of samples wanted.
    """

    band: BandSearch
    catalogue: Found
    build: LikelihoodFactory
    sample: GuidedSampling | None
    size: int
    seed: int

    def run(self, processes: int = 1) -> list[Group]:
        """Measure every source within the windows' cores."""
        counts = {
            i: int(self.catalogue.within(one.low, one.high).sum()) for i, one in self.band.cores.items()
        }
        busy = sorted(filter(counts.get, counts), key=lambda index: -counts[index])
        shares = -(-processes // max(len(busy), 1))
        tasks = [(index, share, shares) for index in busy for share in range(shares)]
        with WindowQueue(self, min(processes, len(tasks))) as workers:
            parts = workers.run(Measurement._window, tasks, "Measuring")
        return sorted((group for part in parts for group in part), key=lambda group: group.rows[0])

    def _window(self, task: tuple[int, int, int]) -> list[Group]:
        index, share, shares = task
        search, places, rows = self.band.reopen(index, self.catalogue)
        chances = probabilities(search.fit)[places]
        groups = entangled_groups(search.fit, places)[share::shares]
        return [self._group(search, places[members], rows[members], chances[members]) for members in groups]

    def _group(
        self, search: WindowSearch, places: np.ndarray, rows: np.ndarray, chances: np.ndarray
    ) -> Group:
        fit, space, count = search.fit, search.space, len(places)
        guides, fast = [source_guide(search, place) for place in places], space.fast(fit.sources[places])
        target = fit.residual + fit.signals[places].sum(axis=0)
        data = search.data.minus((fit.target - target).reshape(search.data.spectrum.shape))
        own = [
            (space.widened() if is_fast else space).priors | {"frequency": _frequency_prior(guide, data)}
            for guide, is_fast in zip(guides, fast, strict=True)
        ]
        priors, rng = numbered_priors(own), np.random.default_rng([self.seed, rows[0]])
        nuisance, widening = nuisance_directions(fit, places, guides)
        likelihood = self.build(data, priors, count, nuisance)
        marginalized = (
            likelihood
            if isinstance(likelihood, MarginalizedLikelihood)
            else MarginalizedLikelihood(data, priors, count, nuisance=nuisance)
        ).with_guides(guides)
        evidence = group_evidence(marginalized, priors, guides, rng)
        peak = FStatisticLikelihood.log_likelihood_ratio(
            marginalized, source_parameters(fit.sources[places], INTRINSIC)
        )
        # The priors of frequency are narrower than the band's. And each correlation between two groups has
        # enlarged the errors of both, but enlarges the joint volume only once.
        narrowing = np.sum([np.log(one["frequency"].width / space.band_width) for one in own])
        occam = evidence.log_bayes_factor - peak + narrowing + fast.sum() * np.log(FAST_SHARE) - widening / 2

        # A stage is named for all that sets its priors, so that a resumed run finds only its own checkpoints.
        stage = f"source {rows[0]}" + ("" if isinstance(search.map, CoherentMap) else ", stacked")
        likelihood = likelihood.with_guides(guides, evidence.mixture)
        posterior, effective, converged, calls = self._explore(likelihood, priors, fit, places, stage, rng)
        error = integration_error(likelihood, posterior)
        if error > LARGEST_INTEGRATION_ERROR and isinstance(likelihood, MarginalizedLikelihood):
            likelihood, stage = likelihood.with_points(8 * likelihood.points), f"{stage} again"
            posterior, effective, converged, more = self._explore(likelihood, priors, fit, places, stage, rng)
            error, calls = integration_error(likelihood, posterior), calls + more
        samples = sample_rows(likelihood.reconstruct(posterior, rng), count)
        return Group(
            rows=rows,
            samples=relabelled(data.response, samples, fit.sources[places], [range(count)]),
            priors=own,
            log_occam_factor=occam,
            log_evidence_error=float(np.hypot(evidence.error, _COUPLING_ERROR * widening)),
            probabilities=chances,
            fast=fast,
            effective_samples=min(effective, self.size),
            converged=converged,
            calls=calls + evidence.calls,
            integration_error=error,
        )

    def _explore(
        self,
        likelihood: LisaLikelihood,
        priors: PriorDict,
        fit: Fit,
        places: np.ndarray,
        stage: str,
        rng: np.random.Generator,
    ) -> tuple[pd.DataFrame, float, bool, int]:
        """Samples of what the likelihood takes; how many are effective; whether they converged; and the calls."""
        if self.sample is None:
            return _gaussian_draws(likelihood, fit, places, self.size, rng), self.size, True, self.size
        calls = 0
        for effort in _EFFORTS if self.sample.can_run_longer else _EFFORTS[:1]:
            name = stage if effort == 1 else f"{stage}, {effort} times longer"
            result = self.sample(likelihood, likelihood.sampled_priors(priors), name, effort)
            verdict = diagnose(result, plots=False)
            calls += int(stored(result, "num_likelihood_evaluations") or 0)
            if converged := not verdict.warnings and not result.meta_data.get("missed_best_fit"):
                break
            if likelihood.joint and likelihood.guides:
                likelihood = likelihood.with_guides(
                    likelihood.guides, relearnt(likelihood.joint, priors, result.posterior)
                )
        posterior = result.posterior.sample(
            self.size, replace=len(result.posterior) < self.size, random_state=rng
        )
        return posterior, verdict.effective_samples, converged, calls


def integration_error(likelihood: LisaLikelihood, posterior: pd.DataFrame) -> float:
    """The error in ln L of each source's integral over its amplitudes, if there is one, on a few samples."""
    if not isinstance(likelihood, MarginalizedLikelihood):
        return 0.0
    checked = posterior[:: max(len(posterior) // _CHECKED_SAMPLES, 1)]
    return likelihood.integration_error(checked) / likelihood.number_of_sources**0.5


def by_source(groups: Sequence[Group], name: str) -> np.ndarray:
    """One attribute of the groups, with a value for each of their sources in the order of the catalogue."""
    values = {row: value for one in groups for row, value in np.broadcast(one.rows, getattr(one, name))}
    return np.array([values[row] for row in sorted(values)], dtype=float)


def joined_result(
    data: LisaData, catalogue: Found, inside: np.ndarray, groups: Sequence[Group], size: int
) -> Result:
    """One result for the sources of the catalogue that are ``inside`` the band, from their groups' posteriors.

    Its evidence is for this number of sources with priors over the whole band.
    """
    count = int(inside.sum())
    places = np.cumsum(inside) - 1
    samples = np.empty((size, count, len(NAMES)))
    own: dict[int, dict[str, Any]] = {}
    for group in groups:
        samples[:, places[group.rows]] = group.samples
        own |= dict(zip(places[group.rows].tolist(), group.priors, strict=True))
    priors = numbered_priors([own[index] for index in range(count)])
    posterior = pd.DataFrame(samples.reshape(size, -1), columns=list(priors))
    without = data.whitened - data.model(catalogue.sources[~inside], catalogue.amplitudes[~inside])
    residual = without - data.model(catalogue.sources[inside], catalogue.amplitudes[inside])
    noise, peak = (-0.5 * np.linalg.norm(values) ** 2 for values in (without, residual))
    log_evidence = peak + sum(group.log_occam_factor for group in groups) + lgamma(count + 1)
    sampled = priors.non_fixed_keys
    return Result(
        search_parameter_keys=sampled,
        fixed_parameter_keys=priors.fixed_keys,
        constraint_parameter_keys=[],
        priors=priors,
        sampler_kwargs={},
        posterior=posterior.assign(number_of_sources=count),
        log_evidence=log_evidence,
        log_evidence_err=float(np.linalg.norm([group.log_evidence_error for group in groups])),
        log_noise_evidence=noise,
        log_bayes_factor=log_evidence - noise,
        num_likelihood_evaluations=sum(group.calls for group in groups),
        parameter_labels=[priors[key].latex_label for key in sampled],
        parameter_labels_with_unit=[priors[key].latex_label_with_unit for key in sampled],
        meta_data={},
    )


def _frequency_prior(guide: Guide, data: LisaData) -> Uniform:
    """A few bins around a source's modes, which is what makes it this source and no other."""
    assert guide.modes is not None
    centres, errors = guide.modes.means[:, 0], np.linalg.norm(guide.modes.roots[:, 0], axis=1)
    pad = 6 * errors + 1 / min(data.response.duration, YEAR)
    return Uniform(float((centres - pad).min()), float((centres + pad).max()))


def _gaussian_draws(
    likelihood: LisaLikelihood, fit: Fit, places: np.ndarray, size: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Intrinsic parameters from the Gaussian of the projected Fisher matrix, cut to the priors' box."""
    space, best, count = fit.space, fit.sources[places], len(places)
    names = all_keys(INTRINSIC, count)
    free = np.tile(space.free, count)
    fisher = likelihood.fisher_matrix(source_parameters(best, INTRINSIC), list(np.array(names)[free]))
    root = inverse_root(fisher + np.diag(fit.prior_precisions[places, :-4].ravel()))
    steps = np.zeros((8 * size, 4 * count))
    steps[:, free] = rng.standard_normal((len(steps), len(root))) @ root.T
    steps, origins = steps.reshape(-1, 4), np.tile(best, (len(steps), 1))
    lower, upper = space.bounds(origins)
    moved, bounded = origins + steps, 2 if space.wraps else 4
    outside = ((moved < lower) | (moved > upper))[:, :bounded]
    inside_first = np.argsort(outside.reshape(8 * size, -1).any(axis=1), kind="stable")[:size]
    return pd.DataFrame(space.move(origins, steps).reshape(-1, 4 * count)[inside_first], columns=names)
