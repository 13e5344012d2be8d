"""What both methods of integration return, and how accurate they have to be."""

from dataclasses import dataclass

import numpy as np

POINTS_FOR_A_DRAW = 100  # Picking one of n effective points by weight is biased by about 1 / n.
# In ln L below the peak; 99.5% of a Gaussian posterior in 9 dimensions is above it.
_FULL_ACCURACY_DEPTH = 12.0


@dataclass(frozen=True)
class Estimate:
    """A value of ln L, less that of noise, with its estimated standard error and the number of points used."""

    value: float
    error: float
    points: int


@dataclass(frozen=True)
class BestFit:
    """The search statistic and ln L of the best waveform."""

    statistic: float
    value: float

    def slack(self, statistic: float, value: float) -> float:
        """The factor by which the tolerance widens for a point that no posterior holds.

        A poor estimate is usually too low, so the statistic, which has no such error, must be low as well.
        """
        depth = min(self.statistic - statistic, self.value - value)
        return 1 + max(depth - _FULL_ACCURACY_DEPTH, 0) / 4


@dataclass(frozen=True)
class Draw:
    """Extrinsic parameters from their posterior, under the priors' names, and each detector's SNRs there."""

    parameters: dict[str, float]
    optimal_snrs: np.ndarray
    matched_snrs: np.ndarray
