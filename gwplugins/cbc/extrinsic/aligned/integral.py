"""The integral of the likelihood over sky position, inclination, polarization, time, phase and distance.

As in Roulet et al. 2024 (arXiv:2404.02435), phase and distance come from a table, and the rest is importance
sampling that reuses each detector's matched filter. Here the proposal has two parts:

- Sky position, inclination and polarization hardly change with the masses and spins. So points for them are
  chosen once, most from the posterior of the best waveforms, some from hotter versions and some from the prior.
- The arrival time does change, and is drawn at each call from that waveform's own matched filters.

Points come in blocks of `BLOCK`, each a stratified sample of the whole proposal. Blocks are added, always in
the same order, until the estimated error is small enough.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gwplugins.cbc.extrinsic.aligned import integral_kernels as kernels
from gwplugins.cbc.extrinsic.aligned.cells import Cells
from gwplugins.cbc.extrinsic.aligned.filters import MatchedFilter, Series
from gwplugins.cbc.extrinsic.aligned.panels import Expansion
from gwplugins.cbc.extrinsic.distance import DistancePhaseTable
from gwplugins.cbc.extrinsic.estimates import POINTS_FOR_A_DRAW, BestFit, Estimate
from gwplugins.cbc.extrinsic.prior_split import ExtrinsicSpace
from gwplugins.cbc.extrinsic.time_grid import Reach
from gwplugins.posterior.weights import resample, weights_effective_samples

BLOCK = 1024
BLOCKS = 128
# The golden section of BLOCK: pairing point i with time i * _LATTICE spreads the pairs evenly.
_LATTICE = 633
_GOLDEN = (math.sqrt(5) - 1) / 2
_ENOUGH_CELLS = 1500  # Effective cells, at which the error of the cells themselves is under 0.03.
_MOST_REFINEMENTS = 4
_FLOOR = -1e6  # ln L of a point that the time prior excludes.
_TRIALS = 32


@dataclass(frozen=True)
class TrainingSignal:
    """A waveform for which the integral must be efficient: its series at every row, and where they peak."""

    signal: Expansion
    values: np.ndarray
    loudest: int
    arrival: float
    snr: float

    @classmethod
    def of(cls, matched: MatchedFilter, signal: Expansion, reach: Reach) -> TrainingSignal:
        series, values = matched(signal, reach), matched.everywhere(signal)
        anchor_time = series.start + series.step * (np.argmax(series.shares) + 0.5)
        power = np.abs(values) ** 2
        rows = np.arange(power.shape[1]) - anchor_time
        power[(rows < reach.lags[:, :1] - 1) | (rows > reach.lags[:, 1:] + 1)] = 0
        loudest, row = np.unravel_index(np.argmax(power), power.shape)
        return cls(signal, values, int(loudest), float(row), series.snr)


class ExtrinsicIntegral:
    """The proposal for one data set, and the estimates and draws made with it.

    ``training`` starts with the best waveform. The Earth is held as it stands at the GPS time ``epoch``.
    """

    def __init__(
        self,
        space: ExtrinsicSpace,
        matched: MatchedFilter,
        table: DistancePhaseTable,
        training: Sequence[TrainingSignal],
        epoch: float,
        rng: np.random.Generator,
    ) -> None:
        grid = matched.grid
        self.space, self.grid, self.table, self.epoch = space, grid, table, epoch
        self._origins = (grid.row(space.origins[0]), grid.row(space.origins[1]))
        self._density = space.time_density() * grid.step
        self._cells, responses, delays, scores = self._cover(training, rng)
        self.reach = Reach.of(grid, space.origins, delays * grid.step, training[0].loudest)

        volumes = self._cells.volumes
        chances = _mixture(volumes, scores, training[0].snr)
        chosen, offsets = _blocks(chances, rng), (rng.random() + _GOLDEN * np.arange(BLOCKS)) % 1
        self._arrange(chosen, offsets, responses, delays, volumes / chances)
        order = self._best_order([matched(example.signal, self.reach) for example in training])
        self._arrange(chosen[order], offsets[order], responses, delays, volumes / chances)

    def estimate(self, series: Series, tolerance: float, best_fit: BestFit | None = None) -> Estimate:
        """Integrate until the estimated error in ln L is under ``tolerance``, or all `BLOCKS` are used.

        The error is that of independent draws. The points are stratified, so the true error is smaller.
        If a ``best_fit`` is given, the tolerance widens far below it.
        """
        done, wanted, peak, total, squares = 0, 1, -math.inf, 0.0, 0.0
        while True:
            levels, weights, _ = self._terms(series, done, wanted)
            highest = max(peak, levels.max())
            weights *= np.exp(levels - highest)
            rescale = math.exp(peak - highest)
            total, squares = total * rescale + weights.sum(), squares * rescale**2 + weights @ weights
            done, peak = wanted, highest
            error = math.sqrt(max(squares / total**2 - 1 / (done * BLOCK), 0)) if total**2 > 0 else 1.0
            value = peak + math.log(total / (done * BLOCK)) if total > 0 else -math.inf
            allowed = tolerance * (best_fit.slack(series.statistic, value) if best_fit else 1)
            if error <= allowed or done == BLOCKS:
                return Estimate(float(value), error, done * BLOCK)
            needed = done * (error / allowed) ** 2 if allowed > 0 else BLOCKS
            wanted = min(math.ceil(1.1 * needed), 8 * done, BLOCKS)

    def draw(self, series: Series, rng: np.random.Generator) -> tuple[dict[str, float], float]:
        """Draw sky position, inclination and polarization, and the time in seconds from the start of the data.

        One point of some random blocks is picked by its weight. It then competes with fresh points from its own
        cell, a move that leaves the posterior unchanged and keeps draws from repeating.
        """
        blocks = 1
        while True:
            first = int(rng.integers(BLOCKS - blocks + 1))
            levels, weights, origins = self._terms(series, first, first + blocks, rng.random())
            weights *= np.exp(levels - levels.max())
            if weights_effective_samples(weights) > POINTS_FOR_A_DRAW or blocks == BLOCKS:
                break
            blocks = min(4 * blocks, BLOCKS)
        (picked,) = resample(weights, 1, rng)
        arrival = origins[picked] + self._anchor_delays[first * BLOCK + picked]
        cell = self._chosen[first * BLOCK + picked]

        offsets = rng.random((_TRIALS, len(self.space.axes)))
        trials = self._cells.corners[cell] + self._cells.sides[cell] * offsets
        trials[0] = self._points[cell]
        responses, delays = self._place(trials)
        weights = np.ones(_TRIALS)
        origins = self._admit(np.full(_TRIALS, arrival), delays[:, self.reach.anchor].copy(), weights)
        levels = self.table(*kernels.snrs(series.values, series.sigmas, responses, delays, origins))
        levels[weights == 0] = _FLOOR
        (picked,) = resample(weights * np.exp(levels - levels.max()), 1, rng)
        values = {name: float(value[0]) for name, value in self.space.values(trials[[picked]]).items()}
        if self.space.pinned:
            return values, values.pop(self.space.time) - self.space.start_time
        return values, self.grid.start + self.grid.step * origins[picked]

    def _arrange(
        self,
        chosen: np.ndarray,
        offsets: np.ndarray,
        responses: np.ndarray,
        delays: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        """Lay the points of the blocks out in the order in which they are read."""
        self._chosen, self._offsets = chosen.ravel(), offsets
        self._responses, self._delays = responses[self._chosen], delays[self._chosen]
        self._anchor_delays = self._delays[:, self.reach.anchor].copy()
        self._weights = weights[self._chosen]

    def _best_order(self, training: Sequence[Series]) -> list[int]:
        """Order the blocks so that the first few agree with all of them, for the training signals.

        Nearby waveforms share most of their error, so this removes it from them too.
        """
        sums = []
        for series in training:
            levels, weights, _ = self._terms(series, 0, BLOCKS)
            sums.append((weights * np.exp(levels - levels.max())).reshape(BLOCKS, BLOCK).sum(axis=1))
        errors = np.array([row / row.mean() - 1 if row.any() else row for row in sums]).T
        order, left, running = [], list(range(BLOCKS)), np.zeros(len(training))
        while left:
            order.append(left.pop(int(np.argmin(np.square(running + errors[left]).sum(axis=1)))))
            running += errors[order[-1]]
        return order

    def _terms(
        self, series: Series, first: int, stop: int, shift: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ln L, the weight, and the row of the time that has the prior, for each point of some blocks."""
        part = slice(first * BLOCK, stop * BLOCK)
        offsets = (self._offsets[first:stop] + shift) % 1 if shift else self._offsets[first:stop]
        arrivals, weights = kernels.draw_times(series.shares, series.start, series.step, offsets, BLOCK)
        weights = self._weights[part].copy() if self.space.pinned else weights * self._weights[part]
        origins = self._admit(arrivals, self._anchor_delays[part], weights)
        levels = self.table(
            *kernels.snrs(series.values, series.sigmas, self._responses[part], self._delays[part], origins)
        )
        levels[weights == 0] = _FLOOR
        return levels, weights, origins

    def _admit(self, arrivals: np.ndarray, delays: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.space.pinned:
            return np.full(len(arrivals), self._origins[0])
        return kernels.apply_time_prior(arrivals, delays, weights, self._density, *self._origins)

    def _place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Responses and delays as the kernels take them."""
        responses, delays = self.space.place(points, self.epoch)
        turn = (-2 * np.pi * self.grid.frequency * delays).astype(np.float32)
        responses = (responses * (np.cos(turn) + 1j * np.sin(turn))).astype(np.complex64)
        return responses, (delays / self.grid.step).astype(np.float32)

    def _score(self, example: TrainingSignal, responses: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """ln L of each point at its best time near the example's peak."""
        origins = example.arrival - delays[:, example.loudest].astype(float)
        spread = 0.3 * self.grid.width / self.grid.step
        found = kernels.best_snrs(
            example.values, example.signal.sigmas, responses, delays, origins, spread, *self._origins
        )
        return np.maximum(self.table(*found), _FLOOR)

    def _score_points(self, example: TrainingSignal, points: np.ndarray) -> np.ndarray:
        return self._score(example, *self._place(points))

    def _cover(
        self, training: Sequence[TrainingSignal], rng: np.random.Generator
    ) -> tuple[Cells, np.ndarray, np.ndarray, np.ndarray]:
        """Refine the cells for the best example, then for any other whose integral rests on too few of them."""
        cells, served = Cells.uniform(len(self.space.axes)), [0]
        while True:
            example = training[served[-1]]
            cells = cells.refined(partial(self._score_points, example), example.snr**2 / 2)
            self._points = cells.points(rng)
            responses, delays = self._place(self._points)
            scores = np.array([self._score(example, responses, delays) for example in training])
            mass = cells.volumes * np.exp(scores - scores.max(axis=1, keepdims=True))
            effective = [weights_effective_samples(row) for row in mass]
            worst = int(np.argmin(effective))
            if effective[worst] > _ENOUGH_CELLS or worst in served or len(served) == _MOST_REFINEMENTS:
                return cells, responses, delays, scores
            served.append(worst)


def _mixture(volumes: np.ndarray, scores: np.ndarray, snr: float) -> np.ndarray:
    """The chance of choosing each cell. The weaker the signal, the more other peaks and the prior matter."""

    def posterior(beta: float) -> np.ndarray:
        mass = volumes * np.exp(beta * (scores - scores.max(axis=1, keepdims=True)))
        return np.mean(mass / mass.sum(axis=1, keepdims=True), axis=0)

    prior = float(np.clip(1.6 - snr / 7, 0.1, 0.6))
    focused = 0.7 * posterior(1) + 0.2 * posterior(0.4) + 0.1 * posterior(0.1)
    return prior * volumes + (1 - prior) * focused


def _blocks(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The cells of every block, in the order of the times with which they are paired."""
    running = np.cumsum(chances)
    offsets = (rng.random() + math.sqrt(2) * np.arange(BLOCKS)) % 1
    ranks = (_LATTICE * np.arange(BLOCK) + rng.integers(BLOCK, size=(BLOCKS, 1))) % BLOCK
    chosen = np.searchsorted(running, (ranks + offsets[:, None]) / BLOCK * running[-1])
    return np.minimum(chosen, len(chances) - 1)
