"""From noise alone to noise and a source, by sequential Monte Carlo.

The particles start from the posterior of noise alone, each with a source from a reference density q, and follow

    p(noise | data) q^(1 - beta) (prior Lambda)^beta

as beta rises to 1. Lambda is the source's likelihood ratio at the particle's own noise, so the product of the mean
weights is the Bayes factor against noise alone, with the noise integrated out of both. At each beta a few particles
are chosen and run as Markov chains, and every step of theirs is a particle of the next (Dau and Chopin 2022,
J. R. Stat. Soc. B 84, 114). The scatter between those chains gives the error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from bilby.core.prior import PriorDict

from gwplugins.core.errors import InputError
from gwplugins.posterior.chains import standard_error
from gwplugins.posterior.weights import weights_effective_samples
from gwplugins.pta.likelihood.full import ArrayLikelihood
from gwplugins.pta.sampling.densities import Cube
from gwplugins.pta.sampling.jumps import FAINT_SHARE, Jumps, faintness
from gwplugins.pta.sampling.proposals import SkySlide
from gwplugins.pta.sampling.source_moves import Reference, SourceMoves, move_count
from gwplugins.pta.sampling.walker import NoiseBlocks, Walker
from gwplugins.pta.signal.parameters import SOURCE_PARAMETERS, SignalForm
from gwplugins.samplers.tempering.cooling import largest_rise

SOURCE_STEPS = 6
"""Moves of the source in a sweep, beside one of the red noise and one of the common process."""
SCORE, LOG_LIKELIHOOD = -2, -1
"""After a particle's point come its ln(Lambda / q), and its ln L."""
_CHROMATIC_EVERY, _CHROMATIC_WITH_SOURCE = 2, 6
_LARGEST_RISE = 0.2
"""Weights that look even can hide a source that no particle has found yet, so the chains are given time."""
_KEPT, _FIRST_KEPT = 0.5, 0.15
"""The share of the particles that a rise in beta leaves effective. The first one drops all that are too loud."""
_FAINT_DRAWS, _UNSEEN = 400, 0.5
"""The faint sources count as unseen if so many draws have a root mean square ln Lambda below this."""


@dataclass(frozen=True)
class Task:
    """Some sweeps of one chain, with proposals that are shared by all."""

    unit: np.ndarray
    beta: float
    sweeps: int
    blocks: NoiseBlocks
    moves: SourceMoves | None
    jumps: Jumps | None
    seed: int


class Track(NamedTuple):
    """What a chain did: its particles, the tries and the travel of each of the source's moves, and its calls."""

    particles: np.ndarray
    tallies: np.ndarray
    calls: int


class Model:
    """A likelihood with its priors, as the chains need it. It is what a worker process is given."""

    def __init__(self, likelihood: ArrayLikelihood, priors: PriorDict) -> None:
        self.likelihood = likelihood
        self.array = likelihood.array
        self.first = len(likelihood.array.noise_parameters)
        self.has_source = likelihood.form.number_of_sources > 0
        source = [name if name in priors or name != "log10_h" else "log10_dist" for name in SOURCE_PARAMETERS]
        names = [*self.array.noise_parameters, *source * self.has_source]
        if odd := [name for name in (*names, *priors.non_fixed_keys) if (name in names) != (name in priors)]:
            raise InputError(
                f"pta_gibbs needs a prior for each parameter of the likelihood, and no other: see {odd[0]}."
            )
        self.cube = Cube(priors, names)
        self.moves = move_count(self.cube, self.first) if self.has_source else 0
        if self.has_source:
            self.reference = Reference(
                self.array, self.cube, priors, likelihood.typical_noise, likelihood.seeded
            )
            slide = SkySlide(self.array, SignalForm(self.array.names, False), priors, 0)
            self.slide = slide if slide.applies else None

    def walker(self, unit: np.ndarray, beta: float) -> Walker:
        return Walker(
            self.array, self.cube, unit, self.likelihood.pulsar_log_ratios if self.has_source else None, beta
        )

    def particle(self, walker: Walker) -> np.ndarray:
        ratio = walker.ratios.sum()
        score = ratio - self.reference.log_density(walker.unit) if self.has_source else 0.0
        return np.append(walker.unit, (score, walker.state.log_likelihood + ratio))

    def jumps(self, population: np.ndarray, rng: np.random.Generator) -> Jumps | None:
        """Jumps of the source, together with a common power law. A free spectrum has too many parameters."""
        common = self.array.common
        shared = range(len(common.free) if common and common.spectrum != "free" else 0)
        columns = [k for k in (*shared, *range(self.first, len(self.cube.names))) if self.cube.free[k]]
        return Jumps(self.cube, columns, population, self.slide is not None, rng) if columns else None

    def faint_share(self, particles: np.ndarray, rng: np.random.Generator) -> tuple[float, float] | None:
        """1 / B and its error, from the final chains' visits to faint sources; None if the data can see those."""
        points, walker = particles[..., :SCORE], self.walker(self.noise_points(1, rng)[0], 1.0)
        trials = np.tile(walker.unit, (round(_FAINT_DRAWS / FAINT_SHARE), 1))
        trials[:, self.first :] = rng.random(trials[:, self.first :].shape)
        trials = self.cube.values(trials[faintness(self.cube, trials) < FAINT_SHARE])
        ratios = np.array([walker.ratios_at(values, walker.state).sum() for values in trials])
        possible = ratios > -np.inf  # The others merge inside the data.
        if not (possible.any() and np.sqrt(np.mean(ratios[possible] ** 2)) < _UNSEEN):
            return None
        faint, terms = faintness(self.cube, points) < FAINT_SHARE, np.zeros(points.shape[:2])
        logs = particles[faint, SCORE] + [self.reference.log_density(point) for point in points[faint]]
        terms[faint] = np.exp(-logs) / (FAINT_SHARE * possible.mean())
        return float(terms.mean()), float(standard_error(terms)) if faint.any() else 0.0

    def noise_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points of the cube whose noise follows its posterior without a source."""
        drawn = self.likelihood.noise_posterior.draw(rng, count)
        values = np.column_stack(
            [*drawn.values(), self.cube.values(np.full((count, len(self.cube.names)), 0.5))[:, self.first :]]
        )
        return self.cube.quantiles(values, rng)


def advance(model: Model, task: Task) -> Track:
    """Run one chain. At beta = 0 its noise stays, and its sources are independent draws."""
    rng, walker = np.random.default_rng(task.seed), model.walker(task.unit, task.beta)
    particles, tallies = [], np.zeros((2, model.moves))
    every = _CHROMATIC_WITH_SOURCE if model.has_source else _CHROMATIC_EVERY
    for sweep in range(task.sweeps):
        if task.beta > 0:
            walker.move_noise(task.blocks, rng, sweep % every == every - 1)
            if task.jumps:
                _jump(walker, task.jumps, model.reference, rng)
        for step in range(SOURCE_STEPS if model.has_source else 1):
            # While beta rises, the red noise has to give up the source, and must not lag behind.
            if task.blocks.red and 0 < task.beta < 1 and step in (2, 4):
                walker.move_pulsars(task.blocks.red, rng)
            if task.beta == 0:
                walker.unit[model.first :] = rng.random(len(walker.unit) - model.first)
                model.reference.draw_into(walker.unit, rng)
                walker.ratios = walker.ratios_at(model.cube.values(walker.unit), walker.state)
            elif task.moves:
                move, travel = _move_source(walker, task.moves, rng)
                tallies[:, move] += 1, travel
            particles.append(model.particle(walker))
    return Track(np.array(particles), tallies, walker.calls)


def _jump(walker: Walker, jumps: Jumps, reference: Reference, rng: np.random.Generator) -> None:
    unit, log_odds = jumps.propose(walker.unit, rng)
    if log_odds > -np.inf and unit.min() > 0:
        log_odds += (1 - walker.beta) * (reference.log_density(unit) - reference.log_density(walker.unit))
        walker.move_to(unit, log_odds, rng)


def _move_source(walker: Walker, moves: SourceMoves, rng: np.random.Generator) -> tuple[int, float]:
    """Make one Metropolis-Hastings step. Return which it was, and how far it went in the population's spreads."""
    move, unit, log_odds = moves.propose(walker.unit, rng)
    if unit is None:
        return move, 0.0
    ratios = walker.ratios_at(walker.cube.values(unit), walker.state)
    log_odds += walker.beta * (ratios.sum() - walker.ratios.sum())
    if walker.beta < 1:
        log_odds += (1 - walker.beta) * (
            moves.reference.log_density(unit) - moves.reference.log_density(walker.unit)
        )
    if not np.log(rng.random()) < log_odds:
        return move, 0.0
    distances = np.minimum(np.abs(unit - walker.unit) / moves.spreads, 1)[walker.cube.free]
    walker.unit, walker.ratios = unit, ratios
    return move, float(distances @ distances)


def cooled(scores: np.ndarray, beta: float) -> tuple[float, np.ndarray, float, float]:
    """The next beta, the particles' weights there, and the gain in ln of the evidence with its variance.

    ``scores`` has a row for each chain.
    """
    top = scores.max()
    if top == -np.inf:
        raise InputError(
            "Nearly every binary of the prior merges inside the data. Lower log10_mc or log10_fgw."
        )
    wanted = (_KEPT if beta else _FIRST_KEPT) * np.isfinite(scores).sum()
    most = min(1 - beta, _LARGEST_RISE)
    rise = largest_rise(lambda x: weights_effective_samples(np.exp(x * (scores - top))) - wanted, most)
    weights = np.exp(rise * (scores - top))
    means = weights.mean(axis=1)
    variance = means.var(ddof=1) / means.mean() ** 2 / len(means)
    reached = 1.0 if beta + rise > 1 - 1e-12 else beta + rise
    return reached, weights.ravel(), rise * top + np.log(means.mean()), variance
