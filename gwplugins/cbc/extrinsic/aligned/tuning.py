"""Everything that is worked out once for a data set: the reference, the compression and the proposal."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from bilby.gw.detector import InterferometerList

from gwplugins.cbc.extrinsic.aligned.filters import MatchedFilter, Series, read
from gwplugins.cbc.extrinsic.aligned.integral import ExtrinsicIntegral, TrainingSignal
from gwplugins.cbc.extrinsic.aligned.panels import Expansion, Panels, design
from gwplugins.cbc.extrinsic.band import Band
from gwplugins.cbc.extrinsic.distance import DistancePhaseTable
from gwplugins.cbc.extrinsic.estimates import BestFit, Draw, Estimate
from gwplugins.cbc.extrinsic.prior_split import ExtrinsicSpace, IntrinsicSpace
from gwplugins.cbc.extrinsic.search import LEAST_SNR, SEARCH_SNR, Survey, survey
from gwplugins.cbc.extrinsic.template import Template
from gwplugins.cbc.extrinsic.time_grid import Reach, TimeGrid, matrix_shape

# An error e in a waveform moves ln L by about SNR * e, and a tail is several times e. So near the posterior the
# tail is held to a constant over the SNR. Across the rest of the prior it is held to a constant.
_NEAR_TAIL = 0.012
_WIDE_TAIL = 0.01
# A waveform may exceed the tail that panels were designed for by some factor before they give it up.
_NEAR_ALLOWANCE = 3
_LOOSEST_TAIL = 10 * _WIDE_TAIL
# A fit is poor if its SNR^2 is under this share of the best, and also lower by this margin: 25 in ln L.
_POOR_SHARE, _POOR_MARGIN = 0.7, 50.0
_MANY_NODES = 750
_TRAINING_SIGNALS = 12
# A signal of SNR 100 needs about this many times the rows of the search's grid.
_LOUD_GRID_FACTOR = 3


@dataclass(frozen=True)
class Filters:
    """Matched filters for any waveform: on few frequencies near the posterior, and on more elsewhere."""

    band: Band
    template: Template
    near: MatchedFilter
    near_limit: float
    wide: MatchedFilter

    def select(
        self, parameters: Mapping[str, float], near: Expansion | None = None
    ) -> tuple[MatchedFilter, Expansion] | None:
        """The cheapest filter that is accurate for this waveform, and its expansion; None if there is no signal.

        ``near`` is the expansion for the filter of that name, if the caller has it.
        """
        near = near or self.near.panels.expand(parameters)
        if near is None:
            return None
        if near.tail <= self.near_limit:
            return self.near, near
        wide = self.wide.panels.expand(parameters)
        if wide is None:
            return None
        if min(near.tail, wide.tail) <= _LOOSEST_TAIL:
            return (self.near, near) if near.tail < wide.tail else (self.wide, wide)
        # Far outside the prior: slow, but right.
        carrier = self.band.carrier(self.template.full(parameters))
        panels = design(self.band, carrier, self.template, [parameters], self.near_limit)
        return MatchedFilter(self.band, carrier, panels, self.near.grid), _expansions(panels, [parameters])[0]


@dataclass(frozen=True)
class Tuning:
    """The parts of a likelihood call, and what the search found."""

    filters: Filters
    integral: ExtrinsicIntegral
    best_fit: BestFit
    survey: Survey
    snr: float

    def series(self, parameters: Mapping[str, float], triage: bool = False) -> Series | None:
        """A waveform's matched filters. With ``triage``, those of a poor fit are rough, and far cheaper."""
        filters, reach = self.filters, self.integral.reach
        poor_power = min(_POOR_SHARE * self.snr**2, self.snr**2 - _POOR_MARGIN) if triage else 0.0
        near = filters.near.panels.expand(parameters)
        if near is None:
            return None
        if poor_power > 0 and filters.near_limit < near.tail <= _LOOSEST_TAIL:
            series = filters.near(near, reach, poor_power)
            if series.snr**2 < poor_power:
                return series
        selected = filters.select(parameters, near)
        return None if selected is None else selected[0](selected[1], reach, poor_power)

    @property
    def number_of_frequencies(self) -> int:
        return self.filters.near.panels.nodes.size

    def statistic(self, parameters: Mapping[str, float]) -> float:
        """A stand-in for ln L that needs no integral over the sky."""
        series = self.series(parameters, triage=True)
        return -math.inf if series is None else series.statistic

    def estimate(self, parameters: Mapping[str, float], tolerance: float, triage: bool) -> Estimate | None:
        """The integral; None if there is no waveform. With ``triage``, the tolerance widens for a poor fit."""
        series = self.series(parameters, triage)
        if series is None:
            return None
        return self.integral.estimate(series, tolerance, self.best_fit if triage else None)

    def integrand(self, parameters: Mapping[str, float]) -> float:
        """ln L less that of noise, at a full set of parameters."""
        selected, space = self.filters.select(parameters), self.integral.space
        if selected is None:
            return -math.inf
        matched, signal = selected
        time = parameters[space.time] - space.start_time
        overlaps, sigmas = self._overlaps(matched.everywhere(signal), signal.sigmas, parameters, time)
        amplitude = np.exp(2j * parameters["phase"]) / parameters["luminosity_distance"]
        return float(
            (overlaps.sum() * amplitude.conjugate()).real - abs(amplitude) ** 2 * (sigmas @ sigmas) / 2
        )

    def draw(self, parameters: Mapping[str, float], rng: np.random.Generator) -> Draw | None:
        """The seven extrinsic parameters, from their posterior given the others."""
        series, space = self.series(parameters), self.integral.space
        if series is None:
            return None
        angles, time = self.integral.draw(series, rng)
        overlaps, sigmas = self._overlaps(series.values, series.sigmas, angles, time)
        overlap, sigma = overlaps.sum(), float(np.linalg.norm(sigmas))
        distance = self.integral.table.draw(abs(overlap) / sigma, sigma, rng)
        phase = space.wrap("phase", rng.vonmises(np.angle(overlap), abs(overlap) / distance) / 2, np.pi, rng)
        drawn = {**angles, space.time: space.start_time + time, "phase": phase, **space.distances(distance)}
        if space.inclination == "cos_theta_jn":
            drawn["theta_jn"] = math.acos(angles["cos_theta_jn"])
        return Draw(drawn, sigmas / distance, overlaps * np.exp(-2j * phase) / np.where(sigmas, sigmas, 1))

    def _overlaps(
        self, series: np.ndarray, sigmas: np.ndarray, angles: Mapping[str, float], time: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each detector's complex (d|h) and optimal SNR, at 1 Mpc and zero phase."""
        integral = self.integral
        values = {name: np.array([angles[name]], float) for name in integral.space.names[:4]}
        responses, delays = integral.space.project(values, integral.epoch)
        scaled = responses[0] * sigmas
        return scaled.conj() * read(integral.grid, series, time + delays[0]), np.abs(scaled)


@dataclass(frozen=True)
class Coverage:
    """Panels and times that serve the whole prior. Finding them is quick, and shows a problem that is too large."""

    band: Band
    carrier: np.ndarray
    panels: Panels
    grid: TimeGrid
    most_sensitive: int

    @classmethod
    def of(
        cls,
        interferometers: InterferometerList,
        template: Template,
        intrinsic: IntrinsicSpace,
        span: tuple[float, float],
    ) -> Coverage:
        band = Band.of(interferometers, template)
        everywhere = intrinsic.spread(96)
        carrier = band.carrier(template.full(template.median(everywhere)))
        panels = design(band, carrier, template, everywhere, _WIDE_TAIL)
        signals = _expansions(panels, everywhere)
        grid = _time_grid(span, band, carrier, panels, signals, SEARCH_SNR)
        matrix_shape(band, panels.nodes.size, grid, _LOUD_GRID_FACTOR)
        return cls(band, carrier, panels, grid, int(signals[0].sigmas.argmax()))


def tune(
    coverage: Coverage,
    template: Template,
    intrinsic: IntrinsicSpace,
    extrinsic: ExtrinsicSpace,
    rng: np.random.Generator,
) -> Tuning:
    """Search the prior, compress again around what was found, and fit the integral's proposal to it."""
    band, wide_carrier, wide_panels, grid = coverage.band, coverage.carrier, coverage.panels, coverage.grid
    wide = MatchedFilter(band, wide_carrier, wide_panels, grid)
    sky = rng.random((2000, len(extrinsic.axes)))
    delays = extrinsic.place(sky, extrinsic.start_time + float(np.mean(extrinsic.window)))[1]
    anchor = coverage.most_sensitive
    reach = Reach.of(grid, extrinsic.origins, delays, anchor)

    def statistic(parameters: Mapping[str, float]) -> float:
        signal = wide_panels.expand(parameters)
        return -np.inf if signal is None else wide(signal, reach, SEARCH_SNR**2).statistic

    found = survey(statistic, intrinsic, wide_panels.nodes.size, rng)
    snr = wide(_expansions(wide_panels, [found.best])[0], reach).snr
    tail = _NEAR_TAIL / max(snr, LEAST_SNR)
    carrier = band.carrier(template.full(found.best))
    panels = design(band, carrier, template, [found.best, *found.core[:24], *found.outskirts[:40]], tail)
    if panels.nodes.size > max(_MANY_NODES, wide_panels.nodes.size / 2):
        # Around a weak signal in a wide prior there is only noise, so the outskirts are the whole prior.
        panels = design(band, carrier, template, [found.best, *found.core[:64]], tail)
    signals = _expansions(panels, [found.best, *found.core[: _TRAINING_SIGNALS - 1]])
    grid = _time_grid(extrinsic.span, band, carrier, panels, signals, max(snr, LEAST_SNR))
    near = MatchedFilter(band, carrier, panels, grid)
    wide = MatchedFilter(band, wide_carrier, wide_panels, grid)
    filters = Filters(band, template, near, _NEAR_ALLOWANCE * tail, wide)

    reach = Reach.of(grid, extrinsic.origins, delays, anchor)
    training = [TrainingSignal.of(near, signal, reach) for signal in signals]
    arrival = grid.start + grid.step * training[0].arrival
    epoch = extrinsic.start_time + float(np.clip(arrival, *extrinsic.window))
    table = DistancePhaseTable(extrinsic.distance_prior, snr, float(np.linalg.norm(signals[0].sigmas)))
    integral = ExtrinsicIntegral(extrinsic, near, table, training, epoch, rng)
    best = near(signals[0], integral.reach)
    return Tuning(filters, integral, BestFit(best.statistic, integral.estimate(best, 0.05).value), found, snr)


def _time_grid(
    span: tuple[float, float],
    band: Band,
    carrier: np.ndarray,
    panels: Panels,
    signals: Sequence[Expansion],
    snr: float,
) -> TimeGrid:
    spectra = band.spectrum(carrier, panels.edges, np.array([signal.coefficients for signal in signals]))
    return TimeGrid.covering(span, *spectra, snr, demodulate=True)


def _expansions(panels: Panels, points: Sequence[Mapping[str, float]]) -> list[Expansion]:
    return [signal for signal in map(panels.expand, points) if signal is not None]
