"""The user's own priors, from ``prior-file`` and ``prior-dict``.

As in Bilby, a dotted name in a prior is imported and called: a prior file is a program. Priors from
anyone else's file go through `gwplugins.core.storage.safe_priors`.
"""

import inspect
import pkgutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import bilby
import numpy as np
from bilby.core.prior import (
    BaseJointPriorDist,
    ConditionalPriorDict,
    Constraint,
    DeltaFunction,
    Prior,
    PriorDict,
)

from gwplugins.core.errors import InputError, check_known, suggestion
from gwplugins.core.options import RunOptions
from gwplugins.core.registry import registered
from gwplugins.core.storage.safe_priors import allowed_name, build_prior
from gwplugins.core.text.statements import read_statements, unquote


def parse_priors(texts: Mapping[str, str], source: str = "prior-dict") -> PriorDict:
    """Read priors in Bilby's syntax. Registered prior classes can go by their short names."""
    priors = PriorDict()
    distributions: dict[str, BaseJointPriorDist] = {}

    def resolve(name: str) -> Any:
        return distributions[name] if name in distributions else _any_name(name)

    for key, text in texts.items():
        name = (
            key.replace("-", "_")
            if key.replace("-", "").replace("_", "").isalpha() or _numbered(key)
            else key
        )
        try:
            if name == "conversion_function":
                priors.conversion_function = resolve(unquote(text))
                continue
            prior = build_prior(unquote(text), resolve)
        except (ValueError, LookupError) as error:
            raise InputError(
                f"{source}: the prior of {name}, '{text[:200]}', cannot be used: {error}"
            ) from error
        if isinstance(prior, BaseJointPriorDist):
            distributions[name] = prior
        else:
            if prior.name is None:
                label, prior.name = prior.latex_label, name
                prior.latex_label = label
            priors[name] = prior
    return priors


def _numbered(key: str) -> bool:
    """Whether a dashed key is bilby_pipe's spelling of a name such as mass_1, and not a pulsar's name."""
    stem, _, number = key.rpartition("-")
    return len(number) <= 2 and number.isdigit() and stem.replace("-", "").replace("_", "").isalpha()


def read_prior_texts(path: str | Path) -> dict[str, str]:
    """Each name in a Bilby prior file, with the text of its prior."""
    texts: dict[str, str] = {}
    for statement in read_statements(path):
        if not statement.value:
            raise InputError(f"{statement.where}: '{statement.key}' has no prior. Write name = Prior(...).")
        if texts.setdefault(statement.key, statement.value) != statement.value:
            raise InputError(f"{statement.where}: {statement.key} has a second, different prior. Remove one.")
    if not texts:
        raise InputError(f"{path} holds no priors. Check that it was saved whole.")
    return texts


def user_priors(options: RunOptions) -> PriorDict:
    """The priors of ``prior-file``, with those of ``prior-dict`` over them."""
    priors = PriorDict()
    if options.prior_file is not None:
        if not Path(options.prior_file).is_file():
            raise InputError(f"prior-file: there is no file '{options.prior_file}'.")
        priors = parse_priors(read_prior_texts(options.prior_file), str(options.prior_file))
    return _merged(priors, parse_priors(options.prior_dict))


def override_priors(
    defaults: Mapping[str, Any], options: RunOptions, extra_names: Iterable[str] = ()
) -> PriorDict:
    """The defaults with the user's priors over them, name by name.

    A name that is neither in ``defaults`` nor in ``extra_names`` is refused, unless it is a constraint.
    """
    given = user_priors(options)
    named = [name for name, prior in given.items() if not isinstance(prior, Constraint)]
    check_known(named, [*defaults, *extra_names], "The priors name", ", which is not a parameter here")
    return _merged(defaults, given)


def _merged(first: Mapping[str, Any], second: PriorDict) -> PriorDict:
    entries = {**first, **second}
    kind = type(first) if isinstance(first, PriorDict) else PriorDict
    if kind is PriorDict and any(hasattr(prior, "condition_func") for prior in entries.values()):
        kind = ConditionalPriorDict
    return with_conversion(kind(entries), first, second)


def with_conversion(priors: PriorDict, *sources: Mapping[str, Any]) -> PriorDict:
    """``priors``, given the conversion function of the last source that has its own. Bilby's copies forget it."""
    for source in sources:
        if isinstance(source, PriorDict) and source.conversion_function != source.default_conversion_function:
            priors.conversion_function = source.conversion_function
    return priors


def as_prior(value: Any) -> Prior:
    """A prior, from one or from a number."""
    return value if isinstance(value, Prior) else DeltaFunction(float(value))


def _any_name(name: str) -> Any:
    try:
        return allowed_name(name)
    except LookupError:
        pass
    if "." in name:
        try:
            return pkgutil.resolve_name(f"{np.__name__}{name[2:]}" if name.startswith("np.") else name)
        except (ImportError, AttributeError) as error:
            raise LookupError(f"'{name}' cannot be imported ({error}).") from error
    classes = {
        key: value
        for module in (bilby.core.prior, bilby.gw.prior)
        for key, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, Prior | BaseJointPriorDist)
    }
    if name not in classes:
        raise LookupError(
            f"'{name}' is not a known name.{suggestion(name, [*classes, *registered('prior')])}"
        )
    return classes[name]
