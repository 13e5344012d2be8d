"""The burn-in of every Markov chain sampler, ours and the stock ensembles: its schedule, its end and its stragglers.

Burn-in goes in stretches, after each of which the moves learn. ``records`` are the later half of a stretch.
"""

from dataclasses import dataclass

import numpy as np

from gwplugins.samplers.chains.trace import longest_time
from gwplugins.samplers.moves.adaptation import moments
from gwplugins.samplers.target.prior import Space

TIMES_EACH, TIMES_IN_ALL = 12, 40
"""The autocorrelation times that each chain, and all together, must span to look stationary."""
TIMES_EACH_WALKER = 3
"""Enough for each walker of an ensemble: they are many, and so show a drift of ln L well."""
LOG_NEGLIGIBLE = 10
"""A mode with e^-10 of another's weight would get none of the samples."""


@dataclass(frozen=True)
class Schedule:
    """A burn-in that lasts until the chains are steady, but from ``shortest`` to ``longest`` steps."""

    shortest: int
    longest: int

    def next_check(self, step: int, stretch: int) -> int:
        """The end of a stretch from ``step``; or of burn-in, if a shorter one would be left to judge."""
        return step + stretch if step + 2 * stretch <= self.longest else self.longest

    def is_spent(self, step: int) -> bool:
        """Whether burn-in must end, and may not begin again."""
        return step >= self.longest

    def may_end(
        self, step: int, records: np.ndarray, dimensions: int, ensemble: np.ndarray | None = None
    ) -> bool:
        """Whether burn-in has been long enough, and the chains look stationary.

        For walkers that move together, ``ensemble`` is their ln L by step, temperature and walker. At no temperature
        may its mean rise by four errors between its halves.
        """
        time = longest_time(records, dimensions)
        each = TIMES_EACH if ensemble is None else TIMES_EACH_WALKER
        long_enough = step >= self.shortest and len(records) / time >= max(
            each, TIMES_IN_ALL / records.shape[1]
        )
        if ensemble is None or not long_enough:
            return long_enough
        early, late = (half.mean(axis=(0, 2)) for half in np.array_split(ensemble, 2))
        error = ensemble[-1].std(axis=1) * np.sqrt(4 * time / ensemble[:, 0].size)
        return not (late - early > 4 * error).any()


def stay_apart(records: np.ndarray, dimensions: int) -> bool:
    """Whether each chain is uncorrelated on its own, while together they are correlated over a quarter of the run."""
    chains = records.shape[1]
    if chains == 1 or longest_time(records, dimensions) < len(records) / 4:
        return False
    return all(longest_time(records[:, [chain]], dimensions) < 2 for chain in range(chains))


def stragglers(space: Space, points: np.ndarray, log_densities: np.ndarray, leader: int) -> np.ndarray:
    """Which chains are in a mode that holds far less of the posterior than that of the chain ``leader``.

    A mode's weight is judged by its chain's ln(prior * L), and by the volume that the chain explored if that is the
    larger: one that has yet to spread out is not held to be in a narrow mode. ``points`` are by step and chain.
    """
    size, history = space.dimensions, points.swapaxes(0, 1)
    axes = moments(space, history, np.broadcast_to(1e-12 * space.spread, (len(history), size)))[1]
    log_volumes = np.linalg.slogdet(axes / space.spread[:, None])[1]
    deficits = log_densities[leader] - log_densities - np.maximum(log_volumes - log_volumes[leader], 0)
    # ln L of a Gaussian scatters by sqrt(d / 2).
    return deficits > LOG_NEGLIGIBLE + 2 * np.sqrt(size)
