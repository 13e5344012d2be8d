"""dynesty, with checkpoints that hold no pickle and an evidence that is right under a cut."""

import warnings
from functools import partial
from typing import Any, ClassVar

import dynesty
import numpy as np
import pandas as pd
from scipy.stats import kstest

from gwplugins.core.errors import InputError, check_known
from gwplugins.core.runtime.compat import BILBY_WALKS, NestedRun, bilby_walk, quick_volumes
from gwplugins.samplers.stock.base import Stock
from gwplugins.samplers.stock.walk import FIRST_TUNING, PointFinder
from gwplugins.samplers.target.cube import Target

_METHODS = (*BILBY_WALKS, "unif", "slice", "rslice", "auto")
_BOUNDS = ("live", "live-multi", "none", "single", "multi", "balls", "cubes")
_DYNESTY_SETTINGS = ("enlarge", "bootstrap", "slices", "facc", "update_interval", "first_update")


class Dynesty(Stock):
    """Static nested sampling with dynesty, under the settings of Bilby's wrapper."""

    defaults: ClassVar[dict[str, Any]] = {
        "nlive": 500,
        "sample": "acceptance-walk",
        "bound": "live",
        "dlogz": 0.1,
        "naccept": 20,
        "nact": 2,
        "walks": 100,
        "maxmcmc": 5000,
        "proposals": None,
        "maxiter": None,
        "maxcall": None,
        "verbose": True,
        "rejection_sample_posterior": True,
        **dict.fromkeys(_DYNESTY_SETTINGS),
    }
    aliases: ClassVar[dict[str, str]] = {
        **dict.fromkeys(
            ("nlives", "n_live_points", "npoints", "npoint", "Nlive", "num_live_points"), "nlive"
        ),
        "steps": "walks",
        "nmcmc": "walks",
        "print_progress": "verbose",
    }
    ignored = frozenset(
        {"check_point", "check_point_plot", "n_check_point", "print_method", "save_bounds", "queue_size"}
    )

    @classmethod
    def check_settings(cls, settings: dict[str, Any], ndim: int) -> None:
        """Raise InputError for values that cannot work."""
        check_known([settings["sample"]], _METHODS, "sampler-kwargs: dynesty has no sample")
        check_known([settings["bound"]], _BOUNDS, "sampler-kwargs: dynesty has no bound")
        if settings["nlive"] <= 2 * ndim + 2:
            raise InputError(f"sampler-kwargs: nlive must be over {2 * ndim + 2} for {ndim} parameters.")

    def explore(self, saved: dict[str, Any] | None) -> None:
        """Run dynesty until the live points hold less than ``dlogz`` of the evidence."""
        settings, dlogz = self.settings, self.settings["dlogz"]
        self.ranks: list[int] = [] if saved is None else saved["ranks"].tolist()
        self.tuning = (saved or {}).get("tuning") or {"walks": float(settings["walks"]), **FIRST_TUNING}
        run = self.run = self._start(saved)
        most_steps, most_calls = settings["maxiter"] or np.inf, settings["maxcall"] or np.inf
        with self.progress_bar(settings["verbose"], initial=run.steps) as bar, quick_volumes():
            for step in run.sampler.sample(dlogz=dlogz, save_bounds=False) if np.ptp(run.live[1]) else ():
                log_l = run.live[1]  # dynesty has put the new point in the place of the worst one.
                self.ranks.append(int(np.count_nonzero(log_l < log_l[step.worst])))
                self.calls += step.nc
                if not run.waiting_calls:
                    remaining = f"{min(step.delta_logz, 1e6):.3g} > {dlogz}"
                    bar.set_postfix_str(f"calls {self.calls}, dlogz {remaining}", refresh=False)
                    self.checkpoint(self.entries)
                bar.update()
                if run.steps >= most_steps or self.calls > most_calls:
                    self.warnings.append(
                        f"dynesty has NOT CONVERGED: it stopped at maxiter or maxcall with dlogz = "
                        f"{step.delta_logz:.3g}. Raise the limit."
                    )
                    break
        self.calls += sum(run.waiting_calls)
        self.checkpoint(self.entries, final=True)
        with warnings.catch_warnings(action="ignore"):
            run.sampler.run_nested(dlogz=np.inf, print_progress=False, save_bounds=False)
        self._fill_result(run.sampler.results)

    def _start(self, saved: dict[str, Any] | None) -> NestedRun:
        settings, target = self.settings, self.target
        if saved is None:
            start = self.draw(settings["nlive"])
            live = [start.unit, start.points, start.log_likelihood]
        else:
            live = NestedRun.saved_live_points(saved)
        method = settings["sample"]
        batched = method == "unif" or (
            method == "acceptance-walk" and settings["proposals"] in (None, ["diff"])
        )
        edges = {
            kind: [i for i, name in enumerate(target.names) if self.priors[name].boundary == kind] or None
            for kind in ("periodic", "reflective")
        }
        options = {key: settings[key] for key in _DYNESTY_SETTINGS if settings[key] is not None}
        bound = "multi" if settings["bound"].startswith("live") else settings["bound"]
        if method in BILBY_WALKS:
            keys = ("naccept", "nact", "walks", "maxmcmc", "proposals")
            method = bilby_walk(
                method, ndim=self.ndim, **edges, **{k: settings[k] for k in keys if settings[k]}
            )
            bound = "none"
        elif method != "unif":
            options |= edges
        nested = dynesty.NestedSampler(
            partial(_log_likelihood, target),
            partial(_transform, target),
            self.ndim,
            nlive=settings["nlive"],
            live_points=[*live, None],
            rstate=self.rng,
            **{"sample": method, "bound": bound, **options},
        )
        run = NestedRun(nested)
        if batched:
            naccept = None if method == "unif" else settings["naccept"]
            finder = PointFinder(run, self.workers, self.rng, naccept, settings["maxmcmc"], self.tuning)
            # A point is wasted if the threshold passes it while it waits: about 3% of them at this size.
            run.find_in_batches(finder, int(np.clip(settings["nlive"] // 16, 4, 128)), method == "unif")
        else:
            # The first task stays in this process, where dynesty may have handed it the run's own generator.
            run.find_in_processes(partial(self.workers.map, _run_task), self.workers.count)
        if saved is not None:
            run.restore(saved)
        return run

    def state(self) -> dict[str, Any]:
        """The live points, the dead ones, and the tuning of the walk."""
        return self.run.state() | {"ranks": np.array(self.ranks), "tuning": self.tuning}

    def _fill_result(self, run: Any) -> None:
        result = self.result
        weights = np.exp(run.logwt - run.logz[-1])
        result.nested_samples = pd.DataFrame(run.samples, columns=self.target.names)
        result.nested_samples["weights"], result.nested_samples["log_likelihood"] = weights, run.logl
        if self.settings["rejection_sample_posterior"]:
            rows = np.flatnonzero(weights > self.rng.uniform(0, weights.max(), len(weights)))
        else:
            rows = dynesty.utils.resample_equal(np.arange(len(weights)), weights / weights.sum(), self.rng)
        result.samples, result.log_likelihood_evaluations = run.samples[rows], run.logl[rows]
        result.log_evidence, result.log_evidence_err = run.logz[-1], np.nan_to_num(run.logzerr[-1])
        result.information_gain = run.information[-1]
        self._check_new_points(run.logl)

    def _check_new_points(self, dead: np.ndarray) -> None:
        """A new point drawn fairly has a uniform rank among the live ones (Fowlie, Handley and Su 2020)."""
        nlive = self.settings["nlive"]
        if self.tuning["starved"]:
            self.warnings.append(
                "dynesty's walks reached maxmcmc with under a quarter of naccept steps accepted, so its points "
                "may be correlated. Raise maxmcmc."
            )
        # Ties, as on a plateau of the likelihood, have no rank.
        if len(self.ranks) > nlive and len(np.unique(dead)) > 0.99 * len(dead):
            p_value = kstest(
                (np.array(self.ranks) + self.rng.random(len(self.ranks))) / nlive, "uniform"
            ).pvalue
            self.result.meta_data["insertion_p_value"] = p_value
            if p_value < 1e-3:
                self.warnings.append(
                    f"dynesty's new points were not drawn fairly (insertion test, p = {p_value:.1g}), so the "
                    "posterior and the evidence may be biased. Raise naccept or nlive."
                )


def _transform(target: Target, unit: np.ndarray) -> np.ndarray:
    return target.transform(np.atleast_2d(unit))[0]


def _log_likelihood(target: Target, point: np.ndarray) -> float:
    points = np.atleast_2d(point)
    return float(target.log_likelihood(points)[0]) if target.allowed(points)[0] else -np.inf


def _run_task(target: Target, task: Any) -> Any:
    return NestedRun.run_task(task, partial(_transform, target), partial(_log_likelihood, target))
