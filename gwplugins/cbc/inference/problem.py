"""What a likelihood is built from, and the building."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bilby.core.prior import PriorDict
from bilby.gw.detector import InterferometerList
from bilby.gw.waveform_generator import WaveformGenerator

from gwplugins.cbc.options import CbcOptions
from gwplugins.cbc.reweighting.curves import CurveSet
from gwplugins.cbc.reweighting.stand_in import without_calibration
from gwplugins.core.errors import InputError
from gwplugins.core.options import likelihood_arguments
from gwplugins.core.priors import with_conversion

BILBY_TYPES = tuple(f"{kind}GravitationalWaveTransient" for kind in ("", "ROQ", "MB", "RelativeBinning"))
"""bilby_pipe's names for one likelihood and its approximations. They leave the choice to us; a dotted path does not."""

_SHARED = (
    *("reference_frame", "time_reference", "jitter_time", "distance_marginalization_lookup_table"),
    *("calibration_marginalization", "number_of_response_curves"),
)


@dataclass(frozen=True)
class Problem:
    """``priors`` is the user's whole prior, and is never changed.

    ``curves`` has each detector's response curves for calibration-marginalization, and the file for them.
    """

    options: CbcOptions
    interferometers: InterferometerList
    waveform_generator: WaveformGenerator
    priors: PriorDict
    curves: Mapping[str, tuple[CurveSet, Path]] = field(default_factory=dict)

    def copy_priors(self) -> PriorDict:
        """A copy for a likelihood to change."""
        return with_conversion(self.priors.copy(), self.priors)

    def with_options(self, **changes: Any) -> "Problem":
        """The same, with some options changed."""
        return replace(self, options=replace(self.options, **changes))

    def stand_in(self, interferometers: InterferometerList, generator: WaveformGenerator) -> "Problem":
        """The same with these detectors and this waveform, and with no calibration parameters."""
        options = replace(self.options, calibration_marginalization=False)
        return Problem(options, interferometers, generator, without_calibration(self.priors))

    def build(self, kind: type, priors: PriorDict, **flags: bool) -> Any:
        """Construct a likelihood with those of Bilby's arguments that it names, and extra-likelihood-kwargs."""
        options = self.options
        for curves, path in self.curves.values():
            curves.write(path)
        arguments = {name: getattr(options, name) for name in _SHARED}
        arguments |= {"interferometers": self.interferometers, "waveform_generator": self.waveform_generator}
        files = {name: str(path) for name, (_, path) in self.curves.items()}
        arguments |= {"priors": priors, "calibration_lookup_table": files or None, **flags}
        signature = inspect.signature(kind).parameters
        takes_any = any(item.kind is item.VAR_KEYWORD for item in signature.values())
        # The settings of Bilby's approximations belong to what ours replaces.
        given = {} if options.likelihood_type in BILBY_TYPES[1:] else options.extra_likelihood_kwargs
        extra = likelihood_arguments(kind, given, arguments)
        for name, value in arguments.items():
            changed = name.endswith("marginalization") and value
            is_frame = name in ("reference_frame", "time_reference")
            changed |= is_frame and not str(value).startswith(("sky", "geocent"))
            if changed and name not in signature and not takes_any:
                raise InputError(f"{name.replace('_', '-')} is set, but {kind.__name__} does not take it.")
        return kind(
            **{name: value for name, value in arguments.items() if takes_any or name in signature}, **extra
        )
