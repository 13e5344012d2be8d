"""``gwplugins compare``: Bayes factors, odds and overlaid posteriors of any Bilby results."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from bilby.core.result import Result
from scipy.special import softmax

from gwplugins.core.errors import InputError, check_known
from gwplugins.core.findings import Plot, Section, Table
from gwplugins.core.storage.results import read_result
from gwplugins.pipeline.reporting.cells import to_precision
from gwplugins.pipeline.reporting.plots import MOST_PARAMETERS, corner_figure
from gwplugins.pipeline.reporting.summary import LEVEL, parameter_names
from gwplugins.posterior import compare_models, symmetric_interval

PAGE_TITLE = "Comparison of results"


def compare(
    paths: Sequence[Path], prior_odds: Sequence[float] | None = None, parameters: Sequence[str] | None = None
) -> tuple[list[Section], list[str]]:
    """The sections of a comparison, and its warnings. The first result is the one that others are set against."""
    if len(set(paths)) < max(len(paths), 2):
        raise InputError("Give two or more different result files to compare.")
    weights = np.ones(len(paths)) if prior_odds is None else np.asarray(prior_odds, dtype=float)
    if weights.shape != (len(paths),) or not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"--prior-odds needs {len(paths)} positive numbers, one for each result.")
    loaded = [read_result(path) for path in paths]
    labels = [str(result.label) for result in loaded]
    results = dict(zip(labels if len(set(labels)) == len(labels) else map(str, paths), loaded, strict=True))
    warnings = [f"{name}: {text}" for name, r in results.items() for text in r.meta_data.get("warnings", ())]
    sections = [_evidences(results, weights, warnings), _posteriors(results, parameters)]
    return sections, list(dict.fromkeys(warnings))


def _evidences(results: dict[str, Result], weights: np.ndarray, warnings: list[str]) -> Section:
    usable = {}
    for (name, result), weight in zip(results.items(), weights, strict=True):
        if result.log_evidence is not None and np.isfinite(result.log_evidence):
            usable[name] = weight
        else:
            warnings.append(
                f"{name} has no evidence ({result.sampler} gives none), so it has no Bayes factor."
            )
    if len(usable) < 2:
        return Section("Evidence", [])
    first = next(iter(usable))
    rows: list[list[Any]] = []
    log_odds = []
    for name, weight in usable.items():
        result = results[name]
        comparison = compare_models(result, results[first], weight / usable[first])
        own = {text for r in (result, results[first]) for text in r.meta_data.get("warnings", ())}
        warnings.extend(
            f"{name} against {first}: {x}" for x in comparison.warnings if name != first and x not in own
        )
        factor = "0" if name == first else f"{comparison.log_bayes_factor:.2f} ± {comparison.error:.2f}"
        rows.append([name, f"{result.log_evidence:.2f} ± {result.log_evidence_err:.2f}", factor])
        log_odds.append(comparison.log_odds)
    for row, odds, probability in zip(rows, log_odds, softmax(log_odds), strict=True):
        row += [f"{odds:.2f}", f"{probability:.3g}"]
    columns = ["result", "ln evidence", "ln Bayes factor", "ln odds", "probability"]
    caption = f"Bayes factors and odds are against {first}. They mean something only for the same data."
    return Section("Evidence", [Table(columns, rows, caption)])


def _posteriors(results: dict[str, Result], wanted: Sequence[str] | None) -> Section:
    varied = [[n for n in parameter_names(r) if r.posterior[n].nunique() > 1] for r in results.values()]
    common = [name for name in varied[0] if all(name in names for names in varied)]
    check_known(wanted or (), common, "--parameters:", " does not vary in every result")
    names = list(wanted or common[:MOST_PARAMETERS])
    if not names:
        return Section("Posteriors", ["The results have no parameter in common."])
    rows = []
    for name in names:
        row = [name]
        for result in results.values():
            values = result.posterior[name].to_numpy(dtype=float)
            ends = (np.median(values), *symmetric_interval(values, LEVEL))
            row.append("{} ({} to {})".format(*(to_precision(end, values.std()) for end in ends)))
        rows.append(row)
    table = Table(["parameter", *results], rows, f"Medians, with symmetric {LEVEL:.0%} intervals.")
    return Section("Posteriors", [table, Plot(corner_figure(results, names), "Contours hold 50% and 90%.")])
