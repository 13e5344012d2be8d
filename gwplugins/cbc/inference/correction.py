"""From a stand-in's result to that of the model that was asked for, and whether the weights can be trusted."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from bilby.core.result import Result
from bilby.gw.likelihood import GravitationalWaveTransient

from gwplugins.cbc.inference.problem import Problem
from gwplugins.cbc.priors import time_key
from gwplugins.cbc.reweighting.stand_in import Errors
from gwplugins.cbc.reweighting.weights import LOG_WEIGHT, STAND_IN, Network, Reweighter
from gwplugins.cbc.sequence import numeric_rows
from gwplugins.core import Section, Table
from gwplugins.posterior.reweighting import Reweighting, reweight
from gwplugins.posterior.weights import resample, weights_effective_samples

GOOD_EFFICIENCY = 0.25
"""Weights at least this efficient are used. Below it, they must also pass the two tests below."""
_FEWEST_EFFECTIVE = 100
# Beyond this Pareto index, averages converge too slowly (Vehtari et al. 2024, JMLR 25, 72).
_HEAVIEST_TAIL = 0.7
_ORIGIN = "stand_in_row"


@dataclass(frozen=True)
class Weights:
    """The weights of ``samples`` samples. Their ``tail`` is Hill's estimate of its Pareto index."""

    samples: int
    efficiency: float
    log_evidence_shift: float
    tail: float

    @classmethod
    def of(cls, log_weights: np.ndarray, points: np.ndarray | None = None) -> "Weights":
        """Judge ln w. Rows with the same number in ``points`` repeat one of the sampler's, and count as one."""
        count = len(log_weights)
        largest = np.sort(log_weights)[-math.ceil(min(3 * math.sqrt(count), count / 5)) - 1 :]
        tail = float(np.mean(largest[1:] - largest[0])) if np.isfinite(largest[0]) and count > 1 else math.inf
        if not np.isfinite(log_weights.max()):
            return cls(count, 0.0, -math.inf, tail)
        points = np.arange(count) if points is None else points
        before = weights_effective_samples(np.bincount(points))
        after = weights_effective_samples(np.bincount(points, np.exp(log_weights - log_weights.max())))
        return cls(round(before), after / before, Reweighting.of(log_weights).log_evidence_shift, tail)

    @property
    def usable(self) -> bool:
        """Whether they give a posterior and an evidence that can be trusted."""
        enough = self.efficiency * self.samples >= _FEWEST_EFFECTIVE and self.tail < _HEAVIEST_TAIL
        return self.efficiency >= GOOD_EFFICIENCY or enough

    def __str__(self) -> str:
        effective = self.efficiency * self.samples
        return f"an efficiency of {self.efficiency:.1%} ({effective:.0f} of {self.samples} samples)"


class Correction:
    """The weights of ``result``, a reconstructed result of the likelihood ``stand_in``, for the problem ``wanted``.

    ``beta`` is the power to which that likelihood was raised for sampling. Once applied, this takes the likelihood's
    place in the self-check, which so covers every step.
    """

    def __init__(
        self,
        result: Result,
        stand_in: Any,
        wanted: Problem,
        errors: Errors | None,
        rng: np.random.Generator,
        beta: float = 1.0,
    ) -> None:
        self.result, self._stand_in, self._samples = result, stand_in, result.posterior.reset_index(drop=True)
        self.interferometers, self.waveform_generator = wanted.interferometers, wanted.waveform_generator
        self.calibration_draws = {name: curves for name, (curves, _) in wanted.curves.items()}
        self._processes, self._beta = wanted.options.request_cpus, beta
        self._reweighter = Reweighter(
            Network(stand_in.interferometers, stand_in.waveform_generator),
            Network(self.interferometers, self.waveform_generator),
            errors,
            stand_in.priors,
            time_key(wanted.options),
            self._samples,
        )
        self._weighed = self._reweighter.weigh(self._samples, rng, self._processes)
        self._judge()

    def _judge(self) -> None:
        # The weights that undo the tempering are scaled to a mean of 1; the scale belongs to the stand-in's evidence.
        cooling = (1 / self._beta - 1) * self._samples["log_likelihood"].to_numpy()
        self._log_scale = Reweighting.of(cooling).log_evidence_shift
        self._log_weights = self._weighed[LOG_WEIGHT].to_numpy() + cooling - self._log_scale
        self._points = self._samples.groupby(list(self.result.search_parameter_keys)).ngroup().to_numpy()
        self.weights = Weights.of(self._log_weights, self._points)

    def extend(self, more: Result, rng: np.random.Generator) -> None:
        """Take in another reconstructed result of importance sampling, from the same stand-in."""
        result, counts = self.result, np.array([len(self._samples), len(more.posterior)])
        shares = counts / counts.sum()
        result.log_bayes_factor = float(shares @ [result.log_bayes_factor, more.log_bayes_factor])
        result.log_evidence_err = math.hypot(*shares * [result.log_evidence_err, more.log_evidence_err])
        for key in ("most_effective_samples", "warnings"):
            result.meta_data[key] += more.meta_data[key]
        result.nested_samples = None
        weighed = self._reweighter.weigh(more.posterior, rng, self._processes)
        self._weighed = pd.concat([self._weighed, weighed], ignore_index=True)
        self._samples = pd.concat([self._samples, more.posterior], ignore_index=True)
        self._judge()

    def effective_samples(self, rng: np.random.Generator) -> float:
        """About how many `apply` would leave. Its resampling loses a few of those that the weights have."""
        efficiency = Reweighting.of(self._log_weights).efficiency
        rows = self._rows(efficiency * len(self._points), rng)
        most = efficiency * min(self.result.meta_data["most_effective_samples"], self.weights.samples)
        return min(weights_effective_samples(np.bincount(self._points[rows])), most)

    def resampled(self, rng: np.random.Generator) -> pd.DataFrame:
        """Equally weighted samples of the model that was asked for, however few of them are distinct."""
        return self._weighed.iloc[self._rows(len(self._weighed), rng)]

    def _rows(self, count: float, rng: np.random.Generator) -> np.ndarray:
        return resample(np.exp(self._log_weights - self._log_weights.max()), round(count), rng)

    def apply(self, rng: np.random.Generator) -> None:
        """Make the result that of the model that was asked for."""
        result, posterior = self.result, self._weighed.assign(**{_ORIGIN: range(len(self._weighed))})
        if (posterior["luminosity_distance"] != self._samples["luminosity_distance"]).any():
            posterior = posterior.drop(columns=["redshift", "comoving_distance"], errors="ignore")
        result.posterior, self._given = posterior.drop(columns=LOG_WEIGHT), numeric_rows(self._samples)
        variance = result.log_evidence_err**2 + max(1 / self.weights.efficiency - 1, 0) / self.weights.samples
        result.log_bayes_factor += self._log_scale
        reweight(result, self._log_weights, rng)
        result.log_evidence_err = float(np.maximum(result.log_evidence_err, np.sqrt(variance)))
        exact = GravitationalWaveTransient(self.interferometers, self.waveform_generator)
        result.log_noise_evidence = exact.noise_log_likelihood()
        result.log_evidence = result.log_bayes_factor + result.log_noise_evidence
        result.meta_data["reweighting"] = asdict(self.weights)

    def unmarginalized_log_likelihood_ratio(self, row: Mapping[str, Any]) -> float:
        """The ln L that a corrected sample in effect follows: with the errors of both the weight and the stand-in."""
        given = self._given[int(row[_ORIGIN])]
        return (
            row["log_likelihood"] - row[STAND_IN] + self._stand_in.unmarginalized_log_likelihood_ratio(given)
        )

    @staticmethod
    def tidy(posterior: pd.DataFrame) -> pd.DataFrame:
        """The posterior without the columns that only the self-check needs."""
        return posterior.drop(columns=[_ORIGIN, STAND_IN])


def section(record: Mapping[str, Any]) -> Section:
    """The report's account of ``meta_data["reweighting"]``."""
    weights = Weights(**record)
    rows = [
        ("effective samples of the stand-in", weights.samples),
        ("efficiency", weights.efficiency),
        ("Pareto index of the weights' tail", weights.tail),
        ("change in ln B", weights.log_evidence_shift),
    ]
    text = "A quicker model was sampled, and its samples were reweighted to the one that was asked for."
    return Section("Reweighting", [text, Table(("quantity", "value"), rows)])
