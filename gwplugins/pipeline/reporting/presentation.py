"""From a saved result to its warnings, its summary, its report and the terminal's tables."""

import logging
from contextlib import nullcontext
from typing import Any

from bilby.core.result import Result
from bilby.core.utils import random

from gwplugins.core.analysis import Analysis
from gwplugins.core.errors import InputError
from gwplugins.core.findings import Findings, Section, Table
from gwplugins.core.storage.files import write_text
from gwplugins.core.text.reading import read_json
from gwplugins.pipeline.inis import complete_ini
from gwplugins.pipeline.record import Outputs
from gwplugins.pipeline.reporting.cells import to_precision
from gwplugins.pipeline.reporting.citations import citations
from gwplugins.pipeline.reporting.plots import plain_style
from gwplugins.pipeline.reporting.report import headline, leading_names, run_sections, write_report
from gwplugins.pipeline.reporting.summary import summarize, wrapping_notes, write_summary
from gwplugins.pipeline.stages import derived_seed
from gwplugins.posterior import diagnose, edge_contacts

logger = logging.getLogger("gwplugins")

_MOST_PRINTED = 15
"""Rows of one table in the terminal."""


def present(analysis: Analysis[Any], result: Result, outputs: Outputs) -> Findings:
    """Write the summary, and then the report. A failure here cannot harm the result."""
    options = analysis.options
    write_text(outputs["config_complete.ini"], complete_ini(options))
    with plain_style() if options.report else nullcontext():
        findings, diagnosis = findings_of(analysis, result), diagnose(result, plots=options.report)
        for warning in (*result.meta_data.get("warnings", ()), *diagnosis.warnings):
            analysis.warn(warning)
        for note in result.meta_data.get("notes", ()):
            analysis.note(note)
        _check_edges(analysis, result, diagnosis.effective_samples)
        summary = summarize(result, options.analysis, diagnosis.effective_samples, analysis.warnings)
        for note in wrapping_notes(summary):
            analysis.note(note)
        summary |= findings.summary
        summary["files"] = sorted({*result.meta_data.get("files", ()), *own_files(analysis, outputs)})
        _remove_replaced_files(outputs, summary["files"], complete_ini(options))
        outputs["report.html"].unlink(missing_ok=True)  # It would describe the run just replaced.
        write_summary(outputs["summary.json"], summary)
        if options.report:
            further = [*analysis.describe(), *diagnosis.sections, citations(analysis, result.sampler)]
            sections = run_sections(result, summary, findings, further)
            title = f"{options.label}: {options.analysis} analysis"
            write_report(outputs["report.html"], title, analysis.warnings, analysis.notes, sections)
    return findings


def own_files(analysis: Analysis[Any], outputs: Outputs) -> list[str]:
    """The suffixes of the files that the analysis has written, beside those that every run has."""
    return sorted(suffix for suffix in analysis.output_suffixes if outputs[suffix].is_file())


def _remove_replaced_files(outputs: Outputs, current: list[str], settings: str) -> None:
    """Remove the files that the earlier summary lists, unless this run wrote them or its ``settings`` name them."""
    try:
        earlier = set(read_json(outputs["summary.json"])["files"])
    except (InputError, KeyError, TypeError):
        return
    for suffix in earlier - set(current):
        path = outputs[suffix]
        if path.parent == outputs.folder and path.name not in settings and path.is_file():
            path.unlink()


def findings_of(analysis: Analysis[Any], result: Result) -> Findings:
    """The analysis's findings. If they fail, as a figure that is drawn at once can, the rest is still written."""
    random.seed(derived_seed(analysis.options.sampling_seed, "findings"))
    try:
        return analysis.findings(result)
    except OSError:
        raise
    except Exception as error:
        logger.warning("The analysis's findings failed.", exc_info=True)
        analysis.warn(
            f"The analysis's own tables, plots and summary entries are missing ({type(error).__name__}: {error}). "
            "The result is whole. Delete the summary and run the same command to try them again."
        )
        return Findings()


def _check_edges(analysis: Analysis[Any], result: Result, effective_samples: float) -> None:
    contacts = edge_contacts(result, analysis.chosen_edges(result), max(effective_samples, 1))
    for contact in contacts:
        if contact.presses:
            analysis.warn(
                f"The posterior of {contact.name} presses on the {contact.side} edge of its prior, "
                f"{contact.edge:.12g}. The best fit may lie beyond it, and then the other parameters and the "
                "evidence are biased too. Widen that prior, and run again."
            )
    if reached := [f"{c.name} ({c.side}, {c.edge:.12g})" for c in contacts if not c.presses]:
        analysis.note(
            "These posteriors are cut off near their peaks by an edge of the prior, so their intervals depend on "
            f"it: {', '.join(reached[:_MOST_PRINTED])}."
        )


def terminal_sections(result: Result, findings: Findings, outputs: Outputs) -> list[Section]:
    """What ``gwplugins run`` prints at its end."""
    summary = read_json(outputs["summary.json"])
    entries = summary["parameters"] | summary.get("wrapped_parameters", {})
    rows = [
        [
            name,
            *(to_precision(entries[name][key], entries[name]["sd"]) for key in ("median", "lower", "upper")),
            findings.headline.get(name, ""),
        ]
        for name in leading_names(result, findings)[:_MOST_PRINTED]
    ]
    columns = ["parameter", "median", "5%", "95%", "unit" if findings.headline else ""]
    files = [outputs[name] for name in ("result.hdf5", "summary.json", "report.html")]
    return [
        *(Section(section.title, list(map(_shortened, section.items))) for section in findings.lead_sections),
        Section("Parameters", [Table(columns, rows)] if rows else []),
        Section("Result", [headline(summary, result.sampler)]),
        Section("Files", ["\n".join(str(path) for path in files if path.exists())]),
        Section("WARNINGS", summary["warnings"]),
    ]


def _shortened(item: Any) -> Any:
    if not isinstance(item, Table) or len(item.rows) <= _MOST_PRINTED:
        return item
    return Table(
        item.columns, item.rows[:_MOST_PRINTED], f"The first {_MOST_PRINTED} of {len(item.rows)} rows."
    )
