"""Metropolis-Hastings moves for continuous waves; see `gwplugins.core.hints`.

A loud pulsar term fixes its phase to a fraction of a radian, and that phase depends on every other
parameter. So each move here ends by drawing the pulsar phases afresh, near their best values at the new
point. The chain then moves almost as it would with the phases integrated out.
"""

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from bilby.core.prior import Prior, PriorDict
from scipy.special import i0e

from gwplugins.core.hints import Proposal
from gwplugins.pta.detection.statistics import Scan, scan
from gwplugins.pta.likelihood import distance_integrals as integration
from gwplugins.pta.likelihood.array import PulsarArray
from gwplugins.pta.signal import waveform
from gwplugins.pta.signal.parameters import SignalForm, phase_name
from gwplugins.pta.units import log10_strain_distance

Changes = tuple[dict[str, float], float]

CONTRAST = 12.0
"""The most, in ln, by which a jump favours the highest peak of Fe, so that the lesser ones are tried too."""
STRAIN_SPREAD = 0.35
"""The error, in log10, of the strain that Fe implies: mostly from the unknown inclination."""
# Each group's parameters, with log10 of the smallest and largest steps.
_STEPS = (
    (("cos_gwtheta", "gwphi"), -2.0, 0.0),
    (("log10_fgw",), -3.7, -1.5),
    (("log10_mc",), -2.0, 0.0),
    (("log10_h", "log10_dist", "cos_inc"), -1.5, -0.3),
    (("phase0", "psi", "cos_inc"), -1.5, 0.0),
)


class _Move(ABC):
    """A change to one source or to the distances, followed by a draw of that source's pulsar phases."""

    def __init__(self, array: PulsarArray, form: SignalForm, priors: Mapping[str, Prior], index: int) -> None:
        self.array, self.form, self.index, self.suffix = array, form, index, form.suffixes[index]
        self._apart = array.uncorrelated()
        self.priors = {
            name: prior for name, prior in priors.items() if isinstance(prior, Prior) and not prior.is_fixed
        }
        names = [phase_name(name, self.suffix) for name in array.names] if form.pulsar_term else []
        self._rows = np.array([row for row, name in enumerate(names) if self._spans_turn(name)], dtype=int)
        self._phases = [names[row] for row in self._rows]
        self._lowest = np.array([self.priors[name].minimum for name in self._phases])

    def _spans_turn(self, name: str) -> bool:
        return (
            name in self.priors and abs(self.priors[name].maximum - self.priors[name].minimum - np.pi) < 1e-9
        )

    @abstractmethod
    def change(self, parameters: Mapping[str, float], rng: np.random.Generator) -> Changes:
        """The move itself, without the phases."""

    def _best_phases(self, parameters: Mapping[str, float], beta: float) -> tuple[np.ndarray, np.ndarray]:
        """The centres and concentrations of von Mises distributions for twice the phases."""
        distances = np.array([parameters[name] for name in self.form.distance_names], dtype=float)
        source, state = self.form.sources(parameters)[self.index], self._apart.coupling(parameters)
        products = integration.products_at(state.pack, source, distances, self.form.code, state.factors)[
            self._rows
        ]
        return np.arctan2(products[:, 1], products[:, 0]), beta * np.hypot(products[:, 0], products[:, 1])

    def __call__(self, parameters: Mapping[str, float], rng: np.random.Generator, beta: float) -> Changes:
        changes, log_hastings = self.change(parameters, rng)
        for name, value in changes.items():
            prior = self.priors[name]
            if prior.boundary == "periodic":
                changes[name] = prior.minimum + (value - prior.minimum) % (prior.maximum - prior.minimum)
            elif not prior.minimum <= value <= prior.maximum:
                return {}, -np.inf
        if not self._phases:
            return changes, log_hastings
        old_centres, old_kappas = self._best_phases(parameters, beta)
        centres, kappas = (
            self._best_phases({**parameters, **changes}, beta) if changes else (old_centres, old_kappas)
        )
        old, new = 2 * np.array([parameters[name] for name in self._phases]), rng.vonmises(centres, kappas)
        log_hastings += float(
            old_kappas @ (np.cos(old - old_centres) - 1) - kappas @ (np.cos(new - centres) - 1)
        )
        log_hastings += float(np.log(i0e(kappas) / i0e(old_kappas)).sum())
        phases = self._lowest + (new / 2 - self._lowest) % np.pi
        return changes | dict(zip(self._phases, phases.tolist(), strict=True)), log_hastings


class DistanceDraw(_Move):
    """New distances for a random share of the pulsars, from Gaussians fitted to their priors."""

    def __init__(self, array: PulsarArray, form: SignalForm, priors: Mapping[str, Prior], index: int) -> None:
        super().__init__(array, form, priors, index)
        levels = np.array([0.16, 0.5, 0.84])
        quantiles = {
            name: priors[name].rescale(levels) for name in form.distance_names if name in self.priors
        }
        self._fits = [
            (name, float(middle), float(high - low) / 2) for name, (low, middle, high) in quantiles.items()
        ]

    def change(self, parameters: Mapping[str, float], rng: np.random.Generator) -> Changes:
        changes, log_hastings, share = {}, 0.0, rng.random()
        draws = zip(
            rng.random(len(self._fits)).tolist(), rng.standard_normal(len(self._fits)).tolist(), strict=True
        )
        for (name, mean, width), (uniform, normal) in zip(self._fits, draws, strict=True):
            if uniform < share:
                changes[name] = mean + width * normal
                log_hastings += (normal**2 - ((parameters[name] - mean) / width) ** 2) / 2
        return changes, log_hastings


class SourceStep(_Move):
    """A step of random size in a few of a source's parameters, or a jump to its other, identical orientation."""

    def change(self, parameters: Mapping[str, float], rng: np.random.Generator) -> Changes:
        pick, size = rng.random(2)
        frequency, phase, psi = (name + self.suffix for name in ("log10_fgw", "phase0", "psi"))
        if pick > 0.95 and phase in self.priors and psi in self.priors:
            sign = 1 if size < 0.5 else -1
            return {phase: parameters[phase] + sign * np.pi, psi: parameters[psi] + sign * np.pi / 2}, 0.0
        group, smallest, largest = _STEPS[int(rng.random() * len(_STEPS))]
        scale = 10 ** (largest + size**2 * (smallest - largest))
        names = [name + self.suffix for name in group if name + self.suffix in self.priors]
        changes = {name: parameters[name] + scale * rng.standard_normal() for name in names}
        if frequency in changes and phase in self.priors:
            # The data fix the phase in the middle of the span, not at the reference time.
            middle = float(self.array.pack.spans[:, 0].sum()) / len(self.array.names)
            changes[phase] = parameters[phase] - 2 * np.pi * middle * (
                10 ** changes[frequency] - 10 ** parameters[frequency]
            )
        return changes, 0.0


class SkySlide(_Move):
    """A step on the sky, with the amplitudes that leave the Earth term of two good pulsars exactly as it was.

    Where a few pulsars hold most of the SNR, the posterior stretches along such paths. The complex
    amplitudes of the two circular polarizations are h (1 +/- cos_inc)^2 exp[i (phase0 +/- 2 psi)]. They
    change by a linear map, and their volume element is h^4 (1 - cos_inc^2)^3 in the sampled parameters.
    """

    def __init__(self, array: PulsarArray, form: SignalForm, priors: Mapping[str, Prior], index: int) -> None:
        super().__init__(array, form, priors, index)
        amplitude = "log10_h" if "log10_h" + self.suffix in priors else "log10_dist"
        self._names = [
            name + self.suffix for name in ("cos_gwtheta", "gwphi", "cos_inc", "phase0", "psi", amplitude)
        ]
        self._cumulative = np.cumsum(array.pack.weights) / array.pack.weights.sum()
        self._best = np.argsort(-array.pack.weights)[:2].tolist()

    @property
    def applies(self) -> bool:
        """Whether there are two pulsars, all six parameters are free, and the angles wrap."""
        if len(self.array.names) < 2 or not all(name in self.priors for name in self._names):
            return False
        periods = zip((self.priors[name] for name in self._names[3:5]), (2 * np.pi, np.pi), strict=True)
        return all(
            prior.boundary == "periodic" and abs(prior.width - period) < 1e-9 for prior, period in periods
        )

    def _responses(self, source: np.ndarray, pair: list[int]) -> tuple[complex, complex, float]:
        """F+ + i Fx of two pulsars, and 1 - cos mu of the first."""
        binary = waveform.binary_of(source)
        first, second = (waveform.antenna(binary, self.array.pack.positions[a]) for a in pair)
        return complex(*first[:2]), complex(*second[:2]), first[2]

    def held(
        self, old: Mapping[str, float], new: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, float]:
        """The amplitude and phase at which ``new`` has the Earth term of ``old``, midway through one pulsar's data.

        Both are shifts by a function of the other parameters, so they leave volumes as they are.
        """
        pack, (phase, _, amplitude) = self.array.pack, self._names[3:]
        a = min(int(self._cumulative.searchsorted(rng.random())), len(self._cumulative) - 1)
        before, after = (
            waveform.earth_term(
                waveform.binary_of(self.form.sources(point)[self.index]), pack.positions[a], 0
            )[0]
            for point in (old, new)
        )
        gain = math.log10((abs(before.amplitude) + 1e-300) / (abs(after.amplitude) + 1e-300))
        lead = before.phase - after.phase + 2 * pack.spans[a, 0] * (before.omega - after.omega)
        lowest = self.priors[phase].minimum
        return {
            amplitude: new[amplitude] + gain * (1 if amplitude.startswith("log10_h") else -1),
            phase: lowest + (new[phase] + lead - lowest) % (2 * np.pi),
        }

    def change(self, parameters: Mapping[str, float], rng: np.random.Generator) -> Changes:
        u, (down, across) = rng.random(5).tolist(), rng.standard_normal(2).tolist()
        first, second = np.minimum(self._cumulative.searchsorted(u[:2]), len(self._cumulative) - 1).tolist()
        pair = [first, next(a for a in (second, *self._best) if a != first)]
        cos_theta, phi, cos_inc, phase, psi, amplitude = (parameters[name] for name in self._names)
        scale = 10 ** (-1.5 * u[2] ** 2)
        source = self.form.sources(parameters)[self.index]
        a, b, old_lag = self._responses(source, pair)
        source[:2] = cos_theta + 0.6 * scale * down, phi + scale * across
        c, d, lag = self._responses(source, pair)
        old_area, area = (a * b.conjugate()).imag, (c * d.conjugate()).imag
        if abs(source[0]) > 1 or abs(cos_inc) >= 1 or min(abs(old_area), abs(area)) < 1e-12:
            return {}, -np.inf
        right, left = (cmath.rect((1 + sign * cos_inc) ** 2, phase + 2 * sign * psi) for sign in (1, -1))
        one, two = a * right + a.conjugate() * left, b * right + b.conjugate() * left
        right = (one * d.conjugate() - two * c.conjugate()) / (2j * area)
        left = (two * c - one * d) / (2j * area)
        plus, minus = math.sqrt(abs(right)), math.sqrt(abs(left))
        gain, new_cos_inc = ((plus + minus) / 2) ** 2, (plus - minus) / (plus + minus)
        if abs(new_cos_inc) >= 1:
            return {}, -np.inf
        angles = cmath.phase(right) + 2 * np.pi * (u[3] < 0.5), cmath.phase(left)
        amplitude += math.log10(gain) * (1 if self._names[5].startswith("log10_h") else -1)
        values = (
            *source[:2].tolist(),
            new_cos_inc,
            (angles[0] + angles[1]) / 2,
            (angles[0] - angles[1]) / 4,
            amplitude,
        )
        changes = dict(zip(self._names, values, strict=True))
        mass = "log10_mc" + self.suffix
        if self.form.pulsar_term and mass in self.priors and u[4] < 0.7:
            # This keeps the frequency of the first pulsar's own term too.
            shift = 0.6 * math.log10(old_lag / lag)
            changes[mass] = parameters[mass] + shift
            changes[self._names[5]] += 5 / 3 * shift * self._names[5].startswith("log10_dist")
        volumes = gain**4 * ((1 - new_cos_inc**2) / (1 - cos_inc**2)) ** 3
        return changes, math.log((old_area / area) ** 2 / volumes)


class CandidateJump(_Move):
    """An independent draw of frequency, sky position and amplitude: half from the prior, half near peaks of Fe.

    It carries a chain directly between a source that is too faint to see and one that fits the data.
    """

    def __init__(
        self, array: PulsarArray, form: SignalForm, priors: Mapping[str, Prior], index: int, found: Scan
    ) -> None:
        super().__init__(array, form, priors, index)
        self.found = found
        sky = ["cos_gwtheta" + self.suffix, "gwphi" + self.suffix]
        self._axes = ["log10_fgw" + self.suffix, *(sky if all(name in self.priors for name in sky) else ())]
        self._amplitude = next(
            name + self.suffix for name in ("log10_h", "log10_dist") if name + self.suffix in self.priors
        )
        weights = np.exp(found.fe * min(1.0, CONTRAST / max(found.fe.max(), 1.0)))
        weights = weights if len(self._axes) == 3 else weights.sum(axis=(1, 2))
        self._weights = weights / weights.sum()
        self._cumulative = np.cumsum(self._weights)
        # Fe sees the Earth term, which is about half of the squared SNR.
        self._strains = np.log10(np.sqrt(4 * found.fe.max(axis=(1, 2)) + 1) / found.sensitivity)

    def _centre(self, parameters: Mapping[str, float], cell: int) -> float:
        if self._amplitude.startswith("log10_h"):
            return float(self._strains[cell])
        mass, frequency = parameters["log10_mc" + self.suffix], parameters[self._axes[0]]
        return log10_strain_distance(mass, frequency) - float(self._strains[cell])

    def _densities(self, parameters: Mapping[str, float]) -> tuple[float, float]:
        """The densities of the prior and of `near_peak`."""
        names = (*self._axes, self._amplitude)
        prior = math.prod(float(self.priors[name].prob(parameters[name])) for name in names)
        cell, volume = [], math.sqrt(2 * np.pi) * STRAIN_SPREAD
        for name, edges in zip(self._axes, self.found.edges, strict=False):
            position = int(edges.searchsorted(parameters[name], side="right")) - 1
            if not 0 <= position < len(edges) - 1:
                return prior, 0.0
            cell.append(position)
            volume *= edges[position + 1] - edges[position]
        offset = (parameters[self._amplitude] - self._centre(parameters, cell[0])) / STRAIN_SPREAD
        return prior, self._weights[tuple(cell)] / volume * math.exp(-(offset**2) / 2)

    def log_prior_ratio(self, parameters: Mapping[str, float]) -> float:
        """ln of the importance weight, for the prior, of a draw from `near_peak`."""
        prior, peak = self._densities(parameters)
        return math.log(prior / peak) if min(prior, peak) > 0 else -math.inf

    def near_peak(self, parameters: Mapping[str, float], rng: np.random.Generator) -> dict[str, float]:
        """A draw from the half of the proposal that follows Fe."""
        flat = min(int(self._cumulative.searchsorted(rng.random())), self._cumulative.size - 1)
        cell = np.unravel_index(flat, self._weights.shape)
        changes = {
            name: float(rng.uniform(edges[position], edges[position + 1]))
            for name, edges, position in zip(self._axes, self.found.edges, cell, strict=False)
        }
        changes[self._amplitude] = rng.normal(
            self._centre({**parameters, **changes}, int(cell[0])), STRAIN_SPREAD
        )
        return changes

    def change(self, parameters: Mapping[str, float], rng: np.random.Generator) -> Changes:
        if rng.random() < 0.5:
            changes = self.near_peak(parameters, rng)
        else:
            changes = {
                name: float(self.priors[name].rescale(rng.random()))
                for name in (*self._axes, self._amplitude)
            }
        # A draw outside a periodic range would be wrapped, and its density would then be wrong.
        if not all(
            self.priors[name].minimum <= value <= self.priors[name].maximum for name, value in changes.items()
        ):
            return {}, -np.inf
        old, new = sum(self._densities(parameters)), sum(self._densities({**parameters, **changes}))
        return changes, math.log(old / new) if min(old, new) > 0 else -math.inf


def can_jump(priors: Mapping[str, Prior], suffix: str) -> bool:
    """Whether a source has the free frequency and amplitude that `CandidateJump` needs."""
    free = {name for name, prior in priors.items() if isinstance(prior, Prior) and not prior.is_fixed}
    return "log10_fgw" + suffix in free and bool({"log10_h" + suffix, "log10_dist" + suffix} & free)


def frequency_range(array: PulsarArray, prior: Prior) -> tuple[float, float]:
    """The range of ``log10_fgw`` that a prior covers and the array is fast at."""
    low, high = np.broadcast_to(prior.rescale(np.array([1e-9, 1 - 1e-9])), 2)
    top = math.log10(array.maximum_frequency)
    return min(float(low), top), min(float(high), top)


def moves(
    array: PulsarArray, form: SignalForm, priors: PriorDict, noise: Mapping[str, float], seeded: bool
) -> list[tuple[Proposal, float]]:
    """Every move that applies, with its share of a sampler's steps."""
    menu: list[tuple[Proposal, float]] = []
    if any(hasattr(prior, "condition_func") or hasattr(prior, "dist") for prior in priors.values()):
        return menu  # These moves take each parameter's prior on its own.
    share = 1 / form.number_of_sources
    for index, suffix in enumerate(form.suffixes):
        menu.append((SourceStep(array, form, priors, index), share * (0.22 if form.pulsar_term else 0.05)))
        if form.pulsar_term:
            menu.append((DistanceDraw(array, form, priors, index), share * 0.1))
        if (slide := SkySlide(array, form, priors, index)).applies:
            menu.append((slide, share * 0.25))
        if seeded and can_jump(priors, suffix):
            low, high = frequency_range(array, priors["log10_fgw" + suffix])
            if low < high:
                found = scan(array.uncorrelated(), (low, high), noise)
                menu.append((CandidateJump(array, form, priors, index, found), share * 0.08))
    return menu
