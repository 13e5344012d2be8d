"""The summary file: a run's headline numbers as strict JSON."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from bilby.core.result import Result

from gwplugins.core.storage.encoding import jsonable
from gwplugins.core.storage.files import write_text
from gwplugins.pipeline.stages import likelihood_calls
from gwplugins.posterior import symmetric_interval

FORMAT_VERSION = 1
LEVEL = 0.9
_NARROWER = 0.7
_MOST_NOTES = 3


def parameter_names(result: Result) -> list[str]:
    """The posterior's real, finite columns, less the log-densities."""
    frame = result.posterior
    return [
        name
        for name in frame
        if name not in ("log_likelihood", "log_prior") and frame[name].dtype.kind in "iuf" and len(frame)
        if np.isfinite(frame[name]).all()
    ]


def summarize(
    result: Result, analysis: str, effective_samples: float, warnings: Sequence[str]
) -> dict[str, Any]:
    """The entries that every summary has."""
    columns = {name: result.posterior[name].to_numpy(dtype=float) for name in parameter_names(result)}
    turned = {
        name: _across_the_edge(values, (result.priors or {}).get(name)) for name, values in columns.items()
    }
    log_bayes_factor = _number(result.log_bayes_factor)
    return {
        "format_version": FORMAT_VERSION,
        "analysis": analysis,
        "parameters": {name: _statistics(values) for name, values in columns.items()},
        "wrapped_parameters": {
            name: _statistics(values) for name, values in turned.items() if values is not None
        },
        "log_bayes_factor": log_bayes_factor,
        "log_bayes_factor_error": None if log_bayes_factor is None else _number(result.log_evidence_err),
        "log_bayes_factor_against": "noise",
        "log_evidence": _number(result.log_evidence),
        "log_evidence_error": _number(result.log_evidence_err),
        "effective_samples": effective_samples,
        "likelihood_calls": likelihood_calls(result),
        "wall_seconds": result.meta_data.get("wall_seconds"),
        "warnings": list(warnings),
    }


def _statistics(values: np.ndarray) -> dict[str, float]:
    lower, upper = symmetric_interval(values, LEVEL)
    moments = {"mean": values.mean(), "sd": values.std(ddof=len(values) > 1), "median": np.median(values)}
    return moments | {"lower": lower, "upper": upper}


def _across_the_edge(values: np.ndarray, prior: Any) -> np.ndarray | None:
    """A periodic parameter's values within half a turn of their circular mean, if the prior's edge cuts their peak."""
    periodic = getattr(prior, "boundary", None) == "periodic"
    if not (periodic and 0 < np.ptp([prior.minimum, prior.maximum]) < np.inf):
        return None
    period = prior.maximum - prior.minimum
    angle = np.angle(np.exp(2j * np.pi * (values - prior.minimum) / period).sum())
    start = prior.minimum + period * (angle / (2 * np.pi) % 1 - 0.5)
    turned = (values - start) % period + start
    return turned if turned.std() < _NARROWER * values.std() else None


def wrapping_notes(summary: Mapping[str, Any]) -> list[str]:
    """For each peak that lies across a periodic edge, the numbers to quote in place of the plain ones."""
    wrapped = summary["wrapped_parameters"]
    if len(wrapped) > _MOST_NOTES:
        return [
            f"The posteriors of {len(wrapped)} parameters, such as {next(iter(wrapped))}, lie across the edges of "
            "their periodic priors. Quote them from wrapped_parameters in the summary file."
        ]
    return [
        f"The posterior of {name} lies across the edge of its periodic prior, which makes its plain mean, median, sd "
        f"and symmetric interval misleading. Around the circle, its median is {entry['median']:.4g}, with "
        f"{LEVEL:.0%} from {entry['lower']:.4g} to {entry['upper']:.4g}."
        for name, entry in wrapped.items()
    ]


def write_summary(path: Path, summary: Mapping[str, Any]) -> None:
    """Write JSON that any reader accepts: NaN and infinity become null."""
    finite = json.loads(json.dumps(jsonable(summary)), parse_constant=lambda _: None)
    write_text(path, json.dumps(finite, indent=2) + "\n")


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
