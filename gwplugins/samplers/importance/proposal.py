"""Where to call the likelihood: candidates from a mixture, thinned by an emulator.

The mixture m is of Student t distributions in z = ndtri(u), for u in the unit cube. The prior is a unit normal in z,
so parameters that the data say little of, and posteriors that touch a face of the cube, are fitted well. A share of m
is the prior itself. A candidate is kept with the chance

    a(u) = min(1, floor + exp(emulator(u)) / (ceiling m(u))),

so N candidates leave draws of the known density N m a, which follows the emulator where it can and is nowhere zero.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from gwplugins.samplers.importance.emulator import Emulator
from gwplugins.samplers.mixture import Mixture, fit_weighted
from gwplugins.samplers.target.cube import Target

FREEDOM = 10.0
PRIOR_SHARE = 0.03
WIDE_SHARE, WIDENING = 0.12, 1.4
"""The share of the mixture that repeats its components more widely, and by what factor."""
WHOLE_SHARE = 0.1
"""The share of one wide component that spans all the others, whose own tails reach too short a way."""
UNSCREENED = 0.08
"""About this share of the calls go to candidates that were kept whatever the emulator said."""
TRUST = 0.9
"""The emulator's values are multiplied by this, which widens the proposal: too narrow costs far more than too wide."""
FEWEST_KEPT = 0.01
"""The smallest share of candidates to keep. A candidate costs a few microseconds."""
CANDIDATES = 20_000
_REACH = 7.5
"""Beyond this z, u is too near a face to be told from it, and only the prior's share proposes."""
_MOST_COMPONENTS, _FIT_ROUNDS, _SWEEPS = 32, 10, 60


@dataclass(frozen=True)
class Proposal:
    """``cuts`` says where each periodic parameter's circle is opened. ``screens`` holds one emulator or none."""

    mixture: Mixture
    cuts: np.ndarray
    prior_share: float = PRIOR_SHARE
    screens: list[Emulator] = field(default_factory=list)
    log_ceiling: float = 0.0
    floor: float = 1.0

    @classmethod
    def prior(cls, dimensions: int) -> "Proposal":
        normal = Mixture(np.ones(1), np.zeros((1, dimensions)), np.eye(dimensions)[None])
        return cls(normal, np.zeros(dimensions), 1.0)

    @classmethod
    def fit(
        cls, unit: np.ndarray, weights: np.ndarray, periodic: np.ndarray, rng: np.random.Generator
    ) -> "Proposal":
        """A mixture that follows weighted points."""
        cuts = np.array(
            [
                _emptiest(column, weights) if wraps else 0
                for column, wraps in zip(unit.T, periodic, strict=True)
            ]
        )
        normal, most = to_normal(unit, cuts), min(_MOST_COMPONENTS, 5 * len(cuts))
        fit = fit_weighted(normal, weights, rng, most, _FIT_ROUNDS, 8000, any_size=True)
        whole = fit_weighted(normal, weights, rng, 1, 0)
        # A small mode gets more than its share, so that its shape can be learnt.
        shares = 0.8 * fit.weights / fit.weights.sum() + 0.2 / len(fit.weights)
        shares = np.append((1 - WHOLE_SHARE) * shares, WHOLE_SHARE)
        means, roots = np.vstack([fit.means, whole.means]), np.vstack([fit.roots, WIDENING * whole.roots])
        return cls(Mixture(shares, means, roots), cuts)

    @classmethod
    def around(cls, unit: np.ndarray, periodic: np.ndarray, rng: np.random.Generator) -> "Proposal":
        """Half the prior, and half around a user's points. Too few to have a shape get balls of several sizes."""
        unit, size = np.unique(unit, axis=0), unit.shape[1]
        if len(unit) >= 5 * (size + 1) and np.ptp(unit, axis=0).all():
            fit = cls.fit(unit, np.ones(len(unit)), periodic, rng)
            return replace(
                fit, mixture=replace(fit.mixture, roots=WIDENING * fit.mixture.roots), prior_share=0.5
            )
        unit = rng.permutation(unit)[:_MOST_COMPONENTS]
        cuts, radii = np.where(periodic, (unit[0] + 0.5) % 1, 0), np.repeat([0.3, 0.03, 0.003], len(unit))
        means, roots = np.tile(to_normal(unit, cuts), (3, 1)), radii[:, None, None] * np.eye(size)
        return cls(Mixture(np.full(radii.size, 1 / radii.size), means, roots), cuts, 0.5)

    def screened(self, emulator: Emulator, rng: np.random.Generator) -> "Proposal":
        """The same mixture, thinned so that all but 1% of the emulated density lies under the ceiling."""
        unit = self.candidates(CANDIDATES // 2, rng)
        log_ratios = np.sort(TRUST * emulator(unit) - self.log_mixture(unit))
        ratios = np.exp(np.maximum(log_ratios - log_ratios[-1], -700))
        under = np.cumsum(ratios) + ratios * np.arange(len(ratios))[::-1]  # For each ratio as the ceiling.
        kept = under / ratios / len(ratios)
        index = min(np.searchsorted(under, 0.99 * under[-1]), np.flatnonzero(kept >= FEWEST_KEPT)[-1])
        return replace(
            self, screens=[emulator], log_ceiling=log_ratios[index], floor=UNSCREENED * kept[index]
        )

    def candidates(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """``count`` draws from the mixture, less the few that fall on a face of the cube."""
        mixture, size = self.mixture, len(self.cuts)
        counts = rng.multinomial(rng.binomial(count, 1 - self.prior_share), mixture.weights)
        parts = []
        for number, mean, root in zip(counts, mixture.means, mixture.roots, strict=True):
            stretch = np.sqrt(FREEDOM / rng.chisquare(FREEDOM, number))
            stretch[rng.random(number) < WIDE_SHARE] *= WIDENING
            parts.append(mean + stretch[:, None] * rng.standard_normal((number, size)) @ root.T)
        normal = np.concatenate(parts)
        unit = special.ndtr(normal[(np.abs(normal) < _REACH).all(axis=1)]) + self.cuts
        unit = np.concatenate([unit - (unit >= 1), rng.random((count - len(normal), size))])
        return unit[((unit > 0) & (unit < 1)).all(axis=1)]

    def log_mixture(self, unit: np.ndarray) -> np.ndarray:
        """ln m, as a density in the cube."""
        if self.prior_share == 1:
            return np.zeros(len(unit))
        return np.concatenate(
            [self._log_mixture(part) for part in np.array_split(unit, len(unit) // 1024 + 1)]
        )

    def _log_mixture(self, unit: np.ndarray) -> np.ndarray:
        normal, size = to_normal(unit, self.cuts), len(self.cuts)
        radii, power = self.mixture.squared_radii(normal) / FREEDOM, (FREEDOM + size) / 2
        # Over the unit normal's density, which is the Jacobian.
        heights = self.mixture.log_heights + special.gammaln(power) - special.gammaln(FREEDOM / 2)
        heights = heights - size / 2 * np.log(FREEDOM / 2)
        top = heights.max()
        shapes = (1 - WIDE_SHARE) * np.exp(-power * np.log1p(radii))
        shapes += WIDE_SHARE / WIDENING**size * np.exp(-power * np.log1p(radii / WIDENING**2))
        fitted = np.log(np.exp(heights - top)[:, 0] @ shapes + 1e-300) + top + np.sum(normal**2, axis=1) / 2
        fitted[(np.abs(normal) >= _REACH).any(axis=1)] = -np.inf
        return np.logaddexp(np.log1p(-self.prior_share) + fitted, np.log(self.prior_share))

    def chances(self, unit: np.ndarray, log_mixture: np.ndarray) -> np.ndarray:
        """a, the chance that each candidate is kept."""
        if not self.screens:
            return np.ones(len(unit))
        log_ratios = TRUST * self.screens[0](unit) - log_mixture - self.log_ceiling
        return np.minimum(self.floor + np.exp(np.minimum(log_ratios, 0)), 1)

    def log_density(self, unit: np.ndarray) -> np.ndarray:
        """ln(m a): the density of the draws that one candidate leaves."""
        log_mixture = self.log_mixture(unit)
        return log_mixture + np.log(self.chances(unit, log_mixture))

    def kept_share(self, rng: np.random.Generator) -> float:
        """The mean of a."""
        unit = self.candidates(CANDIDATES // 4, rng)
        return float(self.chances(unit, self.log_mixture(unit)).mean()) if self.screens else 1.0

    def draw(
        self, target: Target, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """About ``count`` draws that meet the constraints, their parameters, and the number of candidates."""
        units, points, found, tried = [], [], 0, 0
        while found < 0.97 * count:
            size = min(int((count - found) * (tried + 1) / (found + 1)) + 1, CANDIDATES)
            unit = self.candidates(size, rng)
            if self.screens:
                unit = unit[rng.random(len(unit)) < self.chances(unit, self.log_mixture(unit))]
            point = target.transform(unit)
            allowed = target.allowed(point)
            units.append(unit[allowed])
            points.append(point[allowed])
            found, tried = found + int(allowed.sum()), tried + size
        return np.concatenate(units), np.concatenate(points), tried


def emulated_samples(
    emulator: Emulator, target: Target, unit: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Samples of the emulated density, by differential evolution from the walkers ``unit``, which may repeat.

    They cost little, so they show a mixture far more detail than the real draws can.
    """
    values, scale, count, kept = TRUST * emulator(unit), 0.3, len(unit), []
    for sweep in range(1, _SWEEPS + 1):
        steps = unit[rng.permutation(count)] - unit[rng.permutation(count)]
        steps[:, target.periodic] -= np.rint(steps[:, target.periodic])
        # One step in ten is a whole difference, which carries a walker from one mode to another.
        proposed = (
            unit + steps * np.where(rng.random(count) < 0.1, 1, scale * rng.exponential(size=count))[:, None]
        )
        proposed[:, target.periodic] %= 1
        rows = np.flatnonzero(((proposed > 0) & (proposed < 1)).all(axis=1))
        found = TRUST * emulator(proposed[rows])
        moved = found - values[rows] > -rng.standard_exponential(len(rows))
        if target.constraints and moved.any():
            moved[moved] = target.allowed(target.transform(proposed[rows[moved]]))
        unit[rows[moved]], values[rows[moved]] = proposed[rows[moved]], found[moved]
        scale *= np.exp(2 * (moved.sum() / count - 0.25))  # Towards a quarter of the steps accepted.
        if sweep % (_SWEEPS // 4) == 0:
            kept.append(unit.copy())
    return np.concatenate(kept)


def to_normal(unit: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """z, for circles that are opened at ``cuts``."""
    return np.clip(special.ndtri(unit - cuts + (unit < cuts)), -_REACH, _REACH)


def _emptiest(angles: np.ndarray, weights: np.ndarray) -> float:
    """Where, on a circle of length 1, the weighted ``angles`` are fewest."""
    places = (np.arange(32) + 0.5) / 32
    counts = np.histogram(angles, len(places), (0, 1), weights=weights)[0]
    return float(places[np.argmin(np.exp(8 * np.cos(2 * np.pi * (places[:, None] - places))) @ counts)])
