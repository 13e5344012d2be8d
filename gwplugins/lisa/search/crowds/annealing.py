"""Fit a crowd by simulated annealing, with births and deaths, and with all the amplitudes integrated out.

The noise's variance is multiplied by a temperature T. Each circular amplitude has a Gaussian prior, of variances
(s_R, s_L) drawn from a grid of SNRs and inclinations. With the other sources' filters H, their ridges T / s, and
P = (H^dagger H + ridges)^-1, one more source with the filters h multiplies the likelihood by

    exp(b^dagger (G + T / s)^-1 b / 2T) / det(1 + s G / T),

where G = h^dagger (1 - H P H^dagger) h and b = h^dagger (1 - H P H^dagger) d. So a source is judged by what the others
cannot imitate, and every move of one refits the amplitudes of all. Sources are born at the peaks of the residual's map.
The chain only proposes a fit, so it need not keep detailed balance: the evidence decides.
"""

from dataclasses import dataclass

import numpy as np

from gwplugins.lisa.instrument.constants import ORBIT_TIME
from gwplugins.lisa.instrument.response import BOTH_POLARIZATIONS
from gwplugins.lisa.search.crowds import annealing_kernels as kernels
from gwplugins.lisa.search.maps import FStatisticMap
from gwplugins.lisa.search.source_prior import SourcePrior
from gwplugins.lisa.search.stacked_map import Lattices

_COLDEST = 1.2  # At one source in three bins, the true fit melts near 5 and is frozen by 1.5.
_LEAST_STAGES, _STAGE_VISITS = 20, 50  # Temperatures, each with a new map; and the most visits at one.
_PEAKS = 150
_FAINTEST_SNR, _SNR_RATIO = 4.0, 2.5
_COSINES = np.linspace(-0.8, 0.8, 5)  # Of the inclination: the middles of five equally likely ranges.


@dataclass(frozen=True)
class Schedule:
    """How many ``visits`` each source gets, from the ``hottest`` temperature down; and the ln ``cost`` of a source.

    The default cost is ln of the number of a patch's cells over `_PEAKS`, by which births at the peaks are favoured.
    A higher one keeps faint sources from patching the errors of loud ones, which are then free to move.
    """

    visits: int
    hottest: float = 5.0
    cost: float = 3.0


def can_anneal(space: SourcePrior) -> bool:
    """Whether the chain suits these priors and this response. Its templates have no gaps."""
    return space.response.gaps is None and bool(space.free[[0, 2, 3]].all())


def amplitude_variances(loudest: float) -> np.ndarray:
    """Rows of (s_R, s_L), for the real parts of amplitudes in units of SNR, up to the ``loudest`` SNR."""
    snrs = _FAINTEST_SNR * _SNR_RATIO ** np.arange(
        np.log(max(loudest / _FAINTEST_SNR, 2)) / np.log(_SNR_RATIO)
    )
    shares = np.column_stack([1 + _COSINES, 1 - _COSINES]) ** 4
    return np.multiply.outer(snrs**2 / 2, shares / shares.sum(axis=1, keepdims=True)).reshape(-1, 2)


def annealed(
    bank: FStatisticMap, target: np.ndarray, start: np.ndarray, schedule: Schedule, rng: np.random.Generator
) -> np.ndarray:
    """Rows of intrinsic parameters, more than are real, after heating and cooling those of ``start``.

    Parameters
    ----------
    bank, target
        The map of a patch, and its whitened data.
    start
        Rows within the priors.
    """
    data, space, response = bank.data, bank.space, bank.data.response
    weights = data.weights[: bank.channels]
    values = np.zeros((1, 2, -(-weights.size // kernels.PADDING) * kernels.PADDING), dtype=np.float32)
    values[0, :, : weights.size] = target[: weights.size].view(float).reshape(-1, 2).T
    # Tables for a carrier at the first bin reach far enough for any source in the data.
    band = data.first_bin - data.size, response.band(space.upper[0], max(-space.lower[1], space.upper[1]))[1]
    start_time, duration, _, *tables = response.arguments(band, weights, data.first_bin, 0, data.size)
    template = (response.kind, BOTH_POLARIZATIONS, start_time, duration, tuple(tables))
    work = np.empty((2, *weights.shape), dtype=complex)
    lower, upper = space.lower.copy(), space.upper.copy()
    if space.wraps:
        lower[3], upper[3] = -np.inf, np.inf
    # A step on the sky takes with it the change of frequency that best makes up for it.
    metric = Lattices(space, 1.0).metrics[1]
    doppler = 2 * np.pi * ORBIT_TIME * space.upper[0]
    geometry = (lower, upper, response.middle_time, duration, doppler, *(metric[0, 2:] / metric[0, 0]))

    count, residual, variances = len(start), target.copy(), amplitude_variances(float(np.linalg.norm(target)))
    sources = np.vstack([start, np.empty((count + 4, 4))])

    def advance(peaks: np.ndarray, temperature: float, steps: int) -> int:
        heat = (temperature / variances, temperature, schedule.cost, steps)
        return kernels.run_chain(
            sources, count, values, template, work, geometry, peaks, *heat, rng, residual[: weights.size]
        )

    count, stages = advance(start, schedule.hottest, 0), max(_LEAST_STAGES, schedule.visits // _STAGE_VISITS)
    for temperature in np.geomspace(schedule.hottest, _COLDEST, stages):
        peaks = bank.peaks(residual, _PEAKS).sources
        count = advance(peaks, temperature, 2 * schedule.visits * len(start) // stages)
    return space.confine(sources[:count])
