"""The phases of a run of Markov chains: burn-in, sampling, and when each ends."""

import copy
import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from bilby.core.result import Result
from bilby.core.utils import logger

from gwplugins.posterior.chains import r_hat
from gwplugins.posterior.diagnosis import LARGEST_R_HAT
from gwplugins.samplers.chains import burn_in
from gwplugins.samplers.chains.peak import LARGEST_SCORE, rise_of_peak
from gwplugins.samplers.chains.trace import Selection, Trace, select
from gwplugins.samplers.checkpoint import PROBES, Identity
from gwplugins.samplers.moves.adaptation import Hints
from gwplugins.samplers.plugin import DONE, Plugin, Progress
from gwplugins.samplers.settings import ChainSettings
from gwplugins.samplers.target.cube import Target
from gwplugins.samplers.target.prior import Space
from gwplugins.samplers.target.rows import LOG_LIKELIHOOD, Stepper

BURN_IN, SAMPLING = "burn-in", "sampling"

TIMES_PER_CHAIN = 40
"""The autocorrelation times that each chain must span before that time itself can be believed."""


@dataclass(kw_only=True)
class State(Progress):
    """Everything that a run has found so far. ``trace`` holds the current phase alone.

    ``ceiling`` is the mean ln L above which the chains have found a better mode than they burnt in to.
    ``recent`` holds the latest points of each group of chains, and ``history`` those that the moves are fitted to.
    """

    rows: np.ndarray
    trace: Trace
    recent: np.ndarray
    history: np.ndarray
    phase: str = BURN_IN
    steps: int = 0
    rescued: int = 0
    burn_in_steps: int = 0
    next_adaptation: int = 0
    next_review: int = 0
    ceiling: float = np.inf
    converged: bool = False


OwnSettings = TypeVar("OwnSettings", bound=ChainSettings)
OwnState = TypeVar("OwnState", bound=State)


class ChainSampler(Plugin[OwnSettings, OwnState]):
    """A Markov chain sampler that burns in, then samples until it has ``nsamples`` effective samples."""

    @abstractmethod
    def _sweep(self, state: OwnState, rng: np.random.Generator) -> np.ndarray:
        """Make a batch of steps, and return their records. Call `_allow_stop` only before changing ``state``."""

    @abstractmethod
    def _adapt(self, state: OwnState, mixed: bool, rng: np.random.Generator) -> bool:
        """Learn from the run so far. Given whether the chains have ``mixed``, say if burn-in may end."""

    @abstractmethod
    def _conclude(self, state: OwnState, selection: Selection, details: dict[str, Any]) -> list[str]:
        """Add the sampler's own findings to the result and to ``details``, and return its warnings."""

    def _satisfied(self, state: OwnState, selection: Selection) -> bool:
        """Whether the sampler's own conditions for stopping hold, once there are enough samples."""
        return True

    def _stay_apart(self, state: OwnState) -> bool:
        """Whether each chain has long since converged on its own, in a mode that the others never visit."""
        # By then the store has filled three times over.
        return state.trace.thin >= 8 and burn_in.stay_apart(state.trace.later_half, self.target.dimensions)

    def check_priors(self) -> None:
        super().check_priors()
        Space(copy.deepcopy(self.priors)).survey(np.random.default_rng(0))

    def run_briefly(self) -> Result:
        self.settings = dataclasses.replace(self.settings, max_steps=400, nburn=0, resume=False)
        return self.run_sampler()

    def _prepare(self) -> Identity:
        rng = self._generator(0)
        # Conditional and joint priors change their own attributes on every call.
        self.target = target = Target(
            self.likelihood, copy.deepcopy(self.priors), bool(self.use_ratio)
        ).survey(rng)
        self.stepper = Stepper(target)
        self.evaluator = self.stepper.evaluator
        probes = self.stepper.prior_rows(rng, PROBES)
        self.evaluator.calls.choose_batching(probes[:, self.stepper.points])
        self.hints = Hints.of(target)
        box = [target.lower, target.upper, target.periods]
        return self._identity(target, box, probes[:, :LOG_LIKELIHOOD], probes[:, LOG_LIKELIHOOD])

    def _new_trace(self) -> Trace:
        """Once it has been halved, and half of it dropped, it still holds twice ``nsamples``."""
        return Trace.empty(max(8 * self.settings.nsamples // self.settings.nchains, 1000))

    def _spent(self, state: OwnState) -> float:
        """The fraction of the allowed steps or calls that has been used."""
        calls = self.evaluator.count / (self.settings.max_calls or np.inf)
        return max(state.steps / self.settings.max_steps, calls)

    def _burn_in_schedule(self, state: OwnState) -> burn_in.Schedule:
        """Burn-in gets at most half of the steps, and half of the calls."""
        longest = state.steps if self._spent(state) >= 0.5 else (self.settings.max_steps + 1) // 2
        return burn_in.Schedule(self.settings.nburn, longest)

    def _batch(self, state: OwnState, rng: np.random.Generator) -> None:
        records = self._sweep(state, rng)
        state.steps += len(records)
        state.trace.extend(records)
        schedule = self._burn_in_schedule(state)
        out_of_time = schedule.is_spent(state.steps)
        if state.phase == BURN_IN:
            if state.steps >= state.next_adaptation or out_of_time:
                state.next_adaptation = schedule.next_check(state.steps, state.trace.seen // 4)
                apart = self._stay_apart(state)
                mixed = schedule.may_end(state.steps, state.trace.later_half, self.target.dimensions)
                if self._adapt(state, mixed, rng) or apart or out_of_time:
                    self._enter(state, SAMPLING)
        elif records[..., self.target.dimensions].mean() > state.ceiling and not out_of_time:
            logger.info("The chains found a better mode, so the burn-in goes on.")
            self._enter(state, BURN_IN)
        else:
            if state.steps >= state.next_adaptation:
                state.next_adaptation = 2 * state.steps
                self._adapt(state, True, rng)
            if state.trace.seen >= state.next_review or self._spent(state) >= 1:
                self._review(state)

    def _enter(self, state: OwnState, phase: str) -> None:
        if phase == SAMPLING:
            values = state.trace.later_half[..., self.target.dimensions]
            # Well above any ln L so far, so that only a new mode can lift the chains' mean over it.
            state.ceiling = float(values.max() + 2 * values.std() + 2)
            state.burn_in_steps, state.next_review = state.steps, state.trace.seen // 2
        state.phase, state.trace, state.effective = phase, self._new_trace(), 0.0
        state.next_adaptation = state.steps * (2 if phase == SAMPLING else 1)

    @property
    def _needed(self) -> int:
        return max(self.settings.nsamples, TIMES_PER_CHAIN * max(self.settings.nchains, 3))

    def _rescued(self, state: OwnState, least_steps: int) -> bool:
        """After enough burn-in, move any untempered chain that is stuck in a mode of no weight, and begin again."""
        if state.phase != BURN_IN or state.trace.seen < least_steps:
            return False
        size, records = self.target.dimensions, state.trace.later_half
        log_densities = (records[..., size] + records[..., size + 1]).mean(axis=0)
        best = int(np.argmax(log_densities))
        caught = burn_in.stragglers(self.target, records[..., :size], log_densities, best)
        if caught.any():
            state.rows[0, caught] = state.rows[0, best]
            state.rescued += int(caught.sum())
            self._enter(state, BURN_IN)
        return bool(caught.any())

    def _review(self, state: OwnState) -> None:
        """Stop if the run has converged or cannot; otherwise plan the next review."""
        size, trace = self.target.dimensions, state.trace
        selection = select(trace.records, size)
        needed = self._needed
        state.effective = selection.effective
        chains = trace.records[selection.start :: selection.stride, :, :size].swapaxes(0, 1)
        state.converged = selection.effective >= needed and bool(np.all(r_hat(chains) <= LARGEST_R_HAT))
        finished = state.converged and self._satisfied(state, selection)
        if finished or self._spent(state) >= 1 or self._stay_apart(state):
            state.phase = DONE
        shortfall = needed / max(selection.effective, 1)
        # Reviews take time, so they come when the samples should suffice, within 1.1 to 2 times the steps so far.
        state.next_review = int(trace.seen * np.clip(1.02 * shortfall, 1.1, 2))

    def _fill_result(self, state: OwnState, details: dict[str, Any]) -> list[str]:
        size, result = self.target.dimensions, self.result
        selection = select(state.trace.records, size)
        kept = state.trace.records[selection.start :: selection.stride, :, : size + 2].swapaxes(0, 1)
        rng = self._generator(state.seed, 3)
        self.log_normalization = self.target.log_normalization(rng)
        result.walkers, result.nburn = kept[..., :size].copy(), 0
        result.samples = result.walkers.reshape(-1, size)
        result.log_likelihood_evaluations = kept[..., size].flatten()
        result.log_prior_evaluations = kept[..., size + 1].flatten() + self.log_normalization
        result.max_autocorrelation_time = selection.time / selection.stride
        details |= {
            "effective_samples": selection.effective,
            "steps": state.steps,
            "rescued_chains": state.rescued,
            "burn_in_steps": state.burn_in_steps + selection.start * state.trace.thin,
            "thin": selection.stride * state.trace.thin,
            "autocorrelation_steps": selection.time * state.trace.thin,
        }
        doubts = self._doubts(state, selection)
        details["converged"] = not doubts
        return doubts + self._conclude(state, selection, details)

    def _doubts(self, state: OwnState, selection: Selection) -> list[str]:
        if state.converged:
            chains, rng = self.result.walkers, self._generator(state.seed, 5)
            log_l = self.result.log_likelihood_evaluations.reshape(chains.shape[:2])
            if rise_of_peak(self.stepper, chains, log_l, state.calls // 5, rng) < LARGEST_SCORE:
                return []
            return [
                f"{self.sampler_name} has NOT CONVERGED: its chains spent too little time where the likelihood is "
                "highest, as happens in the neck of a funnel. Raise nsamples tenfold, or use dynesty."
            ]
        remedy = "Raise max_steps or max_calls."
        if self._stay_apart(state):
            remedy = (
                "They stay in separate modes, whose weights it cannot tell. Use adaptive_ptmcmc or dynesty."
            )
        return [
            f"{self.sampler_name} has NOT CONVERGED: after {state.steps} steps it has {selection.effective:.0f} "
            f"effective samples. It needs {self._needed}, from chains that agree. {remedy}"
        ]
