"""Lay out the search of ``number-of-sources = auto``, and say what it will cost and what it can miss."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gwplugins.core.errors import InputError
from gwplugins.lisa.data.inputs import Inputs
from gwplugins.lisa.options import LisaOptions
from gwplugins.lisa.search.band import BandSearch, map_size, plan_windows, with_guards
from gwplugins.lisa.search.settings import SearchSettings
from gwplugins.lisa.search.source_prior import SourcePrior

_SLOW_MAPS = 3e10
_COARSEST_SPACING = 2
_PROBES = 9
_FAINTEST_PROMISED = 12.0
"""A stacked map that misses sources louder than this deserves a warning, not a note."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A search that has not run, the cost of one pass of its maps in coherent values, and what to tell the user."""

    search: BandSearch
    map_values: float
    notes: list[str]
    warnings: list[str]


def search_settings(options: LisaOptions) -> SearchSettings:
    """The options that every window's search needs."""
    return SearchSettings(options.minimum_log_bayes_factor, options.map_spacing, options.map_method == "auto")


def plan_search(options: LisaOptions, inputs: Inputs, folder: Path) -> Plan:
    """Cut the band into windows, whose finished visits will be kept in ``folder``."""
    if inputs.priors.constraint_keys:
        raise InputError(
            "number-of-sources = auto cannot enforce a Constraint. Remove it, or fix the number."
        )
    space = SourcePrior(inputs.priors, inputs.data.response, inputs.local_drift, follows_drift=True)
    windows, settings = plan_windows(space, *inputs.band), search_settings(options)
    probes = np.unique(np.linspace(0, len(windows) - 1, _PROBES).astype(int))
    sizes, snrs = np.transpose([map_size(space, windows[index], settings) for index in probes])
    values = float(np.interp(np.arange(len(windows)), probes, sizes).sum())
    notes: list[str] = []
    warnings: list[str] = []
    if values > _SLOW_MAPS:
        notes.append(
            f"One pass of the F-statistic maps costs {values:.1e} values, at roughly 1e8 a second, and "
            "each source found costs its window a few more. A narrower prior of frequency_derivative, a larger "
            "map-spacing, request-cpus or a campaign would shorten the search."
        )
    if snrs.any():
        (warnings if snrs.max() > _FAINTEST_PROMISED else notes).append(
            f"The maps are stacked, so the catalogue is 90% complete only from an SNR of about {snrs.max():.0f}. "
            "map-method = coherent reaches about 8, at far greater cost."
        )
    if options.map_spacing > _COARSEST_SPACING:
        warnings.append(
            "With map-spacing above 2, a loud source can be missed and fitted as a blend of several."
        )
    search = BandSearch(inputs.data, space, with_guards(space, windows, inputs.data), settings, folder)
    return Plan(search, values, notes, warnings)
