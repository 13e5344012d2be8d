"""Check a finished posterior against Bilby's own likelihood, and reweight it if they differ.

A reconstructed sample follows prior * approximate likelihood in all its parameters. So the ratio of the exact
likelihood to the approximate one, both with nothing integrated out, is its importance weight, and the mean weight
corrects the evidence (Payne, Talbot and Thrane 2019, arXiv:1905.05477).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from bilby.core.result import Result
from bilby.gw.likelihood import GravitationalWaveTransient

from gwplugins.cbc.sequence import numeric_rows, without_multibanding
from gwplugins.core import Section, Table
from gwplugins.posterior.reweighting import Reweighting, reweight

# Within these, reweighting would move a mean by under 0.15 sd, and ln Z by less than a sampler's own error.
GOOD_EFFICIENCY, GOOD_OFFSET = 0.98, 0.1
POOR_EFFICIENCY = 0.5  # Below it, the weights have a tail that the samples may not have reached.
_FEWEST_KEPT = 100  # Fewer effective samples give no intervals, so the posterior is left as it is.
# The exact likelihood costs in proportion to the frequency bins, so long data get fewer samples at first.
_BIN_BUDGET = 10**7
_FEWEST_CHECKED, _MOST_CHECKED = 50, 500


@dataclass(frozen=True)
class SelfCheck:
    """How the exact ln L differs from the approximate one, over ``samples`` samples of the posterior.

    Attributes
    ----------
    efficiency
        The effective number of samples after reweighting, over their number.
    log_evidence_shift
        ln of the mean weight. It is added to the evidence if the posterior was ``reweighted``.
    """

    samples: int
    mean_error: float
    error_spread: float
    largest_error: float
    efficiency: float
    log_evidence_shift: float
    reweighted: bool = False

    @classmethod
    def of(cls, errors: np.ndarray) -> SelfCheck:
        finite = errors[np.isfinite(errors)]
        if len(finite) == 0:
            return cls(len(errors), -np.inf, np.inf, np.inf, 0.0, -np.inf)
        mean, spread, largest = map(float, (finite.mean(), finite.std(), np.abs(errors).max()))
        return cls(len(errors), mean, spread, largest, **asdict(Reweighting.of(errors)))

    @property
    def good(self) -> bool:
        return self.efficiency >= GOOD_EFFICIENCY and abs(self.log_evidence_shift) <= GOOD_OFFSET

    @property
    def doubtful(self) -> bool:
        """Whether the result is in doubt even after any reweighting."""
        return not self.good and (not self.reweighted or self.efficiency < POOR_EFFICIENCY)

    def message(self) -> str:
        """The outcome in a sentence or two, for the user."""
        text = (
            f"On {self.samples} posterior samples the exact ln L differs from the one sampled by "
            f"{self.mean_error:.3f} +/- {self.error_spread:.3f}; the reweighting efficiency is {self.efficiency:.2%}."
        )
        if self.reweighted:
            text += " The posterior and the evidence have been reweighted to the exact likelihood."
        if self.doubtful:
            text += (
                " That is too low to trust them. Run again with likelihood-type = cbc-marginalized and "
                "extra-likelihood-kwargs = {compression: False}."
            )
        return text


def self_check(result: Result, likelihood: Any, rng: np.random.Generator) -> SelfCheck:
    """Compare the likelihoods on samples of ``result``, and reweight it in place if they disagree.

    ``result.posterior`` must hold every parameter, those that were integrated out included. ``likelihood`` is
    `ExtrinsicLikelihood` or `MarginalizedLikelihood`. The outcome is also kept in ``meta_data["self_check"]``.
    """
    posterior = result.posterior
    exact = GravitationalWaveTransient(
        likelihood.interferometers, without_multibanding(likelihood.waveform_generator)
    )
    if "recalib_index" in posterior:
        exact.calibration_draws = likelihood.calibration_draws

    def errors_of(rows: pd.DataFrame) -> np.ndarray:
        samples = numeric_rows(rows)
        errors = [
            exact.log_likelihood_ratio(x) - likelihood.unmarginalized_log_likelihood_ratio(x) for x in samples
        ]
        return np.where(np.abs(errors) < 1e100, errors, -np.inf)

    bins = len(likelihood.interferometers) * len(likelihood.interferometers.frequency_array)
    count = int(np.clip(_BIN_BUDGET // bins, _FEWEST_CHECKED, _MOST_CHECKED))
    order = rng.permutation(len(posterior))
    errors = errors_of(posterior.iloc[order[:count]])
    outcome = SelfCheck.of(errors)
    if not outcome.good:
        errors = np.concatenate([errors, errors_of(posterior.iloc[order[count:]])])[np.argsort(order)]
        outcome = SelfCheck.of(errors)
    if not outcome.good and outcome.efficiency * len(errors) >= min(_FEWEST_KEPT, len(errors) / 2):
        outcome = replace(outcome, reweighted=True)
        result.posterior = posterior.assign(log_likelihood_error=errors)
        reweight(result, errors, rng)
    result.meta_data["self_check"] = asdict(outcome)
    return outcome


def section(record: Mapping[str, Any], integration_error: float | None = None) -> Section:
    """The report's account of ``meta_data["self_check"]``, and of the extrinsic integral's error, if any."""
    outcome = SelfCheck(**record)
    rows = {
        "samples checked": outcome.samples,
        "mean of exact less approximate ln L": outcome.mean_error,
        "its standard deviation": outcome.error_spread,
        "its largest size": outcome.largest_error,
        "reweighting efficiency": outcome.efficiency,
    }
    if integration_error is not None:
        rows["error of the extrinsic integral in ln L (rms)"] = integration_error
    return Section(
        "Check of the likelihood", [outcome.message(), Table(("quantity", "value"), list(rows.items()))]
    )
