"""Priors from files that the user did not write. Only an allow-list of names is ever imported or called."""

import inspect
from collections.abc import Callable
from typing import Any

import bilby
import numpy as np
from bilby.core.prior import BaseJointPriorDist, DeltaFunction, Prior

from gwplugins.core.errors import InputError
from gwplugins.core.registry import registered
from gwplugins.core.text.expressions import evaluate

_ARITHMETIC = (
    "pi",
    "e",
    "inf",
    "nan",
    "sqrt",
    "log",
    "log10",
    "exp",
    "sin",
    "cos",
    "array",
    "float64",
    "int64",
)
_OPEN_FILES = ("FromFile", "HealPixMapPriorDist", "HealPixPrior")


def allowed_name(name: str) -> Any:
    """The object that a dotted name stands for, if it is harmless; otherwise LookupError.

    Allowed are Bilby's prior classes (but for those that open files), its condition functions, the prior
    classes registered with gwplugins, and a little of NumPy.
    """
    module, _, short = name.rpartition(".")
    if module in ("", "np", "numpy") and short in _ARITHMETIC:
        return getattr(np, short)
    if name == "Unit":
        return str
    if not module or module.startswith(("bilby.core.prior", "bilby.gw.prior")) or module == "bilby.prior":
        found = getattr(bilby.core.prior, short, None) or getattr(bilby.gw.prior, short, None)
        is_prior = inspect.isclass(found) and issubclass(found, Prior | BaseJointPriorDist)
        if is_prior and short not in _OPEN_FILES:
            return found
        if inspect.isfunction(found) and short.endswith("_condition_function"):
            return found
    for key, point in registered("prior").items():
        same_class = short == point.attr and f"{module}.".startswith(f"{point.module}.")
        if name == key or same_class:
            return point.load()
    raise LookupError(f"'{name}' is not a known prior class")


def build_prior(text: str, resolve: Callable[[str], Any]) -> Prior | BaseJointPriorDist:
    """Evaluate one prior, where a number is a fixed value. Any failure is a ValueError that says why."""
    try:
        value = evaluate(text, resolve)
    except (LookupError, TypeError, ArithmeticError, AttributeError, ImportError, OSError) as error:
        raise ValueError(str(error)) from error
    if isinstance(value, int | float) and not isinstance(value, bool):
        return DeltaFunction(float(value))
    if not isinstance(value, Prior | BaseJointPriorDist):
        raise ValueError("it is neither a number nor a prior such as Uniform(minimum=0, maximum=1)")
    return value


def prior_from_text(text: str) -> Prior:
    """Read one prior in Bilby's syntax without running code. Anything off the allow-list is an InputError."""
    try:
        return build_prior(text, allowed_name)
    except ValueError as error:
        raise InputError(f"The prior '{text[:200]}' cannot be read: {error}.") from error
