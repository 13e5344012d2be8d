"""The likelihood of one source with every pulsar's distance and phase integrated out.

If pulsars are uncorrelated, the integral over their distances L and phases x is a product,

    Lambda = prod_a Lambda_a(Earth term) int dL p_a(L) int dx / (2 pi) exp[(r|s_p) - (s_p|s_p) / 2],

where s_p is the pulsar term and r the data less the Earth term (Becsy 2024, arXiv:2406.16331). Both integrals
are quadratures whose sizes follow the loudness of each term, and the frequency evolution stays exact.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from bilby.core.prior import PriorDict, Uniform

from gwplugins.core.errors import InputError
from gwplugins.core.hints import Proposal
from gwplugins.pta.detection.statistics import pulsar_statistics
from gwplugins.pta.likelihood import distance_integrals as integration
from gwplugins.pta.likelihood.array import PulsarArray
from gwplugins.pta.likelihood.coupling import Coupling
from gwplugins.pta.likelihood.distance_rules import GAUSS_SIZES, distance_rules
from gwplugins.pta.likelihood.full import ArrayLikelihood
from gwplugins.pta.likelihood.phase_average import WORK_SIZE, draw_phase
from gwplugins.pta.sampling.proposals import moves
from gwplugins.pta.signal import waveform
from gwplugins.pta.signal.parameters import Evolution, SignalForm

_DRAW_STEPS = 6
_DRAW_LEVEL = GAUSS_SIZES.index(8)
_FIRST_LEVEL = 2
"""The rule, of three nodes, with which a pulsar outside the compression is first tried."""
_RULED_OUT = 50.0
"""How far in ln L a source must lie below noise alone, beyond all that a coarse rule could miss, to be left coarse."""
_LOUDEST_TONE = 12.0
"""About the squared SNR of the best-fitting tone in one pulsar's noise."""


def is_whole_turn(prior: Any) -> bool:
    """Whether a pulsar phase's prior is uniform over a whole number of its periods."""
    turns = (prior.maximum - prior.minimum) / np.pi
    return isinstance(prior, Uniform) and round(turns) > 0 and abs(turns - round(turns)) < 1e-3


class MarginalizedLikelihood(ArrayLikelihood):
    """One source in uncorrelated pulsars, with their distances and phases integrated out.

    It has the eight source parameters of `FullLikelihood`, and the array's ``noise_parameters``.
    `reconstruct` draws the rest afterwards.

    Parameters
    ----------
    array
        The data and noise.
    priors
        Any priors that differ from the defaults. Those of the pulsars' distances, and of sampled noise,
        are needed here.
    evolution
        ``exact``, ``slow`` or ``constant``; see `gwplugins.pta.signal.parameters.SignalForm`.
    tolerance
        The error that is aimed at in each pulsar's ln L. Sources that the data rule out by hundreds in
        ln L are integrated coarsely.
    """

    def __init__(
        self,
        array: PulsarArray,
        priors: Mapping[str, Any] | None = None,
        evolution: Evolution = "exact",
        tolerance: float = 1e-3,
    ) -> None:
        super().__init__(array, SignalForm(getattr(array, "names", ()), True, evolution), priors)
        if array.correlated:
            raise InputError(
                "With Hellings-Downs correlations the pulsars' integrals do not factorize. Use FullLikelihood, "
                "or sample array.uncorrelated() and reweight, as the pta analysis does."
            )
        if not 0 < tolerance <= 0.1:
            raise InputError(f"The tolerance must be above 0 and at most 0.1, not {tolerance}.")
        self.tolerance = float(tolerance)
        self.marginalized_parameters.extend([*self.form.distance_names, *self.form.phase_names])
        every = self._all_priors()
        for name in self._given_priors:
            if name.endswith(("_p_dist", "_p_phase")) and name not in every:
                raise InputError(f"The priors name '{name}', but the pulsars are {', '.join(array.names)}.")
        for name in self.form.phase_names:
            if not is_whole_turn(every[name]):
                raise InputError(
                    f"{name} can be integrated out only if it is uniform from 0 to pi. Use pta-full."
                )
        self.rules = distance_rules([every[name] for name in self.form.distance_names])
        self._floor = None if array.spectra.processes else -_RULED_OUT - 2 * self._signal_energy()

    def _signal_energy(self) -> float:
        """A generous bound on the squared SNR of whatever the data hold.

        A coarse rule can miss a pulsar term's peak, but cannot then fall short by more than about this.
        """
        array, pack = self.array, self.array.pack
        frequencies = np.linspace(
            0, array.maximum_frequency, int(3 * array.span * array.maximum_frequency) + 3
        )[1:]
        state = array.coupling(dict.fromkeys(array.noise_parameters, -30.0) | {"gw_gamma": 0.0})
        tones = 2 * pulsar_statistics(array, frequencies, state).max(axis=0)
        excess = np.sum(pack.data[:, pack.modes :] ** 2, axis=1) - np.minimum(
            pack.sizes[pack.tops], array.freedom
        )
        return float(np.maximum(tones, excess).sum())

    def _floor_at(self, state: Coupling) -> float:
        """The ln L below which a source is integrated coarsely. With sampled noise, it follows the noise."""
        if self._floor is not None:
            return self._floor
        pack = state.pack
        whitened = pack.data[:, pack.modes :]
        excess = (
            np.einsum("ai,ai->a", whitened, whitened)
            - state.explained
            - np.minimum(pack.sizes[pack.tops], self.array.freedom)
        )
        return -_RULED_OUT - 2 * float(np.maximum(excess, _LOUDEST_TONE).sum())

    def _integrate(self, source: np.ndarray, state: Coupling) -> tuple[np.ndarray, np.ndarray]:
        """Each pulsar's log-likelihood ratio, and the level of rule that it asked for."""
        ratios, levels = np.empty(len(self.array.names)), np.zeros(len(self.array.names), dtype=np.int64)
        arguments = state.pack, self.rules, source, self.form.code, state.factors, self.tolerance
        ratio = integration.integrate(*arguments, floor := self._floor_at(state), ratios, levels)
        if ratio == -np.inf:
            ratios[:] = ratio
        elif ratio != ratio:
            outside = np.flatnonzero(np.isnan(ratios))
            integrals = [_Pointwise(self, index, source, state) for index in outside.tolist()]
            ratios[outside] = [one.integrate(None)[0] for one in integrals]
            if ratios.sum() >= floor:
                integration.integrate(*arguments, -np.inf, ratios, levels)
                ratios[outside] = [one.integrate(self.tolerance)[0] for one in integrals]
        return ratios, levels

    def pulsar_log_ratios(self, parameters: Mapping[str, float], state: Coupling) -> np.ndarray:
        """Each pulsar's share of `signal_log_ratio`."""
        return self._integrate(self.form.sources(parameters)[0], state)[0]

    def signal_log_ratio(self, parameters: Mapping[str, float], state: Coupling) -> float:
        """ln of the likelihood ratio, averaged over the pulsars' distances and phases."""
        return float(self.pulsar_log_ratios(parameters, state).sum())

    def quadrature_error(self, parameters: Mapping[str, float]) -> float:
        """The change in ln L when every rule is made much finer; infinite if the finest was not fine enough."""
        source, state = self.form.sources(parameters)[0], self.array.coupling(parameters)
        coarse, levels = self._integrate(source, state)
        if levels.max() >= self.rules.exponents.size:
            return np.inf
        finer = self.rules._replace(log_reach=self.rules.log_reach - np.log(3))
        ratios = np.empty(len(levels))
        again = integration.integrate(
            state.pack, finer, source, self.form.code, state.factors, 1e-7, -np.inf, ratios, levels
        )
        return abs(again - coarse.sum()) if np.isfinite(again) else 0.0

    def reconstruct(self, parameters: Mapping[str, float], rng: np.random.Generator) -> dict[str, float]:
        """Draw every pulsar's distance and phase from their posterior, given the sampled parameters."""
        source, state = self.form.sources(parameters)[0], self.array.coupling(parameters)
        ratios, levels = self._integrate(source, state)
        if not np.isfinite(ratios).all():
            raise ValueError("The likelihood is zero here, so the pulsars' parameters have no posterior.")
        levels = np.clip(levels + 1, _DRAW_LEVEL, self.rules.exponents.size - 1)
        uniforms = rng.random((len(levels), _DRAW_STEPS + 1, 2))
        drawn = integration.draw(
            state.pack, self.rules, source, self.form.code, state.factors, levels, uniforms
        )
        for index in np.flatnonzero(np.isnan(drawn[:, 0])).tolist():
            drawn[index] = _Pointwise(self, index, source, state).draw(rng)
        return dict(zip(self.marginalized_parameters, drawn.T.ravel().tolist(), strict=True))

    def proposals(self, priors: PriorDict) -> list[tuple[Proposal, float]]:
        """Jumps to the peaks of Fe, and between a source's equivalent orientations."""
        form = SignalForm(self.array.names, False, self.form.evolution)
        return moves(self.array, form, priors, self.typical_noise, self.seeded)


class _Pointwise:
    """One pulsar's integral for a source too fast or too near merger for the compression."""

    def __init__(
        self, likelihood: MarginalizedLikelihood, index: int, source: np.ndarray, state: Coupling
    ) -> None:
        array, self.rules, self.index = likelihood.array, likelihood.rules, index
        pulsar, self.code, self.modes = array.pulsars[index], likelihood.form.code, array.pack.modes
        self.times, self.whiten, data = array.pointwise(index, state, source[2])
        self.half_span, self.factor = pulsar.span / 2, state.factors[index]
        self.binary = waveform.binary_of(source)
        self.earth, self.lag = waveform.earth_term(self.binary, pulsar.position, self.code)
        series = np.zeros(len(self.times))
        waveform.add_term(self.earth, 0.0, 1.0, self.times, series)
        self.residual, (earth,) = data.copy(), self.whiten(series[:, None])
        self.earth_ratio = integration.subtract(earth, self.modes, self.factor, self.residual)

    def _products(self, distances: np.ndarray) -> np.ndarray:
        products = np.empty((len(distances), 5))
        for first in range(0, len(distances), 64):
            batch = distances[first : first + 64]
            rows = np.full((2 * len(batch), len(self.times)), np.nan)
            for j, distance in enumerate(batch):
                term = waveform.pulsar_term(self.binary, self.earth, self.lag * distance, 0.0, self.code)
                if term.omega > 0:
                    waveform.quadratures(term, 0.0, 1.0, self.times, rows[2 * j], rows[2 * j + 1])
            integration.reduce_filters(
                self.whiten(rows.T), self.residual, self.modes, self.factor, products[first:]
            )
        return products

    def integrate(
        self, tolerance: float | None, level: int = _FIRST_LEVEL
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The pulsar's log-likelihood ratio, and the rule's nodes with their products and posterior weights.

        Without a ``tolerance``, the rule is not refined.
        """
        rules, a = self.rules, self.index
        speed = integration.sweep(
            self.binary,
            self.earth,
            self.lag,
            self.half_span,
            rules.probes[a],
            rules.probe_variables[a],
            self.code,
        )
        while True:
            nodes = slice(rules.starts[level], rules.starts[level + 1])
            products = self._products(rules.distances[a, nodes])
            if tolerance is None:
                break
            asked = integration.level_of(rules.log_reach[a], rules.exponents, speed, products, tolerance)
            if min(asked, rules.exponents.size - 1) <= level:
                break
            level = min(asked, rules.exponents.size - 1)
        weights, logs = rules.weights[a, nodes], np.empty(len(products))
        total = integration.log_integral(products, weights, np.empty(WORK_SIZE), logs)
        with np.errstate(invalid="ignore"):
            posterior = weights * np.exp(logs - total)
        return self.earth_ratio + total, rules.distances[a, nodes], products, posterior

    def draw(self, rng: np.random.Generator) -> tuple[float, float]:
        """A distance, from the nodes of a fine rule, and a phase."""
        _, distances, products, weights = self.integrate(1e-6, len(GAUSS_SIZES) + 5)
        node = rng.choice(len(weights), p=weights / weights.sum())
        return distances[node], draw_phase(products[node], rng.random()) / 2
