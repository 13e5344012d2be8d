"""Priors whose unit-cube coordinates follow the degeneracies of masses and spins.

The data fix one combination of spins and mass ratio, and then the chirp mass, far better than any one of them.
So the posterior is a thin, bent sheet, which nested sampling's ellipsoids fit badly. A `StraightenedPrior` maps
its coordinate u to a value x by

    x = F^-1( (u - 1/2 + F(ridge)) mod 1 ),

where F is the user's cumulative distribution, and the ridge is the likely x given the parameters before it. The
sheet then lies flat at u = 1/2. A shift around a circle keeps u uniform, so x has exactly the user's prior, and
is independent of the other parameters, whatever the ridge. A poor ridge costs time, never accuracy.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from bilby.core.prior import ConditionalPriorDict, Prior, PriorDict

from gwplugins.cbc.marginalization.preparation import stands_alone
from gwplugins.core import InputError
from gwplugins.core.priors import with_conversion
from gwplugins.core.storage.safe_priors import prior_from_text

# From the worst measured to the best. Each is straightened against those before it, and any others.
_ORDER = (
    "mass_ratio", "symmetric_mass_ratio", "chi_2", "delta_lambda_tilde", "lambda_2", "chi_1", "lambda_1",
    "lambda_tilde", "mass_2", "mass_1", "total_mass", "chirp_mass",
)  # fmt: skip
_LEVELS = np.linspace(1e-9, 1 - 1e-9, 2049)
_MAX_DEGREE = 4
_POINTS_PER_TERM = 12
_INNER_SHARE = 0.85


class StraightenedPrior(Prior):
    """The prior ``base``, with a unit-cube coordinate that is measured from a ridge.

    It acts in a ``ConditionalPriorDict``, such as Bilby's ``BBHPriorDict``. `straighten` fits ridges.

    Parameters
    ----------
    base
        The user's prior.
    given
        The parameters on which the ridge depends.
    lower, upper
        Their ranges. Each is clipped to its range, which is then scaled to [-1, 1].
    degree, coefficients
        The ridge, a polynomial in the scaled parameters. For two, its terms are 1, a, b, a^2, ab, b^2, ...
    """

    def __init__(
        self,
        base: Prior,
        given: Sequence[str],
        lower: Sequence[float],
        upper: Sequence[float],
        degree: int,
        coefficients: Sequence[float],
    ) -> None:
        super().__init__(
            name=base.name,
            latex_label=base.latex_label,
            unit=base.unit,
            minimum=base.minimum,
            maximum=base.maximum,
        )
        self.base, self.given, self.degree = base, list(given), int(degree)
        self.lower, self.upper = [float(x) for x in lower], [float(x) for x in upper]
        self.coefficients = [float(x) for x in coefficients]
        self._powers = _powers(len(self.given), self.degree)
        has_ranges = len(self.given) == len(self.lower) == len(self.upper)
        if not has_ranges or len(self._powers) != len(coefficients):
            raise InputError(
                f"A ridge in {', '.join(self.given)} of degree {degree} needs {len(self.given)} lower and upper "
                f"limits, and {len(self._powers)} coefficients."
            )
        self._centre, self._half = np.add(upper, lower) / 2, np.subtract(upper, lower) / 2
        self._weights = np.array(self.coefficients)
        self._quantiles = np.asarray(base.rescale(_LEVELS), dtype=float)

    @property
    def required_variables(self) -> list[str]:
        return self.given

    def condition_func(self, reference_params: dict[str, Any], **given: Any) -> dict[str, Any]:
        """Bilby knows a conditional prior by this name. The density here has no parameter to change."""
        return reference_params

    def ridge(self, **given: Any) -> Any:
        """The likely value of this parameter, given the others."""
        values = np.array([given[name] for name in self.given], dtype=float).T
        scaled = np.minimum(np.maximum((values - self._centre) / self._half, -1), 1)
        return _terms(scaled, self._powers) @ self._weights

    def level(self, value: Any) -> Any:
        """The cumulative distribution, from a table. Any function would keep the prior; this one is quick."""
        return np.interp(value, self._quantiles, _LEVELS)

    def rescale(self, val: Any, **given: Any) -> Any:
        if given:
            val = (val - 0.5 + self.level(self.ridge(**given))) % 1
        return self.base.rescale(val)

    def unscale(self, val: Any, **given: Any) -> Any:
        """The coordinate that `rescale` takes to ``val``."""
        level = self.base.cdf(val)
        return (level + 0.5 - self.level(self.ridge(**given))) % 1 if given else level

    def sample(self, size: int | None = None, **given: Any) -> Any:
        self.least_recently_sampled = self.base.sample(size)
        return self.least_recently_sampled

    def prob(self, val: Any, **given: Any) -> Any:
        return self.base.prob(val)

    def ln_prob(self, val: Any, **given: Any) -> Any:
        return self.base.ln_prob(val)

    def cdf(self, val: Any, **given: Any) -> Any:
        return self.base.cdf(val)

    def stock_equivalent(self) -> Prior:
        return self.base

    @classmethod
    def from_repr(cls, string: str) -> Prior:
        # Bilby's own parser cannot read a prior nested two deep, as AlignedSpin is here.
        return prior_from_text(f"{cls.__name__}({string})")


def straighten(priors: PriorDict, samples: Mapping[str, np.ndarray]) -> ConditionalPriorDict:
    """Return the same prior, in coordinates that flatten the cloud of ``samples``.

    The samples need only lie roughly where the posterior does. A parameter is left as it is unless that makes
    the cloud flatter, and keeps it clear of the seam of the circle.
    """
    kind = type(priors) if isinstance(priors, ConditionalPriorDict) else ConditionalPriorDict
    result = with_conversion(kind(dictionary=dict(priors)), priors)
    free = [name for name in samples if is_plain(priors.get(name)) and np.ptp(samples[name]) > 0]
    names = sorted(free, key=lambda name: _ORDER.index(name) if name in _ORDER else -1)
    cube: list[np.ndarray] = []
    for position, name in enumerate(names):
        given = {key: samples[key] for key in names[:position]}
        levels = np.interp(samples[name], priors[name].rescale(_LEVELS), _LEVELS)
        prior = _fit(priors[name], np.asarray(samples[name]), given) if given else None
        if prior is not None:
            offsets = levels - prior.level(prior.ridge(**given))
            clear_of_seam = np.mean(np.abs(offsets) > 0.45) < 0.005
            if clear_of_seam and _thickness(offsets, cube) < 0.8 * _thickness(levels, cube):
                result[name], levels = prior, offsets
        cube.append(levels)
    return result


def _thickness(levels: np.ndarray, others: Sequence[np.ndarray]) -> float:
    """The scatter of a coordinate about a plane in the others. A mere tilt is no trouble to an ellipsoid."""
    terms = np.column_stack([np.ones(len(levels)), *others])
    return float(np.mean(np.abs(levels - terms @ _robust_fit(terms, levels))))


def is_plain(prior: Any) -> bool:
    """Whether this is a free, independent prior on a line."""
    return stands_alone(prior) and not (prior.is_fixed or prior.boundary == "periodic")


def _fit(base: Prior, target: np.ndarray, given: Mapping[str, np.ndarray]) -> StraightenedPrior | None:
    values = np.column_stack(list(given.values()))
    # The posterior's tails reach a little beyond the samples.
    margin = 0.15 * np.ptp(values, axis=0)
    lower, upper = values.min(axis=0) - margin, values.max(axis=0) + margin
    scaled = (2 * values - lower - upper) / (upper - lower)
    # A degree is judged on the outermost samples, fitted without them: a ridge errs most where it extrapolates.
    radii = np.sum((np.linalg.qr(scaled - scaled.mean(axis=0))[0]) ** 2, axis=1)
    inner = radii <= np.quantile(radii, _INNER_SHARE)
    best, scatter = None, np.mean(np.abs(target[~inner] - np.median(target))) if not inner.all() else 0.0
    for degree in range(1, _MAX_DEGREE + 1):
        terms = _terms(scaled, _powers(len(given), degree))
        if inner.sum() < _POINTS_PER_TERM * terms.shape[1] or not scatter:
            break
        residual = np.mean(np.abs(target - terms @ _robust_fit(terms[inner], target[inner]))[~inner])
        if residual < 0.9 * scatter:
            best = StraightenedPrior(
                base, list(given), lower, upper, degree, list(_robust_fit(terms, target))
            )
            scatter = residual
    return best


def _robust_fit(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Least squares, reweighted so that stray samples count for little."""
    weights, centre = np.ones(len(target)), np.median(target)
    for _ in range(4):
        coefficients = np.linalg.lstsq(terms * weights[:, None], (target - centre) * weights, rcond=1e-5)[0]
        residuals = np.abs(target - centre - terms @ coefficients)
        weights = 1 / np.hypot(1, residuals / max(3 * np.median(residuals), 1e-300))
    coefficients[0] += centre
    return coefficients


def _powers(variables: int, degree: int) -> np.ndarray:
    terms = (
        term for order in range(degree + 1) for term in combinations_with_replacement(range(variables), order)
    )
    return np.array([[term.count(variable) for variable in range(variables)] for term in terms])


def _terms(scaled: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return np.multiply.reduce(scaled[..., None, :] ** powers, axis=-1)
