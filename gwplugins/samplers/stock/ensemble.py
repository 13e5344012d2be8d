"""The loop that emcee and ptemcee share: burn in, sample until enough is independent, keep rows whole.

Walkers move in the unit cube, where the prior is flat, so conditional priors and constraints need no more care.
"""

from typing import Any, ClassVar

import numpy as np

from gwplugins.core.errors import InputError
from gwplugins.samplers.chains import burn_in
from gwplugins.samplers.chains.trace import longest_time
from gwplugins.samplers.importance.emulator import features_of
from gwplugins.samplers.stock.base import Stock
from gwplugins.samplers.stock.extra_moves import ExtraMoves, unit_cube
from gwplugins.samplers.stock.swarm import Swarm, placed, swarm_size
from gwplugins.samplers.target.cube import evaluate_in_parallel

_FEWEST_STORED, _MOST_STORED = 10, 4000
_LIBRARY_SHARE = 0.2
"""The share of the steps that are emcee's or ptemcee's own, which gain less than the extra moves."""
_LEADING_QUANTILE = 0.9
"""Stragglers are judged against this walker, not the best: they are moved among the rest, which must not be few."""


class Ensemble(Stock):
    """A subclass gives `prepare` and `advance`. Arrays are indexed by temperature, then by walker."""

    defaults: ClassVar[dict[str, Any]] = {
        "nwalkers": None,
        "nsamples": 2000,
        "iterations": None,
        "max_iterations": 100_000,
        "nburn": None,
        "autocorr_tol": 30,
        "thin_by_nact": 0.5,
        "pos0": None,
        "a": 2.0,
        "extra_moves": True,
        "verbose": True,
    }
    aliases: ClassVar[dict[str, str]] = {
        "nwalker": "nwalkers",
        "nsteps": "iterations",
        "burn": "nburn",
        "burn_in_fixed_discard": "nburn",
    }

    @classmethod
    def check_settings(cls, settings: dict[str, Any], ndim: int) -> None:
        """Raise InputError for values that cannot work."""
        walkers, least = settings["nwalkers"], max(2 * ndim, 8)
        if walkers is not None and (walkers < least or walkers % 2):
            raise InputError(
                f"sampler-kwargs: nwalkers must be even, and at least {least} for {ndim} parameters."
            )
        steps = settings["iterations"] or settings["max_iterations"]
        if steps < (settings["nburn"] or 0) + 20:
            raise InputError("sampler-kwargs: the number of iterations must exceed nburn by 20 or more.")

    @staticmethod
    def default_walkers(dimensions: int) -> int:
        """The number of walkers at each temperature, unless ``nwalkers`` gives it."""
        return max(4 * dimensions, 32)

    def prepare(self, prior_log_likelihoods: np.ndarray) -> np.ndarray:
        """The inverse temperatures, given ln L at draws from the prior."""
        return np.ones(1)

    def advance(self, steps: int, generator: np.random.RandomState) -> None:
        """Move `unit` and `log_l` on by some of the library's own steps."""

    def exchange(self, generator: np.random.RandomState) -> None:
        """Swap walkers between temperatures, after a step that was not the library's."""

    def is_settled(self) -> bool:
        """Whether `settle` has nothing left to do that would prolong burn-in."""
        return True

    def settle(self) -> np.ndarray:
        """Mend the ensemble after a stretch of burn-in, and give the old temperature that each one comes from."""
        return np.arange(len(self.betas))

    def slowest_time(self) -> float:
        """An autocorrelation time, in stored steps, that the cold walkers do not show but the run must cover."""
        return 1.0

    def finish(self, log_likelihoods: np.ndarray) -> None:
        """Add what follows from the kept ln L, of shape (temperatures, walkers, steps)."""

    def evaluate(self, unit: np.ndarray) -> np.ndarray:
        """ln L at points of any leading shape; -inf outside the prior."""
        batch = evaluate_in_parallel(self.workers, unit.reshape(-1, self.ndim))
        self.calls += int(batch.called.sum())
        return batch.log_likelihood.reshape(unit.shape[:-1])

    def explore(self, saved: dict[str, Any] | None) -> None:
        """Sample for ``iterations`` steps if that is given, and otherwise until ``nsamples`` are independent."""
        settings = self.settings
        if not self.target.is_repeatable():
            raise InputError(
                f"{self.result.sampler} cannot use a prior whose rescale draws random numbers of its own, as a "
                "Gaussian mixture or a sky map does. Use dynesty or adaptive_ptmcmc."
            )
        wanted = settings["extra_moves"] and not settings.get("moves")
        self.extra = ExtraMoves(self.target, self.evaluate) if wanted else None
        self._generator = np.random.RandomState(0)
        self._last = last = settings["iterations"] or settings["max_iterations"]
        # As in Bilby, nburn is the very length of burn-in.
        self._schedule = burn_in.Schedule(settings["nburn"] or 0, settings["nburn"] or last // 2)
        if saved is None:
            self._start()
        else:
            self._resume(saved)
        progress = self.progress
        with self.progress_bar(
            settings["verbose"], initial=progress["step"], total=settings["iterations"]
        ) as bar:
            while self.swarm is not None and self.extra is not None:
                bar.set_postfix_str(f"calls {self.calls}, cooling, beta {self.swarm.beta:.2g}", refresh=False)
                self._cool(self.swarm, self.extra)
                bar.update(0)
                self.checkpoint(self.entries)
            while not progress["done"]:
                steps = min(progress["thin"], last - progress["step"])
                self._move(steps)
                progress["step"] += steps
                self._store()
                if progress["step"] >= min(progress["review"], last):
                    self._review()
                count = "burning in" if progress["burning"] else f"{progress['effective']:.0f} effective"
                bar.set_postfix_str(f"calls {self.calls}, {count}", refresh=False)
                bar.update(steps)
                self.checkpoint(self.entries, final=progress["done"])
        self._fill_result()

    def _start(self) -> None:
        settings = self.settings
        thin = 1 if self.extra else int(np.clip((settings["iterations"] or 10**6) // 200, 1, 2))
        review = max(self._schedule.next_check(0, 100), _FEWEST_STORED * thin)
        self.progress: dict[str, Any] = {"step": 0, "thin": thin, "review": review, "effective": 0.0}
        self.progress |= {"burning": True, "done": False, "burnt": 0, "stride": 1}
        self.chain: list[np.ndarray] = []
        self.history: list[np.ndarray] = []
        self.recent: list[np.ndarray] = []
        walkers = settings["nwalkers"] or self.default_walkers(self.ndim)
        draws = self.draw(swarm_size(self.ndim, walkers))
        self.betas = self.prepare(draws.log_likelihood)
        # Each temperature starts from different draws, picked with its own weights (the Gumbel trick).
        noise = self.rng.gumbel(size=(len(self.betas), len(draws.unit)))
        picks = np.argsort(-(self.betas[:, None] * draws.log_likelihood + noise), axis=1)[:, :walkers]
        self.unit, self.log_l = draws.unit[picks], draws.log_likelihood[picks]
        self.swarm: Swarm | None = None
        if settings["pos0"] is not None and not isinstance(settings["pos0"], str):
            self.unit = placed(self.target, settings["pos0"], self.unit.shape, self.rng)
            self.log_l = self.evaluate(self.unit)
            if not np.isfinite(self.log_l).all():
                raise InputError(
                    "sampler-kwargs: pos0 has a point where the prior or the likelihood is zero."
                )
        elif self.extra:
            self.swarm = Swarm(draws.unit.reshape(2, -1, self.ndim), draws.log_likelihood.reshape(2, -1))

    def _cool(self, swarm: Swarm, extra: ExtraMoves) -> None:
        """Mix the swarm; or leave walkers at the temperature that it has reached, and cool it further."""
        if not swarm.is_mixed:
            swarm.sweep(extra, self.rng)
            return
        extra.retune()
        # Here `recent` holds the swarm as it was at each temperature that it has passed, the hottest first.
        rung, walkers = len(self.betas) - 1 - len(self.recent), self.unit.shape[1]
        if swarm.beta >= self.betas[rung]:
            unit, log_l = swarm.points()
            self.unit[rung], self.log_l[rung] = unit[:walkers], log_l[:walkers]
            self.recent.append(unit)
            if rung == 0:
                extra.fit(np.array(self.recent[::-1]), self.betas)
                self.swarm, self.recent = None, []
            return
        swarm.cool(self.betas[rung], extra, self.rng)

    def _move(self, steps: int) -> None:
        if self.extra is None or self.extra.archive is None:
            self.advance(steps, self._reseeded())
            return
        for _ in range(steps):
            if self.rng.random() < _LIBRARY_SHARE:
                self.advance(1, self._reseeded())
            else:
                self.extra.step(self.unit, self.log_l, self.betas, self.rng)
                self.exchange(self._reseeded())

    def _reseeded(self) -> np.random.RandomState:
        """The old kind of generator that both libraries take, tied to the one that checkpoints hold."""
        self._generator.seed(self.rng.integers(2**32, size=2))
        return self._generator

    def _store(self) -> None:
        self.chain.append(self.unit[0].copy())
        self.history.append(self.log_l.copy())
        progress = self.progress
        if self.extra and progress["step"] % max(progress["stride"], progress["thin"]) < progress["thin"]:
            self.recent.append(self.unit.copy())
            if len(self.recent) * self.unit.shape[1] > np.clip(600 * self.ndim, 2000, 5000):
                self.recent, progress["stride"] = self.recent[::2], 2 * progress["stride"]
        if len(self.chain) >= _MOST_STORED:
            self.chain, self.history = self.chain[1::2], self.history[1::2]
            progress["thin"] *= 2

    def _review(self) -> None:
        """Burn in until the latter half of a stretch is steady; then count what is independent."""
        settings, progress = self.settings, self.progress
        step, schedule = progress["step"], self._schedule
        progress["done"] = step >= self._last
        if progress["burning"]:
            half = len(self.chain) // 2
            records, tempered = self._records(half), np.array(self.history[half:])[:, self.betas > 0]
            steady = schedule.may_end(step, records, records.shape[2] - 1, tempered)
            steady = steady and not self.stragglers().any() and self.is_settled()
            steady &= self.extra is None or self.extra.archive is not None
            progress["burning"] = not (steady or schedule.is_spent(step))
            self._start_stretch(schedule.next_check(step, step) if progress["burning"] else step + 100, half)
            return
        tau = self._tau()
        # A mode that turns up late makes the time far longer than burn-in allowed for, and the moves can learn it.
        if not schedule.is_spent(step) and tau * progress["thin"] > progress["burnt"] / 2:
            self._start_stretch(step + max(step // 2, 100), 0)
            return
        progress["effective"] = self.unit.shape[1] * len(self.chain) / tau
        long_enough = len(self.chain) >= settings["autocorr_tol"] * max(tau, self.slowest_time())
        enough = long_enough and progress["effective"] >= settings["nsamples"]
        progress["done"] |= bool(enough and not settings["iterations"])
        progress["review"] = step + max((step - progress["burnt"]) // 4, 50)

    def _start_stretch(self, review: int, half: int) -> None:
        """Count all so far as burn-in, and learn from it. A run that is out of steps keeps those from ``half``."""
        progress = self.progress
        origins = self.settle() if progress["burning"] else np.arange(len(self.betas))
        if self.extra and self.recent:
            self.extra.learn(np.concatenate(self.recent, axis=1), origins, self.betas, self.rng)
        progress |= {"review": review, "burnt": progress["step"], "effective": 0.0, "stride": 1}
        if 0 < self._last - progress["step"] < _FEWEST_STORED * progress["thin"]:
            progress["thin"] = 1
        kept = slice(half if progress["done"] else len(self.chain), None)
        self.chain, self.history, self.recent = self.chain[kept], self.history[kept], []

    def _records(self, start: int) -> np.ndarray:
        """The cold walkers from a stored step on: their coordinates, each periodic one as two, and then ln L."""
        unit, log_l = np.array(self.chain[start:]), np.array(self.history[start:])[:, 0, :, None]
        return np.concatenate([features_of(unit, self.target.periodic), log_l], -1)

    def _tau(self) -> float:
        """The longest autocorrelation time, in stored steps; or their number, if they are too few to tell."""
        records = self._records(0)
        return float(np.nan_to_num(longest_time(records, records.shape[2] - 1), posinf=len(records)))

    def stragglers(self) -> np.ndarray:
        """The cold walkers that stayed in a mode of no weight. A walker can change modes, so its best ln L counts."""
        half = len(self.chain) // 2
        best = np.array(self.history[half:])[:, 0].max(axis=0)
        leader = np.argsort(best)[int(_LEADING_QUANTILE * (len(best) - 1))]
        cube = unit_cube(self.target.periodic).survey(np.random.default_rng(0))
        return burn_in.stragglers(cube, np.array(self.chain[half:]), best, leader)

    def state(self) -> dict[str, Any]:
        """The walkers, the stored steps, the counters, and what the extra moves have learnt."""
        state = {key: getattr(self, key) for key in ("unit", "log_l", "betas", "progress")}
        state |= {key: np.array(getattr(self, key)) for key in ("chain", "history", "recent")}
        if self.extra:
            state |= {"archive": self.extra.archive, "tuning": self.extra.tuning}
        if self.swarm:
            state |= {f"swarm_{key}": value for key, value in vars(self.swarm).items()}
        return state

    def _resume(self, saved: dict[str, Any]) -> None:
        self.unit, self.log_l, self.betas = saved["unit"], saved["log_l"], saved["betas"]
        self.chain, self.history, self.recent = (list(saved[key]) for key in ("chain", "history", "recent"))
        self.progress = saved["progress"]
        swarm = {key.removeprefix("swarm_"): saved[key] for key in saved if key.startswith("swarm_")}
        self.swarm = Swarm(**swarm) if swarm else None
        if self.extra:
            self.extra.tuning = saved["tuning"]
            if saved["archive"] is not None:
                self.extra.fit(saved["archive"], (self.swarm or self).betas)

    def _fill_result(self) -> None:
        result, settings = self.result, self.settings
        tau = self._tau()
        unit, history = np.array(self.chain).swapaxes(0, 1), np.moveaxis(np.array(self.history), 0, -1)
        walkers = self.target.transform(unit.reshape(-1, self.ndim)).reshape(unit.shape)
        # One slice serves samples and likelihoods, so that a row's ln L is its own.
        kept = np.s_[:, :: max(int(settings["thin_by_nact"] * tau), 1)]
        result.samples = walkers[kept].reshape(-1, self.ndim)
        result.log_likelihood_evaluations = history[0][kept].ravel()
        result.walkers, result.nburn = walkers, 0
        result.max_autocorrelation_time = tau * self.progress["thin"]
        result.meta_data["burn_in_steps"] = self.progress["burnt"]
        if unit.shape[1] < min(settings["autocorr_tol"], 30) * tau:
            self.warnings.append(
                f"{result.sampler} has NOT CONVERGED: its chains are only {unit.shape[1] / tau:.0f} autocorrelation "
                "times long. Raise iterations or max_iterations, or use dynesty."
            )
        self.finish(history)
