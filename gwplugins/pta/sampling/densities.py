"""The unit cube of the priors' quantiles, and densities on it that are fitted to samples."""

from collections.abc import Mapping, Sequence

import numpy as np
from bilby.core.prior import Prior, Uniform
from scipy import ndimage

_CELLS = (96, 24)
"""Along an amplitude and an index. Under the default prior, a cell is 0.09 in log10 A by 0.3 in gamma."""
_SMOOTHINGS = ((0.7, 0.6), (3.5, 2.0))
"""In cells: one kernel for a measured spectrum, and one for the plateau of an upper limit."""
_FLOOR = 0.03
"""The share of a fitted density that is the prior, so that no region is left out."""


class Cube:
    """Maps quantiles of independent priors to the values of ``names``. A fixed parameter ignores its quantile.

    Unlike `gwplugins.samplers.target.cube.Target`, it keeps a column for each fixed parameter, since the kernels
    and the checkpoints index the noise by position, and it maps all uniform priors in one step.
    """

    def __init__(self, priors: Mapping[str, Prior], names: Sequence[str]) -> None:
        self.names, self.priors = tuple(names), [priors[name] for name in names]
        self.free = np.array([not prior.is_fixed for prior in self.priors], dtype=bool)
        self.periodic = np.array([prior.boundary == "periodic" for prior in self.priors], dtype=bool)
        self._curved = [
            k for k, prior in enumerate(self.priors) if self.free[k] and type(prior) is not Uniform
        ]
        quartiles = [[float(one.rescale(end)) for end in (0.25, 0.75)] for one in self.priors]
        ends = np.reshape(quartiles, (-1, 2))
        self._widths = 2 * (ends[:, 1] - ends[:, 0])
        self._lowest = ends[:, 0] - self._widths / 4

    def values(self, unit: np.ndarray) -> np.ndarray:
        """The values at a point, or at each row."""
        values = self._lowest + self._widths * unit
        for k in self._curved:
            values[..., k] = self.priors[k].rescale(unit[..., k])
        return values

    def quantiles(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The inverse of `values` for each row, with random quantiles for the fixed parameters."""
        unit = rng.random(values.shape)
        for k in np.flatnonzero(self.free):
            unit[:, k] = self.priors[k].cdf(values[:, k])
        return np.clip(unit, 1e-12, 1 - 1e-12)


class Histograms:
    """A smoothed histogram for each of several blocks of one or two coordinates.

    Parameters
    ----------
    samples
        Points of the cube, a row each.
    columns
        The coordinates of each block: (blocks, 1) or (blocks, 2).
    """

    def __init__(self, samples: np.ndarray, columns: np.ndarray) -> None:
        self.columns, self._shape = columns, _CELLS[: columns.shape[1]]
        count, self._size = len(columns), int(np.prod(self._shape))
        self._offsets = np.arange(count) * self._size
        counts = np.bincount(self._cells(samples).ravel(), minlength=count * self._size) / len(samples)
        counts = counts.reshape(count, *self._shape)
        widths = _SMOOTHINGS if columns.shape[1] == 2 else ((1.0,), (1.5,))
        smooth = sum(ndimage.gaussian_filter(counts, (0, *width)) for width in widths) / len(widths)
        floor = _FLOOR if columns.shape[1] == 2 else _FLOOR / count  # These blocks are drawn all together.
        masses = (1 - floor) * np.ravel(smooth) + floor / self._size
        self._cumulative, self._log_densities = np.cumsum(masses), np.log(masses * self._size)

    def _cells(self, unit: np.ndarray) -> np.ndarray:
        cells = np.minimum((unit[..., self.columns] * self._shape).astype(int), np.array(self._shape) - 1)
        return self._offsets + (
            cells[..., 0] if len(self._shape) == 1 else cells[..., 0] * self._shape[1] + cells[..., 1]
        )

    def log_densities(self, unit: np.ndarray) -> np.ndarray:
        """ln of each block's density at a point of the cube."""
        return self._log_densities[self._cells(unit)]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """New coordinates, shaped like ``columns``."""
        count = len(self.columns)
        cells = self._cumulative.searchsorted(np.arange(count) + rng.random(count)) - self._offsets
        corners = np.column_stack(np.unravel_index(np.clip(cells, 0, self._size - 1), self._shape))
        return (corners + rng.random(self.columns.shape)) / self._shape
