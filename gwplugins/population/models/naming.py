"""From the entries of an ini file's ``models`` to models."""

import inspect
import math
import pkgutil
import runpy
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

from gwplugins.core import InputError
from gwplugins.core.errors import suggestion
from gwplugins.core.text.expressions import evaluate
from gwplugins.population import models
from gwplugins.population.models.generic import as_model

BUILT_IN: dict[str, type[models.Model]] = {
    "power-law": models.PowerLaw,
    "power-law-peak": models.PowerLawPeak,
    "broken-power-law-two-peaks": models.BrokenPowerLawTwoPeaks,
    "broken-power-law-two-tapers": models.BrokenPowerLawTwoTapers,
    "power-law-spline": models.PowerLawSpline,
    "power-law-mass-ratio": models.PowerLawMassRatio,
    "constant-rate": models.ConstantRate,
    "power-law-redshift": models.PowerLawRedshift,
    "madau-dickinson": models.MadauDickinsonRedshift,
    "beta-spins": models.BetaSpins,
    "isotropic-gaussian-tilts": models.IsotropicGaussianTilts,
    "beta-spins-by-moments": models.BetaSpinsByMoments,
    "truncated-normal-spins": models.TruncatedNormalSpins,
    "free-mean-tilts": models.FreeMeanTilts,
    "gaussian-effective-spins": models.GaussianEffectiveSpins,
    "bivariate-effective-spins": models.BivariateEffectiveSpins,
    "normal": models.Normal,
}
CATALOGUES = {
    "gwtc3": ("power-law-peak", "power-law-redshift", "beta-spins-by-moments", "isotropic-gaussian-tilts"),
    "gwtc4": (
        "broken-power-law-two-tapers",
        "power-law-redshift",
        "truncated-normal-spins",
        "free-mean-tilts",
    ),
}
SIREN = "spectral-siren"
COSMOLOGY = ("H0", "Om0")
_GWPOPULATION_ONLY = ("break_fraction", "gaussian_mass_maximum", "w0")
"""Hyper-parameters in GWTC-3's prior file that no built-in model has."""
_VARIANTS: dict[type, type] = {
    models.BetaSpins: models.BetaSpinsByMoments,
    models.IsotropicGaussianTilts: models.FreeMeanTilts,
    models.GaussianEffectiveSpins: models.BivariateEffectiveSpins,
    models.BrokenPowerLawTwoPeaks: models.BrokenPowerLawTwoTapers,
}


class FromScript:
    """A function or object that a Python file defines. It is pickled as the way to load it again."""

    def __init__(self, path: Path, entry: str, max_redshift: float) -> None:
        self._recipe = (path, entry, max_redshift)
        name = entry.partition("(")[0].strip()
        try:
            contents = runpy.run_path(str(path))
        except Exception as error:
            raise InputError(f"{path} cannot be run ({type(error).__name__}: {error}).") from error
        if name not in contents:
            raise InputError(
                f"{path} defines no '{name}'.{suggestion(name, [key for key in contents if key[0] != '_'])}"
            )
        self.__wrapped__ = _instance(contents[name], entry, max_redshift)
        self.__name__ = name

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._recipe


def load_callable(entry: str, key: str, script: Path | None, max_redshift: float) -> Callable[..., Any]:
    """Load a dotted path, or a name in ``script``. A class is called, with any arguments in brackets."""
    name = entry.partition("(")[0].strip()
    if script is not None and "." not in name:
        return FromScript(script, entry, max_redshift)
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key}: '{name}' cannot be imported ({error}). Give its dotted path, or define it in model-file."
        ) from error
    return _instance(found, entry, max_redshift)


def build_model(entry: str, script: Path | None, max_redshift: float) -> models.Model:
    """The model that one entry of ``models`` names."""
    name = entry.partition("(")[0].strip()
    if (short := name.lower().replace("_", "-")) in BUILT_IN:
        return _instance(BUILT_IN[short], entry, max_redshift)
    if "." not in name and (script is None or not name.isidentifier()):
        raise InputError(
            f"models: there is no model called '{name}'.{suggestion(name, [*BUILT_IN, *CATALOGUES, SIREN])}"
        )
    found = load_callable(entry, "models", script, max_redshift)
    return as_model(found)


def build_models(
    entries: Sequence[str], script: Path | None, max_redshift: float, with_priors: Collection[str] = ()
) -> list[models.Model]:
    """The models of a run, each in the form that has the hyper-parameters which the user gave priors to."""
    names = [name for entry in entries for name in CATALOGUES.get(entry.lower().replace("-", ""), [entry])]
    sirens = [name for name in names if name.lower().replace("_", "-") == SIREN]
    built = [build_model(name, script, max_redshift) for name in names if name not in sirens]
    unclaimed = set(with_priors).difference(*(model.variable_names for model in built))
    for index, model in enumerate(built):
        if type(model) in _VARIANTS and unclaimed & set((variant := _VARIANTS[type(model)]()).variable_names):
            built[index] = variant
        elif isinstance(model, models.ConstantRate) and (sirens or unclaimed & set(COSMOLOGY)):
            built[index] = models.SpectralSiren(model)
    if sirens and not any(isinstance(model, models.SpectralSiren) for model in built):
        raise InputError(
            f"models: {SIREN} needs constant-rate, power-law-redshift or madau-dickinson beside it."
        )
    return built


def known_hyper_parameters() -> set[str]:
    """The hyper-parameters of every built-in model, and the others that a catalogue's prior file has."""
    every = [kind() for kind in BUILT_IN.values() if kind is not models.Normal]
    ours = {name for model in every for name in (*model.variable_names, *model.default_constraints())}
    return {*ours, *COSMOLOGY, *_GWPOPULATION_ONLY}


def _instance(found: Any, entry: str, max_redshift: float) -> Any:
    _, bracket, rest = entry.partition("(")
    if not (callable(found) or hasattr(found, "prob")) or (bracket and not inspect.isclass(found)):
        raise InputError(f"'{entry}' must be a function, or a class with its arguments in brackets.")
    if not inspect.isclass(found):
        return found

    def construct(*arguments: Any, **keywords: Any) -> Any:
        signature = inspect.signature(found)
        given = signature.bind_partial(*arguments, **keywords).arguments
        limits = [
            key for key in ("max_redshift", "z_max") if key in signature.parameters and key not in given
        ]
        return found(*arguments, **keywords, **dict.fromkeys(limits, max_redshift))

    try:
        return evaluate(
            f"_model({rest or ')'}", {"_model": construct, "inf": math.inf, "pi": math.pi}.__getitem__
        )
    except (TypeError, ValueError, LookupError) as error:
        raise InputError(f"'{entry}' cannot be built: {error}") from error
