"""The sampler's settings for each likelihood."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from bilby.core.prior import PriorDict

from gwplugins.samplers.adaptive_importance import ImportanceSettings
from gwplugins.samplers.stock.dispatch import RUN_SETTINGS

# Bilby's spellings of the number of live points, and the settings of dynesty's random walks.
_LIVE = ("nlive", "nlives", "n_live_points", "npoints", "npoint", "Nlive", "num_live_points")
_WALK = ("naccept", "nact", "walks", "steps", "nmcmc", "maxmcmc", "proposals")
_WALK_METHODS = {"sample": ("acceptance-walk", "act-walk", "rwalk"), "bound": ("live", "live-multi")}
_OF_ANY_SAMPLER = set(RUN_SETTINGS) - {"use_ratio"}
_MANY_LIVE = 200  # With fewer, the user is after a quick look, and gets it.
_FEW_DIMENSIONS = 10


def general_defaults(priors: PriorDict, sampler: str) -> dict[str, Any]:
    """Settings for a posterior with narrow, curved and separate modes, as a sky position's is."""
    dimensions = len(priors.non_fixed_keys)
    if sampler == "dynesty":
        few = dimensions <= _FEW_DIMENSIONS
        return {"nlive": 500, "naccept": 20} if few else {"nlive": 1000, "naccept": 30}
    if sampler == "ptemcee":
        return {"nsamples": 1000}
    return {"nwalkers": max(64, 4 * dimensions)} if sampler == "emcee" else {}


def for_all_parameters(sampler: str | None, given: Mapping[str, Any]) -> bool:
    """Whether these are a production run's settings: dynesty's random walks, with many live points, to the end."""
    walks = any(key in _WALK or value in _WALK_METHODS.get(key, ()) for key, value in given.items())
    few = any(isinstance(given.get(key), int | float) and given[key] < _MANY_LIVE for key in _LIVE)
    return (
        sampler in (None, "dynesty") and walks and not (few or given.get("maxcall") or given.get("maxiter"))
    )


def without_walks(sampler: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a production run's settings that still have a meaning for ``sampler``."""
    if sampler == "dynesty":
        return {key: value for key, value in given.items() if key not in (*_LIVE, *_WALK, *_WALK_METHODS)}
    return {key: value for key, value in given.items() if key in _OF_ANY_SAMPLER}


def implied_sampler(default: str, given: Mapping[str, Any]) -> str:
    """The sampler of an ini that names none: dynesty, if its sampler-kwargs can only be meant for that."""
    own = (field.name for field in fields(ImportanceSettings))
    return default if given.keys() <= {*own, *_OF_ANY_SAMPLER} else "dynesty"
