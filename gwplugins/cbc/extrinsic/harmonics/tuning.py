"""Everything that is worked out once for a data set: the reference, the compression and the chart of the sky."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from bilby.gw.detector import InterferometerList

from gwplugins.cbc.extrinsic.band import Band
from gwplugins.cbc.extrinsic.distance import DistancePhaseTable
from gwplugins.cbc.extrinsic.estimates import BestFit, Draw, Estimate
from gwplugins.cbc.extrinsic.harmonics.filters import MatchedFilter, Series
from gwplugins.cbc.extrinsic.harmonics.integral import HarmonicIntegral
from gwplugins.cbc.extrinsic.harmonics.orientation_kernels import CONSTANT
from gwplugins.cbc.extrinsic.harmonics.panels import Expansion, Panels, chirps, design
from gwplugins.cbc.extrinsic.harmonics.sky import SkyChart
from gwplugins.cbc.extrinsic.harmonics.waveform import HarmonicModel
from gwplugins.cbc.extrinsic.prior_split import ExtrinsicSpace, IntrinsicSpace
from gwplugins.cbc.extrinsic.search import LEAST_SNR, SEARCH_SNR, Survey, survey
from gwplugins.cbc.extrinsic.time_grid import Reach, TimeGrid, matrix_shape

# An error e in a waveform moves ln L by about SNR * e, and a tail is a few times e. So panels are designed to hold
# SNR * tail under the first number near the posterior, and finer ones take over above the second.
_DESIGN_ERROR, _ALLOWED_ERROR = 0.012, 0.03
_ROUGH_ERROR = 0.5  # Enough to tell where the posterior lies.
_WIDE_TAIL = 0.03  # Across the prior, where it costs under 0.1% of the SNR^2.
_LOOSEST_TAIL = 0.1  # Above this, not even the SNR is to be trusted.
_MOST_HALVINGS = 3
_LARGEST_FINER_MATRIX = 2**28  # Bytes.
_LOUD_GRID_FACTOR = 3  # A signal of SNR 60 needs about this many times the rows of the search's grid.


@dataclass(frozen=True)
class Coverage:
    """Panels that serve the whole prior. Finding them is quick, and shows a problem that is too large."""

    panels: Panels
    grid: TimeGrid

    @classmethod
    def of(
        cls,
        interferometers: InterferometerList,
        model: HarmonicModel,
        intrinsic: IntrinsicSpace,
        span: tuple[float, float],
    ) -> Coverage:
        band, everywhere = Band.of(interferometers, model.template), intrinsic.spread(48)
        carriers = chirps(band, model, model.template.median(everywhere))
        panels = design(band, model, carriers, everywhere, _WIDE_TAIL)
        spectra = panels.spectra(panels.expansions(everywhere))
        grid = TimeGrid.covering(span, *spectra, SEARCH_SNR, demodulate=False)
        matrix_shape(band, panels.size, grid, _LOUD_GRID_FACTOR)
        return cls(panels, grid)


class Tuning:
    """The parts of a likelihood call, and what the search found.

    The prior is searched with the harmonic m = 2 alone. All the harmonics are then compressed again around what was
    found. A waveform that those panels do not serve gets finer ones, or those of the whole prior.
    """

    def __init__(
        self,
        coverage: Coverage,
        intrinsic: IntrinsicSpace,
        extrinsic: ExtrinsicSpace,
        rng: np.random.Generator,
    ) -> None:
        self._space, self._wide = extrinsic, coverage.panels
        band, model = self._wide.band, self._wide.model
        epoch = extrinsic.start_time + float(np.mean(extrinsic.window))
        delays = SkyChart(extrinsic, epoch, np.zeros(3), 1.0).project(rng.random((4000, 2)))[1]
        found, snr = _search(coverage, intrinsic, extrinsic, delays, rng)
        self.survey, self._design_snr = found, max(snr, LEAST_SNR)

        training = [found.best, *found.core[:48]]
        self._near = design(
            band, model, chirps(band, model, found.best), training, _DESIGN_ERROR / self._design_snr
        )
        signals = self._near.expansions(training[:33])
        frequencies, spectra = self._near.spectra(signals)
        grid = self._grid = TimeGrid.covering(
            extrinsic.span, frequencies, spectra, self._design_snr, demodulate=False
        )
        self._filters: dict[Panels, MatchedFilter] = {}
        self._window = (grid.row(extrinsic.window[0]), grid.row(extrinsic.window[1]))
        reach = Reach.of(grid, extrinsic.window, delays, 0)
        best = max(
            (self._filter(self._near)(x, reach, self._window) for x in signals), key=lambda series: series.snr
        )
        self.snr = best.snr

        loudest = np.argsort(-best.power.max(axis=1), kind="stable")
        self._reach = Reach.of(grid, extrinsic.window, delays, int(loudest[0]))
        epoch = extrinsic.start_time + float(np.clip(grid.start + grid.step * best.peak, *extrinsic.window))
        baseline = extrinsic.offsets[loudest[0]] - (extrinsic.offsets[loudest[1]] if len(loudest) > 1 else 0)
        chart = SkyChart(extrinsic, epoch, baseline, grid.step)
        frequency = 2 * np.pi * math.sqrt(spectra[0] @ frequencies**2 / spectra[0].sum())
        sensitivities = np.sqrt(best.products[:, ::2, CONSTANT].sum(axis=1))
        rates = chart.rates(sensitivities, frequency * grid.step, grid.step / grid.width)
        table = DistancePhaseTable(extrinsic.distance_prior, self.snr, best.scale, any_phase=False)
        self._integral = HarmonicIntegral(
            chart, rates, grid, self._reach.anchor, table, int(rng.integers(2**31))
        )
        self._epoch = epoch
        series = [self._filter(self._near)(signal, self._reach, self._window) for signal in signals]
        self._best_fit = BestFit(best.statistic, max(self._integral.estimate(x, 0.2).value for x in series))

    @property
    def number_of_frequencies(self) -> int:
        return self._near.size

    def statistic(self, parameters: Mapping[str, float]) -> float:
        """A stand-in for ln L that needs no integral over the sky."""
        selected = self._select(parameters, triage=True, allowed=_ROUGH_ERROR)
        return -math.inf if selected is None else selected[2].statistic

    def estimate(self, parameters: Mapping[str, float], tolerance: float, triage: bool) -> Estimate | None:
        """The integral; None if there is no waveform. With ``triage``, the tolerance widens for a poor fit."""
        selected = self._select(parameters, triage)
        if selected is None:
            return None
        return self._integral.estimate(selected[2], tolerance, self._best_fit if triage else None)

    def integrand(self, parameters: Mapping[str, float]) -> float:
        """ln L less that of noise, at a full set of parameters."""
        selected = self._select(parameters, triage=False)
        if selected is None:
            return -math.inf
        overlaps, norms = self._inner_products(*selected[:2], parameters)
        return float(overlaps.sum().real - norms.sum() / 2)

    def draw(self, parameters: Mapping[str, float], rng: np.random.Generator) -> Draw | None:
        """The six extrinsic parameters, from their posterior given the others."""
        selected, space = self._select(parameters, triage=False), self._space
        if selected is None:
            return None
        drawn, time, phase, psi, distance = self._integral.draw(selected[2], rng)
        psi = space.wrap("psi", psi, np.pi, rng)
        if space.phase == "delta_phase":
            drawn["phase"] = phase % (2 * np.pi)
            phase += np.sign(self._cosine(parameters)) * psi
        drawn |= {"psi": psi, space.time: space.start_time + time, **space.distances(distance)}
        drawn[space.phase] = space.wrap(space.phase, phase, phase_period(self._near.model, space), rng)
        overlaps, norms = self._inner_products(*selected[:2], drawn)
        sigmas = np.sqrt(norms)
        return Draw(drawn, sigmas, overlaps / np.where(sigmas, sigmas, 1))

    def _cosine(self, parameters: Mapping[str, float]) -> float:
        value = parameters[self._space.inclination]
        return value if self._space.inclination == "cos_theta_jn" else math.cos(value)

    def _inner_products(
        self, matched: MatchedFilter, signal: Expansion, parameters: Mapping[str, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each detector's complex (d|h) and (h|h)."""
        space = self._space
        values = {name: np.array([parameters[name]], float) for name in (*space.sky, "psi")}
        face_on = np.array([1.0 if space.inclination == "cos_theta_jn" else 0.0])
        responses, delays = space.project(values | {space.inclination: face_on}, self._epoch)
        patterns = (
            np.column_stack([responses[0].real, -responses[0].imag]) / parameters["luminosity_distance"]
        )
        times = parameters[space.time] - space.start_time + delays[0]
        return matched.inner_products(signal, patterns, times, parameters["phase"])

    def _filter(self, panels: Panels) -> MatchedFilter:
        if panels not in self._filters:
            self._filters[panels] = MatchedFilter(panels, self._grid, self._design_snr)
        return self._filters[panels]

    def _select(
        self, parameters: Mapping[str, float], triage: bool, allowed: float = _ALLOWED_ERROR
    ) -> tuple[MatchedFilter, Expansion, Series] | None:
        """The cheapest filter that is accurate for this waveform, and what it gives; None if there is no signal."""
        panels, signal = self._near, self._near.expand(parameters)
        if signal is not None and signal.tail > _LOOSEST_TAIL:
            wide = self._wide.expand(parameters)
            if wide is not None and wide.tail < signal.tail:
                panels, signal = self._wide, wide
        halvings = 0
        while signal is not None:
            # A finer matrix has twice the nodes, of 8 bytes for each detector and time.
            last = 16 * panels.size * self._grid.rows * len(self._space.offsets) > _LARGEST_FINER_MATRIX
            last |= halvings == _MOST_HALVINGS
            if signal.tail <= _LOOSEST_TAIL or last:
                matched = self._filter(panels)
                series = matched(signal, self._reach, self._window)
                slack = self._best_fit.slack(series.statistic, -math.inf) if triage else 1.0
                if series.snr * signal.tail <= allowed * slack or last:
                    return matched, signal, series
            panels, halvings = panels.finer, halvings + 1
            signal = panels.expand(parameters)
        return None


def phase_period(model: HarmonicModel, space: ExtrinsicSpace) -> float:
    """The change in the phase after which the waveform repeats."""
    return np.pi if space.phase == "phase" and all(m % 2 == 0 for m in model.harmonics) else 2 * np.pi


def _search(
    coverage: Coverage,
    intrinsic: IntrinsicSpace,
    extrinsic: ExtrinsicSpace,
    delays: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Survey, float]:
    """Survey the prior with the leading harmonic. Return that, and the best fit's SNR."""
    wide, grid = coverage.panels, coverage.grid
    leading = {2: wide.edges[2]} if 2 in wide.edges else wide.edges
    matched = MatchedFilter(Panels(wide.band, wide.model, wide.carriers, leading), grid, SEARCH_SNR)
    reach = Reach.of(grid, extrinsic.window, delays, 0)

    def statistic(parameters: Mapping[str, float]) -> float:
        signal = matched.panels.expand(parameters)
        return -math.inf if signal is None else matched(signal, reach).statistic

    found = survey(statistic, intrinsic, matched.panels.size, rng)
    return found, math.sqrt(2 * max(statistic(found.best), 0))
