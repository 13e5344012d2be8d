"""``pta_gibbs``: Bilby's sampler for arrays with sampled noise, with one source or none.

It anneals from noise alone (`gwplugins.pta.sampling.annealing`), and then runs Markov chains that update every
pulsar at once (`gwplugins.pta.sampling.walker`) until they hold ``nsamples`` effective samples.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from bilby.core.utils import logger

from gwplugins.core.errors import InputError
from gwplugins.core.storage.files import describe
from gwplugins.posterior.chains import effective_samples
from gwplugins.posterior.weights import resample
from gwplugins.pta.likelihood.background import BackgroundLikelihood
from gwplugins.pta.likelihood.full import FullLikelihood
from gwplugins.pta.likelihood.marginalized import MarginalizedLikelihood
from gwplugins.pta.priors import independent
from gwplugins.pta.sampling.annealing import (
    LOG_LIKELIHOOD,
    SCORE,
    SOURCE_STEPS,
    Model,
    Task,
    Track,
    advance,
    cooled,
)
from gwplugins.pta.sampling.source_moves import SourceMoves
from gwplugins.pta.sampling.walker import NoiseBlocks
from gwplugins.samplers.checkpoint import Identity, content_hash
from gwplugins.samplers.plugin import DONE, Plugin, Progress
from gwplugins.samplers.settings import Settings, number
from gwplugins.samplers.target.likelihood import Evaluator

_POPULATION = 1500
"""The particles to which the proposals are fitted."""
_ROUND = 60
"""Sweeps of each final chain between two looks at their effective samples."""
_ROWS_PER_SAMPLE = 3
_LARGEST_CHECKED = 2.0
"""Above this ln B, the final chains visit faint sources too seldom to check it."""
_AGREED = 3.0
"""In standard errors."""
_NESTED_SETTINGS = (
    "nlive",
    "naccept",
    "dlogz",
    "sample",
    "walks",
    "nact",
    "maxmcmc",
    "bound",
    "maxiter",
    "maxcall",
)


@dataclass(frozen=True, kw_only=True)
class GibbsSettings(Settings):
    """See docs/pta-noise.md for the meaning of each."""

    nchains: int = number(6, int, 2, 1000)
    nparticles: int = number(32, int, 4, 1e4)
    nsweeps: int = number(12, int, 1, 1e5)
    max_calls: int | None = number(2_000_000, int, 1)
    watch: Any = None

    @classmethod
    def from_kwargs(cls, sampler: str, kwargs: Any) -> Any:
        if kwargs.get("start") is not None:
            raise InputError(f"{sampler} starts from the posterior of noise alone, and takes no start.")
        return super().from_kwargs(
            sampler, {key: kwargs[key] for key in kwargs if key not in _NESTED_SETTINGS}
        )


@dataclass(kw_only=True)
class GibbsState(Progress):
    """The particles of the latest beta, (chains, steps, columns); at beta = 1, all sweeps of the final chains."""

    particles: np.ndarray
    merits: np.ndarray
    beta: float = 0.0
    stages: int = 0
    log_bayes_factor: float = 0.0
    variance: float = 0.0


def obstacle(likelihood: Any, priors: Any) -> str:
    """Why `PTAGibbs` cannot sample this likelihood under these priors, if it cannot."""
    if type(likelihood) not in (BackgroundLikelihood, MarginalizedLikelihood, FullLikelihood):
        return "it takes only gwplugins' own pulsar-timing likelihoods"
    form = likelihood.form
    if form.number_of_sources > 1 or (form.pulsar_term and type(likelihood) is FullLikelihood):
        return "it takes one source, with the pulsars' distances and phases integrated out or no pulsar terms"
    if likelihood.array.correlated or not likelihood.array.noise_parameters:
        return "it takes uncorrelated pulsars with some sampled noise"
    return "" if independent(priors, list(priors)) else "it takes independent priors with no constraint"


class PTAGibbs(Plugin[GibbsSettings, GibbsState]):
    """Annealing and block updates for the likelihoods of `gwplugins.pta` with sampled noise."""

    sampler_name = "pta_gibbs"
    settings_class = GibbsSettings
    state_class = GibbsState

    def take_settings(self, given: dict[str, Any]) -> None:
        if dropped := [name for name in _NESTED_SETTINGS if given.pop(name, None) is not None]:
            logger.warning(f"pta_gibbs has no use for dynesty's settings: {', '.join(dropped)}.")
        super().take_settings(given)

    def _prepare(self) -> Identity:
        likelihood: Any = self.likelihood
        if reason := obstacle(likelihood, self.priors):
            raise InputError(f"pta_gibbs cannot sample this run: {reason}. Choose another sampler.")
        self.model = model = Model(likelihood, self.priors)
        for name, prior in likelihood.noise_priors.items():
            if describe(prior) != describe(self.priors[name]):
                raise InputError(
                    f"The likelihood has another prior of {name} than the sampler. Give both the same."
                )
        names, watched = model.cube.names, self.settings.watch
        if unknown := set(watched or ()) - set(self.search_parameter_keys):
            raise InputError(
                f"The sampler setting watch must list sampled parameters, and has {min(unknown)!r}."
            )
        self._watched = [names.index(name) for name in watched or self.search_parameter_keys]
        self._noise = likelihood.noise_posterior
        self.evaluator = Evaluator(model)  # type: ignore[arg-type]
        probe = np.full(len(names), 0.4)
        return Identity(
            content_hash([self.sampler_name, self.settings.essential()]),
            content_hash([describe(prior) for prior in model.cube.priors]),
            content_hash([type(likelihood), likelihood.meta_data, likelihood.seeded]),
            model.cube.values(probe),
            np.nan_to_num(model.particle(model.walker(probe, 1.0))[LOG_LIKELIHOOD:]),
        )

    def _run_chains(
        self,
        starts: np.ndarray,
        population: np.ndarray,
        beta: float,
        sweeps: int,
        merits: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The particles of a chain from each start, and the merits of the source's moves after them."""
        model = self.model
        moves = None
        if model.has_source:
            moves = SourceMoves(model.cube, model.first, model.reference, population, merits, model.slide)
        blocks, seeds = NoiseBlocks(model.array, population), rng.integers(2**62, size=len(starts)).tolist()
        jumps = model.jumps(population, rng) if model.has_source and beta > 0 else None
        tasks = [
            Task(unit, beta, sweeps, blocks, moves, jumps, seed)
            for unit, seed in zip(starts, seeds, strict=True)
        ]
        tracks: list[Track] = self.evaluator.workers.map(advance, tasks)  # type: ignore[arg-type]
        self.evaluator.count += sum(track.calls for track in tracks)
        tries, travel = np.sum([track.tallies for track in tracks], axis=0)
        return np.array([track.particles for track in tracks]), (travel + 10 * merits) / (tries + 10)

    def _begin(self, rng: np.random.Generator) -> GibbsState:
        model, settings, merits = self.model, self.settings, np.full(self.model.moves, 0.1)
        population = model.noise_points(_POPULATION, rng)
        if not model.has_source:
            particles = np.pad(population, ((0, 0), (0, 2)))[:, None]
            log_bayes_factor = self._noise.log_evidence - self._noise.own_log_evidence
            return GibbsState(
                phase="annealing",
                particles=particles,
                merits=merits,
                log_bayes_factor=log_bayes_factor,
                variance=self._noise.error**2,
            )
        starts = np.resize(population, (2 * settings.nparticles, population.shape[1]))
        particles, _ = self._run_chains(starts, population, 0.0, settings.nsweeps, merits, rng)
        return GibbsState(phase="annealing", particles=particles, merits=merits)

    def _batch(self, state: GibbsState, rng: np.random.Generator) -> None:
        settings, points = self.settings, state.particles[..., :SCORE].reshape(-1, len(self.model.cube.names))
        if state.phase == "sampling":
            population = points[rng.integers(len(points), size=_POPULATION)]
            self._sample(state, state.particles[:, -1, :SCORE], population, rng)
            return
        beta, weights, gain, variance = 1.0, np.ones(len(points)), 0.0, 0.0
        if self.model.has_source:
            beta, weights, gain, variance = cooled(state.particles[..., SCORE], state.beta)
        population = points[rng.permutation(resample(weights, _POPULATION, rng))]
        starts = points[resample(weights, settings.nparticles if beta < 1 else settings.nchains, rng)]
        state.beta, state.stages = beta, state.stages + 1
        state.log_bayes_factor, state.variance = state.log_bayes_factor + gain, state.variance + variance
        if beta < 1:
            state.particles, state.merits = self._run_chains(
                starts, population, beta, settings.nsweeps, state.merits, rng
            )
        else:
            state.phase = "sampling"
            state.particles = np.empty((settings.nchains, 0, state.particles.shape[2]))
            self._sample(state, starts, population, rng)

    def _sample(
        self, state: GibbsState, starts: np.ndarray, population: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Lengthen the final chains, by up to a quarter."""
        sweeps = int(np.clip(state.particles.shape[1] // 4, _ROUND, 5 * _ROUND))
        particles, state.merits = self._run_chains(starts, population, 1.0, sweeps, state.merits, rng)
        step = SOURCE_STEPS if self.model.has_source else 1
        state.particles = np.concatenate([state.particles, particles[:, step - 1 :: step]], axis=1)
        values = self.model.cube.values(state.particles[..., :SCORE])[..., self._watched]
        state.effective = float(np.nan_to_num(effective_samples(values)).min())
        spent = self.evaluator.count >= (self.settings.max_calls or np.inf)
        if state.effective >= self.settings.nsamples or spent:
            state.phase = DONE

    def _checked_bayes_factor(
        self, state: GibbsState, details: dict[str, Any]
    ) -> tuple[float, float, list[str]]:
        """ln B, its error and any warning. The long final chains can find a source that the annealing missed."""
        annealed, error = state.log_bayes_factor, float(np.sqrt(state.variance))
        checkable = self.model.has_source and annealed < _LARGEST_CHECKED
        found = self.model.faint_share(state.particles, self._generator(state.seed, 3)) if checkable else None
        if found is None:
            return annealed, error, []
        (share, share_error), expected = found, np.exp(-annealed)
        if abs(share - expected) < _AGREED * np.hypot(share_error, expected * error):
            return annealed, error, []
        if share > _AGREED * share_error:
            details["annealed_log_bayes_factor"] = annealed
            return float(-np.log(share)), share_error / share, []
        message = (
            "The Bayes factor is too low: the final chains stay with a source that the annealing missed. "
            "Raise the sampler's nparticles and nsweeps."
        )
        return annealed, error, [message] * bool(share < expected)

    def _fill_result(self, state: GibbsState, details: dict[str, Any]) -> list[str]:
        result, cube, (chains, sweeps, _) = self.result, self.model.cube, state.particles.shape
        thin = max(min(chains * sweeps // (_ROWS_PER_SAMPLE * self.settings.nsamples), sweeps // 20), 1)
        kept = state.particles[:, ::thin]
        columns = [cube.names.index(name) for name in self.search_parameter_keys]
        result.walkers, result.nburn = cube.values(kept[..., :SCORE])[..., columns], 0
        result.samples = result.walkers.reshape(-1, len(columns))
        noise = self.likelihood.noise_log_likelihood()
        result.log_likelihood_evaluations = kept[..., LOG_LIKELIHOOD].ravel() - noise * bool(self.use_ratio)
        result.log_prior_evaluations = sum(
            cube.priors[k].ln_prob(x) for k, x in zip(columns, result.samples.T, strict=True)
        )
        log_bayes_factor, result.log_evidence_err, warnings = self._checked_bayes_factor(state, details)
        result.log_evidence = log_bayes_factor + noise * (not self.use_ratio)
        converged = state.effective >= self.settings.nsamples
        details |= {
            "converged": converged,
            "effective_samples": state.effective,
            "stages": state.stages,
            "thin": thin,
        }
        details["noise_evidence_error"] = float(
            np.hypot(self._noise.own_error, self._noise.error * self.model.has_source)
        )
        if converged:
            return warnings
        return [
            *warnings,
            f"pta_gibbs stopped at max_calls with {state.effective:.0f} effective samples of the "
            f"{self.settings.nsamples} asked for. Raise max_calls.",
        ]
