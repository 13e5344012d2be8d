"""Where an annealed run draws its first sources, and how it moves them. All of it is in the priors' quantiles."""

from collections.abc import Mapping

import numpy as np
from bilby.core.prior import PriorDict, Uniform

from gwplugins.pta.detection.statistics import scan
from gwplugins.pta.likelihood.array import PulsarArray
from gwplugins.pta.sampling.densities import Cube
from gwplugins.pta.sampling.proposals import CONTRAST, STRAIN_SPREAD, SkySlide, frequency_range

_PEAKS = 0.4
"""The share of the first sources that lie near the peaks of Fe."""
_PRIOR = 0.1
"""The share of the others whose strain follows the prior, however loud that is."""
_LOUD = 8.0
"""The rough SNR above which the rest become rare, as its fourth power."""
_STRAIN_CELLS = 70
_KNOTS = 24
_GROUPS = (
    ("cos_gwtheta", "gwphi"),
    ("log10_fgw",),
    ("log10_fgw", "phase0"),
    ("log10_mc",),
    ("log10_h", "log10_dist"),
    ("log10_h", "log10_dist", "cos_inc"),
    ("phase0", "psi", "cos_inc"),
    ("psi",),
)
_CIRCULAR = np.array([[1, 1], [1, -1]])
"""From phase0 and psi to the phases of the two circular polarizations, all in turns of their priors."""
_KINDS = ("difference", "redraw", "step")
_TURNS, _SLIDES, _WHOLE = 0.02, 0.2, 0.15
"""The shares of three moves whose travel does not show their worth. A turn always succeeds, a slide crosses modes, and
a difference in all the coordinates is the only move along the ridges of a loud source."""
_HELD = 0.5
"""The share of the groups' moves after which the strain and phase are set to keep one pulsar's Earth term."""


class Reference:
    """A density q of frequency, sky position and strain that is constant in cells; the rest follow their priors.

    Most of the prior is too faint to see or too loud to be there. q leaves out much of the second, and favours the
    peaks of Fe, so that a source which fits the data is among the first draws.
    """

    def __init__(
        self, array: PulsarArray, cube: Cube, priors: PriorDict, noise: Mapping[str, float], seeded: bool
    ) -> None:
        found = scan(array, frequency_range(array, priors["log10_fgw"]), noise)
        amplitude = priors["log10_h" if "log10_h" in cube.names else "log10_dist"]
        low, high = np.broadcast_to(amplitude.rescale(np.array([1e-9, 1 - 1e-9])), 2)
        strains = np.linspace(low, high, _STRAIN_CELLS + 1)
        self._columns = [cube.names.index(name) for name in ("log10_fgw", "cos_gwtheta", "gwphi")]
        self._columns.append(cube.names.index("log10_h" if "log10_h" in cube.names else "log10_dist"))
        self._edges, fe = [], found.fe
        for axis, (column, edges) in enumerate(zip(self._columns, (*found.edges, strains), strict=True)):
            inner = np.clip(cube.priors[column].cdf(edges[1:-1]), 0, 1) if cube.free[column] else []
            self._edges.append(np.concatenate([[0.0], inner, [1.0]]))
            fe = fe if cube.free[column] or axis == 3 else fe.mean(axis=axis, keepdims=True)
        frequency, down, across, shares = map(np.diff, self._edges)
        volumes = frequency[:, None, None] * down[:, None] * across
        quiet = near = np.tile(shares, (len(fe), 1))
        if "log10_h" in cube.names and len(shares) > 1:
            snrs = found.sensitivity[: len(fe), None] * 10 ** ((strains[1:] + strains[:-1]) / 2)
            quiet = (1 - _PRIOR) * _normalized(shares / (1 + (snrs / _LOUD) ** 4)) + _PRIOR * shares
            # Fe sees the Earth term, which is about half of the squared SNR.
            offsets = np.log10(snrs / np.sqrt(4 * fe.max(axis=(1, 2)) + 1)[:, None]) / STRAIN_SPREAD
            near = _normalized((shares > 0) * (np.exp(-(offsets**2) / 2) + 1e-30))
        peaks = volumes * np.exp(fe * min(1.0, CONTRAST / max(fe.max(), 1.0)))
        share = _PEAKS if seeded and cube.free[self._columns[0]] else 0.0
        self._masses = (1 - share) * volumes, share * peaks / peaks.sum()
        self._volumes, self._shares, self._strains = volumes, shares, (quiet, near)
        self._cumulative = np.cumsum(self._masses)

    def log_density(self, unit: np.ndarray) -> float:
        """ln q at a point of the cube."""
        f, down, across, h = (
            edges.searchsorted(unit[k]) - 1 for edges, k in zip(self._edges, self._columns, strict=True)
        )
        mass = sum(
            cells[f, down, across] * strains[f, h]
            for cells, strains in zip(self._masses, self._strains, strict=True)
        )
        return float(np.log(mass / (self._volumes[f, down, across] * self._shares[h])))

    def draw_into(self, unit: np.ndarray, rng: np.random.Generator) -> None:
        """Replace the four coordinates by a draw."""
        flat = self._cumulative.searchsorted(rng.random() * self._cumulative[-1])
        part, *cell = np.unravel_index(flat, (2, *self._volumes.shape))
        strains = np.cumsum(self._strains[part][cell[0]])
        cell.append(strains.searchsorted(rng.random() * strains[-1]))
        for edges, column, index in zip(self._edges, self._columns, cell, strict=True):
            unit[column] = edges[index + 1] - rng.random() * (edges[index + 1] - edges[index])


def _normalized(rows: np.ndarray) -> np.ndarray:
    return rows / rows.sum(axis=1, keepdims=True)


def move_count(cube: Cube, first: int) -> int:
    """The number of `SourceMoves` of a source whose coordinates start at ``first``."""
    return len(_groups(cube, first)) * len(_KINDS) + 3


def _groups(cube: Cube, first: int) -> list[np.ndarray]:
    free = [k for k in range(first, len(cube.names)) if cube.free[k]]
    groups = (tuple(k for k in free if cube.names[k] in names) for names in (*_GROUPS, cube.names))
    return [np.array(group) for group in dict.fromkeys(groups) if group]


class SourceMoves:
    """Proposals that are fitted to a ``population`` of points.

    A group of coordinates takes a step along the difference of two members (ter Braak 2006), a normal step, or a new
    draw from the population's marginals. Or the source is drawn afresh from the reference, or turned to its other,
    identical orientation, or it slides across the sky with the Earth terms of two pulsars kept.

    Parameters
    ----------
    first
        Where the source's coordinates start.
    merits
        How far each move has carried the source lately. Those that do better are made more often.
    slide
        None if the priors do not allow one.
    """

    def __init__(
        self,
        cube: Cube,
        first: int,
        reference: Reference,
        population: np.ndarray,
        merits: np.ndarray,
        slide: SkySlide | None,
    ) -> None:
        self.cube, self.first, self.reference, self._population = cube, first, reference, population
        self._groups, self.spreads = _groups(cube, first), population.std(axis=0) + 1e-12
        self._turn = [cube.names.index(name) for name in ("phase0", "psi")]
        held = [k for k, name in enumerate(cube.names) if name in ("log10_h", "log10_dist", "phase0")]
        self._unheld = [np.setdiff1d(group, held) for group in self._groups]
        levels = np.linspace(0, 1, _KNOTS + 1)
        # The marginals have cells of equal mass, and the outer ones reach the ends of the prior.
        self._knots = np.quantile(population, levels, axis=0).T * (1 - 1e-9) + 1e-9 * levels
        self._knots[:, 0], self._knots[:, -1] = 0.0, 1.0
        chances, self._slide = np.sqrt(merits[:-2]) + 0.3 * np.sqrt(merits[:-2]).mean() + 1e-12, slide
        chances *= (1 - _TURNS - _SLIDES - _WHOLE) / chances.sum()
        if self._groups:
            chances[len(_KINDS) * np.argmax([len(group) for group in self._groups])] += _WHOLE
        chances = np.append(chances, (_TURNS, _SLIDES if slide else 0.0))
        self._cumulative = np.cumsum(chances / chances.sum())

    def propose(self, unit: np.ndarray, rng: np.random.Generator) -> tuple[int, np.ndarray | None, float]:
        """Which move is made, the new point (None if it is outside the prior), and ln of the Hastings ratio."""
        move = min(int(self._cumulative.searchsorted(rng.random())), len(self._cumulative) - 1)
        (group, kind), new, log_hastings = divmod(move, len(_KINDS)), unit.copy(), 0.0
        if group < len(self._groups):
            columns, others = self._groups[group], self._unheld[group]
            slide = self._slide if others.size and rng.random() < _HELD else None
            log_hastings = self._change(new, others if slide else columns, _KINDS[kind], rng)
            log_hastings += self._hold(slide, unit, new, rng) if slide else 0.0
        elif kind == 0:
            new[self.first :] = rng.random(len(new) - self.first)
            self.reference.draw_into(new, rng)
            log_hastings = self.reference.log_density(unit) - self.reference.log_density(new)
        elif kind == 1 or self._slide is None:
            new[self._turn] = (new[self._turn] + 0.5) % 1
        else:
            point = self._source(unit)
            changes, log_hastings = self._slide(point, rng, 1.0)
            log_hastings += self._set(new, point, changes)
        new[self.cube.periodic] %= 1
        return move, new if log_hastings > -np.inf and new.min() > 0 and new.max() < 1 else None, log_hastings

    def _source(self, unit: np.ndarray) -> dict[str, float]:
        return dict(
            zip(self.cube.names[self.first :], self.cube.values(unit)[self.first :].tolist(), strict=True)
        )

    def _set(self, unit: np.ndarray, old: Mapping[str, float], changes: Mapping[str, float]) -> float:
        """Write new values as quantiles. Return ln of the priors' ratio, which the Hastings ratio then needs."""
        log_ratio = 0.0
        for name, value in changes.items():
            prior = self.cube.priors[column := self.cube.names.index(name, self.first)]
            unit[column] = prior.cdf(value)
            log_ratio += 0.0 if type(prior) is Uniform else prior.ln_prob(value) - prior.ln_prob(old[name])
        return float(log_ratio)

    def _hold(self, slide: SkySlide, unit: np.ndarray, new: np.ndarray, rng: np.random.Generator) -> float:
        """Replace the strain and the phase of ``new``, unless its other coordinates are outside the prior."""
        new[self.cube.periodic] %= 1
        if new.min() <= 0 or new.max() >= 1:
            return -np.inf
        old = self._source(unit)
        return self._set(new, old, slide.held(old, self._source(new), rng))

    def _change(self, unit: np.ndarray, columns: np.ndarray, kind: str, rng: np.random.Generator) -> float:
        if kind == "redraw":
            knots, rows = self._knots[columns], np.arange(len(columns))
            old = np.sum(knots < unit[columns, None], axis=1) - 1
            new = rng.integers(_KNOTS, size=len(columns))
            before, after = (knots[rows, cells + 1] - knots[rows, cells] for cells in (old, new))
            unit[columns] = knots[rows, new] + after * rng.random(len(columns))
            return float(np.log(after / before).sum())
        if kind == "step":
            unit[columns] += (
                self.spreads[columns] * 10 ** rng.uniform(-2, 0.3) * rng.standard_normal(len(columns))
            )
            return 0.0
        first, second = self._population[rng.integers(len(self._population), size=2)]
        difference = first - second
        difference -= self.cube.periodic * np.round(difference)
        if self._turn[1] in columns:
            # The data measure phase0 + 2 psi and phase0 - 2 psi, so it is these that go the short way round.
            phases = _CIRCULAR @ difference[self._turn]
            difference[self._turn] = _CIRCULAR @ (phases - np.round(phases)) / 2
        unit[columns] += difference[columns] * min(10 ** rng.uniform(-1, 0.15), 1.0)
        return 0.0
