"""Find the masses and spins that fit the data, with no hint, by sequential Monte Carlo.

The statistic needs no integral over the sky, so it is cheap, and it is close enough to ln L to say where the
posterior lies. Nothing found here enters a result: it only decides where the approximations are at their best.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from bilby.core.prior import PowerLaw

from gwplugins.cbc.extrinsic.prior_split import IntrinsicSpace
from gwplugins.cbc.extrinsic.priors import is_plain
from gwplugins.core import InputError
from gwplugins.samplers.tempering.cooling import cool

PARTICLES = 256
SEARCH_SNR, LEAST_SNR = 12.0, 8.0
"""The filters are designed for the first while the prior is searched, and for at least the second afterwards."""
_FEWEST_DRAWS, _MANY_DRAWS, _MOST_DRAWS = 1000, 20_000, 60_000
_DRAWS_PER_NODE = 5  # When they follow the density of distinct waveforms.
_WIDE_MASS_RANGE = 3.0  # The ratio of the largest chirp mass to the smallest.
_MOST_SWEEPS = 16
_MOVES_PER_PARTICLE = 1.5
_OUTSKIRTS_BETA = 0.15  # Points at this inverse temperature lie 2.6 times as far out as the posterior's.
_SURROUNDINGS_BETA = 0.2  # From here on, the points visited serve to fit the priors' ridges.

Parameters = dict[str, float]


@dataclass(frozen=True)
class Survey:
    """What the search found.

    Attributes
    ----------
    core
        Points that follow prior * exp(statistic), roughly.
    outskirts
        Points from a much hotter version of it, which surround the posterior.
    trail
        The free parameters of every point that was visited at or near the final temperature.
    """

    best: Parameters
    core: list[Parameters]
    outskirts: list[Parameters]
    trail: dict[str, np.ndarray]
    calls: int


def survey(
    statistic: Callable[[Mapping[str, float]], float],
    space: IntrinsicSpace,
    nodes: int,
    rng: np.random.Generator,
) -> Survey:
    """Cool a population from the prior to prior * exp(statistic).

    ``nodes`` is the number of frequencies that the whole prior needs. The more that is, the more distinct waveforms
    the prior holds, and the more points the search starts from.
    """
    if not space.names:
        point = dict(space.fixed)
        return Survey(point, [point], [point], {}, 0)
    calls, draws = 0, int(np.clip(nodes**1.5, _FEWEST_DRAWS, _MOST_DRAWS))
    if draws > _MANY_DRAWS and (lighter := _favouring_light_binaries(space)) is not None:
        space, draws = lighter, min(_DRAWS_PER_NODE * nodes, _MOST_DRAWS)

    def evaluate(points: np.ndarray) -> np.ndarray:
        nonlocal calls
        values = np.full(len(points), -np.inf)
        inside = np.flatnonzero(((points > 0) & (points < 1)).all(axis=1))
        for index, parameters in zip(inside, space.parameters(points[inside]), strict=True):
            if parameters is not None:
                values[index] = statistic(parameters)
                calls += 1
        return values

    points, values = _first_points(evaluate, draws, len(space.names), rng)
    best, peak = points[values.argmax()], values.max()
    beta, outskirts, trail = 0.0, points[:PARTICLES], []
    while beta < 1:
        rise, chosen = cool(values, 1 - beta, PARTICLES, rng, linear=True)
        beta = min(beta + rise, 1.0)
        points, values = points[chosen], values[chosen]
        moves = 0
        for _ in range(_MOST_SWEEPS):
            proposed = propose(points, rng)
            found = evaluate(proposed)
            accepted = beta * (found - values) > -rng.exponential(size=PARTICLES)
            points[accepted], values[accepted] = proposed[accepted], found[accepted]
            if found.max() > peak:
                best, peak = proposed[found.argmax()], found.max()
            if beta >= _SURROUNDINGS_BETA:
                trail.append(proposed[accepted])
            moves += accepted.sum()
            if moves > _MOVES_PER_PARTICLE * PARTICLES:
                break
        if beta <= _OUTSKIRTS_BETA:
            outskirts = points.copy()

    def allowed(chosen: np.ndarray) -> list[Parameters]:
        return [point for point in space.parameters(rng.permutation(chosen)) if point is not None]

    visited = space.values(np.concatenate([*trail, points]))
    return Survey(allowed(best[None])[0], allowed(points), allowed(outskirts), visited, calls)


def _favouring_light_binaries(space: IntrinsicSpace) -> IntrinsicSpace | None:
    """The same space with more weight at low chirp mass; None unless the range of that is wide.

    Distinct waveforms are spread as Mc^(-8/3), so the usual priors put their draws where few are needed. A power of
    -2 lies between that and an even share for each octave.
    """
    prior = space.priors.get("chirp_mass")
    if not is_plain(prior) or not 0 < _WIDE_MASS_RANGE * prior.minimum < prior.maximum < np.inf:
        return None
    return space.with_prior("chirp_mass", PowerLaw(-2, prior.minimum, prior.maximum))


def _first_points(
    evaluate: Callable[[np.ndarray], np.ndarray], draws: int, dimensions: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    points, values = np.empty((0, dimensions)), np.empty(0)
    for _ in range(100):
        batch = rng.random((draws, dimensions))
        found = evaluate(batch)
        points = np.concatenate([points, batch[np.isfinite(found)]])
        values = np.concatenate([values, found[np.isfinite(found)]])
        if len(values) >= draws / 2:
            break
    if len(values) < PARTICLES:
        raise InputError(
            "Fewer than one point in a thousand of the prior on masses and spins passes its constraints and gives "
            "a waveform. Narrow the priors to the region that the constraints allow."
        )
    return points, values


def propose(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Differential evolution (ter Braak 2006). Some steps are far shorter, to climb a peak that few have found."""
    count = len(points)
    scales = 10 ** np.where(rng.random(count) < 0.8, rng.uniform(-0.8, 0, count), rng.uniform(-3, -1, count))
    steps = points[rng.integers(count, size=count)] - points[rng.integers(count, size=count)]
    return points + scales[:, None] * (steps + 0.01 * points.std(axis=0) * rng.standard_normal(points.shape))
