"""The priors, parted into what is sampled and what is integrated out. Each part is a map from a unit cube."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bilby.core.prior import Constraint, DeltaFunction, Prior, PriorDict
from bilby.core.utils import speed_of_light
from bilby.gw.detector import Interferometer, InterferometerList
from bilby.gw.prior import Cosmological
from bilby.gw.utils import greenwich_mean_sidereal_time, zenith_azimuth_to_theta_phi
from scipy.stats import qmc

from gwplugins.cbc.extrinsic.aligned.integral_kernels import project
from gwplugins.cbc.marginalization.preparation import stands_alone
from gwplugins.cbc.marginalization.tables import check_time_prior
from gwplugins.core import InputError
from gwplugins.core.priors import as_prior, with_conversion

# Below this central 68% width (s), the prior fixes the time about as well as the data do.
_NARROW_TIME_PRIOR = 1e-3
_FIXED_TIME = 5e-6  # A range (s) that the rounding of GPS times blurs.
_TIME_TABLE_POINTS = 4097
_TAIL = 1e-9
_DISTANCES = ("luminosity_distance", "redshift", "comoving_distance")


class NotSeparable(InputError):
    """The extrinsic parameters of this problem cannot all be integrated out."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return (
            f"The extrinsic parameters cannot all be integrated out, because {self.reason}. "
            "Use gwplugins.cbc.MarginalizedLikelihood."
        )


class ExtrinsicSpace:
    """The priors of the seven extrinsic parameters, and the geometry of the detectors.

    Parameters
    ----------
    frame
        ``"sky"``, or the two detectors whose baseline defines ``zenith`` and ``azimuth``.
    clock
        The detector whose arrival time has the prior; None for the geocentre.

    Attributes
    ----------
    axes
        The parameters that span the unit cube: those of sky position, inclination and polarization that are
        free, and the time if `pinned`. Phase and distance are integrated exactly, and are not among them.
    pinned
        Whether the time prior is so narrow that times are drawn from it, and not from the data.
    window
        The range of the time prior, in seconds from the start of the data.
    """

    def __init__(
        self,
        priors: Mapping[str, Any],
        interferometers: InterferometerList,
        frame: str | Sequence[Interferometer],
        clock: Interferometer | None,
    ) -> None:
        in_detector_frame = not isinstance(frame, str) and "zenith" in priors
        self.sky = ("azimuth", "zenith") if in_detector_frame else ("ra", "dec")
        self.inclination = "cos_theta_jn" if "cos_theta_jn" in priors else "theta_jn"
        self.time = "geocent_time" if clock is None else f"{clock.name}_time"
        self.phase = "delta_phase" if "delta_phase" in priors else "phase"
        self.distance = next((name for name in _DISTANCES if name in priors), _DISTANCES[0])
        self.names = (*self.sky, self.inclination, "psi", self.time, self.phase, self.distance)
        self.priors = {name: _independent(priors, name) for name in self.names}
        self.check_uniform(self.phase, np.pi)
        self.distance_prior = _luminosity_distance(self.priors[self.distance], self.distance)

        self.start_time = float(interferometers.start_time)
        check_time_prior(self.priors[self.time], self.start_time, interferometers.duration, self.time)
        early, lower, upper, late = _quantiles(self.priors[self.time], [0, 0.16, 0.84, 1]) - self.start_time
        self.window = (float(early), float(late))
        self.pinned = bool(upper - lower < _NARROW_TIME_PRIOR)
        candidates = self.names[: 5 if self.pinned else 4]
        self.axes = tuple(name for name in candidates if not self.priors[name].is_fixed)

        origin = np.zeros(3) if clock is None else clock.vertex
        self.offsets = np.array([detector.vertex - origin for detector in interferometers]) / speed_of_light
        self.tensors = np.array([detector.detector_tensor for detector in interferometers])
        self._rotation = _frame_rotation(frame) if in_detector_frame else None

    @property
    def span(self) -> tuple[float, float]:
        """The range of arrival times in the detectors, in seconds from the start of the data."""
        longest = float(np.linalg.norm(self.offsets, axis=1).max())
        return self.window[0] - longest, self.window[1] + longest

    def time_density(self) -> np.ndarray:
        """The time prior (1/s) at equal steps across `window`."""
        if self.window[1] - self.window[0] < _FIXED_TIME:
            return np.ones(2)
        times = np.linspace(*self.window, _TIME_TABLE_POINTS)
        # A GPS time is rounded to 0.2 microseconds, which could put the ends outside the prior.
        times[[0, -1]] += [1e-6, -1e-6]
        density = np.nan_to_num(self.priors[self.time].prob(self.start_time + times), posinf=0.0)
        return density / np.trapezoid(density, times)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Sky position, inclination, polarization and a pinned time, at points (n, axes) of the unit cube."""
        values = {
            name: np.asarray(self.priors[name].rescale(np.clip(column, _TAIL, 1 - _TAIL)), dtype=float)
            for name, column in zip(self.axes, points.T, strict=True)
        }
        for name in self.names[: 5 if self.pinned else 4]:
            if name not in values:
                values[name] = np.full(len(points), float(self.priors[name].peak))
        return values

    def project(self, values: Mapping[str, np.ndarray], epoch: float) -> tuple[np.ndarray, np.ndarray]:
        """How each detector sees sources with these `values`, with the Earth as it stands at GPS ``epoch``.

        Returns
        -------
        responses
            F+ (1 + cos^2 iota) / 2 - i Fx cos iota, of shape (n, detectors).
        delays
            Arrival times less the time that has the prior (s).
        """
        first, second = values[self.sky[0]], values[self.sky[1]]
        if self._rotation is None:
            longitude, latitude = first - greenwich_mean_sidereal_time(epoch), second
        else:
            x, y, z = self._rotation @ _direction(second, first)
            longitude, latitude = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        tilt = values[self.inclination]
        cosine = tilt if self.inclination == "cos_theta_jn" else np.cos(tilt)
        return project(longitude, latitude, cosine, values["psi"], self.tensors, self.offsets)

    def place(self, points: np.ndarray, epoch: float) -> tuple[np.ndarray, np.ndarray]:
        """`project` points of the unit cube. If the time is pinned, delays count from the start of `window`."""
        values = self.values(points)
        responses, delays = self.project(values, epoch)
        if self.pinned:
            delays += (values[self.time] - self.start_time - self.window[0])[:, None]
        return responses, delays

    @property
    def origins(self) -> tuple[float, float]:
        """The range of the times from which `place` counts its delays."""
        return (self.window[0], self.window[0]) if self.pinned else self.window

    def wrap(self, name: str, angle: float, period: float, rng: np.random.Generator) -> float:
        """One of the values in the prior of ``name`` that differ from ``angle`` by a multiple of ``period``."""
        prior = self.priors[name]
        turn = rng.integers(round((prior.maximum - prior.minimum) / period))
        return float(min(prior.minimum + (angle - prior.minimum) % period + turn * period, prior.maximum))

    def check_uniform(self, name: str, period: float) -> None:
        """Refuse a prior on an angle unless it covers the signal's ``period`` in that angle evenly."""
        levels = np.linspace(0, 1, 33)
        angles = _quantiles(self.priors[name], list(levels))
        turns = (angles[-1] - angles[0]) / period
        straight = np.allclose(angles, angles[0] + period * turns * levels, rtol=0, atol=1e-6)
        if not straight or round(turns) < 1 or abs(turns - round(turns)) > 2e-3:
            multiple = "pi" if period == np.pi else "2 pi"
            raise NotSeparable(f"the prior on {name} is not uniform over a multiple of {multiple}")

    def frame(self, epoch: float) -> np.ndarray:
        """The matrix that takes a direction from the frame of the sky's priors to the Earth's, at GPS ``epoch``."""
        if self._rotation is not None:
            return self._rotation
        angle = greenwich_mean_sidereal_time(epoch)
        return np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]])

    def distances(self, luminosity_distance: float) -> dict[str, float]:
        """The luminosity distance (Mpc), and the measure of distance that has the prior."""
        values = {"luminosity_distance": luminosity_distance}
        if self.distance not in values:
            level = self.distance_prior.cdf(luminosity_distance)
            values[self.distance] = float(self.priors[self.distance].rescale(level))
        return values


class IntrinsicSpace:
    """The priors that are not ``integrated`` out, with their constraints."""

    def __init__(self, priors: PriorDict, integrated: Mapping[str, Prior]) -> None:
        entries = {name: as_prior(prior) for name, prior in priors.items() if name not in integrated}
        for name, prior in entries.items():
            if name.startswith("recalib_"):
                raise NotSeparable("the detectors' calibration is uncertain")
            if name.endswith("_source") and not isinstance(prior, Constraint):
                raise NotSeparable(f"the prior is on {name}, which ties the waveform to the distance")
            if set(getattr(prior, "required_variables", ())) & set(integrated):
                raise NotSeparable(f"the prior on {name} depends on one of them")
        self.priors = type(priors)(dictionary=entries) if entries else PriorDict()
        self._conversion = self.priors.conversion_function = priors.conversion_function
        self._constraints = {name: prior for name, prior in entries.items() if isinstance(prior, Constraint)}
        self.fixed = {name: prior.peak for name, prior in entries.items() if isinstance(prior, DeltaFunction)}
        self.names = [name for name in entries if name not in self._constraints and name not in self.fixed]
        self._coupled = not all(stands_alone(entries[name]) for name in self.names)
        self._check_constraints(integrated)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters at points (n, names) of the unit cube."""
        points = np.clip(points, _TAIL, 1 - _TAIL)
        if self._coupled:
            for name, value in self.fixed.items():
                self.priors[name].least_recently_sampled = value
            rows = [np.hstack(self.priors.rescale(self.names, point)) for point in points]
            return dict(zip(self.names, np.reshape(rows, points.shape).T, strict=True))
        columns = zip(self.names, points.T, strict=True)
        return {name: np.asarray(self.priors[name].rescale(column), dtype=float) for name, column in columns}

    def parameters(self, points: np.ndarray) -> list[dict[str, float] | None]:
        """All intrinsic parameters at each point; None where a constraint forbids them."""
        values = self.values(points)
        allowed = np.ones(len(points), bool)
        if self._constraints and len(points):
            derived = self._conversion({**self.fixed, **values})
            for name in self._constraints.keys() & derived.keys():
                allowed &= self._constraints[name].prob(derived[name]) > 0
        return [
            {**self.fixed, **{name: float(column[i]) for name, column in values.items()}} if keep else None
            for i, keep in enumerate(allowed)
        ]

    def with_prior(self, name: str, prior: Prior) -> IntrinsicSpace:
        """A copy in which one free parameter has another prior, within the same constraints."""
        changed = copy.copy(self)
        changed.priors = with_conversion(
            type(self.priors)(dictionary={**self.priors, name: prior}), self.priors
        )
        return changed

    def spread(self, count: int) -> list[dict[str, float]]:
        """About ``count`` allowed points that cover the prior, its edges more than its middle."""
        if not self.names:
            return [dict(self.fixed)]
        sequence = qmc.Halton(len(self.names), seed=0)
        found: list[dict[str, float]] = []
        for _ in range(200):
            points = np.sin(np.pi / 2 * sequence.random(count)) ** 2
            found += [point for point in self.parameters(points) if point is not None]
            if len(found) >= count:
                break
        if not found:
            raise InputError(f"The constraints on {', '.join(self._constraints)} exclude the whole prior.")
        return found[:count]

    def _check_constraints(self, integrated: Mapping[str, Prior]) -> None:
        if not self._constraints:
            return
        values = {**self.fixed, **self.values(np.full((2, len(self.names)), 0.4))}
        others = {name: _quantiles(prior, [0.3, 0.8]) for name, prior in integrated.items()}
        derived = self._conversion({**values, **others})
        for name in self._constraints:
            if name.endswith("_source") or (name in derived and np.ptp(derived[name]) > 0):
                raise NotSeparable(f"the constraint on {name} depends on them")


def _independent(priors: Mapping[str, Any], name: str) -> Prior:
    if name not in priors:
        raise NotSeparable(f"there is no prior on {name}")
    prior = as_prior(priors[name])
    if not stands_alone(prior):
        raise NotSeparable(f"the prior on {name} is a constraint, or is tied to another parameter")
    return prior


def _quantiles(prior: Prior, levels: Sequence[float]) -> np.ndarray:
    if prior.is_fixed:
        return np.full(len(levels), float(prior.peak))
    return np.asarray(prior.rescale(np.clip(levels, _TAIL, 1 - _TAIL)), dtype=float)


def _luminosity_distance(prior: Prior, name: str) -> Prior:
    if name == "luminosity_distance":
        return prior
    if not isinstance(prior, Cosmological):
        raise NotSeparable(f"the prior on {name} is not one of Bilby's Cosmological priors")
    return prior.get_corresponding_prior("luminosity_distance")


def _direction(polar: Any, azimuthal: Any) -> np.ndarray:
    return np.array([np.sin(polar) * np.cos(azimuthal), np.sin(polar) * np.sin(azimuthal), np.cos(polar)])


def _frame_rotation(frame: Any) -> np.ndarray:
    """The matrix that takes a direction from the frame of a pair of detectors to the Earth's."""
    axes = [(np.pi / 2, 0.0), (np.pi / 2, np.pi / 2), (0.0, 0.0)]
    return np.column_stack([_direction(*zenith_azimuth_to_theta_phi(*axis, frame)) for axis in axes])
