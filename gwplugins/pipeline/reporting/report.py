"""Reports: one HTML page, with its plots inside it and no script."""

import base64
import logging
import platform
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import metadata
from io import BytesIO
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from bilby.core.result import Result

from gwplugins.core.findings import Findings, Plot, Section, Table
from gwplugins.core.storage.files import describe, write_text
from gwplugins.pipeline.reporting.cells import cell_text, to_precision
from gwplugins.pipeline.reporting.plots import MOST_PARAMETERS, corner_figure
from gwplugins.pipeline.reporting.summary import LEVEL, parameter_names
from gwplugins.posterior import highest_density_intervals

logger = logging.getLogger("gwplugins")

_PACKAGES = (
    "gwplugins",
    "bilby",
    "dynesty",
    "emcee",
    "ptemcee",
    "numpy",
    "scipy",
    "numba",
    "lalsuite",
    "astropy",
)
_MOST_ROWS = 400
_FOLDED_ROWS = 30


def versions() -> dict[str, str]:
    """The versions of Python and of the packages on which an answer depends."""
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in _PACKAGES}}


def write_report(
    path: Path, title: str, warnings: Sequence[str], notes: Sequence[str], sections: Sequence[Section]
) -> None:
    """Lay the sections out under the warnings. Every string is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gwplugins.pipeline.reporting", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cell=cell_text, png=_png)
    environment.tests.update(
        table=lambda item: isinstance(item, Table), plot=lambda item: isinstance(item, Plot)
    )
    page = environment.get_template("report.html").render(
        title=title,
        warnings=warnings,
        notes=notes,
        sections=[s for s in sections if s.items],
        folded=_FOLDED_ROWS,
    )
    write_text(path, page)


def run_sections(
    result: Result, summary: Mapping[str, Any], findings: Findings, further: Sequence[Section]
) -> list[Section]:
    """The sections of a run's report, in their order."""
    varied = _varied(result, findings)
    leading = leading_names(result, findings)
    shown = [name for name in findings.corner if name in varied] or leading[:MOST_PARAMETERS]
    main = list(dict.fromkeys([*leading, *shown]))
    items: list[str | Table | Plot] = [_intervals(result, summary, main, findings.headline)] if main else []
    if shown and len(result.posterior) > len(shown):
        marked = " Black lines mark the simulated values." if result.injection_parameters else ""
        corner = partial(corner_figure, {"": result}, shown)
        items.append(Plot(corner, f"Contours hold 50% and 90% of the samples.{marked}"))
    others = [name for name in varied if name not in main]
    settings = result.meta_data.get("settings", {})
    return [
        Section("Result", [headline(summary, result.sampler)]),
        *findings.lead_sections,
        Section(findings.distribution, items),
        *findings.sections,
        Section("Other parameters", [_intervals(result, summary, others, {})] if others else []),
        *further,
        Section("Priors", [priors_table(result.priors)] if result.priors else []),
        Section(
            "Settings and versions",
            [
                Table(["key", "value"], sorted(settings.items()), "All the settings of the run."),
                Table(["sampler setting", "value"], _given(result.sampler_kwargs or {})),
                Table(["software", "version"], sorted(result.meta_data.get("versions", {}).items())),
            ],
        ),
    ]


def leading_names(result: Result, findings: Findings) -> list[str]:
    """The parameters that lead the tables: the analysis's headline, or else those that were sampled."""
    varied = _varied(result, findings)
    sampled = [name for name in varied if name in result.search_parameter_keys]
    return [name for name in findings.headline if name in varied] or sampled or varied


def _varied(result: Result, findings: Findings) -> list[str]:
    names = parameter_names(result)
    return [name for name in names if name not in findings.hidden and result.posterior[name].nunique() > 1]


def headline(summary: Mapping[str, Any], sampler: str | None) -> Table:
    """The evidence and the cost."""
    rows: list[tuple[str, Any]] = []
    against = f"ln Bayes factor against {summary['log_bayes_factor_against']}"
    for key, name in (("log_bayes_factor", against), ("log_evidence", "ln evidence")):
        if summary[key] is not None:
            error = summary[f"{key}_error"]
            rows.append(
                (
                    name,
                    f"{summary[key]:.2f}"
                    + ("" if error is None else f" ± {error:{'.2f' if error >= 0.01 else '.1g'}}"),
                )
            )
    rows = rows or [("evidence", "none from this run")]
    effective, seconds = summary["effective_samples"], summary["wall_seconds"]
    rows += [("sampler", sampler), ("effective samples", None if effective is None else f"{effective:.0f}")]
    rows += [("likelihood calls", summary["likelihood_calls"]), ("wall time", seconds and f"{seconds:.1f} s")]
    return Table(["quantity", "value"], rows)


def priors_table(priors: Mapping[str, Any]) -> Table:
    """Each prior in Bilby's syntax, less its labels."""
    rows = []
    for name, prior in priors.items():
        try:
            arguments = prior.get_instantiation_dict()
        except KeyError:
            rows.append((name, describe(prior)[:300]))
            continue
        kept = _given(
            {k: v for k, v in arguments.items() if k not in ("name", "latex_label", "check_range_nonzero")}
        )
        rows.append((name, f"{type(prior).__name__}({', '.join(f'{key}={text}' for key, text in kept)})"))
    return Table(["parameter", "prior"], rows)


def _given(values: Mapping[str, Any]) -> list[tuple[str, str]]:
    def short(value: Any) -> str:
        if isinstance(value, np.ndarray | list) and len(value) > 6:
            return f"<{len(value)} values>"
        return cell_text(value) if isinstance(value, float) else str(value)[:200]

    return [(key, short(value)) for key, value in values.items() if value is not None]


def _intervals(
    result: Result, summary: Mapping[str, Any], names: Sequence[str], units: Mapping[str, str]
) -> Table:
    truth = result.injection_parameters or {}
    marked = any(name in truth for name in names)
    rows: list[list[Any]] = []
    for name in names[:_MOST_ROWS]:
        entry = summary["parameters"].get(name)
        if entry is None:
            continue
        spread = entry["sd"]
        segments = highest_density_intervals(result.posterior[name].to_numpy(dtype=float), LEVEL)
        ranges = [(entry["lower"], entry["upper"]), *segments]
        symmetric, *densest = (" to ".join(to_precision(end, spread) for end in ends) for ends in ranges)
        row: list[Any] = [
            f"{name} [{units[name]}]" if units.get(name) else name,
            to_precision(entry["median"], spread),
            f"{spread:.3g}",
            symmetric,
            ";  ".join(densest),
        ]
        rows.append(row + [to_precision(truth[name], spread) if name in truth else None] * marked)
    columns = ["parameter", "median", "sd", f"symmetric {LEVEL:.0%}", f"highest-density {LEVEL:.0%}"]
    more = (
        f" The summary file has {len(names) - _MOST_ROWS} more parameters." if len(names) > _MOST_ROWS else ""
    )
    caption = f"A highest-density region has several segments where the density has several peaks.{more}"
    return Table(columns + ["simulated"] * marked, rows, caption)


def _png(plot: Plot) -> tuple[str, str]:
    """The picture as base 64 or, if it fails, nothing and the reason."""
    buffer = BytesIO()
    try:
        figure = plot.figure() if callable(plot.figure) else plot.figure
        # Cropping draws the figure a second time, and one that lays itself out has nothing to crop.
        cropping = None if figure.get_layout_engine() else "tight"
        figure.savefig(buffer, format="png", dpi=100, bbox_inches=cropping, facecolor="white")
    except Exception as error:
        reason = f"A plot could not be drawn ({type(error).__name__}: {error})."
        logger.warning(reason, exc_info=True)
        return "", reason
    return base64.b64encode(buffer.getvalue()).decode(), ""
