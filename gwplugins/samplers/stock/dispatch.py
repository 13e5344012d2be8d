"""One door to ``bilby.run_sampler`` for every sampler."""

import logging
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import bilby
import numpy as np
from bilby import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result
from bilby.core.sampler.base_sampler import Sampler

from gwplugins.core.errors import InputError, check_known, suggestion
from gwplugins.core.registry import lookup, sampler_name
from gwplugins.core.runtime.compat import quick_package_list
from gwplugins.samplers.settings import checked_number
from gwplugins.samplers.stock.base import Stock
from gwplugins.samplers.target.cube import Target
from gwplugins.samplers.target.parameters import Parameters

logger = logging.getLogger("gwplugins")

_GUARDED = {"dynesty": "nested.Dynesty", "emcee": "affine.Emcee", "ptemcee": "tempered.Ptemcee"}
SEEDS = ("seed", "sampling_seed", "random_seed")
RUN_SETTINGS = (*SEEDS, "npool", "resume", "check_point_delta_t", "use_ratio", "exit_code")
_WHOLE = ("nlive", "nwalkers", "ntemps", "iterations", "max_iterations", "nsamples", "maxmcmc", "walks")
_WHOLE_OR_ZERO = ("nburn", "maxiter", "maxcall")


def sample(
    likelihood: Likelihood,
    priors: PriorDict,
    sampler: str = "dynesty",
    *,
    outdir: str | Path = "outdir",
    label: str = "label",
    seed: int | None = None,
    npool: int = 1,
    resume: bool = True,
    check_point_delta_t: float = 60.0,
    use_ratio: bool | None = None,
    log_warnings: bool = True,
    **settings: Any,
) -> Result:
    """Run any Bilby sampler, and return its result unsaved.

    With dynesty, emcee and ptemcee, a seed reproduces the run, each row has its own ln L, calls are counted, and
    the evidence is that of the whole constrained prior, even where the likelihood is zero on part of it.

    Parameters
    ----------
    outdir, label, resume, check_point_delta_t
        Where checkpoints go, whether one is used, and the seconds between them. A signal also writes one.
    seed, npool
        The run's seed, by default a random one, and its number of processes.
    use_ratio
        Whether ln L is taken relative to the noise likelihood; by default, if there is one.
    log_warnings
        Whether our samplers log their warnings, besides listing them in ``result.meta_data["warnings"]``.
    settings
        The sampler's own.
    """
    priors = priors if isinstance(priors, PriorDict) else PriorDict(dict(priors))
    priors.convert_floats_to_delta_functions()
    for key in SEEDS:
        seed = settings.pop(key, seed)
    exit_code = settings.pop("exit_code", 130)
    sampler_class, settings = check_sampler(sampler, settings, priors)
    check_constraints(priors)
    guarded = issubclass(sampler_class, Stock)
    run_seed = secrets.randbits(31) if seed is None else seed
    bilby.core.utils.random.seed(run_seed)
    if use_ratio is None:
        use_ratio = not np.isnan(likelihood.noise_log_likelihood())
    common = {"outdir": str(outdir), "label": label, "meta_data": {}, "use_ratio": use_ratio, "npool": npool}
    own: dict[str, Any] = {
        "resume": resume,
        "check_point_delta_t": check_point_delta_t,
        "exit_code": exit_code,
    }
    own |= {"settings": settings, "seed": run_seed} if guarded else {**settings, "seed": run_seed}
    Path(outdir).mkdir(parents=True, exist_ok=True)
    with _quiet_bilby(), quick_package_list():
        instance = sampler_class(likelihood, priors, **common, **own)
        instance.cached_result, instance.log_warnings = None, log_warnings
        result = bilby.run_sampler(likelihood, priors, sampler=instance, save=False, **common)
    # Bilby keeps process-wide objects here, its generator among them, and drops them again on reading.
    result.meta_data.pop("global_meta_data", None)
    result.meta_data["warnings"] = list(result.meta_data.get("warnings", ()))
    if np.isfinite(result.log_evidence) and not getattr(sampler_class, "evidence_is_complete", False):
        _warn_of_cut(result, Target(likelihood, priors, use_ratio))
    return result


def check_sampler(
    name: str, given: Mapping[str, Any], priors: PriorDict
) -> tuple[type[Sampler], dict[str, Any]]:
    """Find a sampler's class and complete its settings. Bad names and values raise InputError."""
    if not priors.non_fixed_keys:
        raise InputError(
            "Every parameter is fixed, so there is nothing to sample. Give at least one a prior."
        )
    short = sampler_name(name)
    if short not in _GUARDED:
        check_known([short], bilby.core.sampler.get_implemented_samplers(), "There is no sampler called")
        kind = bilby.core.sampler.get_sampler_class(short)
        if hasattr(kind, "check_settings"):
            own = {key: value for key, value in given.items() if key not in RUN_SETTINGS}
            kind.check_settings(own, len(priors.non_fixed_keys))
        return kind, dict(given)
    kind = lookup("sampler", f"{__package__}.{_GUARDED[short]}")
    settings = dict(kind.defaults)
    for key, value in given.items():
        key = kind.aliases.get(key, key)
        if key in settings:
            settings[key] = _checked(key, value, kind.defaults[key])
        elif key not in kind.ignored and key not in RUN_SETTINGS:
            raise InputError(f"sampler-kwargs: {short} has no setting '{key}'.{suggestion(key, settings)}")
    kind.check_settings(settings, len(priors.non_fixed_keys))
    return kind, settings


def _checked(key: str, value: Any, default: Any) -> Any:
    whole = key in _WHOLE or key in _WHOLE_OR_ZERO
    if value is None:
        return default
    if isinstance(default, bool) or not (whole or isinstance(default, Real)):
        return value
    if whole:
        return checked_number(key, value, int, key in _WHOLE)
    checked_number(key, value, float, 0 if key == "thin_by_nact" else 1e-100, 1e100)
    return value


def check_constraints(priors: PriorDict) -> None:
    """Refuse a constraint on a quantity that nothing computes, which Bilby would ignore."""
    if priors.constraint_keys:
        sampled = priors.sample_subset([*priors.non_fixed_keys, *priors.fixed_keys])
        Parameters(priors).check_constraints(
            np.array([sampled[name] for name in priors.non_fixed_keys]).ravel()
        )


def _warn_of_cut(result: Result, target: Target) -> None:
    """Another package's sampler may or may not count the region where ln L is -inf, so say how large it is."""
    batch = target.evaluate(bilby.core.utils.random.rng.random((200, len(target.names))))
    finite = np.isfinite(batch.log_likelihood[batch.called])
    if not finite.all():
        result.meta_data["warnings"].append(
            f"The likelihood is zero on {1 - finite.mean():.0%} of the prior. If {result.sampler} starts from "
            f"points outside that region alone, its ln Z is too high by {-np.log(max(finite.mean(), 0.005)):.2f}."
        )


@contextmanager
def _quiet_bilby() -> Iterator[None]:
    """Hold back Bilby's notices."""
    log = logging.getLogger("bilby")
    level = log.level
    log.setLevel(level if logger.isEnabledFor(logging.DEBUG) else max(level, logging.WARNING))
    try:
        yield
    finally:
        log.setLevel(level)
