"""Weights that take the samples of a stand-in to the model that was asked for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from bilby.core.prior import Prior
from bilby.gw.detector import InterferometerList
from bilby.gw.waveform_generator import WaveformGenerator

from gwplugins.cbc.filtering.window import Band
from gwplugins.cbc.reweighting.lattice import Lattice, Step, turned
from gwplugins.cbc.reweighting.quadrature import Polarizations, Quadrature, Row, carriers, geometry
from gwplugins.cbc.reweighting.stand_in import Errors
from gwplugins.cbc.sequence import numeric_rows
from gwplugins.core.runtime.workers import Workers

LOG_WEIGHT = "log_weight"
STAND_IN = "stand_in_log_likelihood"
"""Columns of `Reweighter.weigh`: ln w, and the stand-in's ln L that went into it, at the sample as it was given."""

# The largest SNR in a signal's last Legendre terms. The error in ln L is several times smaller.
_LARGEST_TAIL = 0.03
_TRAINING_MARGIN = 2.0
_TRAINING = 12
_TRIALS = 3
_BATCH_NODES = 20_000  # Signals times nodes in a batch: its arrays then fit in the processor's cache.


@dataclass(frozen=True)
class Network:
    """Detectors and a waveform: one side of the reweighting."""

    interferometers: InterferometerList
    waveform_generator: WaveformGenerator


class Reweighter:
    """Weighs samples, on frequencies that suit them.

    Parameters
    ----------
    stand_in, target
        What was sampled, and what was asked for. They share the generator unless the waveform is to change.
    errors
        The calibration errors of the target, if it has any.
    priors, time_key
        The priors of time, psi and luminosity_distance, and the name of the first; used if the waveform changes.
    samples
        Samples of the stand-in, with every parameter.
    """

    def __init__(
        self,
        stand_in: Network,
        target: Network,
        errors: Errors | None,
        priors: Mapping[str, Prior],
        time_key: str,
        samples: pd.DataFrame,
    ) -> None:
        self.detectors, self.errors = target.interferometers, errors
        self._bands = Band.of(stand_in.interferometers), Band.of(self.detectors)
        band, spread = self._bands[1], np.linspace(0, len(samples) - 1, _TRAINING).astype(int)
        if "log_likelihood" in samples:
            samples = samples.sort_values("log_likelihood", ascending=False)
        rows = numeric_rows(samples.iloc[np.unique(spread)])
        self._old = self._new = Polarizations(stand_in.waveform_generator, band, rows[:_TRIALS])
        self._rule = Quadrature(band, carriers(self.detectors, self._old, rows[0]))
        self._lattice: Lattice | None = None
        if target.waveform_generator is not stand_in.waveform_generator:
            # On its whole grid: at chosen frequencies a slow model can pass a few trials, and fail elsewhere.
            self._new = Polarizations(target.waveform_generator, band, ())
            responses, _ = geometry(self.detectors, rows[:1])
            strains = responses[0] @ self._old(rows[:1], np.arange(len(band.frequencies)))[0]
            power = np.sum(self._bands[0].weights * np.abs(strains) ** 2, axis=0)
            distances = samples["luminosity_distance"].to_numpy()
            self._lattice = Lattice.of(priors, time_key, band.frequencies, power, distances)
        self._train(rows)

    def weigh(self, samples: pd.DataFrame, rng: np.random.Generator, processes: int = 1) -> pd.DataFrame:
        """The samples as they are under the target, with its calibration, SNRs and ln L, and with their weights.

        The mean weight is the ratio of the target's Bayes factor to the stand-in's.
        """
        found = pd.DataFrame(self.columns(numeric_rows(samples), rng, processes), index=samples.index)
        return pd.concat([samples.drop(columns=found.columns, errors="ignore"), found], axis=1)

    def columns(
        self, rows: Sequence[Row], rng: np.random.Generator, processes: int = 1
    ) -> dict[str, np.ndarray]:
        """The columns that `weigh` adds or changes. Rows that the panels do not resolve get finer ones."""
        pending, done = np.arange(len(rows)), []
        while len(pending):
            size = max(_BATCH_NODES // len(self._rule.bins), 1)
            batches = [pending[start : start + size] for start in range(0, len(pending), size)]
            tasks = [(batch, [rows[k] for k in batch], rng.integers(2**63)) for batch in batches]
            with Workers(self, min(processes, len(tasks))) as workers:
                done += [part for part in workers.map(Reweighter._batch, tasks) if len(part[0])]
            finished = np.concatenate([pending[:0], *(index for index, _ in done)])
            pending = np.setdiff1d(pending, finished)
            if len(pending):
                self._train([rows[k] for k in pending[:: math.ceil(len(pending) / _TRAINING)]])
        order = np.argsort(finished)
        return {name: np.concatenate([part[name] for _, part in done])[order] for name in done[0][1]}

    def log_ratio(self, row: Row) -> float:
        """The target's ln L over that of noise, for a row that has the calibration's parameters too."""
        assert self.errors is not None
        arrivals, responses = self._arrivals([row])
        curves = self.errors.of_samples(self._rule.frequencies, pd.DataFrame([row]))
        return float(self._sums[1].log_ratio(_project(responses, arrivals[-1]) * curves)[0])

    def _arrivals(self, rows: Sequence[Row]) -> tuple[list[np.ndarray], np.ndarray]:
        """The old and any new waveform at each detector, of shape (rows, detectors, 2, nodes); and the responses."""
        responses, times = geometry(self.detectors, rows)
        delays = np.exp(-2j * np.pi * times[:, :, None, None] * self._rule.frequencies)
        models = [self._old] if self._lattice is None else [self._old, self._new]
        return [delays * model(rows, self._rule.bins)[:, None] for model in models], responses

    def _train(self, rows: Sequence[Row]) -> None:
        """Halve panels until they resolve these signals, as they are and under all that will be done to them."""
        allowed = (_LARGEST_TAIL / _TRAINING_MARGIN) ** 2
        while True:
            (arrivals, responses), rule = self._arrivals(rows), self._rule
            strains = np.concatenate([_project(responses, arrival) for arrival in arrivals])
            changed = strains
            if self._lattice is not None:
                # Half the window holds the peak. The rest needs only to show that it has none.
                shifts = np.resize([0.25, -0.25], len(strains)) * self._lattice.shifts[-1]
                changed = changed * np.exp(-2j * np.pi * shifts[:, None, None] * rule.frequencies)
            if self.errors is not None:
                changed = changed * self.errors.draws(
                    rule.frequencies, len(strains), np.random.default_rng(0)
                )
            tails = rule.tails(np.concatenate([strains, changed]))
            failing = tails[tails.sum(axis=1) > allowed]
            if not len(failing):
                break
            self._rule = rule.halved(failing.max(axis=0) > allowed / tails.shape[1])
        self._sums = [rule.sums(band) for band in self._bands]
        self._at_nodes = [] if self.errors is None else self.errors.at(rule.frequencies)
        if self._lattice is not None:
            self._delays = np.exp(-2j * np.pi * np.outer(rule.frequencies, self._lattice.shifts))

    def _batch(self, task: tuple[np.ndarray, Sequence[Row], int]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The numbers of those of the rows that the panels resolve, and their new columns."""
        (index, rows, seed), (stand_in, target) = task, self._sums
        rng = np.random.default_rng(seed)
        arrivals, responses = self._arrivals(rows)
        tails = [self._rule.tails(_project(responses, arrival)).sum(axis=1) for arrival in arrivals]
        good = np.flatnonzero(~(np.max(tails, axis=0) > _LARGEST_TAIL**2))
        if not len(good):
            return good, {}
        rows, responses, arrivals = [rows[k] for k in good], responses[good], [a[good] for a in arrivals]
        # A waveform that is absent, or not a number, has no likelihood.
        absent = ~(arrivals[-1].any(axis=(1, 2, 3)) & np.isfinite(arrivals[-1]).all(axis=(1, 2, 3)))
        arrivals[-1][absent] = 0
        strains = _project(responses, arrivals[0])
        columns: dict[str, Any] = {STAND_IN: stand_in.log_ratio(strains)}
        log_weights = np.where(absent, -np.inf, 0.0)
        if self._lattice is not None:
            strains, log_ratios = self._change_waveform(rows, arrivals, responses, columns, rng)
            log_weights += log_ratios
        if self.errors is not None:
            average = self.errors.average(self._at_nodes, *target.terms(strains), rng)
            log_weights += average.log_ratio - stand_in.log_ratio(strains)
            strains = strains * average.curves
            columns |= average.columns
        overlaps, norms = (terms.sum(axis=-1) for terms in target.terms(strains))
        sigmas = np.sqrt(np.maximum(norms, 1e-300))
        for k, ifo in enumerate(self.detectors):
            columns[f"{ifo.name}_optimal_snr"] = sigmas[:, k]
            columns[f"{ifo.name}_matched_filter_snr"] = overlaps[:, k].conj() / sigmas[:, k]
        columns |= {"log_likelihood": target.log_ratio(strains), LOG_WEIGHT: log_weights}
        return index[good], columns

    def _change_waveform(
        self,
        rows: Sequence[Row],
        arrivals: list[np.ndarray],
        responses: np.ndarray,
        columns: dict[str, Any],
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new waveform's strains and ln w, after the lattice's moves, which go into ``columns``."""
        assert self._lattice is not None
        steps = [
            self._lattice.step(row, old, new, response, self._sums[0], self._delays, rng)
            if new.any()
            else Step(-np.inf)
            for row, old, new, response in zip(rows, *arrivals, responses, strict=True)
        ]
        log_weights, times, turns, factors = np.array(steps).T
        for name, change in ((self._lattice.time_key, times), ("geocent_time", times), ("psi", turns)):
            columns[name] = np.array([row[name] for row in rows]) + change
        if "delta_phase" in rows[0]:  # Bilby's phase + psi, or phase - psi for a source that faces away.
            phases, facing = np.array([(row["delta_phase"], math.cos(row["theta_jn"])) for row in rows]).T
            columns["delta_phase"] = (phases + np.sign(facing) * turns) % (2 * np.pi)
        columns["luminosity_distance"] = np.array([row["luminosity_distance"] for row in rows]) * factors
        delays = np.exp(-2j * np.pi * np.outer(times, self._rule.frequencies)) / factors[:, None]
        return _project(turned(responses, turns[:, None, None]), arrivals[1]) * delays[:, None], log_weights


def _project(responses: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
    return responses[..., :1] * arrivals[:, :, 0] + responses[..., 1:] * arrivals[:, :, 1]
