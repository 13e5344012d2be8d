"""Calibration errors inside `ExtrinsicLikelihood`, for Bilby scripts and bilby_pipe, which cannot reweight afterwards.

The likelihood integrates over the extrinsic parameters with the stand-in detectors. Its product with the weight w
of a draw of those parameters is an unbiased estimate of the integral over calibration too, so a sampler finds the
right posterior and evidence (Andrieu and Roberts 2009, Ann. Statist. 37, 697).
"""

from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

import numpy as np
import pandas as pd
from bilby.core.prior import DeltaFunction
from bilby.gw.detector import InterferometerList
from bilby.gw.detector.calibration import Recalibrate
from bilby.gw.likelihood import GravitationalWaveTransient
from bilby.gw.waveform_generator import WaveformGenerator

from gwplugins.cbc.reweighting.curves import INDEX, Curves
from gwplugins.cbc.reweighting.quadrature import Row
from gwplugins.cbc.reweighting.splines import Splines, choose
from gwplugins.cbc.reweighting.stand_in import Errors, StandIn
from gwplugins.cbc.reweighting.weights import LOG_WEIGHT, STAND_IN, Network, Reweighter
from gwplugins.cbc.sequence import numeric_rows
from gwplugins.core.errors import InputError
from gwplugins.core.priors import as_prior

Draw = Callable[[Row, np.random.Generator], dict[str, Any]]
"""Draws the extrinsic parameters of the stand-in, given the others."""

_DRAWS_FOR_A_CALL = 2
# One is chosen by weight, which leaves a few percent of the calibration's effect out.
_DRAWS_FOR_A_SAMPLE = 8
_PILOT = 12
_LOUDEST = 0.75  # Of the added noise. At 1 the weights' variance may be infinite.
# Farther than this below the peak's ln L, where no posterior lies, the pilot's mean weight serves.
_DEPTH = 20.0


class CalibrationAverage:
    """The factor on a likelihood of the ``stand_in`` detectors that makes it one of ``detectors`` with ``errors``."""

    def __init__(self, detectors: InterferometerList, generator: WaveformGenerator, errors: Errors) -> None:
        self._target = Network(detectors, generator)
        self._errors = errors
        self._maker = StandIn(detectors, errors)
        self.stand_in = self._maker.detectors()

    @classmethod
    def of(
        cls,
        likelihood: GravitationalWaveTransient,
        marginalization: bool,
        files: Mapping[str, str] | None,
        count: int,
    ) -> "CalibrationAverage | None":
        """For the errors that Bilby's likelihood would model, given these three arguments; None if there are none."""
        detectors, priors = likelihood.interferometers, likelihood.priors
        if marginalization:
            defaults = {ifo.name: f"{ifo.name}_calibration_file.h5" for ifo in detectors}
            curves = Curves.marginalized(
                detectors, priors, defaults | dict(files or {}), count, np.random.default_rng(0)
            )
            curves.replace_models(detectors, files or {})
            return cls(detectors, likelihood.waveform_generator, curves)
        if all(type(ifo.calibration_model) is Recalibrate for ifo in detectors):
            return None
        if (errors := Splines.of(detectors, priors) or Curves.precomputed(detectors)) is None:
            raise InputError(
                "ExtrinsicLikelihood needs every detector's calibration to be Bilby's CubicSpline with Gaussian "
                "priors, or its Precomputed model. Use gwplugins.cbc.MarginalizedLikelihood."
            )
        return cls(detectors, likelihood.waveform_generator, errors)

    def mark_integrated(
        self, likelihood: GravitationalWaveTransient, priors: MutableMapping[str, Any]
    ) -> None:
        """Fix the calibration's ``priors`` in place, and tell Bilby's post-processing which columns to ask for."""
        names = free = [
            name for name in priors if name.startswith("recalib_") and not as_prior(priors[name]).is_fixed
        ]
        if isinstance(self._errors, Curves):
            names = [name for curves in self._errors.sets.values() for name in curves.parameters]
            if self._errors.joint:
                names, likelihood.calibration_draws = [INDEX, *names], self._errors.sets
        for name in free:
            priors[name] = DeltaFunction(0.0, name=name)
            # Bilby's post-processing puts a prior back into the result if it finds this flag.
            setattr(likelihood, f"{name}_marginalization", name in names)
        likelihood.marginalized_parameters.extend(names)

    def prepare(self, draw: Draw, tuning: Any, fixed: Row) -> None:
        """Set up around the best fit of the likelihood's ``tuning``, to which ``fixed`` adds the fixed parameters."""
        rng, generator = np.random.default_rng(0), self._target.waveform_generator
        best = {**fixed, **tuning.survey.best}
        pilot = pd.DataFrame([best | draw(best, rng) for _ in range(_PILOT)])
        if (size := self._maker.added_noise(generator, pilot)[1]) > _LOUDEST:
            raise InputError(
                f"For a signal this loud, calibration errors add up to {size:.0%} to the noise's variance, which is "
                "too much for ExtrinsicLikelihood to average over. Use `gwplugins run`, which can, or "
                "gwplugins.cbc.MarginalizedLikelihood."
            )
        self._draw, self._floor = draw, tuning.estimate(best, 1.0, triage=False).value - _DEPTH
        self._reweighter = Reweighter(
            Network(self.stand_in, generator), self._target, self._errors, {}, "", pilot
        )
        self._usual = float(np.mean(self._reweighter.columns(numeric_rows(pilot), rng)[LOG_WEIGHT]))

    def log_weight(self, parameters: Row, log_ratio: float) -> float:
        """What to add to the stand-in's ``log_ratio`` at ``parameters``, which also seeds it, so that it repeats."""
        if log_ratio < self._floor:
            return self._usual
        rng = np.random.default_rng(int(np.float64(log_ratio).view(np.uint64)))
        _, columns = self._weighed(parameters, _DRAWS_FOR_A_CALL, rng)
        return float(np.logaddexp.reduce(columns[LOG_WEIGHT]) - np.log(_DRAWS_FOR_A_CALL))

    def sample(self, parameters: Row, rng: np.random.Generator) -> dict[str, Any]:
        """A draw of the extrinsic parameters and the calibration, with the SNRs."""
        drawn, columns = self._weighed(parameters, _DRAWS_FOR_A_SAMPLE, rng)
        k = choose(columns[LOG_WEIGHT], rng)
        kept = [name for name in columns if name not in (LOG_WEIGHT, STAND_IN, "log_likelihood")]
        return drawn[k] | {name: columns[name][k] for name in kept}

    def log_ratio(self, parameters: Row) -> float:
        """ln L over that of noise, at values of all the parameters, the calibration's among them."""
        return self._reweighter.log_ratio(parameters)

    def _weighed(
        self, parameters: Row, count: int, rng: np.random.Generator
    ) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
        drawn = [self._draw(parameters, rng) for _ in range(count)]
        return drawn, self._reweighter.columns([{**parameters, **more} for more in drawn], rng)
