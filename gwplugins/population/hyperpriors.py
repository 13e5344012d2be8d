"""The priors of a run's hyper-parameters, and which of their edges are physical."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from bilby.core.prior import LogUniform, Prior, PriorDict

from gwplugins.core import InputError
from gwplugins.core.priors import override_priors
from gwplugins.population.doubts import doubt
from gwplugins.population.models.naming import COSMOLOGY, SIREN, known_hyper_parameters
from gwplugins.population.models.product import Population
from gwplugins.population.options import PopulationOptions

Edges = dict[str, tuple[float | None, float | None]]
_PHYSICAL = {
    **dict.fromkeys(("lam", "lam_0", "lam_1", "xi_spin", "mu_chi", "mu_chi_p", "amax", "Om0"), (0.0, 1.0)),
    **dict.fromkeys(("mu_spin", "mu_chi_eff", "spin_covariance", "rho"), (-1.0, 1.0)),
    **dict.fromkeys(("delta_m", "delta_m_1", "delta_m_2", "kappa", "z_peak"), (0.0, np.inf)),
    # Below 1 the beta distribution is infinite at an end, and its Monte Carlo sums have no variance.
    **dict.fromkeys(("alpha_chi", "beta_chi"), (1.0, np.inf)),
}
"""The range that a hyper-parameter can have. A width, whose name starts with sig, cannot be negative either."""


def hyper_priors(population: Population, options: PopulationOptions, samples_rate: bool) -> PriorDict:
    """The models' default priors and constraints, under the user's."""
    defaults: dict[str, Prior | None] = dict(population.defaults)
    if samples_rate:
        defaults["rate"] = LogUniform(1e-2, 1e4, "rate", "$R$") if "redshift" in population.columns else None
    known = {
        **population.hyper_priors(),
        **{name: prior for name, prior in defaults.items() if prior is not None},
    }
    # A catalogue's prior file serves all its models, of which a run may use only some.
    others = (
        {*known_hyper_parameters(), "rate"} - {*known, *defaults, *options.prior_dict}
        if options.prior_file
        else ()
    )
    priors = override_priors(known, options, [*defaults, *others])
    if missing := [name for name in defaults if name not in priors or name in priors.constraint_keys]:
        raise InputError(
            f"There is no default prior for {', '.join(missing)}. Give one in prior-dict or prior-file."
        )
    derived = population.with_derived(dict.fromkeys(defaults, np.ones(1)))
    if unused := [
        name for name in priors if name in others and not (name in derived and name in priors.constraint_keys)
    ]:
        remedy = f" To sample the cosmology, add {SIREN} to models." if set(COSMOLOGY) & set(unused) else ""
        doubt(
            f"prior-file has {', '.join(unused)}, which no model of this run has. They are ignored.{remedy}"
        )
        priors = type(priors)(
            {k: p for k, p in priors.items() if k not in unused}, conversion_function=_own(priors)
        )
    if loose := [name for name in priors if name not in defaults and name not in priors.constraint_keys]:
        raise InputError(
            f"{', '.join(loose)} follows from the other hyper-parameters of these models, so it can only have a "
            "Constraint. To sample alpha_chi and beta_chi, use beta-spins, and give mu_chi and sigma_chi no prior."
        )
    if set(priors.constraint_keys) & set(derived):
        priors.conversion_function = partial(_convert, population, _own(priors))
    return priors


def _own(priors: PriorDict) -> Callable[[Any], Any] | None:
    return (
        None
        if priors.conversion_function == priors.default_conversion_function
        else priors.conversion_function
    )


def _convert(
    population: Population, users: Callable[[Any], Any] | None, parameters: Mapping[str, Any]
) -> Any:
    converted = population.with_derived(parameters)
    return users(converted) if users else converted


def prior_medians(priors: PriorDict) -> dict[str, float]:
    """The middle of each prior."""
    names = priors.non_fixed_keys
    medians = np.hstack([[], *priors.rescale(names, np.full(len(names), 0.5))])
    return {name: priors[name].peak for name in priors.fixed_keys} | dict(zip(names, medians, strict=True))


def without_physical(edges: Edges) -> Edges:
    """The edges that are the user's choice."""
    chosen: Edges = {}
    for name, (low, high) in edges.items():
        least, most = _PHYSICAL.get(name, (0.0 if name.startswith("sig") else -np.inf, np.inf))
        chosen[name] = (
            None if low is None or low <= least else low,
            None if high is None or high >= most else high,
        )
    return chosen
