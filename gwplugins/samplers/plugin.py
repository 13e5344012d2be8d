"""What our own samplers share: Bilby's interface, settings, random numbers and checkpoints.

A run is a sequence of batches. Each draws its random numbers from the seed and its own number, and changes the
state only when it is complete. A checkpoint is the state between two batches, so a resumed run repeats an
undisturbed one exactly.
"""

import contextlib
import dataclasses
import datetime
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from bilby.core.result import Result
from bilby.core.sampler.base_sampler import IllegalSamplingSetError
from bilby.core.utils import logger, random
from tqdm import tqdm

from gwplugins.core.runtime.compat import HookedSampler
from gwplugins.core.runtime.workers import Workers
from gwplugins.core.storage.checkpoints import CheckpointClock, read_checkpoint, write_checkpoint
from gwplugins.samplers.checkpoint import Identity, content_hash, entries_of, state_from
from gwplugins.samplers.settings import Settings
from gwplugins.samplers.target.likelihood import Evaluator
from gwplugins.samplers.target.parameters import Parameters

DONE = "done"
DYNESTY_PRESET = ("nlive", "naccept", "sample", "check_point_plot", "print_method")


@dataclass(kw_only=True)
class Progress:
    """The part of its state that every sampler has."""

    phase: str
    seed: int = 0
    batches: int = 0
    calls: int = 0
    seconds: float = 0.0
    effective: float = 0.0


OwnSettings = TypeVar("OwnSettings", bound=Settings)
OwnState = TypeVar("OwnState", bound=Progress)


class _Interrupted(BaseException):
    """A signal asked the run to stop."""


class Guarded(HookedSampler):
    """Any sampler of this package, stock ones included."""

    evidence_is_complete = True
    """The evidence is that of the normalized, constrained prior, and counts regions of zero likelihood."""
    log_warnings = True
    checkpoint_path: Path
    clock: CheckpointClock

    def progress_bar(self, shown: bool, **settings: Any) -> tqdm:
        """A progress display, which in a log file is written seldom."""
        intervals = {"mininterval": 0.5 if sys.stderr.isatty() else 60, "maxinterval": np.inf}
        return tqdm(desc=self.result.sampler, miniters=0, disable=not shown, **intervals, **settings)

    def saved_entries(self, resume: bool) -> dict[str, Any] | None:
        """What the checkpoint holds, if there is one. A run that is not to resume deletes it."""
        if not resume:
            self.checkpoint_path.unlink(missing_ok=True)
        return read_checkpoint(self.checkpoint_path)

    def checkpoint(self, entries: Callable[[], dict[str, Any]], final: bool = False) -> None:
        """Write the entries if a checkpoint is due or the state is ``final``, and exit if a signal asked for that."""
        if self.clock.due() or final:
            write_checkpoint(self.checkpoint_path, entries())
            if self.clock.interrupted:
                logger.warning(f"Interrupted. The same command resumes from {self.checkpoint_path}.")
                raise SystemExit(self.exit_code)


class Plugin(Guarded, ABC, Generic[OwnSettings, OwnState]):
    """A sampler that runs in batches until it has ``nsamples`` effective samples."""

    settings_class: ClassVar[type[Settings]]
    state_class: ClassVar[type[Progress]]
    settings: OwnSettings
    evaluator: Evaluator

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if hasattr(cls, "settings_class"):
            cls.default_kwargs = dataclasses.asdict(cls.settings_class())

    def __init__(self, likelihood: Any, priors: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(likelihood, priors, *args, **kwargs)
        self.result.sampler = self.sampler_name

    @abstractmethod
    def _prepare(self) -> Identity:
        """Make the `evaluator`, and whatever else follows from the likelihood and the priors alone."""

    @abstractmethod
    def _begin(self, rng: np.random.Generator) -> OwnState:
        """The state before the first batch."""

    @abstractmethod
    def _batch(self, state: OwnState, rng: np.random.Generator) -> None:
        """Do the next piece of work. Call `_allow_stop` only before changing ``state``."""

    @abstractmethod
    def _fill_result(self, state: OwnState, details: dict[str, Any]) -> list[str]:
        """Put the samples and the evidence in the result, add to ``details``, and return the warnings."""

    @classmethod
    def check_settings(cls, settings: dict[str, Any], ndim: int) -> None:
        """Raise InputError for names or values that cannot work, without building the sampler."""
        general = {*cls.npool_equiv_kwargs, *cls.sampling_seed_equiv_kwargs, "use_ratio", "exit_code"}
        own = {name: value for name, value in settings.items() if name not in general}
        cls.settings_class.from_kwargs(cls.sampler_name, own)

    def check_priors(self) -> None:
        if self.priors.test_has_redundant_keys():
            raise IllegalSamplingSetError("Your sampling set contains redundant parameters.")

    def take_settings(self, given: dict[str, Any]) -> None:
        for alias, name in (
            *((alias, "seed") for alias in self.sampling_seed_equiv_kwargs),
            *((alias, "check_point_delta_t") for alias in self.check_point_equiv_kwargs),
        ):
            if alias in given:
                given[name] = given.pop(alias)
        # bilby_pipe passes these to whichever sampler is chosen, unless the ini gives sampler-kwargs.
        if {"nlive", "check_point_plot", "print_method"} <= given.keys():
            dropped = [name for name in DYNESTY_PRESET if given.pop(name, None) is not None]
            logger.warning(f"{self.sampler_name} has no use for dynesty's settings: {', '.join(dropped)}.")
        self.settings = self.settings_class.from_kwargs(self.sampler_name, given)
        given.update(dataclasses.asdict(self.settings))

    @property
    def checkpoint_path(self) -> Path:  # type: ignore[override]
        """In the folder that Bilby's ``get_expected_outputs`` names."""
        return Path(self.outdir) / f"{self.sampler_name}_{self.label}" / "checkpoint.npz"

    def run_sampler(self) -> Result:
        """Run or resume, and return the result. On SIGTERM, SIGINT or SIGALRM, write a checkpoint and exit."""
        seed = int(random.rng.integers(2**62)) if self.settings.seed is None else self.settings.seed
        identity, result = self._prepare(), self.result
        with (
            Workers(self.evaluator.calls, self.npool) as self.evaluator.workers,
            CheckpointClock(self.settings.check_point_delta_t) as self.clock,
        ):
            state = self._first_state(identity, seed)
            self._run(state, identity)
            details = result.meta_data[self.sampler_name] = {"seed": state.seed}
            warnings = self._fill_result(state, details)
        result.num_likelihood_evaluations = self.evaluator.count
        result.sampling_time = datetime.timedelta(seconds=state.seconds)
        result.meta_data["warnings"] = [*result.meta_data.get("warnings", []), *warnings]
        for warning in warnings if self.log_warnings else ():
            logger.warning(warning)
        return result

    def _identity(
        self, space: Parameters, edges: list[Any], probes: np.ndarray, log_l: np.ndarray
    ) -> Identity:
        limits = {name: (self.priors[name].minimum, self.priors[name].maximum) for name in space.constraints}
        return Identity(
            content_hash([self.sampler_name, self.settings.essential(), bool(self.use_ratio)]),
            content_hash([space.names, space.fixed, limits, *edges]),
            content_hash([type(self.likelihood), self.likelihood.meta_data]),
            probes,
            log_l,
        )

    def _generator(self, *key: int) -> np.random.Generator:
        """A generator for one piece of work. Bilby's is seeded too, for the priors and likelihoods that use it."""
        rng = np.random.default_rng(key)
        # Bilby's own seed() searches every loaded module, which takes longer than a batch.
        shared = random.rng.bit_generator
        shared.state = type(shared)(rng.integers(2**62)).state
        return rng

    def _first_state(self, identity: Identity, seed: int) -> OwnState:
        if entries := self.saved_entries(self.settings.resume):
            saved: Any = state_from(entries, self.checkpoint_path, identity, self.state_class)
            logger.info(f"Resuming from {self.checkpoint_path}, after {saved.calls} likelihood calls.")
            self.evaluator.count = saved.calls
            return saved
        state = self._begin(self._generator(seed, 1))
        state.seed, state.calls = seed, self.evaluator.count
        return state

    def _run(self, state: OwnState, identity: Identity) -> None:
        last, layout = time.monotonic(), "{desc}: {n}/{total} effective samples |{bar}| {elapsed}{postfix}"
        with self.progress_bar(
            self.settings.progress, total=self.settings.nsamples, bar_format=layout
        ) as bar:
            while state.phase != DONE:
                with contextlib.suppress(_Interrupted):
                    self._batch(state, self._generator(state.seed, 2, state.batches))
                    now = time.monotonic()
                    state.batches, state.calls = state.batches + 1, self.evaluator.count
                    state.seconds, last = state.seconds + now - last, now
                # A long run also keeps its last state, in case it is killed before its result is saved.
                final = state.phase == DONE and self.checkpoint_path.exists()
                self.checkpoint(lambda: entries_of(identity, state), final)
                bar.set_postfix_str(f"{state.phase}, {state.calls} calls", refresh=False)
                bar.update(min(int(state.effective), bar.total) - bar.n)

    def _allow_stop(self) -> None:
        if self.clock.interrupted:
            raise _Interrupted
