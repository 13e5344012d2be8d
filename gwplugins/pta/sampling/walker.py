"""One Markov chain over an array's noise, and over a source if there is one.

Given the common process and the source, the pulsars are independent. So one call of the likelihood tests a new
spectrum in every pulsar at once, and each pulsar accepts or rejects its own. Most proposals are independent draws
from a histogram of earlier samples; the rest are steps of a random size.

The target is prior * L(noise) * Lambda^beta, where Lambda is the likelihood ratio of the source.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gwplugins.pta.likelihood.array import PulsarArray
from gwplugins.pta.likelihood.coupling import Coupling, mixed_coupling
from gwplugins.pta.sampling.densities import Cube, Histograms

Ratios = Callable[[Mapping[str, float], Coupling], np.ndarray]

_DRAWS = 0.7
"""The share of the noise's proposals that come from the histograms."""
_STEPS = (-2.3, -0.3)
"""log10 of the smallest and largest steps, in the priors' quantiles."""
_SLOPE = -0.4
"""Half of the steps follow the ridge of a power law: the data fix its power near 1 / (10 yr), not at 1 / yr."""
_WITH_RED = 0.5
"""The share of the chromatic moves that change the red noise too. With one radio band, either can hold the same power,
and only such a move passes from one to the other."""


class NoiseBlocks:
    """The noise's parameters in the blocks that move together, with histograms fitted to ``samples`` of the cube.

    Attributes
    ----------
    red, chromatic
        Layers, each with at most one process of a pulsar: the indices of those pulsars, and their histograms.
    common
        The histograms of the common process: one block for a power law, and one for each frequency of a free spectrum.
    """

    def __init__(self, array: PulsarArray, samples: np.ndarray) -> None:
        spectra, pair = array.spectra, np.arange(2)
        first = len(spectra.common_names)
        red = [
            (one.pulsar, first + 2 * k) for k, one in enumerate(spectra.processes) if one.law.label == "red"
        ]
        others = [
            [(index, laws[depth][0]) for index, laws in enumerate(spectra.chromatic) if len(laws) > depth]
            for depth in range(max(map(len, spectra.chromatic)))
        ]
        self.red, self.chromatic = (
            [
                (rows[:, 0], Histograms(samples, rows[:, 1:] + pair))
                for rows in map(np.array, filter(None, layers))
            ]
            for layers in ([red], others)
        )
        free = array.common is not None and array.common.spectrum == "free"
        self.common = (
            Histograms(samples, np.arange(first).reshape((-1, 1) if free else (1, -1))) if first else None
        )


class Walker:
    """A point of the cube, whose first coordinates are the array's ``noise_parameters``, and its likelihood.

    Parameters
    ----------
    ratios
        Each pulsar's ln Lambda, given the source's parameters and the noise; None for noise alone.
    common
        False to leave the common process out of the noise.
    """

    def __init__(
        self,
        array: PulsarArray,
        cube: Cube,
        unit: np.ndarray,
        ratios: Ratios | None = None,
        beta: float = 1.0,
        common: bool = True,
    ) -> None:
        self.array, self.cube, self.unit, self.beta, self.with_common = array, cube, unit.copy(), beta, common
        self._ratios, self._count, self.calls = ratios, len(array.noise_parameters), 0
        values = cube.values(unit)
        self.state = array.uncorrelated_coupling(values, None, common)
        self.ratios = self.ratios_at(values, self.state)

    def ratios_at(self, values: np.ndarray, state: Coupling) -> np.ndarray:
        """Each pulsar's ln Lambda."""
        self.calls += 1
        if self._ratios is None:
            return np.zeros(len(self.array.names))
        source = dict(zip(self.cube.names[self._count :], values[self._count :].tolist(), strict=True))
        return self._ratios(source, state)

    def _tried(self, unit: np.ndarray) -> tuple[Coupling, np.ndarray, np.ndarray]:
        """The noise and the ratios at another point, and each pulsar's change in the target."""
        values = self.cube.values(unit)
        state = self.array.uncorrelated_coupling(values, self.state.reduction, self.with_common)
        ratios = self.ratios_at(values, state)
        return (
            state,
            ratios,
            state.log_likelihoods - self.state.log_likelihoods + self.beta * (ratios - self.ratios),
        )

    def _proposed(self, fitted: Histograms, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The point with new values in each block, and each block's ln of the Hastings ratio."""
        unit, columns = self.unit.copy(), fitted.columns
        if rng.random() < _DRAWS:
            unit[columns] = fitted.draw(rng)
            return unit, fitted.log_densities(self.unit) - fitted.log_densities(unit)
        steps = rng.standard_normal(columns.shape) * 10 ** rng.uniform(*_STEPS, (len(columns), 1))
        if columns.shape[1] == 2 and rng.random() < 0.5:
            steps[:, 0] = _SLOPE * steps[:, 1] + 0.1 * steps[:, 0]
        moved = unit[columns] + steps
        inside = np.all((moved > 0) & (moved < 1), axis=1)
        unit[columns[inside]] = moved[inside]
        return unit, np.zeros(len(columns))

    def move_pulsars(self, layers: Sequence[tuple[np.ndarray, Histograms]], rng: np.random.Generator) -> None:
        """Update each pulsar's processes in these layers of `NoiseBlocks`, together."""
        unit, log_hastings = self.unit.copy(), np.zeros(len(self.ratios))
        moved = np.unique(np.concatenate([pulsars for pulsars, _ in layers]))
        for pulsars, fitted in layers:
            proposed, corrections = self._proposed(fitted, rng)
            unit[fitted.columns] = proposed[fitted.columns]
            log_hastings[pulsars] += corrections
        state, ratios, changes = self._tried(unit)
        taken = np.zeros(len(ratios), dtype=bool)
        taken[moved] = np.log(rng.random(len(moved))) < (changes + log_hastings)[moved]
        for pulsars, fitted in layers:
            columns = fitted.columns[taken[pulsars]]
            self.unit[columns] = unit[columns]
        self.state = mixed_coupling(self.state, state, taken)
        self.ratios = np.where(taken, ratios, self.ratios)

    def move_common(self, fitted: Histograms, rng: np.random.Generator) -> None:
        """Update each block of the common process in turn."""
        proposed, log_hastings = self._proposed(fitted, rng)
        for columns, correction in zip(fitted.columns, log_hastings, strict=True):
            unit = self.unit.copy()
            unit[columns] = proposed[columns]
            self.move_to(unit, correction, rng)

    def move_to(self, unit: np.ndarray, log_hastings: float, rng: np.random.Generator) -> None:
        """Accept or reject a point for the whole array."""
        state, ratios, changes = self._tried(unit)
        if np.log(rng.random()) < changes.sum() + log_hastings:
            self.unit, self.state, self.ratios = unit, state, ratios

    def move_noise(self, blocks: NoiseBlocks, rng: np.random.Generator, chromatic: bool) -> None:
        """Update the red noise and the common process; and the ``chromatic`` noise, which costs far more, if asked."""
        if blocks.red:
            self.move_pulsars(blocks.red, rng)
        for layer in blocks.chromatic * chromatic:
            self.move_pulsars([layer, *(blocks.red if rng.random() < _WITH_RED else ())], rng)
        if blocks.common and self.with_common:
            self.move_common(blocks.common, rng)
