"""Trace the posterior's thin sheet out to its ends, so that the ridges of `StraightenedPrior` hold there too.

The search's points stay near where they met the sheet, because a straight step soon leaves it. Straightened by
those, they move freely for some way, and give a better ridge for the next round. Left to diffuse they would take
dozens of rounds to reach a low mass ratio, so half of them begin each round at the outermost good fits so far.
"""

from collections.abc import Callable, Mapping

import numpy as np
from bilby import Likelihood

from gwplugins.cbc.extrinsic.prior_split import IntrinsicSpace
from gwplugins.cbc.extrinsic.priors import straighten
from gwplugins.cbc.extrinsic.search import Survey, propose
from gwplugins.samplers.target.cube import Target

_MOST_ROUNDS, _SWEEPS = 8, 8
_LEAST_GROWTH = 0.03  # Tracing ends when a round widens no parameter's range of good fits by this share.
_COPIES = 4
_GOOD_DEPTH = 2.0  # A good fit's statistic is at most this far below the median of the search's points.
_BETA = 0.5  # Nested sampling passes through the posterior's surroundings as well.

Statistic = Callable[[Mapping[str, float]], float]


class _Statistic(Likelihood):
    def __init__(self, function: Statistic) -> None:
        super().__init__()
        self.function = function

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        return self.function(parameters)


def trace_ridge(
    statistic: Statistic, survey: Survey, space: IntrinsicSpace, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The free parameters of points that cover the posterior."""
    trail = survey.trail
    if len(space.names) < 2:
        return trail
    points = {name: np.array([point[name] for point in survey.core]) for name in space.names}
    good, lowest = np.empty((0, len(space.names))), None
    for _ in range(_MOST_ROUNDS):
        target = Target(_Statistic(statistic), straighten(space.priors, trail), use_ratio=False)
        if not target.is_invertible():
            break
        order = [target.names.index(name) for name in space.names]
        here = target.evaluate(target.unscale(np.column_stack([points[name] for name in target.names])))
        here = here[np.isfinite(here.log_likelihood)]
        if lowest is None:
            lowest = np.median(here.log_likelihood) - _GOOD_DEPTH
            good = here.points[here.log_likelihood > lowest][:, order]
        visited, ranges = [np.column_stack([trail[name] for name in target.names])[::2]], np.ptp(good, axis=0)
        for _ in range(_SWEEPS):
            there = target.evaluate(propose(here.unit, rng))
            allowance = rng.exponential(size=len(here.unit))
            moved = _BETA * (there.log_likelihood - here.log_likelihood) > -allowance
            here = here.join([here[~moved], there[moved]])
            visited.append(there.points[moved])
            good = np.vstack([good, there.points[there.log_likelihood > lowest][:, order]])
        trail = dict(zip(target.names, np.concatenate(visited).T, strict=True))
        if (np.ptp(good, axis=0) <= (1 + _LEAST_GROWTH) * ranges).all():
            break
        outer = _outermost(good, len(here.unit) // 2)
        kept = rng.permutation(here.points[:, order])[len(outer) :]
        points = dict(zip(space.names, np.vstack([kept, outer]).T, strict=True))
    return trail


def _outermost(points: np.ndarray, count: int) -> np.ndarray:
    """About ``count`` rows, from both ends of every column. Each is taken `_COPIES` times."""
    each = max(count // (2 * points.shape[1]), 1)
    ranks = np.minimum(np.arange(each) // _COPIES, len(points) - 1)
    return points[np.argsort(points, axis=0)[[*ranks, *(-1 - ranks)]].ravel()]
