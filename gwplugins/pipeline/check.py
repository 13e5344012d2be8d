"""``gwplugins check``: the model, and what one call of its likelihood costs."""

import time

import numpy as np
from bilby import Likelihood
from bilby.core.prior import PriorDict

from gwplugins.core.errors import InputError
from gwplugins.core.findings import Section, Table
from gwplugins.pipeline.reporting.report import priors_table
from gwplugins.pipeline.run import Run
from gwplugins.pipeline.stages import Stages
from gwplugins.samplers.target.cube import Target

_MOST_CALLS = 200
_TIMING_SECONDS = 0.3


def check_sections(run: Run) -> list[Section]:
    """Describe a loaded run, and time its likelihood at draws from the prior."""
    stage, likelihood, priors = run.analysis.first_stage()
    sampler, settings = Stages(run.analysis).choose(stage)
    rows = [
        ("analysis", run.analysis.options.analysis),
        ("likelihood", f"{type(likelihood).__module__}.{type(likelihood).__name__}"),
        ("sampled", ", ".join(priors.non_fixed_keys)),
        ("integrated out", ", ".join(likelihood.marginalized_parameters) or "nothing"),
        ("sampler", f"{sampler} {settings or ''}"[:300]),
        ("outputs", f"{run.outputs['*']}"),
        *(_cost(likelihood, priors) if priors else ()),
    ]
    return [
        *run.analysis.describe(),
        Section("Priors", [priors_table(priors)]),
        Section("Run", [Table(["quantity", "value"], rows)]),
    ]


def _cost(likelihood: Likelihood, priors: PriorDict) -> list[tuple[str, str]]:
    # Where the noise is sampled too, its evidence is a run of its own.
    ratio = not getattr(likelihood, "costly_noise_evidence", False) and not np.isnan(
        likelihood.noise_log_likelihood()
    )
    target = Target(likelihood, priors, ratio)
    points = target.transform(np.random.default_rng(0).random((50 * _MOST_CALLS, len(target.names))))
    points = points[target.allowed(points)][:_MOST_CALLS]
    if not len(points):
        raise InputError("No draw from the prior meets the constraints. Check the ranges of the priors.")
    target.log_likelihood(points[:1])  # The first call may compile.
    values, started = [], time.perf_counter()
    for point in points:
        values.append(target.log_likelihood(point[None])[0])
        if time.perf_counter() - started > _TIMING_SECONDS:
            break
    cost = (time.perf_counter() - started) / len(values)
    name = "ln likelihood ratio" if ratio else "ln likelihood"
    return [
        (name, f"{max(values):.6g} at the best of {len(values)} draws from the prior"),
        ("one call", f"{cost * 1e6:.0f} µs" if cost < 1e-3 else f"{cost * 1e3:.3g} ms"),
    ]
