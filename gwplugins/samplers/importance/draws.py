"""Every point at which the likelihood was called, and its weights.

With N_r candidates of the proposal q_r, the draws of all rounds together have the density sum_r N_r q_r, and
L^beta over that is a weight for prior * L^beta (Cornuet et al. 2012, Scand. J. Stat. 39, 798). The proposals were
fitted to those same draws, which biases such weights a little. So they guide and check the run, and the result
comes from the draws of the last proposal alone.
"""

from dataclasses import dataclass

import numpy as np

from gwplugins.posterior.weights import weights_effective_samples
from gwplugins.samplers.importance.proposal import Proposal


@dataclass
class Draws:
    """The draws in order. ``log_l`` is shorter than the other arrays while some still await the likelihood.

    Attributes
    ----------
    candidates
        N_r, for each of the ``proposals``.
    log_first, log_last, log_all
        At each draw, ln q of the first proposal and of the last, and ln sum_r N_r q_r.
    fresh
        The index of the last proposal's first draw.
    """

    proposals: list[Proposal]
    candidates: list[int]
    unit: np.ndarray
    points: np.ndarray
    log_l: np.ndarray
    log_first: np.ndarray
    log_last: np.ndarray
    log_all: np.ndarray
    fresh: int = 0

    @classmethod
    def start(cls, proposal: Proposal) -> "Draws":
        rows, values = np.empty((0, len(proposal.cuts))), np.empty(0)
        return cls([proposal], [0], rows, rows, values, values, values, values)

    def change_to(self, proposal: Proposal) -> None:
        self.proposals, self.candidates = [*self.proposals, proposal], [*self.candidates, 0]
        self.log_last, self.fresh = proposal.log_density(self.unit), len(self.unit)

    def add(self, unit: np.ndarray, points: np.ndarray, candidates: int) -> None:
        """Take in the draws that so many more ``candidates`` of the last proposal left."""
        self.candidates[-1] += candidates
        densities = np.array([proposal.log_density(unit) for proposal in self.proposals])
        new = np.logaddexp.reduce(densities + np.log(self.candidates)[:, None])
        self.log_all = np.append(np.logaddexp(self.log_all, np.log(candidates) + self.log_last), new)
        self.log_first = np.append(self.log_first, densities[0])
        self.log_last = np.append(self.log_last, densities[-1])
        self.unit, self.points = np.vstack([self.unit, unit]), np.vstack([self.points, points])

    def log_tempered(self, beta: float) -> np.ndarray:
        """ln(q_0^(1 - beta) L^beta): a path from the first proposal, which is usually the prior, to the posterior."""
        possible = self.log_l > -np.inf
        return np.where(
            possible, max(1 - beta, 0) * self.log_first + beta * np.where(possible, self.log_l, 0), -np.inf
        )

    def weights(self, beta: float) -> np.ndarray:
        """The weights of all the draws, at ``beta``."""
        return normalized(self.log_tempered(beta) - self.log_all)

    def fresh_log_weights(self, beta: float = 1.0) -> np.ndarray:
        """ln of the weights of the last proposal's own draws. At beta = 1 they add up to the integral of L."""
        return (self.log_tempered(beta) - self.log_last)[self.fresh :] - np.log(self.candidates[-1])

    def efficiency(self, beta: float) -> float:
        """The effective share of the last proposal's own draws."""
        return weights_effective_samples(normalized(self.fresh_log_weights(beta))) / (
            len(self.unit) - self.fresh
        )

    def peak_is_unresolved(self) -> bool:
        """Whether the ten highest draws hold over 0.5% of the posterior, and four times an effective draw's share.

        Then the proposals thin out where L still rises, as in the neck of a funnel, and more may lie beyond.
        """
        weights = self.weights(1.0)
        return weights[np.argsort(self.log_l)[-10:]].sum() > max(
            0.005, 40 / weights_effective_samples(weights)
        )

    def cost_of(self, proposal: Proposal, beta: float, rng: np.random.Generator) -> float:
        """ln of the calls that ``proposal`` would need for an effective sample at ``beta``, but for a constant."""
        values = 2 * self.log_tempered(beta) - self.log_all - proposal.log_density(self.unit)
        return float(np.logaddexp.reduce(values) + np.log(proposal.kept_share(rng)))

    def missed(self, share: float) -> float:
        """The part of the posterior, by all the draws, where a fresh draw would hold over ``share`` of the weight.

        The last proposal so seldom goes there that its own weights may not show it.
        """
        total = np.logaddexp.reduce(self.fresh_log_weights()) + np.log(self.candidates[-1])
        return float(self.weights(1.0)[self.log_l - self.log_last > total + np.log(share)].sum())


def normalized(log_weights: np.ndarray) -> np.ndarray:
    """Weights that add up to 1, unless all are zero."""
    weights = np.exp(log_weights - max(log_weights.max(), -1e300))
    return weights / max(weights.sum(), 1)
