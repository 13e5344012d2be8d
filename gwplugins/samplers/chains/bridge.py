"""The evidence from posterior samples of any shape, by bridge sampling (Meng and Wong 1996, Stat. Sinica 6, 831).

A mixture q is fitted to the earlier half of the chains. With r = prior L / (Z q), the mean of r / (1 + r) over draws
from q equals the mean of 1 / (1 + r) over the later half, which fixes Z. Both terms are bounded, so a poor fit
shows in the error. Modes that the chains missed are left out.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from gwplugins.posterior.chains import standard_error
from gwplugins.posterior.evidence import Evidence
from gwplugins.samplers.mixture import fit_weighted
from gwplugins.samplers.target.rows import LOG_LIKELIHOOD, Stepper

MOST_CALLS = 1000


def bridge_evidence(
    stepper: Stepper, chains: np.ndarray, log_density: np.ndarray, rng: np.random.Generator
) -> Evidence:
    """ln of the integral of the density, given its ln at ``chains`` (chains, steps, d) on the target's own scale."""
    space, half = stepper.target, chains.shape[1] // 2
    centre = space.centre(chains.reshape(-1, space.dimensions))
    earlier, later = (
        space.difference(part, centre).reshape(-1, space.dimensions) for part in np.split(chains, [half], 1)
    )
    mixture = fit_weighted(earlier, np.ones(len(earlier)), rng, rounds=15)
    picks = rng.choice(
        len(mixture.weights), min(len(later), MOST_CALLS), p=mixture.weights / mixture.weights.sum()
    )
    steps = mixture.roots[picks] @ rng.standard_normal((len(picks), space.dimensions, 1))
    drawn = mixture.means[picks] + steps[..., 0]
    # q counts only the turn nearest to the centre.
    beyond = (space.periods > 0) & (2 * np.abs(drawn) > space.periods)
    index, rows = stepper.rows(np.where(beyond, np.nan, centre + drawn))
    at_draws = np.full(len(drawn), -np.inf)
    at_draws[index] = rows[:, LOG_LIKELIHOOD] + stepper.log_prior(rows)

    def log_q(points: np.ndarray) -> np.ndarray:
        terms = mixture.log_heights - mixture.squared_radii(points) / 2
        return np.logaddexp.reduce(terms) - space.dimensions / 2 * np.log(2 * np.pi)

    over, under = at_draws - log_q(drawn), log_density[:, half:] - log_q(later).reshape(len(chains), -1)
    if not over.max() > under.min() - 50:
        return Evidence(np.nan, np.inf)
    log_z = brentq(
        lambda x: expit(over - x).mean() - expit(x - under).mean(),
        under.min() - 100,
        max(under.max(), over.max()) + 100,
    )
    first, second = expit(over - log_z), expit(log_z - under)
    return Evidence(
        log_z, float(np.hypot(first.std() / np.sqrt(first.size), standard_error(second)) / second.mean())
    )
