"""The likelihood of masses, spins and tides, with the extrinsic parameters integrated out."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from bilby.core.prior import ConditionalPriorDict, DeltaFunction, Prior, PriorDict
from bilby.core.utils import random
from bilby.gw.detector import Interferometer
from bilby.gw.likelihood import GravitationalWaveTransient
from bilby.gw.waveform_generator import WaveformGenerator

from gwplugins.cbc.extrinsic import priors as coordinates
from gwplugins.cbc.extrinsic.aligned import tuning as aligned
from gwplugins.cbc.extrinsic.estimates import Estimate
from gwplugins.cbc.extrinsic.harmonics import tuning as harmonic
from gwplugins.cbc.extrinsic.harmonics.waveform import HarmonicModel
from gwplugins.cbc.extrinsic.prior_split import ExtrinsicSpace, IntrinsicSpace
from gwplugins.cbc.extrinsic.ridge import trace_ridge
from gwplugins.cbc.extrinsic.template import Template
from gwplugins.cbc.reweighting.in_likelihood import CalibrationAverage
from gwplugins.cbc.reweighting.stand_in import without_calibration
from gwplugins.cbc.sequence import NO_WAVEFORM
from gwplugins.core import InputError, digest
from gwplugins.core.errors import check_range, finite_number
from gwplugins.core.runtime import compat
from gwplugins.samplers.target.cube import Target

logger = logging.getLogger("gwplugins")

_TRIAL_POINTS = 4
_STARTING_POINTS = 400
_EFFECTIVE_SAMPLES = 2200  # A run then ends with over 2,000, even if its self-check reweights it a little.
_QUICK_SEARCH = 6000  # Calls. A posterior that is found in fewer is no thin sheet, and needs no tracing.
_MOST_FOR_ELLIPSOIDS = 6  # Parameters. With more, a random walk wastes fewer calls.

T = TypeVar("T")


class ExtrinsicLikelihood(GravitationalWaveTransient):
    """The likelihood with sky position, polarization, time, phase and distance integrated out.

    With aligned spins and the dominant mode alone the inclination is too, which leaves the sampler the masses,
    spins and tides. With precession or higher modes it is sampled. Which holds is tested on the waveform itself.
    Bilby's ``generate_all_bbh_parameters`` and ``generate_all_bns_parameters``, or `reconstruct`, draw the rest.

    The first call searches the prior for the signal and builds the approximations around it. After that a call
    costs about the same for any length of data, and always gives the same value for the same parameters.

    Parameters
    ----------
    interferometers, waveform_generator, reference_frame, time_reference
        As for ``bilby.gw.GravitationalWaveTransient``.
    time_marginalization, distance_marginalization, phase_marginalization
        Accepted so that this class can replace that one. All three are integrated out, whatever these say.
    calibration_marginalization, calibration_lookup_table, number_of_response_curves
        As there too. Calibration errors are integrated out with or without these, if the detectors have a model.
    priors
        The priors of all the parameters. As in Bilby, those that are integrated out are fixed in place, so that
        the same dictionary can go to ``run_sampler``. The attribute ``priors`` keeps the originals.
    tolerance
        The standard error of ln L at which the integration stops.
    straighten
        Whether to search at once, and put `straightened_priors` into ``priors``, for a program that gives no
        chance to call that method.
    seed
        Fixes the search and the points of the integral.

    Attributes
    ----------
    dominant_mode
        Whether the inclination is integrated out too.

    Raises
    ------
    InputError
        If the waveform or the priors do not allow the integral. The message says why.
    """

    default_sampler = "adaptive_importance"
    """The sampler that needs the fewest calls of this likelihood."""

    # Bilby's post-processing skips this step when it is None. One detector alone has another sky posterior.
    compute_per_detector_log_likelihood = None

    def __init__(
        self,
        interferometers: Sequence[Interferometer],
        waveform_generator: WaveformGenerator,
        time_marginalization: bool = True,
        distance_marginalization: bool = True,
        phase_marginalization: bool = True,
        calibration_marginalization: bool = False,
        priors: PriorDict | None = None,
        reference_frame: Any = "sky",
        time_reference: str = "geocenter",
        tolerance: float = 0.04,
        straighten: bool = False,
        seed: int = 0,
        calibration_lookup_table: Mapping[str, str] | None = None,
        number_of_response_curves: int = 1000,
    ) -> None:
        if priors is None:
            raise InputError(
                "ExtrinsicLikelihood integrates over the priors, so it needs them: pass priors=."
            )
        check_range("tolerance, an error in ln L,", finite_number("tolerance", tolerance), 0.001, 1)
        if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed is an integer, 0 or more, not {seed!r}.")
        whole = priors if isinstance(priors, PriorDict) else PriorDict(dict(priors))
        super().__init__(
            interferometers,
            waveform_generator,
            priors=whole,
            jitter_time=False,
            reference_frame=reference_frame,
            time_reference=time_reference,
        )
        self._calibration = CalibrationAverage.of(
            self, calibration_marginalization, calibration_lookup_table, number_of_response_curves
        )
        if self._calibration is not None:
            whole = without_calibration(whole)
        self.tolerance, self.seed = float(tolerance), int(seed)
        self._extrinsic = ExtrinsicSpace(
            whole, self.interferometers, self.reference_frame, self.reference_ifo
        )
        if self._extrinsic.distance != "luminosity_distance":
            self.priors["luminosity_distance"] = self._extrinsic.distance_prior
        for name, prior in self._separate(whole).items():
            if not prior.is_fixed:
                self.marginalized_parameters.append(name)
                priors[name] = DeltaFunction(float(prior.rescale(0.5)), name=name)
                # Bilby's post-processing puts a prior back into the result if it finds this flag.
                flag = {"luminosity_distance": "distance", "geocent_time": "time"}.get(name, name)
                setattr(self, f"{flag}_marginalization", True)
        # The waveform takes these three, so Bilby's post-processing has to renew them with their stand-ins.
        for name, stand_in in (
            ("theta_jn", "cos_theta_jn"),
            ("phase", self._extrinsic.phase),
            ("luminosity_distance", self._extrinsic.distance),
        ):
            if stand_in != name and stand_in in self.marginalized_parameters:
                self.marginalized_parameters.append(name)
        if self._calibration is not None:
            self._calibration.mark_integrated(self, priors)
        if straighten:
            for name, prior in self.straightened_priors(priors).items():
                priors[name] = prior

    def _separate(self, priors: PriorDict) -> dict[str, Prior]:
        """Choose the method that the waveform allows, and return the priors that it integrates over."""
        space, integrated = self._extrinsic, dict(self._extrinsic.priors)
        detectors = self.interferometers if self._calibration is None else self._calibration.stand_in
        self._intrinsic = IntrinsicSpace(priors, integrated)
        self._template = template = Template(self.waveform_generator, self._intrinsic.spread(_TRIAL_POINTS))
        self.dominant_mode = template.dominant_mode and space.phase == "phase"
        self._coverage: aligned.Coverage | harmonic.Coverage
        if self.dominant_mode:
            self._coverage = aligned.Coverage.of(detectors, template, self._intrinsic, space.span)
            return integrated
        model = HarmonicModel(template)
        space.check_uniform("psi", np.pi)
        space.check_uniform(space.phase, harmonic.phase_period(model, space))
        del integrated[space.inclination]
        self._intrinsic = IntrinsicSpace(priors, integrated)
        self._coverage = harmonic.Coverage.of(detectors, model, self._intrinsic, space.span)
        return integrated

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.interferometers}, {self.waveform_generator}, tolerance={self.tolerance})"

    @cached_property
    def _tuning(self) -> aligned.Tuning | harmonic.Tuning:
        coverage, rng = self._coverage, np.random.default_rng(self.seed)
        tuning = (
            aligned.tune(coverage, self._template, self._intrinsic, self._extrinsic, rng)
            if isinstance(coverage, aligned.Coverage)
            else harmonic.Tuning(coverage, self._intrinsic, self._extrinsic, rng)
        )
        logger.info(
            f"The search found an SNR of {tuning.snr:.1f} in {tuning.survey.calls} waveforms; "
            f"near it, a waveform is evaluated at {tuning.number_of_frequencies} frequencies."
        )
        if self._calibration is not None:
            self._calibration.prepare(partial(self._draw_extrinsic, tuning), tuning, self._intrinsic.fixed)
        return tuning

    @cached_property
    def _trail(self) -> dict[str, np.ndarray]:
        tuning, rng = self._tuning, np.random.default_rng([self.seed, 1])
        if not self.dominant_mode and tuning.survey.calls < _QUICK_SEARCH:
            return tuning.survey.trail
        return trace_ridge(tuning.statistic, tuning.survey, self._intrinsic, rng)

    @property
    def reference_parameters(self) -> dict[str, float]:
        """The best values of the sampled parameters that the search found."""
        return dict(self._tuning.survey.best)

    @property
    def number_of_frequencies(self) -> int:
        """The number of frequencies at which a waveform near the posterior is evaluated."""
        return self._tuning.number_of_frequencies

    @property
    def meta_data(self) -> dict[str, Any]:
        data = [
            (detector.frequency_domain_strain, detector.power_spectral_density_array)
            for detector in self.interferometers
        ]
        extra = {
            "marginalized": list(self.marginalized_parameters),
            "tolerance": self.tolerance,
            "seed": self.seed,
        }
        return {**super().meta_data, **extra, "data_digest": digest(data)}

    def straightened_priors(self, priors: PriorDict) -> ConditionalPriorDict:
        """The same prior as ``priors``, in coordinates that suit nested sampling of these data."""
        return coordinates.straighten(priors, self._trail)

    def sampler_defaults(self, sampler: str = "dynesty") -> dict[str, Any]:
        """Settings for ``run_sampler`` that suit `straightened_priors`, and give 2,000 to 3,000 effective samples.

        Those of `default_sampler` hold starting points, for which the prior is searched.
        """
        if sampler == "adaptive_importance":
            start = {name: values[-_STARTING_POINTS:].tolist() for name, values in self._trail.items()}
            invertible = start and Target(self, self._intrinsic.priors, use_ratio=True).is_invertible()
            return {
                "nsamples": _EFFECTIVE_SAMPLES,
                **({"start": start} if invertible else {}),
            }
        if sampler != "dynesty":
            return {"nsamples": 3000} if sampler in ("emcee", "ptemcee") else {}
        dimensions = len(self._intrinsic.names)
        if dimensions > _MOST_FOR_ELLIPSOIDS and not self.dominant_mode:
            return {"nlive": 500, "sample": "acceptance-walk", "naccept": 10}
        # Left to itself, dynesty draws from the whole cube until nine in ten of all its calls were wasted.
        bounds = {"bound": "multi", "bootstrap": 0, "enlarge": 2.0, "first_update": {"min_eff": 40}}
        return {"nlive": 750 if dimensions <= 4 else 600, "sample": "unif", **bounds}

    def log_likelihood_ratio(self, parameters: Mapping[str, float]) -> float:
        """ln L less that of noise. Any extrinsic parameters in ``parameters`` are ignored.

        The tolerance holds down to 12 below the highest ln L, and widens below that.
        """
        estimate = self._tuning.estimate(parameters, self.tolerance, triage=True)
        if estimate is None:
            return NO_WAVEFORM
        shift = 0.0 if self._calibration is None else self._calibration.log_weight(parameters, estimate.value)
        return max(estimate.value + shift, -1e300)

    def log_likelihood(self, parameters: Mapping[str, float] | None = None) -> float:
        # bilby_pipe's reweighting keeps the parameters as state.
        given = compat.stored_parameters(self) if parameters is None else parameters
        return self.log_likelihood_ratio(given) + self.noise_log_likelihood()

    def integrate(self, parameters: Mapping[str, float], tolerance: float | None = None) -> Estimate:
        """`log_likelihood_ratio` with its error, and with no widening of the tolerance for a poor fit.

        A tolerance of 0 uses every point. More than 25 below the highest ln L, the best sky position can lie where
        there are few points, and the error can then be several times its estimate. Calibration is at its mean.
        """
        allowed = self.tolerance if tolerance is None else tolerance
        return _required(self._tuning.estimate(parameters, allowed, triage=False), parameters)

    def unmarginalized_log_likelihood_ratio(self, parameters: Mapping[str, float]) -> float:
        """The integrand at a full set of parameters, by the same approximations as the integral."""
        tuning = self._tuning
        return (tuning.integrand if self._calibration is None else self._calibration.log_ratio)(parameters)

    def generate_posterior_sample_from_marginalized_likelihood(
        self, parameters: Mapping[str, float]
    ) -> dict[str, Any]:
        """``parameters`` with the extrinsic ones drawn from their posterior, by Bilby's generator."""
        return {**parameters, **self._draw(parameters, random.rng)}

    def reconstruct(self, posterior: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """A copy of ``posterior`` with the extrinsic parameters drawn for each row, and each detector's SNRs."""
        fixed = self._intrinsic.fixed
        rows = [
            self._draw({**fixed, **row}, rng) for row in posterior[self._intrinsic.names].to_dict("records")
        ]
        return posterior.assign(**pd.DataFrame(rows, index=posterior.index))

    def _draw(self, parameters: Mapping[str, float], rng: np.random.Generator) -> dict[str, Any]:
        tuning = self._tuning
        if self._calibration is not None:
            return self._calibration.sample(parameters, rng)
        return self._draw_extrinsic(tuning, parameters, rng)

    def _draw_extrinsic(
        self,
        tuning: aligned.Tuning | harmonic.Tuning,
        parameters: Mapping[str, float],
        rng: np.random.Generator,
    ) -> dict[str, Any]:
        draw = _required(tuning.draw(parameters, rng), parameters)
        drawn: dict[str, Any] = dict(draw.parameters)
        if not {"ra", "geocent_time"} <= drawn.keys():
            drawn.update(self.get_sky_frame_parameters(drawn))
        for detector, optimal, matched in zip(
            self.interferometers, draw.optimal_snrs, draw.matched_snrs, strict=True
        ):
            drawn[f"{detector.name}_optimal_snr"] = optimal
            drawn[f"{detector.name}_matched_filter_snr"] = matched
        return drawn


def _required(outcome: T | None, parameters: Mapping[str, float]) -> T:
    if outcome is None:
        raise InputError(f"There is no waveform in the band for {dict(parameters)}.")
    return outcome
