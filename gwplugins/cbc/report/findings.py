"""A run's share of the summary and the report, and its own files: the sky map and the estimated PSDs."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from bilby.core.result import Result
from lal import GPSToUTC

from gwplugins.cbc.checks import suite
from gwplugins.cbc.model import PLACE
from gwplugins.core import Findings, InputError, Plot, Section, Table
from gwplugins.core.storage.files import atomic_path
from gwplugins.posterior import sky_figure, sky_map

if TYPE_CHECKING:
    from gwplugins.cbc.analysis import CbcAnalysis

_CORNER = ("chirp_mass", "mass_ratio", "chi_eff", "chi_p", "lambda_tilde", "luminosity_distance", "theta_jn")
_HEADLINE = {
    "chirp_mass": "Msun",
    "mass_ratio": "",
    "mass_1_source": "Msun",
    "mass_2_source": "Msun",
    "chi_eff": "",
    "chi_p": "",
    "lambda_tilde": "",
    "luminosity_distance": "Mpc",
    "redshift": "",
    "theta_jn": "rad",
    "ra": "rad",
    "dec": "rad",
    "geocent_time": "s",
    "network_optimal_snr": "",
}
_IN_PLANE = ("chi_p", "phi_12", "phi_jl", *(name.format(k) for k in "12" for name in (
    "tilt_{}", "cos_tilt_{}", "phi_{}", "spin_{}x", "spin_{}y", "chi_{}_in_plane"
)))  # fmt: skip
_ROUNDING = 1e-9  # The spread of a derived column whose true value is fixed.


def findings(analysis: "CbcAnalysis", result: Result, sections: list[Section]) -> Findings:
    """Add the checks, the pictures and the sky map to the likelihood's own ``sections``."""
    posterior, model = result.posterior, analysis.model
    summary: dict[str, Any] = {}
    _write_psds(analysis)
    if set(PLACE) <= set(posterior):
        figures = [suite.table(result.meta_data["checks"])] if result.meta_data.get("checks") else []
        if analysis.options.report:
            from gwplugins.cbc.report import plots

            sections += plots.sections(model, posterior, figures)
        if min(posterior["ra"].nunique(), posterior["dec"].nunique()) > 1:
            try:
                section, summary = _sky(analysis, posterior)
                sections.append(section)
            except (InputError, OSError, ValueError) as error:
                analysis.warn(f"The sky map could not be made ({error}).")
    varying = [name for name in _HEADLINE if name in posterior and np.ptp(posterior[name]) > _ROUNDING]
    corner = (
        [name for name in (*_CORNER, "ra", "dec") if name in varying][:8] if "chirp_mass" in posterior else []
    )
    # A model of the user's own may have parameters that are not a binary's.
    others = [] if "chirp_mass" in posterior else list(result.search_parameter_keys)
    headline = dict.fromkeys(others, "") | {name: _HEADLINE[name] for name in varying}
    aligned = "chi_p" in posterior and posterior["chi_p"].max() < _ROUNDING
    hidden = [name for name in _IN_PLANE if aligned and name in posterior]
    return Findings(sections, summary, corner, headline=headline, hidden=hidden)


def _sky(analysis: "CbcAnalysis", posterior: pd.DataFrame) -> tuple[Section, dict[str, Any]]:
    """Write the sky map, and give its section and its entries of the summary."""
    skymap = sky_map(posterior["ra"], posterior["dec"], posterior.get("luminosity_distance"))
    time, path = float(posterior["geocent_time"].median()), analysis.output_path("skymap.fits")
    year, month, day, hour, minute, second = GPSToUTC(int(time))[:6]
    date = f"{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{int(time % 1 * 1e6):06}"
    names = ",".join(ifo.name for ifo in analysis.interferometers)
    skymap.write(path, object=analysis.options.label, instrume=names, **{"DATE-OBS": date})
    areas, truth = {level: skymap.area(level / 100) for level in (50, 90)}, analysis.truth
    place = (truth["ra"], truth["dec"]) if {"ra", "dec"} <= truth.keys() else None
    items: list[Any] = [
        Plot(partial(sky_figure, skymap, place), f"Right ascension and declination, from {path.name}."),
        Table(("credible level", "area (deg²)"), [(f"{level}%", area) for level, area in areas.items()]),
    ]
    return Section("Sky position", items), {f"sky_area_{level}": area for level, area in areas.items()}


def _write_psds(analysis: "CbcAnalysis") -> None:
    """Keep each PSD that the run estimated, in the form of psd-dict."""
    for ifo in analysis.interferometers:
        if not analysis.options.simulated and analysis.options.psd_dict.get(ifo.name) is None:
            used = ifo.frequency_mask
            rows = np.column_stack([ifo.frequency_array[used], ifo.power_spectral_density_array[used]])
            with atomic_path(analysis.output_path(f"{ifo.name}_psd.txt")) as temporary:
                np.savetxt(temporary, rows, header=f"Hz, 1/Hz: {analysis.network.psd_origins[ifo.name]}")
