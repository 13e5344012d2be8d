"""Models of calibration errors and their priors, as bilby_pipe sets them up."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from bilby.core.prior import Categorical, Prior
from bilby.gw.detector import Interferometer
from bilby.gw.detector.calibration import CubicSpline, Precomputed
from bilby.gw.prior import CalibrationPriorDict

from gwplugins.cbc.options import CbcOptions
from gwplugins.core.errors import InputError
from gwplugins.core.text.tables import read_numbers

_PRECOMPUTED_CURVES = 1000


def calibrate(ifo: Interferometer, options: CbcOptions) -> dict[str, Prior]:
    """Give a detector the calibration model of the options, and return the priors of its parameters."""
    if options.calibration_model is None:
        return {}
    name, nodes = ifo.name, options.spline_calibration_nodes
    common: dict[str, Any] = {"n_nodes": nodes, "label": name}
    if options.calibration_model == "Precomputed":
        common |= {
            "frequency_array": ifo.frequency_array[ifo.frequency_mask],
            "n_curves": _PRECOMPUTED_CURVES,
        }
        ifo.calibration_model = _build(Precomputed, options, name, common, {})
        return {f"recalib_index_{name}": Categorical(_PRECOMPUTED_CURVES)}
    limits = {"minimum_frequency": ifo.minimum_frequency, "maximum_frequency": ifo.maximum_frequency}
    ifo.calibration_model = CubicSpline(prefix=f"recalib_{name}_", n_points=nodes, **limits)
    boundary = {"boundary": options.calibration_prior_boundary}
    return dict(_build(CalibrationPriorDict, options, name, common | limits, boundary))


def _build(
    kind: Any, options: CbcOptions, name: str, common: dict[str, Any], for_envelope: dict[str, Any]
) -> Any:
    if name in options.spline_calibration_envelope_dict:
        correction = options.calibration_correction_type or ("template" if name == "V1" else "data")
        if isinstance(correction, dict) and name not in correction:
            raise InputError(f"calibration-correction-type has no value for {name}. Add one.")
        correction = correction[name] if isinstance(correction, dict) else correction
        path = options.spline_calibration_envelope_dict[name]
        return _from_envelope(
            path, kind.from_envelope_file, correction_type=correction, **common, **for_envelope
        )
    amplitude = options.spline_calibration_amplitude_uncertainty_dict.get(name, 0)
    phase = options.spline_calibration_phase_uncertainty_dict.get(name, 0)
    if not (amplitude > 0 and phase > 0):
        raise InputError(
            f"calibration-model needs, for {name}, a file in spline-calibration-envelope-dict, or positive values in "
            "spline-calibration-amplitude-uncertainty-dict and spline-calibration-phase-uncertainty-dict."
        )
    return kind.constant_uncertainty_spline(amplitude_sigma=amplitude, phase_sigma=phase, **common)


def _from_envelope(path: Path, build: Callable[..., Any], **arguments: Any) -> Any:
    """Bilby reads only plain text, and turns anything else into NaN, so it gets a clean copy."""
    numbers = read_numbers(path, columns=7)
    usable = len(numbers) >= 4 and np.isfinite(numbers).all()
    if not (usable and np.all(np.diff(numbers[:, 0], prepend=0) > 0)):
        raise InputError(
            f"The calibration envelope {path} needs four or more rows of numbers, at increasing frequencies."
        )
    with TemporaryDirectory() as folder:
        np.savetxt(copy := Path(folder) / "envelope.txt", numbers)
        return build(str(copy), **arguments)
