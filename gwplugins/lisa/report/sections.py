"""The report's sections and the summary's entries."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gwplugins.core.findings import Plot, Section, Table
from gwplugins.lisa.data.inputs import Inputs
from gwplugins.lisa.instrument.constants import YEAR
from gwplugins.lisa.options import LisaOptions
from gwplugins.lisa.parameters import NAMES
from gwplugins.lisa.report.outcome import Outcome
from gwplugins.lisa.report.plots import (
    correlation_figure,
    correlation_matrix,
    noise_figure,
    sky_figure,
    spectra_figure,
)
from gwplugins.lisa.search.matching import MATCH
from gwplugins.lisa.search.plan import Plan

_MOST_ROWS = 300
_LARGEST_TABLE = 12
_LARGEST_IMAGE = 1000
_HEADINGS = ("f (mHz)", "df/dt (Hz/s)", "latitude", "longitude", *NAMES[4:7], "phase")
_NOISE_HEADINGS = [
    "f (mHz)",
    "PSD",
    "over scird",
    "relative error",
    "instrument",
    "foreground",
    "their error",
]
_SCORES = {"snr": ("SNR", ".1f"), "log_bayes_factor": ("ln B", ".1f"), "probability": ("P(real)", ".2f")}


def summary_entries(outcome: Outcome) -> dict[str, Any]:
    """``sources``; ``true_sources`` if the truth is known; and ``noise`` if it was fitted."""
    entries = {"number_of_sources": len(outcome.table), "sources": outcome.table.to_dict("records")}
    if len(outcome.known):
        entries["true_sources"] = outcome.recovery.to_dict("records")
    if outcome.noise:
        entries["noise"] = outcome.noise_table.to_dict("records")
    return entries


def _noise_section(outcome: Outcome) -> Section:
    table = outcome.noise_table.dropna(axis=1, how="all").assign(frequency=lambda one: 1e3 * one["frequency"])
    rows = [["" if np.isnan(value) else value for value in row] for row in table.to_numpy().tolist()]
    caption = "The noise of A and E in 1/Hz, after the catalogue's sources were subtracted."
    parts = "The instrument and the galactic foreground are told apart by their shapes"
    plots = []
    if "foreground" not in table:
        parts = (
            "These data do not tell the instrument from the galactic foreground, so only their sum is given. That "
            "takes a band from under 0.5 mHz to over 5, whose noise has the shapes of the models."
        )
    else:
        parts += ", except in the empty rows." if table["foreground"].isna().any() else "."
        plots = [Plot(partial(noise_figure, outcome.noise_table), "Any shading is the error of the split.")]
    return Section("Fitted noise", [*plots, Table(_NOISE_HEADINGS[: table.shape[1]], rows, caption), parts])


def data_section(options: LisaOptions, inputs: Inputs, plan: Plan | None) -> Section:
    """The observation, the band and the plan."""
    response, (low, high) = inputs.data.response, inputs.band
    gaps = (
        f"{response.gaps.count}, which leave {response.gaps.duty:.1%} of the data"
        if response.gaps
        else "none"
    )
    rows = [
        ("data", str(options.data_file or "simulated" + (", without noise" if options.zero_noise else ""))),
        ("response", f"{response.name}, channels {', '.join(inputs.data.channels)}"),
        ("orbit", str(response.orbit)),
        ("noise", f"{inputs.noise}{' with galactic confusion' * options.galactic_confusion}"),
        ("duration", f"{response.duration:.0f} s ({response.duration / YEAR:.4g} years)"),
        ("gaps", gaps),
        ("band", f"{1e3 * low:.7g} to {1e3 * high:.7g} mHz ({(high - low) * response.duration:.0f} bins)"),
        ("true sources in and near the band", len(inputs.known)),
        ("sources fitted", str(options.number_of_sources)),
    ]
    if plan:
        rows.append(("windows", f"{len(plan.search.cores)}, whose maps cost {plan.map_values:.1e} values"))
    return Section("LISA data", [Table(["quantity", "value"], rows)])


def catalogue_section(outcome: Outcome) -> Section:
    """The sources in order of frequency, with what a terminal has room for."""
    items = [_catalogue(outcome, NAMES[:5], _SCORES)] if len(outcome.table) else ["No source was found."]
    return Section("Catalogue", items)


def sections(outcome: Outcome, samples: np.ndarray | None = None) -> list[Section]:
    """The orientations, the spectra, the noise, the sky, the correlations, and the comparison with any true sources."""
    count = len(outcome.table)
    caption = "Amplitude spectral densities. Dotted lines bound the band; a wide band is averaged over several bins."
    found = [Section("Spectra", [Plot(partial(spectra_figure, outcome), caption)])]
    if outcome.noise:
        found.append(_noise_section(outcome))
    if count:
        sky = Plot(partial(sky_figure, outcome, samples), "The sources in ecliptic coordinates.")
        found += [
            Section("Sky", [sky]),
            Section("Orientations", [_catalogue(outcome, (NAMES[0], *NAMES[5:]), {})]),
        ]
    if 1 < count <= _LARGEST_IMAGE:
        matrix = correlation_matrix(outcome.correlations, count)
        caption = "The overlaps of the best-fit signals (Cornish and Crowder 2005, eq. 31)."
        cells = [
            [row, *(f"{value + 0:.2f}" for value in values.round(2))] for row, values in enumerate(matrix)
        ]
        item = (
            Table(["source", *map(str, range(count))], cells, caption)
            if count <= _LARGEST_TABLE
            else Plot(partial(correlation_figure, matrix), caption)
        )
        found.append(Section("Correlations between sources", [item]))
    if len(outcome.known):
        found.append(Section("True sources", _recovery(outcome)))
    return found


def method_section(sampler: str, effective_samples: float, next_log_bayes_factor: float) -> Section:
    """How a search's posterior and evidences were made."""
    posterior = (
        "The intrinsic parameters were drawn from the Gaussian of the Fisher matrix, which holds one mode."
        if sampler == "fisher"
        else f"The sources were sampled by {sampler}, alone or in small groups, and the least well sampled has "
        f"{effective_samples:.0f} effective samples. That figure counts, not the one under Convergence, which "
        "sees only the joined rows."
    )
    return Section(
        "How the search measured",
        [
            f"{posterior} Each source's errors allow for its neighbours, but the posterior holds no correlation "
            "between groups.",
            "The whole evidence comes from importance sampling around each source's modes. A source's own ln B is "
            "Laplace's approximation around its best fit, which leaves out its other modes, so a weak source's is on "
            f"the low side. The best source that was left out has ln B = {next_log_bayes_factor:.1f}.",
        ],
    )


def _with_error(value: float, error: float) -> str:
    """The value to the second digit of its error."""
    if not error > 0:
        return f"{value:.9g}"
    size = max(abs(value), error)
    exponent = int(np.floor(np.log10(size))) if size < 1e-6 else 0
    value, error = value / 10.0**exponent, error / 10.0**exponent
    digits = max(1 - int(np.floor(np.log10(error))), 0)
    text = f"{value:.{digits}f} ± {error:.{digits}f}"
    return f"({text})e{exponent}" if exponent else text


def _catalogue(outcome: Outcome, names: Sequence[str], scores: Mapping[str, tuple[str, str]]) -> Table:
    table = outcome.table.nlargest(_MOST_ROWS, "snr").sort_values("frequency")
    scores = {name: layout for name, layout in scores.items() if table[name].notna().any()}
    units = dict.fromkeys(NAMES, 1.0) | {"frequency": 1e3}
    rows = [
        [
            index,
            *(_with_error(units[name] * row[name], units[name] * row[f"{name}_error"]) for name in names),
            *(format(row[name], layout) for name, (_, layout) in scores.items()),
        ]
        for index, row in table.iterrows()
    ]
    caption = "Best fits, with half the width of the 68% interval; angles in radians."
    if "log_bayes_factor" in scores:
        caption += " ln B is for the source, against the same model without it."
    if len(table) < len(outcome.table):
        caption += f" These are the {_MOST_ROWS} loudest; the catalogue file has all {len(outcome.table)}."
    headings = [*(_HEADINGS[NAMES.index(name)] for name in names), *(title for title, _ in scores.values())]
    return Table(["source", *headings], rows, caption)


def _recovery(outcome: Outcome) -> list[str | Table]:
    truth = outcome.recovery
    found = truth["source"] >= 0
    rows = [
        [name, int(among.sum()), int((among & found).sum())]
        for name, among in (
            ("under 7", truth["snr"] < 7),
            ("7 to 10", truth["snr"].between(7, 10, inclusive="left")),
            ("10 and over", truth["snr"] >= 10),
        )
    ]
    return [
        Table(["SNR", "true sources", "found"], rows, "Sources with an SNR under 4 are not counted."),
        f"{int(found.sum())} of the catalogue's {len(outcome.table)} sources match a true one, with an overlap "
        f"above {MATCH}.",
    ]
