"""Bilby's compact-binary likelihood, with faster and finer integrals over time, phase and distance."""

import io
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from bilby.core.prior import DeltaFunction, PriorDict, Uniform
from bilby.core.utils import random, speed_of_light
from bilby.gw.detector import InterferometerList
from bilby.gw.likelihood import GravitationalWaveTransient
from bilby.gw.waveform_generator import WaveformGenerator
from scipy.special import logsumexp, softmax

from gwplugins.cbc.filtering.network import NetworkFilter
from gwplugins.cbc.filtering.window import Band, Window
from gwplugins.cbc.marginalization import integrator, preparation
from gwplugins.cbc.marginalization.cosmology import SourceFramePrior
from gwplugins.cbc.marginalization.curves import ResponseCurves
from gwplugins.cbc.marginalization.distance import draw_distance, empty_cache
from gwplugins.cbc.marginalization.integrator import Integrals, Outcome
from gwplugins.cbc.marginalization.symmetry import Symmetries, UnmarginalizableError
from gwplugins.cbc.marginalization.tables import check_time_prior, distance_table, log_density_at, time_table
from gwplugins.cbc.redshifts import MASSES
from gwplugins.cbc.sequence import NO_WAVEFORM, sources
from gwplugins.core.errors import InputError
from gwplugins.core.runtime import compat
from gwplugins.core.storage.files import digest

_EXTRINSIC = (
    *("ra", "dec", "zenith", "azimuth", "theta_jn", "cos_theta_jn", "psi", "phase", "delta_phase"),
    *("luminosity_distance", "redshift", "comoving_distance"),
)
_SOURCE_MASSES = frozenset(f"{name}_source" for name in MASSES)


class MarginalizedLikelihood(GravitationalWaveTransient):
    """A drop-in for ``bilby.gw.GravitationalWaveTransient`` (Thrane and Talbot 2019, appendix C).

    The arguments are Bilby's, and as there the marginalized entries of ``priors`` are fixed in place. The values
    that a call gives for those parameters are ignored. The data and PSDs are read once, by the constructor.

    Parameters
    ----------
    distance_marginalization_lookup_table, jitter_time
        Accepted and unused: no table is built beforehand, and time needs no jitter.
    time_reference
        With a detector's name, time marginalization integrates over the arrival time at that detector.
    compression
        False evaluates the waveform in every frequency bin. Otherwise it is evaluated at nodes chosen from
        ``priors``, and each call falls back to more nodes if its own error estimate exceeds 0.005 in ln L.

    Raises
    ------
    InputError
        If a marginalization does not hold for the waveform or the prior, or the time prior is outside the data.
    """

    def __init__(
        self,
        interferometers: InterferometerList,
        waveform_generator: WaveformGenerator,
        time_marginalization: bool = False,
        distance_marginalization: bool = False,
        phase_marginalization: bool = False,
        calibration_marginalization: bool = False,
        priors: PriorDict | None = None,
        distance_marginalization_lookup_table: Any = None,
        calibration_lookup_table: Mapping[str, str] | None = None,
        number_of_response_curves: int = 1000,
        starting_index: int = 0,
        jitter_time: bool = True,
        reference_frame: Any = "sky",
        time_reference: str = "geocenter",
        compression: bool = True,
    ) -> None:
        if priors is None and (time_marginalization or distance_marginalization or phase_marginalization):
            raise InputError("A marginalized likelihood needs priors.")
        super().__init__(
            interferometers,
            waveform_generator,
            calibration_marginalization=calibration_marginalization,
            priors=priors,
            calibration_lookup_table=calibration_lookup_table,
            number_of_response_curves=number_of_response_curves,
            starting_index=starting_index,
            jitter_time=False,
            reference_frame=reference_frame,
            time_reference=time_reference,
        )
        self.time_marginalization = bool(time_marginalization)
        self.phase_marginalization = bool(phase_marginalization)
        self.distance_marginalization = bool(distance_marginalization)
        self._band = Band.of(self.interferometers)
        self._in_sky_frame = self.reference_frame == "sky" and self.time_reference == "geocent"
        self._fixed: dict[str, float] = {}

        # The caller's priors change only once nothing more can be refused.
        sampled = PriorDict() if priors is None else priors.copy()
        window, times = self._prepare_time(sampled)
        distances = self._prepare_distance(sampled)
        if self.phase_marginalization:
            self.priors["phase"] = preparation.marginal_prior(sampled, "phase", "phase")
            self._fixed["phase"] = 0.0
        for name, value in self._fixed.items():
            sampled[name] = DeltaFunction(value, name=name)
        self.marginalized_parameters[:0] = self._fixed

        draws = preparation.draw_sources(sampled, waveform_generator)
        if draws:
            marginalized = {key: self.priors[key] for key in self._fixed}
            preparation.check_constraints(priors, sampled, draws[0], marginalized)
        phase_prior = self.priors["phase"] if self.phase_marginalization else None
        self._symmetries = Symmetries(
            waveform_generator, self._band, phase_prior, self.distance_marginalization
        )
        for draw in draws:
            self._symmetries.check(draw)
        if calibration_marginalization:
            self._curves = ResponseCurves(self.interferometers, self._band, self.calibration_draws)
        self._network = NetworkFilter(
            self.interferometers, waveform_generator, window, draws if compression else ()
        )
        cache = empty_cache() if len(distances) and self._source_frame is None else np.empty((0, 2))
        reference = self._fixed.get("luminosity_distance", 1.0)
        self._integrals = Integrals(times, distances, cache, self.phase_marginalization, reference)
        self._plain = Integrals(np.empty((0, 4)), np.empty((0, 4)), np.empty((0, 2)), False, 1.0)
        if priors is not None:
            for name in [name for name in priors if name not in sampled]:
                del priors[name]
            # One by one, because a conditional PriorDict reorders itself only on assignment.
            for name in [name for name in sampled if name in self._fixed or name not in priors]:
                priors[name] = sampled[name]

    def _prepare_time(self, priors: PriorDict) -> tuple[Window, np.ndarray]:
        start, duration = float(self.interferometers.start_time), self._band.duration
        key = f"{self.time_reference}_time"
        self._time_key = key = key if key in priors or "geocent_time" not in priors else "geocent_time"
        radius = max(np.linalg.norm(ifo.vertex) for ifo in self.interferometers) / speed_of_light
        margin = radius + (0.001 if key == "geocent_time" else 0.023)
        if not self.time_marginalization:
            prior, low, high = priors.get(key), 0.0, duration
            if preparation.stands_alone(prior):
                check_time_prior(prior, start, duration, key)
                low, high = (float(prior.rescale(fraction)) - start for fraction in (1e-9, 1 - 1e-9))
            window = Window.around(self._band, 0.5 * (low + high), 0.5 * (high - low) + margin)
            return window, np.empty((0, 4))

        if key in self.waveform_generator.source_parameter_keys:
            raise UnmarginalizableError("time", f"the source model itself takes {key}")
        anywhere = Uniform(start, start + duration)
        self.priors[key] = prior = preparation.marginal_prior(priors, key, "time", anywhere)
        table = time_table(prior, start, duration, key)
        low, high = table[0, 0], table[-1, 1]
        window = Window.around(self._band, 0.5 * (low + high), 0.5 * (high - low) + margin)
        self._fixed[key] = float(prior.rescale(0.5))
        # Bilby restores the prior of a marginalized parameter in its result only if it finds this attribute.
        setattr(self, f"{key}_marginalization", True)
        steps = (table[:, :2] - window.centre) / window.time_step
        return window, np.column_stack([steps, table[:, 2:] + math.log(window.time_step)])

    def _prepare_distance(self, priors: PriorDict) -> np.ndarray:
        self._source_frame: SourceFramePrior | None = None
        if not self.distance_marginalization:
            return np.empty((0, 4))
        self.priors["luminosity_distance"] = prior = preparation.take_distance_prior(priors)
        self._fixed["luminosity_distance"] = float(prior.rescale(0.5))
        if SourceFramePrior.applies(priors):
            self._source_frame = SourceFramePrior(priors, prior)
        return distance_table(prior)

    def log_likelihood_ratio(self, parameters: Mapping[str, Any] | None = None) -> float:
        """ln of the marginalized likelihood, over that of noise alone."""
        return self._log_ratio(self._source(parameters), None)

    def unmarginalized_log_likelihood_ratio(self, parameters: Mapping[str, Any]) -> float:
        """The plain log-likelihood ratio, with the same compression, at values of all the parameters."""
        outcome = self._evaluate(dict(parameters), self._plain, curve=parameters.get("recalib_index"))
        return NO_WAVEFORM if outcome is None else outcome.log_ratio

    def compute_per_detector_log_likelihood(
        self, parameters: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """The parameters, with each detector's own marginalized log-likelihood ratio."""
        source, given = self._source(parameters), self._given(parameters)
        ratios = {
            f"{ifo.name}_log_likelihood": self._log_ratio(source, k)
            for k, ifo in enumerate(self.interferometers)
        }
        return {**given, **self.get_sky_frame_parameters({**self._fixed, **given}), **ratios}

    def generate_posterior_sample_from_marginalized_likelihood(
        self, parameters: Mapping[str, Any] | None = None, rng: np.random.Generator | None = None
    ) -> dict[str, Any]:
        """Add a draw of every marginalized parameter (appendix C.6), by default with Bilby's generator.

        Each is drawn given those before it and integrated over those after it: calibration, time, distance, phase.
        """
        rng, source = random.rng if rng is None else rng, self._source(parameters)
        integrals, _ = self._integrals_for(source)
        drawn: dict[str, Any] = {}
        if self.calibration_marginalization:
            terms = self._calibration_terms(source, integrals, None)
            drawn["recalib_index"] = int(rng.choice(len(terms), p=softmax(terms)))
        curve = drawn.get("recalib_index")
        if self.time_marginalization:
            time = self._required(source, integrals, curve=curve, uniform=rng.uniform()).time
            prior, centre = self.priors[self._time_key], self._network.window.centre
            time = min(max(self.interferometers.start_time + (centre + time), prior.minimum), prior.maximum)
            source[self._time_key] = drawn[self._time_key] = float(time)
        drawn.update(self._draw_distance_and_phase(source, integrals, curve, rng))
        sample = {**self._given(parameters), **drawn}
        return {**sample, **self.get_sky_frame_parameters(sample)}

    def generate_time_sample_from_marginalized_likelihood(
        self, signal_polarizations: Any = None, parameters: Mapping[str, Any] | None = None
    ) -> float:
        """Draw a time, with everything else that is marginalized integrated out."""
        return self.generate_posterior_sample_from_marginalized_likelihood(parameters)[self._time_key]

    def generate_distance_sample_from_marginalized_likelihood(
        self, signal_polarizations: Any = None, parameters: Mapping[str, Any] | None = None
    ) -> float:
        """Draw a distance, at the time in ``parameters``."""
        source = self._source(parameters, keep=self._time_key)
        integrals, curve = self._integrals_for(source)[0], source.get("recalib_index")
        return self._draw_distance_and_phase(source, integrals, curve, random.rng)["luminosity_distance"]

    def generate_phase_sample_from_marginalized_likelihood(
        self, signal_polarizations: Any = None, parameters: Mapping[str, Any] | None = None
    ) -> float:
        """Draw a phase, at the time and distance in ``parameters``."""
        source = {**self._given(parameters), "phase": 0.0}
        integrals = replace(self._plain, bessel=True)
        drawn = self._draw_distance_and_phase(source, integrals, source.get("recalib_index"), random.rng)
        return drawn["phase"]

    def get_calibration_log_likelihoods(
        self, signal_polarizations: Any = None, parameters: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """The marginalized log-likelihood ratio under each calibration curve."""
        source = self._source(parameters)
        return self._calibration_terms(source, self._integrals_for(source)[0], None)

    def reconstruct(self, posterior: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """A posterior with every marginalized parameter drawn, sky positions, and each detector's SNRs."""
        rows = []
        for row in sources(posterior):
            sample = self.generate_posterior_sample_from_marginalized_likelihood(row, rng)
            for index, ifo in enumerate(self.interferometers):
                outcome = self._required(sample, self._plain, only=index, curve=sample.get("recalib_index"))
                sample[f"{ifo.name}_optimal_snr"] = outcome.sigma
                sample[f"{ifo.name}_matched_filter_snr"] = outcome.z.conjugate()
            rows.append(sample)
        return pd.DataFrame(rows, index=posterior.index)

    def distance_log_likelihood(self, posterior: pd.DataFrame, distances: np.ndarray) -> np.ndarray:
        """ln of L(d | D) / Z at ``distances`` in Mpc, with all other parameters integrated out (eq. 85).

        ``posterior`` holds equally weighted samples from a run of this likelihood. Each sample's term is divided by
        its own distance-marginalized likelihood. Times the distance prior, the result is the distance posterior.
        Outside the range of that prior it is an extrapolation, which few samples may carry.
        """
        if not self.distance_marginalization or self.calibration_marginalization:
            raise InputError(
                "The distance likelihood needs distance_marginalization, without that of calibration."
            )
        distances = np.atleast_1d(np.asarray(distances, dtype=float))
        held = replace(self._integrals, distances=self._plain.distances)
        factors, terms = held.reference_distance / distances, []
        for row in sources(posterior):
            source = self._source(row)
            integrals, _ = self._integrals_for(source)
            outcome = self._required(source, integrals)
            assert outcome.filtered is not None
            term = np.array([integrator.rescaled(self._network, held, outcome.filtered, f) for f in factors])
            if self._source_frame is not None:
                given, alone = (
                    log_density_at(t.distances, np.log(distances)) for t in (integrals, self._integrals)
                )
                term += np.subtract(given, alone, out=np.full(len(term), -np.inf), where=np.isfinite(alone))
            terms.append(term - outcome.log_ratio)
        return logsumexp(terms, axis=0) - math.log(len(terms))

    def parameter_blocks(self) -> list[list[str]]:
        """For our samplers: the extrinsic parameters, and each detector's calibration. The rest are one more block."""
        prefixes = [f"recalib_{ifo.name}_" for ifo in self.interferometers]
        calibrations = [[name for name in self.priors or () if name.startswith(start)] for start in prefixes]
        return [[*_EXTRINSIC, self._time_key], *calibrations]

    @property
    def number_of_nodes(self) -> int:
        """The number of frequencies at which the waveform is first evaluated."""
        first = self._network.compression.node_set(0)
        return len(self._band.frequencies if first is None else first.nodes)

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the marginalizations, which fall short of refusing them."""
        return self._symmetries.warnings

    @property
    def meta_data(self) -> dict[str, Any]:
        """Bilby's entries, and a hash of the data, without which Bilby would reuse a result from other data."""
        return {**super().meta_data, "data_digest": digest(self._band.data, self._band.weights)}

    @property
    def cached_lookup_table_filename(self) -> io.BytesIO:
        """An archive in memory, for bilby_pipe, which loads Bilby's distance table from this attribute."""
        archive = io.BytesIO()
        np.savez(archive, format_version=1)
        archive.seek(0)
        return archive

    def _given(self, parameters: Mapping[str, Any] | None) -> Mapping[str, Any]:
        return compat.stored_parameters(self) if parameters is None else parameters

    def _source(self, parameters: Mapping[str, Any] | None, keep: str | None = None) -> dict[str, Any]:
        """A copy of the parameters, with the marginalized ones at their reference values."""
        source = dict(self._given(parameters))
        if self.distance_marginalization and not _SOURCE_MASSES.isdisjoint(source):
            # Source-frame masses belong to the given distance, not to the reference one.
            converted = self.waveform_generator.parameter_conversion(source)[0]
            source = {name: value for name, value in converted.items() if name not in _SOURCE_MASSES}
        source.update(self._fixed if keep is None else {k: v for k, v in self._fixed.items() if k != keep})
        self._symmetries.check(source)
        return source

    def _integrals_for(self, source: Mapping[str, Any]) -> tuple[Integrals, float]:
        if self._source_frame is None:
            return self._integrals, 0.0
        table, term = self._source_frame.table(source)
        return replace(self._integrals, distances=table), term

    def _log_ratio(self, source: dict[str, Any], only: int | None) -> float:
        integrals, term = self._integrals_for(source)
        if self.calibration_marginalization:
            terms = self._calibration_terms(source, integrals, only)
            return float(logsumexp(terms)) - math.log(len(terms)) + term
        outcome = self._evaluate(source, integrals, only)
        return NO_WAVEFORM if outcome is None else outcome.log_ratio + term

    def _placed(
        self, source: dict[str, Any], integrals: Integrals, time: float
    ) -> tuple[dict[str, Any], float]:
        """The source in sky coordinates, at a time from the window's centre or, for NaN, at its own."""
        advance = 0.0
        if len(integrals.times):
            start, centre = self._network.start, self._network.window.centre
            if not math.isnan(time):
                source = {**source, self._time_key: start + (centre + time)}
            advance = source[self._time_key] - start - centre
        if not self._in_sky_frame:
            source = {**source, **self.get_sky_frame_parameters(source)}
        return source, advance

    def _evaluate(
        self,
        source: dict[str, Any],
        integrals: Integrals,
        only: int | None = None,
        curve: int | None = None,
        uniform: float = -1.0,
    ) -> Outcome | None:
        curves = None if curve is None else self._curves.values[int(curve)]
        place = partial(self._placed, source, integrals)
        return integrator.integrate(self._network, integrals, place, only, curves, uniform)

    def _calibration_terms(
        self, source: dict[str, Any], integrals: Integrals, only: int | None
    ) -> np.ndarray:
        parameters, advance = self._placed(source, integrals, math.nan)
        projection = self._network.project(parameters, only)
        if projection is None:
            return np.full(self.number_of_response_curves, NO_WAVEFORM)
        return self._curves.log_ratios(self._network, integrals, projection, advance)

    def _draw_distance_and_phase(
        self, source: dict[str, Any], integrals: Integrals, curve: int | None, rng: np.random.Generator
    ) -> dict[str, float]:
        if not (integrals.bessel or len(integrals.distances)):
            return {}
        outcome = self._required(source, replace(integrals, times=self._plain.times), curve=curve)
        drawn, z, rho = {}, outcome.z, outcome.sigma
        if len(integrals.distances):
            x, sigma = abs(z) if integrals.bessel else z.real, rho * integrals.reference_distance
            distance = draw_distance(x, math.log(sigma), integrals.distances, integrals.bessel, rng.uniform())
            drawn["luminosity_distance"], rho = distance, sigma / distance
        if integrals.bessel:
            drawn["phase"] = self._symmetries.draw_phase(z * rho, rng)
        return drawn

    def _required(self, source: dict[str, Any], integrals: Integrals, **options: Any) -> Outcome:
        outcome = self._evaluate(source, integrals, **options)
        if outcome is None or outcome.filtered is None:
            raise InputError(
                "The source model gives no waveform for this sample, so it cannot be from the posterior."
            )
        return outcome
