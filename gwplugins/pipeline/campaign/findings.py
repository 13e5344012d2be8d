"""What a campaign's runs say together."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

from gwplugins.core.findings import Findings, Plot, Section, Table
from gwplugins.core.options import RunOptions
from gwplugins.core.storage.results import read_result
from gwplugins.core.text.reading import read_json
from gwplugins.pipeline.campaign.plan import Plan
from gwplugins.pipeline.record import Outputs
from gwplugins.pipeline.reporting.cells import to_precision
from gwplugins.posterior.calibration import calibrate, credible_level, pp_figure

LEAST_P_VALUE = 0.01
_HEADLINE = ("log_bayes_factor", "log_bayes_factor_error", "effective_samples", "wall_seconds")
_MOST_MEDIANS = 4


def campaign_findings(
    plan: Plan, runs: Mapping[str, RunOptions], failed: Mapping[str, str]
) -> tuple[Findings, list[str]]:
    """The campaign's findings, whose last section lists the runs, and its warnings."""
    done = {name: run for name, run in runs.items() if name not in failed}
    summaries = {name: read_json(Outputs.of(run)["summary.json"]) for name, run in done.items()}
    warnings = [
        f"Run {name} FAILED, and is left out of everything below: {why}" for name, why in failed.items()
    ]
    if warned := [name for name, summary in summaries.items() if summary["warnings"]]:
        warnings.append(f"{len(warned)} of {len(runs)} runs gave warnings, which the table of runs lists.")
    joint = Findings()
    if plan.kind == "calibration":
        joint = _calibration(done, warnings)
    elif plan.kind == "pieces" and done:
        results = {name: read_result(Outputs.of(run)["result.hdf5"]) for name, run in done.items()}
        joint = plan.analysis.combine(results)
        warnings += plan.analysis.warnings
    counts = Table(["runs", "finished", "failed"], [[len(runs), len(done), len(failed)]])
    sections = [
        Section("Campaign", [counts, f"The runs' own files are in {plan.outputs['runs']}."]),
        *joint.sections,
    ]
    sections.append(Section("Runs", [_runs_table(summaries)]))
    listed = {
        name: {key: summary[key] for key in (*_HEADLINE, "warnings")} for name, summary in summaries.items()
    }
    return Findings(sections, {**joint.summary, "runs": listed}), warnings


def _runs_table(summaries: Mapping[str, Any]) -> Table:
    first = next((summary["parameters"] for summary in summaries.values()), ())
    common = [
        name for name in first if all(s["parameters"].get(name, {}).get("sd") for s in summaries.values())
    ]
    names = common[:_MOST_MEDIANS]
    rows = [
        [
            name,
            *(None if summary[key] is None else round(summary[key], 2) for key in _HEADLINE),
            *(
                to_precision(summary["parameters"][x]["median"], summary["parameters"][x]["sd"])
                for x in names
            ),
            " ".join(summary["warnings"]),
        ]
        for name, summary in summaries.items()
    ]
    columns = ["run", "ln Bayes factor", "error", "effective samples", "seconds", *names, "warnings"]
    return Table(columns, rows, "Parameters are given by their medians.")


def _calibration(runs: Mapping[str, RunOptions], warnings: list[str]) -> Findings:
    levels, truths = defaultdict(list), defaultdict(set)
    for run in runs.values():
        result = read_result(Outputs.of(run)["result.hdf5"])
        truth = result.injection_parameters or {}
        # Derived quantities would count the same evidence twice in the combined p-value.
        for name in [name for name in truth if name in run.injection_dict] or truth:
            if name in result.posterior and result.posterior[name].nunique() > 1:
                levels[name].append(credible_level(result.posterior[name], truth[name]))
                truths[name].add(truth[name])
    tested = {name: values for name, values in levels.items() if len(truths[name]) > 1}
    if not tested:
        warnings.append(
            "Too few runs finished, or none has a simulated value in its posterior: there is no P-P test."
        )
        return Findings()
    calibration = calibrate(tested)
    combined = calibration.combined_p_value
    if combined < LEAST_P_VALUE:
        warnings.append(
            f"The calibration FAILS: the combined p-value is {combined:.2g}. The inference is biased."
        )
    table = Table(["parameter", "p-value"], [*calibration.p_values.items(), ("combined", combined)])
    caption = (
        "Calibrated curves follow the diagonal, within the 1, 2 and 3 sigma bands. P-values are in brackets."
    )
    summary = {
        "p_values": calibration.p_values,
        "combined_p_value": combined,
        "credible_levels": calibration.levels,
    }
    return Findings(
        [Section("Calibration", [table, Plot(partial(pp_figure, calibration), caption)])], summary
    )
