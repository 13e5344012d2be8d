"""Priors for pulsar distances and for upper limits, and the default priors of a search."""

from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from bilby.core.prior import Constraint, DeltaFunction, Prior, PriorDict, TruncatedGaussian, Uniform
from scipy.special import ndtr, ndtri

from gwplugins.core.errors import InputError
from gwplugins.core.prior_classes import LABELS, declared
from gwplugins.pta.data.pulsar import Pulsar
from gwplugins.pta.noise.common_process import AMPLITUDE, GAMMA, POWER
from gwplugins.pta.signal.parameters import SignalForm, distance_name

FALLBACK_DISTANCE = (1.0, 0.2)
"""The distance and uncertainty (kpc) of a pulsar that has none; enterprise writes the same into its files."""

_ROOT_TWO_PI = np.sqrt(2 * np.pi)


class _Distance(Prior):
    _labels = MappingProxyType({**LABELS, "unit": "kpc", "boundary": None})

    def _require_positive(self, *names: str) -> None:
        for name in names:
            if not 0 < (value := getattr(self, name)) < np.inf:
                raise InputError(f"{type(self).__name__} needs a positive {name}, not {value}.")


@declared
class GaussianPulsarDistance(_Distance):
    """A measured distance (Ellis 2013, eq. 40), cut off at zero.

    Parameters
    ----------
    mu, sigma
        The distance and its uncertainty (kpc).
    """

    mu: float
    sigma: float

    def _prepare(self) -> tuple[float, float]:
        self._require_positive("mu", "sigma")
        self._mass = float(ndtr(self.mu / self.sigma))
        # Finite bounds suit every sampler, and those at ten sigma change no probability.
        return max(self.mu - 10 * self.sigma, 0.0), self.mu + 10 * self.sigma

    def rescale(self, val: Any) -> Any:
        return np.clip(
            self.mu - self.sigma * ndtri((1 - np.asarray(val)) * self._mass), self.minimum, self.maximum
        )

    def prob(self, val: Any) -> Any:
        density = np.exp(-0.5 * ((val - self.mu) / self.sigma) ** 2) / (
            _ROOT_TWO_PI * self.sigma * self._mass
        )
        return density * self.is_in_prior_range(val)

    def cdf(self, val: Any) -> Any:
        return np.clip(1 - ndtr((self.mu - np.asarray(val)) / self.sigma) / self._mass, 0, 1)

    def stock_equivalent(self) -> Prior:
        """The same distribution as one of Bilby's own classes."""
        return TruncatedGaussian(
            self.mu, self.sigma, self.minimum, self.maximum, self.name, self.latex_label, self.unit
        )


@declared
class ParallaxPulsarDistance(_Distance):
    """The distance 1 / parallax, for a Gaussian parallax (Arzoumanian et al. 2023, ApJL 951, L50).

    Parameters
    ----------
    parallax, error
        The parallax and its uncertainty (mas).
    maximum
        The largest distance (kpc), which cuts off the tail of small parallaxes.
    """

    parallax: float
    error: float
    maximum: float = 30.0

    def _prepare(self) -> tuple[float, float]:
        self._require_positive("parallax", "error", "maximum")
        parallax, error, maximum = self.parallax, self.error, self.maximum
        if parallax + 5 * error <= 1 / maximum:
            raise InputError(
                f"A parallax of {parallax} mas is beyond the maximum of {maximum} kpc. Raise that."
            )
        if parallax > 10 * error:
            maximum = min(maximum, 1 / (parallax - 10 * error))
        self._mass = float(ndtr((parallax - 1 / maximum) / error))
        return 1 / (parallax + 10 * error), maximum

    def rescale(self, val: Any) -> Any:
        parallax = self.parallax - self.error * ndtri(np.asarray(val) * self._mass)
        return 1 / np.clip(parallax, 1 / self.maximum, 1 / self.minimum)

    def prob(self, val: Any) -> Any:
        inverse = 1 / np.maximum(val, self.minimum)
        density = np.exp(-0.5 * ((inverse - self.parallax) / self.error) ** 2) * inverse**2
        return density / (_ROOT_TWO_PI * self.error * self._mass) * self.is_in_prior_range(val)

    def cdf(self, val: Any) -> Any:
        inverse = 1 / np.clip(val, self.minimum, self.maximum)
        return ndtr((self.parallax - inverse) / self.error) / self._mass


@declared
class DispersionPulsarDistance(_Distance):
    """A distance from the dispersion measure (Arzoumanian et al. 2023, ApJL 951, L50).

    It is flat within ``error`` of ``distance``, falls off outside as a Gaussian of width ``error`` / 4,
    and is cut off at zero.

    Parameters
    ----------
    distance, error
        In kpc. The error is a fifth of the distance by default.
    """

    distance: float
    error: Any = None

    def _prepare(self) -> tuple[float, float]:
        self.error = 0.2 * self.distance if self.error is None else self.error
        self._require_positive("distance", "error")
        self._width = self.error / 4
        reach = self.error + 10 * self._width
        low, high = max(self.distance - reach, 0.0), self.distance + reach
        self._start = self._area(low)
        self._mass = self._area(high) - self._start
        return low, high

    def _area(self, val: Any) -> Any:
        """The integral of the unnormalized density from the centre."""
        offset = np.asarray(val) - self.distance
        flat = np.clip(offset, -self.error, self.error)
        return flat + _ROOT_TWO_PI * self._width * (ndtr((offset - flat) / self._width) - 0.5)

    def rescale(self, val: Any) -> Any:
        area = self._start + np.asarray(val) * self._mass
        flat = np.clip(area, -self.error, self.error)
        tail = ndtri(np.clip(0.5 + (area - flat) / (_ROOT_TWO_PI * self._width), 0, 1))
        return np.clip(self.distance + flat + self._width * tail, self.minimum, self.maximum)

    def prob(self, val: Any) -> Any:
        beyond = np.maximum(np.abs(val - self.distance) - self.error, 0)
        return np.exp(-0.5 * (beyond / self._width) ** 2) / self._mass * self.is_in_prior_range(val)

    def cdf(self, val: Any) -> Any:
        return (self._area(np.clip(val, self.minimum, self.maximum)) - self._start) / self._mass


@declared
class UniformInStrain(Prior):
    """A prior on log10 of a strain, or of any amplitude, that is uniform in the amplitude itself.

    This is the prior of upper limits, which under a log-uniform one depend on its lower bound.

    Parameters
    ----------
    minimum, maximum
        The bounds, as log10.
    """

    minimum: float
    maximum: float
    _labels = MappingProxyType({**LABELS, "boundary": None})

    def _prepare(self) -> tuple[float, float]:
        low, high = self.minimum, self.maximum
        if not -300 < low < high < 300 or 0 <= low < high < 1e-6:
            raise InputError(f"UniformInStrain needs minimum < maximum, as log10, not {low} and {high}.")
        return low, high

    def rescale(self, val: Any) -> Any:
        floor = 10.0 ** (self.minimum - self.maximum)
        return np.maximum(self.maximum + np.log10(floor + np.asarray(val) * (1 - floor)), self.minimum)

    def prob(self, val: Any) -> Any:
        density = (
            np.log(10)
            * 10.0 ** np.minimum(val - self.maximum, 0)
            / (1 - 10.0 ** (self.minimum - self.maximum))
        )
        return density * self.is_in_prior_range(val)

    def cdf(self, val: Any) -> Any:
        floor = 10.0 ** (self.minimum - self.maximum)
        return (10.0 ** (np.clip(val, self.minimum, self.maximum) - self.maximum) - floor) / (1 - floor)


def independent(priors: PriorDict, names: Sequence[str]) -> bool:
    """Whether no joint prior, condition or constraint involves any of ``names``."""
    if not names:
        return True
    if priors.constraint_keys:
        if set(priors.constraint_keys) & set(names):
            return False
        others = [
            name for name, prior in priors.items() if name not in names and not isinstance(prior, Constraint)
        ]
        try:
            derived = priors.conversion_function(priors.sample_subset(others))
        except KeyError:
            return False
        if not set(priors.constraint_keys) <= set(derived):
            return False
    tied = {
        name for name, prior in priors.items() if hasattr(prior, "dist") or hasattr(prior, "condition_func")
    }
    tied |= {name for prior in priors.values() for name in getattr(prior, "required_variables", ())}
    return not tied & set(names)


def distance_prior(pulsar: Pulsar) -> Prior:
    """The default prior of a pulsar's distance."""
    mean, error = pulsar.distance or FALLBACK_DISTANCE
    name, label = distance_name(pulsar.name), f"{pulsar.name} distance"
    return (
        GaussianPulsarDistance(mean, error, name, label) if error else DeltaFunction(mean, name, label, "kpc")
    )


def source_priors(suffix: str = "", amplitude: str = "strain") -> dict[str, Prior]:
    """An isotropic source with the ranges of enterprise_extensions, flat in the logarithms of its scales."""
    scale = (
        ("log10_h", -18, -11, r"\log_{10} h")
        if amplitude == "strain"
        else ("log10_dist", -2, 4, r"\log_{10} D_L")
    )
    boxes = [
        ("cos_gwtheta", -1, 1, r"\cos\theta"),
        ("gwphi", 0, 2 * np.pi, r"\varphi"),
        ("log10_fgw", -9, -7, r"\log_{10} f"),
        ("log10_mc", 7, 10, r"\log_{10} \mathcal{M}"),
        scale,
        ("phase0", 0, 2 * np.pi, r"\Phi_0"),
        ("psi", 0, np.pi, r"\psi"),
        ("cos_inc", -1, 1, r"\cos\iota"),
    ]
    index = f" ({suffix[1:]})" if suffix else ""
    return {
        name + suffix: Uniform(
            low,
            high,
            name + suffix,
            f"${label}${index}",
            boundary="periodic" if name in ("gwphi", "phase0", "psi") else None,
        )
        for name, low, high, label in boxes
    }


def noise_prior(name: str) -> Prior:
    """The default prior of a parameter of the noise, with the range that the arrays' own analyses use."""
    if name == AMPLITUDE:
        return Uniform(-18, -11, name, r"$\log_{10} A$")
    if name == GAMMA:
        return Uniform(0, 7, name, r"$\gamma$")
    if name.startswith(POWER):
        return Uniform(-9, -4, name, rf"$\log_{{10}} \rho_{{{name.rpartition('_')[2]}}}$")
    amplitudes, indices = ((-10, 1), (-4, 4)) if "_gp_sw_" in name else ((-20, -11), (0, 7))
    return Uniform(*(indices if name.endswith("_gamma") else amplitudes), name, name.replace("_", " "))


def default_priors(
    form: SignalForm,
    pulsars: Sequence[Pulsar],
    noise_parameters: Sequence[str] = (),
    amplitude: str = "strain",
) -> PriorDict:
    """Priors for every parameter of a signal, and for those of sampled noise."""
    priors: dict[str, Prior] = {}
    for suffix in form.suffixes:
        priors |= source_priors(suffix, amplitude)
    priors |= {name: noise_prior(name) for name in noise_parameters}
    if form.pulsar_term:
        priors |= {distance_name(pulsar.name): distance_prior(pulsar) for pulsar in pulsars}
    for name in form.phase_names:
        priors[name] = Uniform(
            0, np.pi, name, name.replace("_p_", " ").replace("_", " "), boundary="periodic"
        )
    return PriorDict(priors)
