"""Moves that emcee and ptemcee lack, made between their own steps.

Their moves know nothing of periodic parameters, separate modes or the likelihood's own proposals, and on a
gravitational-wave posterior take hundreds of steps to forget a point. These moves learn from an archive of past
points. They are refitted during burn-in alone, so the chain that is kept is a Markov chain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from bilby.core.prior import PriorDict, Uniform

from gwplugins.core.errors import InputError
from gwplugins.samplers.moves.adaptation import Hints
from gwplugins.samplers.moves.basic import DifferentialEvolution, LikelihoodProposal, Move, PriorDraw
from gwplugins.samplers.moves.fitted import FittedDraw
from gwplugins.samplers.target.cube import Target
from gwplugins.samplers.target.prior import Space
from gwplugins.samplers.target.rows import Jump

_FIT = (16, 10)  # Components and rounds: enough to follow the ring of a sky position.
_MOST_FITTED_BLOCKS = 10
_LEAST_SHARE = 0.3
"""The part of its first share that a move keeps, however little it gains: a rare jump between modes matters."""


class ExtraMoves:
    """Metropolis-Hastings steps for walkers in the unit cube, of the shape (temperatures, walkers, d).

    Attributes
    ----------
    archive
        The points to which the moves are fitted, of the shape (temperatures, n, d); None before the first `fit`.
    tuning
        Each move's share of the steps, and its recent tries and gains.
    """

    def __init__(self, target: Target, evaluate: Callable[[np.ndarray], np.ndarray]) -> None:
        self.target, self.evaluate = target, evaluate
        self.cube = unit_cube(target.periodic)
        self.hints = _hints(target)
        self._parts = [block for block in self.hints.blocks if block.size < self.cube.dimensions]
        fitted = self._parts if len(self._parts) <= _MOST_FITTED_BLOCKS else []
        self._faces = [(block, unit_cube(target.periodic[block])) for block in fitted]
        shares = [0.4, 0.3, 0.05, *[0.4 / max(len(fitted), 1)] * len(fitted)]
        self._first = np.array(shares + [share for _, share in self.hints.proposals])
        self.tuning: dict[str, Any] = {"shares": self._first.tolist()}
        self.tuning["tries"] = [0.0] * len(self._first)
        self.tuning["gains"] = np.zeros((len(self._first), self.cube.dimensions)).tolist()
        self.archive: np.ndarray | None = None
        self._moves: list[Move] = []

    def fit(self, archive: np.ndarray, betas: np.ndarray) -> None:
        """Make the moves for temperatures whose past points are ``archive``, of the shape (temperatures, n, d)."""
        cube, self.archive = self.cube, archive
        self._spread = np.maximum(cube.difference(archive, cube.centre(archive)).std(axis=1), 1e-12)
        self._moves = [
            DifferentialEvolution(cube, archive, [*[None] * max(len(self._parts) // 2, 1), *self._parts]),
            FittedDraw(cube, archive, 1e-3 * self._spread, *_FIT),
            PriorDraw(cube, [*np.arange(cube.dimensions)[:, None]]),
        ]
        for block, face in self._faces:
            draw = FittedDraw(face, archive[..., block], 1e-3 * self._spread[:, block], *_FIT)
            self._moves.append(_OnBlock(draw, block))
        for proposal, _ in self.hints.proposals:
            self._moves.append(_InCube(LikelihoodProposal(self.target, proposal, betas), self.target))

    def learn(
        self, recent: np.ndarray, origins: np.ndarray, betas: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Retune, and refit to ``recent`` points. Temperature k inherits from the old temperature ``origins[k]``."""
        if self.archive is not None:
            # Some old points stay, so that a mode is not forgotten because no walker happened to visit it.
            old = rng.permutation(self.archive.shape[1])[: recent.shape[1] // 3]
            recent = np.concatenate([recent, self.archive[:, old]], axis=1)
        self.retune()
        self.fit(recent[origins], betas)

    def retune(self) -> None:
        """Give more of the steps to the moves that carry the walkers furthest in the slowest parameters."""
        tries, gains = np.array(self.tuning["tries"]), np.array(self.tuning["gains"])
        if not gains.any(axis=0).all():
            return
        rates = (gains + gains.sum(axis=0) / tries.sum()) / (tries[:, None] + 1)
        shares = first = self._first / self._first.sum()
        # Parameter j is carried across in T_j = 1 / sum_m(share_m rate_mj) steps. The sum of T_j^2 falls with
        # share_m at the rate 2 sum_j(rate_mj T_j^3), so it is least where that merit is equal for all moves in use.
        for _ in range(8):
            merits = rates @ (shares @ rates) ** -3.0
            shares = shares * np.sqrt(merits)
            shares /= shares.sum()
        shares = _LEAST_SHARE * first + (1 - _LEAST_SHARE) * shares
        self.tuning = {
            "shares": shares.tolist(),
            "tries": (tries / 4).tolist(),
            "gains": (gains / 4).tolist(),
        }

    def step(
        self, unit: np.ndarray, log_l: np.ndarray, betas: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Make one move, in place. Return each parameter's mean squared jump, which is about 1 for a fresh draw."""
        shares = np.array(self.tuning["shares"])
        index = int(rng.choice(len(shares), p=shares / shares.sum()))
        jump = self._moves[index](unit, np.ones(1), rng)
        proposed = jump.points.reshape(unit.shape)
        proposed[..., self.target.periodic] %= 1
        allowance = rng.standard_exponential(log_l.shape)
        if jump.log_hastings is not None:
            allowance += jump.log_hastings.reshape(log_l.shape)
        # At infinite temperature, no move beats a fresh draw.
        proposed[betas == 0], allowance[betas == 0] = rng.random(unit[betas == 0].shape), 1.0
        values = self.evaluate(proposed)
        possible = values > -np.inf
        moved = possible & (betas[:, None] * (np.where(possible, values, 0) - log_l) + allowance > 0)
        lengths = (self.cube.difference(proposed, unit) / self._spread[:, None]) ** 2 / 2
        gains = np.where(moved[..., None], np.minimum(lengths, 2), 0)[betas > 0].mean(axis=(0, 1))
        self.tuning["tries"][index] += 1
        self.tuning["gains"][index] = (gains + self.tuning["gains"][index]).tolist()
        unit[moved], log_l[moved] = proposed[moved], values[moved]
        return gains


@dataclass
class _OnBlock(Move):
    """A move of some columns alone."""

    move: Move
    columns: np.ndarray

    def __call__(self, points: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> Jump:
        jump = self.move(points[..., self.columns], scale, rng)
        moved = points.reshape(-1, points.shape[-1]).copy()
        moved[:, self.columns] = jump.points
        return Jump(moved, self.columns, jump.log_hastings)


@dataclass
class _InCube(Move):
    """A proposal of the likelihood, which works on the parameters themselves, for walkers in the unit cube."""

    move: Move
    target: Target

    def __call__(self, points: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> Jump:
        space = self.target
        old = space.transform(points.reshape(-1, space.dimensions))
        jump = self.move(old.reshape(points.shape), scale, rng)
        new, wraps = jump.points, space.periods > 0
        new[:, wraps] = (new[:, wraps] - space.lower[wraps]) % space.periods[wraps] + space.lower[wraps]
        rows = np.flatnonzero(space.in_box(new))
        gain = space.log_prior(new[rows]) - space.log_prior(old[rows])
        log_hastings = np.full(len(old), -np.inf)
        log_hastings[rows] = np.asarray(jump.log_hastings)[rows] + gain
        unit, possible = np.full(old.shape, np.nan), log_hastings > -np.inf
        if possible.any():
            unit[possible] = space.unscale(new[possible])
        return Jump(unit, None, log_hastings)


def unit_cube(periodic: np.ndarray) -> Space:
    """The flat prior in which walkers move."""
    sides = [Uniform(0, 1, boundary="periodic" if wraps else None) for wraps in periodic]
    return Space(PriorDict({str(index): side for index, side in enumerate(sides)}))


def _hints(target: Target) -> Hints:
    """The likelihood's blocks and proposals, if it has any and the priors allow them."""
    offered = any(hasattr(target.likelihood, name) for name in ("proposals", "parameter_blocks"))
    try:
        usable = offered and target.is_invertible() and target.survey(np.random.default_rng(0))
    except InputError:  # A discrete prior, say, which the cube takes in its stride.
        usable = False
    return Hints.of(target) if usable else Hints([], [])
