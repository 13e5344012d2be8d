"""What dynesty, emcee and ptemcee share: checkpoints, counts, warnings and the correction for a cut."""

import logging
import time
from datetime import timedelta
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from bilby.core.result import Result
from bilby.core.utils import random

from gwplugins.core.runtime.workers import Workers
from gwplugins.core.storage.checkpoints import CheckpointClock
from gwplugins.core.storage.files import describe
from gwplugins.samplers.checkpoint import PROBED, PROBES, check_same_run
from gwplugins.samplers.plugin import Guarded
from gwplugins.samplers.target.cube import Batch, Target, draw_from_prior

logger = logging.getLogger("gwplugins")


class Stock(Guarded):
    """A Bilby sampler that works on a `Target`. A subclass gives `explore`, and `state` for checkpoints."""

    defaults: ClassVar[dict[str, Any]] = {}
    """The settings that the sampler takes, with the values that hold unless others are given."""
    aliases: ClassVar[dict[str, str]] = {}
    ignored: ClassVar[frozenset[str]] = frozenset()
    """Settings of Bilby's own wrapper that have no part here."""

    workers: Workers[Target]

    def __init__(self, *args: Any, settings: dict[str, Any], seed: int, **kwargs: Any) -> None:
        self.settings = settings
        self.resume = kwargs.pop("resume")
        self.interval = kwargs.pop("check_point_delta_t")
        self.rng = np.random.default_rng(seed)
        self.calls = 0
        self.prior_draws = (1, 1)
        self.warnings: list[str] = []
        self._seconds_before = 0.0
        super().__init__(*args, soft_init=True, **kwargs)
        self.target = Target(self.likelihood, self.priors, self.use_ratio)
        self.checkpoint_path = Path(self.outdir) / f"{self.label}_{self.result.sampler}_checkpoint.npz"
        self.result.sampler_kwargs = {**settings, "seed": seed}

    @classmethod
    def check_settings(cls, settings: dict[str, Any], ndim: int) -> None:
        """Raise InputError for values that cannot work."""

    def explore(self, saved: dict[str, Any] | None) -> None:
        """Sample, from ``saved`` if there is a checkpoint, and fill in the result."""

    def state(self) -> dict[str, Any]:
        """Arrays and JSON values from which `explore` can go on."""
        return {}

    def run_sampler(self) -> Result:
        """Sample, and return the result."""
        self._started = time.monotonic()
        saved = self._restore()
        with Workers(self.target, self.npool) as self.workers, CheckpointClock(self.interval) as self.clock:
            self.explore(saved)
        result = self.result
        random.seed(int(self.rng.integers(2**62)))
        result.log_prior_evaluations = self.target.log_prior(
            result.samples, self.target.allowed_share(self.rng)[0]
        )
        result.num_likelihood_evaluations = self.calls
        result.sampling_time = timedelta(seconds=self._seconds())
        result.meta_data["warnings"] = self.warnings
        self._correct_for_cut()
        return result

    def draw(self, count: int) -> Batch:
        """Starting points from the prior, noting how much of it the likelihood excludes."""
        batch, tries = draw_from_prior(self.workers, count, self.rng)
        self.prior_draws = (count, tries)
        self.calls += tries
        return batch

    def _correct_for_cut(self) -> None:
        """Sampling began inside the cut, as if it were the whole prior: scale Z by the fraction that it is."""
        kept, tries = self.prior_draws
        fraction = kept / tries
        self.result.meta_data["surviving_prior_fraction"] = fraction
        self.result.log_evidence += np.log(fraction)
        self.result.log_evidence_err = np.hypot(self.result.log_evidence_err, np.sqrt((1 - fraction) / kept))

    def entries(self) -> dict[str, Any]:
        """The whole checkpoint: the subclass's `state`, and what every stock sampler has."""
        common = {"identity": self._identity(), "rng": self.rng.bit_generator.state, "calls": self.calls}
        common |= {"prior_draws": self.prior_draws, "seconds": self._seconds(), "probe": self._probe()}
        return self.state() | common

    def _restore(self) -> dict[str, Any] | None:
        saved = self.saved_entries(self.resume)
        if saved is None:
            return None
        now, before = self._identity() | {PROBED: self._probe()}, saved["identity"] | {PROBED: saved["probe"]}
        check_same_run(self.checkpoint_path, now, before)
        self.rng.bit_generator.state = saved["rng"]
        self.calls, self._seconds_before = saved["calls"], saved["seconds"]
        self.prior_draws = tuple(saved["prior_draws"])
        logger.info(f"Resuming from {self.checkpoint_path}, after {self.calls} likelihood calls.")
        return saved

    def _identity(self) -> dict[str, str]:
        identity = {f"the prior of {name}": describe(prior) for name, prior in self.priors.items()}
        identity["the order of the priors"] = " ".join(self.target.names)
        given = self.result.sampler_kwargs.items()
        return identity | {f"the setting {key}": describe(value) for key, value in given if key != "verbose"}

    def _probe(self) -> np.ndarray:
        return self.target.evaluate(np.random.default_rng(0).random((PROBES, self.ndim))).log_likelihood

    def _seconds(self) -> float:
        return self._seconds_before + time.monotonic() - self._started
