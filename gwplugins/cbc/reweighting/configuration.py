"""bilby_pipe's ``reweighting-configuration``: changes that turn the ini's model into the one that is wanted."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gwplugins.cbc.options import IGNORED_KEYS, CbcOptions
from gwplugins.core.errors import InputError, suggestion
from gwplugins.core.options import declarations
from gwplugins.core.text.reading import read_json
from gwplugins.core.text.values import format_value, is_none, parse_value

_KEY = "reweighting-configuration"
_MODEL_KEYS = ("waveform-", "pn-", "calibration-", "spline-calibration-")
_OTHER_MODEL_KEYS = (
    *("reference-frequency", "catch-waveform-errors", "mode-array", "frequency-domain-source-model"),
    *("conversion-function", "generation-function", "number-of-response-curves"),
    *("likelihood-type", "extra-likelihood-kwargs", "reference-frame", "time-reference"),
)
# How the second likelihood is computed, which does not change its posterior.
_METHOD_KEYS = (
    *("time-marginalization", "phase-marginalization", "distance-marginalization", "jitter-time"),
    "distance-marginalization-lookup-table",
)


def wanted_model(options: CbcOptions) -> tuple[CbcOptions, Path | None]:
    """The options with the configuration's keys over them, and its file of priors that go over the ini's."""
    given = options.reweighting_configuration
    if not given:
        return options, None
    content, folder = (read_json(given), given.parent) if isinstance(given, Path) else (given, None)
    if not isinstance(content, dict):
        raise InputError(
            f'{_KEY}: {given} must hold one object, such as {{"calibration-marginalization": true}}.'
        )
    allowed: dict[str, Any] = {
        item.key: item.annotation
        for item in declarations(CbcOptions)
        if item.key.startswith(_MODEL_KEYS) or item.key in _OTHER_MODEL_KEYS
    }
    allowed["prior-file"] = Path | None
    changes, faults = {}, []
    for name, value in content.items():
        key = name.lower().replace("_", "-")
        if key in allowed:
            try:
                text = value if isinstance(value, str) else format_value(value)
                changes[key.replace("-", "_")] = parse_value(text, allowed[key], folder)
            except ValueError as error:
                faults.append(f"{key}: {str(error).rstrip('.')}.")
        elif key not in (*_METHOD_KEYS, *IGNORED_KEYS) and not is_none(str(value)):
            takes = " It takes prior-file, and the waveform's and the calibration's keys."
            faults.append(f"It cannot change '{name}'.{suggestion(key, allowed) or takes}")
    if faults:
        raise InputError(f"{_KEY}: {' '.join(faults)}")
    name = changes.get("likelihood_type") or ""
    if name.endswith("GravitationalWaveTransient") and (name.startswith("bilby.") or "." not in name):
        # Our likelihoods are checked against Bilby's own, and reweighted to it if they differ.
        ours = (options.likelihood_type or "").startswith(("cbc-", "gwplugins."))
        changes["likelihood_type"] = options.likelihood_type if ours else None
        changes["extra_likelihood_kwargs"] = options.extra_likelihood_kwargs if ours else {}
    prior_file = changes.pop("prior_file", None)
    return replace(options, **changes), prior_file
