"""Take the marginalized parameters out of a prior, and draw sources from what is left."""

from collections.abc import Mapping, MutableMapping
from typing import Any, TypeGuard

import numpy as np
from bilby.core.prior import (
    ConditionalPriorDict,
    Constraint,
    DeltaFunction,
    Interped,
    JointPrior,
    Prior,
    PriorDict,
)
from bilby.gw.prior import BBHPriorDict, Cosmological
from bilby.gw.waveform_generator import WaveformGenerator

from gwplugins.cbc.marginalization.symmetry import UnmarginalizableError
from gwplugins.cbc.redshifts import Redshifts

_OTHER_DISTANCES = ("redshift", "comoving_distance")
_DRAWS = 48


def stands_alone(prior: Any) -> TypeGuard[Prior]:
    """Whether something is a distribution that depends on no other parameter."""
    tied = isinstance(prior, Constraint | JointPrior) or hasattr(prior, "condition_func")
    return isinstance(prior, Prior) and not tied


def marginal_prior(priors: Mapping[str, Any], key: str, label: str, default: Prior | None = None) -> Prior:
    """The prior to integrate ``key`` over, or Bilby's default. It has to be independent of all the others."""
    if key not in priors:
        return default or BBHPriorDict()[key]
    prior = priors[key]
    if not isinstance(prior, Prior) or prior.is_fixed or isinstance(prior, Constraint):
        raise UnmarginalizableError(label, f"the prior of {key} is fixed, or only a constraint")
    dependent = [name for name, other in priors.items() if key in getattr(other, "required_variables", ())]
    if dependent or not stands_alone(prior):
        raise UnmarginalizableError(label, f"the prior of {key} is tied to that of another parameter")
    return prior


def take_distance_prior(priors: MutableMapping[str, Any]) -> Prior:
    """The prior of luminosity distance. One on redshift or comoving distance is converted, and removed."""
    given = [name for name in ("luminosity_distance", *_OTHER_DISTANCES) if name in priors]
    if len(given) > 1:
        raise UnmarginalizableError("distance", f"{' and '.join(given)} both have a prior or a constraint")
    name = given[0] if given else "luminosity_distance"
    prior = marginal_prior(priors, name, "distance")
    if name == "luminosity_distance":
        return prior
    del priors[name]
    if isinstance(prior, Cosmological):
        return prior.get_corresponding_prior("luminosity_distance")
    return _as_luminosity_distance(prior, name)


def _as_luminosity_distance(prior: Prior, name: str) -> Prior:
    low, high = (float(prior.rescale(fraction)) for fraction in (1e-15, 1 - 1e-15))
    values = np.linspace(max(low, prior.minimum, 1e-9 * high), min(high, prior.maximum), 20_000)
    distances = Redshifts().distance(values, name)
    density = prior.prob(values) * np.gradient(values, distances)
    return Interped(distances, density, name="luminosity_distance", unit="Mpc")


def draw_sources(priors: Any, generator: WaveformGenerator) -> list[dict[str, Any]]:
    """The same draws every time, without touching Bilby's generator; none if they do not make a whole source."""
    if not isinstance(priors, PriorDict):
        priors = ConditionalPriorDict(dict(priors))
    fixed = {name: value for name, value in priors.items() if not isinstance(value, Prior)}
    fixed |= {name: prior.peak for name, prior in priors.items() if isinstance(prior, DeltaFunction)}
    keys = [name for name, prior in priors.items() if name not in fixed and not isinstance(prior, Constraint)]
    rng, draws = np.random.default_rng(0), []
    for _ in range(100 * _DRAWS):
        values = np.hstack([[], *priors.rescale(keys, rng.uniform(size=len(keys)))])
        draw = {**fixed, **{name: float(value) for name, value in zip(keys, values, strict=True)}}
        if not priors.constraint_keys or _allowed(priors, draw):
            draws.append(draw)
        if len(draws) == _DRAWS:
            break
    try:
        converted = generator.parameter_conversion(dict(draws[0]))[0]
    except (IndexError, KeyError, ValueError):
        return []
    return draws if generator.source_parameter_keys <= converted.keys() else []


def check_constraints(
    given: Any, sampled: Mapping[str, Any], draw: Mapping[str, Any], marginalized: Mapping[str, Prior]
) -> None:
    """Refuse a constraint that depends on a marginalized parameter: the sampler would test it at one value."""
    names = [name for name, prior in sampled.items() if isinstance(prior, Constraint)]
    if not names or not isinstance(given, PriorDict):
        return
    before = given.conversion_function(dict(draw))
    for key, prior in marginalized.items():
        after = given.conversion_function({**draw, key: float(prior.rescale(0.83))})
        for name in names:
            if name in before and before[name] != after[name]:
                raise UnmarginalizableError(key.split("_")[-1], f"the constraint on {name} depends on {key}")


def _allowed(priors: PriorDict, draw: Mapping[str, Any]) -> bool:
    try:
        return bool(priors.evaluate_constraints(dict(draw)))
    except (KeyError, ValueError):  # The draws only tune the speed, so a constraint may go unchecked here.
        return True
