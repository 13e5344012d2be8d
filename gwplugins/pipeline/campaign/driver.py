"""Run a campaign: plan it, skip what has finished, run the rest, and report."""

import dataclasses
import json
import logging
import os
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gwplugins.core.errors import check_version
from gwplugins.core.findings import Section
from gwplugins.core.options import RunOptions
from gwplugins.core.storage.files import digest, write_text
from gwplugins.core.text.reading import read_json
from gwplugins.pipeline.campaign.cluster import require_dask, run_all
from gwplugins.pipeline.campaign.findings import campaign_findings
from gwplugins.pipeline.campaign.options import split_entries
from gwplugins.pipeline.campaign.plan import Plan
from gwplugins.pipeline.inis import complete_ini
from gwplugins.pipeline.record import Outputs, seeded
from gwplugins.pipeline.reporting.report import write_report
from gwplugins.pipeline.reporting.summary import write_summary
from gwplugins.pipeline.settings import Entry, parse_settings

logger = logging.getLogger("gwplugins")

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Outcome:
    """What a campaign found, and which runs failed and why."""

    sections: list[Section]
    warnings: list[str]
    failed: dict[str, str]
    report: Path


def run_campaign(entries: Mapping[str, Entry]) -> Outcome:
    """Run or resume the campaign of an ini file's entries."""
    options, shared = split_entries(entries)
    base = parse_settings(shared)
    require_dask()
    outputs = Outputs.of(base.options)
    with outputs.locked():
        state_path = outputs["runs"] / ".campaign.json"
        state = {"seeds": {}, "finished": {}} if base.options.overwrite else _read_state(state_path)
        base = dataclasses.replace(base, options=seeded(base.options, state["seeds"]))
        state["seeds"] = {name: getattr(base.options, name) for name in ("sampling_seed", "generation_seed")}
        plan = Plan(options, shared, base, entries.get("campaign-runs", Entry("", "")).folder)
        runs = plan.runs()
        if base.options.overwrite:
            shutil.rmtree(outputs["runs"], ignore_errors=True)
        _write_state(state_path, state)
        stamps = {name: _stamp(run) for name, run in runs.items()}
        waiting = {name: run for name, run in runs.items() if not _is_finished(run, stamps[name], state)}
        logger.info(f"{len(runs)} runs, of which {len(runs) - len(waiting)} have finished.")
        failed = {}
        for count, (name, failure) in enumerate(_run(plan, waiting), start=len(runs) - len(waiting) + 1):
            if failure is None:
                state["finished"][name] = stamps[name]
                _write_state(state_path, state)
            else:
                failed[name] = failure
            logger.info(
                f"[{count}/{len(runs)}] {name}: {'finished' if failure is None else f'FAILED. {failure}'}"
            )
        return _report(plan, runs, dict(sorted(failed.items())))


def _run(plan: Plan, runs: Mapping[str, RunOptions]) -> Iterator[tuple[str, str | None]]:
    if not runs:
        return
    inis = {name: (run.analysis, Path(run.outdir) / f"{name}.ini") for name, run in runs.items()}
    for name, run in runs.items():
        write_text(inis[name][1], complete_ini(run))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = plan.options.campaign_workers or max(cores // plan.base.options.request_cpus, 1)
    yield from run_all(inis, plan.options.campaign_scheduler, workers)


def _report(plan: Plan, runs: Mapping[str, RunOptions], failed: dict[str, str]) -> Outcome:
    findings, warnings = campaign_findings(plan, runs, failed)
    report, base = plan.outputs["campaign_report.html"], plan.base.options
    write_report(report, f"{base.label}: {plan.kind} campaign", warnings, plan.base.notes, findings.sections)
    summary = {"format_version": FORMAT_VERSION, "campaign": plan.kind, "analysis": base.analysis}
    summary |= {"sampling_seed": base.sampling_seed, "generation_seed": base.generation_seed}
    summary |= {**findings.summary, "failed": failed, "warnings": warnings}
    write_summary(plan.outputs["campaign_summary.json"], summary)
    return Outcome(list(findings.sections[:-1]), warnings, failed, report)


def _read_state(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {"seeds": {}, "finished": {}}
    state = read_json(path)
    check_version(state.get("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    return state


def _write_state(path: Path, state: dict[str, Any]) -> None:
    write_text(path, json.dumps(state | {"format_version": FORMAT_VERSION}))


def _is_finished(run: RunOptions, stamp: str, state: dict[str, Any]) -> bool:
    """Whether a run can be skipped unopened. In any doubt its own process decides, from the data themselves."""
    whole = all(Outputs.of(run)[name].exists() for name in ("result.hdf5", "summary.json"))
    return whole and state["finished"].get(run.label) == stamp


def _stamp(run: RunOptions) -> str:
    files = [file for path in _paths(dataclasses.asdict(run)) for file in (path, *sorted(path.glob("*")))]
    return digest(complete_ini(run), [(file.stat().st_size, file.stat().st_mtime_ns) for file in files])


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _paths(item)
