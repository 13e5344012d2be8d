"""bilby_pipe's rules for priors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import bilby
import numpy as np
from bilby.core.prior import Constraint, Cosine, Prior, PriorDict, Sine, Uniform
from bilby.gw.cosmology import get_available_cosmologies, get_cosmology, set_cosmology

from gwplugins.cbc.options import CbcOptions
from gwplugins.cbc.waveform import named
from gwplugins.core.errors import InputError, check_known, suggestion
from gwplugins.core.priors import user_priors, with_conversion


def use_cosmology(name: str) -> None:
    """Make a cosmology Bilby's default, which its priors and conversions read."""
    check_known([name], get_available_cosmologies(), "cosmology: Bilby has no")
    set_cosmology(name)


def time_key(options: CbcOptions) -> str:
    """The name of the time parameter."""
    return "geocent_time" if "geocent" in options.time_reference else f"{options.time_reference}_time"


def build_priors(
    options: CbcOptions,
    trigger: float,
    calibration: Mapping[str, Prior],
    warn: Callable[[str], None],
    changes: Path | None = None,
) -> PriorDict:
    """The whole prior: prior-dict, or else prior-file, or else the defaults of default-prior.

    A time prior around the trigger is added if there is none. An isotropic sky is restated in the reference frame.
    The priors in the file ``changes`` go over all those.
    """
    home = bilby.gw.prior if hasattr(bilby.gw.prior, options.default_prior) else bilby.core.prior
    kind = named("default-prior", options.default_prior, home)
    if not (isinstance(kind, type) and issubclass(kind, PriorDict)):
        raise InputError(
            f"default-prior: '{options.default_prior}' is not a kind of PriorDict. Try BBHPriorDict."
        )
    if options.prior_dict and options.prior_file is not None:
        warn("prior-dict replaces the whole of prior-file, as in bilby_pipe: the file is not used.")
    file = None if options.prior_dict or options.prior_file is None else _prior_file(options.prior_file)
    given = user_priors(replace(options, prior_file=file))
    priors = with_conversion(kind(dictionary=dict(given)) if given else kind(), given)

    later = {} if changes is None else user_priors(replace(options, prior_file=changes, prior_dict={}))
    for name, prior in later.items():
        priors[name] = prior
    _restate_sky(priors, options)
    key = time_key(options)
    if key not in priors:
        half = options.deltat / 2
        label = "$t_c$" if key == "geocent_time" else f"$t_{key[0]}$"
        priors[key] = Uniform(trigger - half, trigger + half, name=key, latex_label=label, unit="$s$")
    geocentric = "geocent_time" in priors and not isinstance(priors["geocent_time"], Constraint)
    if key != "geocent_time" and geocentric:
        warn(
            f"With time-reference = {options.time_reference}, the prior of {key} holds, not that of geocent_time."
        )
        del priors["geocent_time"]
    for name, prior in calibration.items():
        priors[name] = later.get(name, prior)
    if options.convert_to_flat_in_component_mass:
        warn(
            "convert-to-flat-in-component-mass is ignored, as in bilby_pipe. For that prior, give "
            "UniformInComponentsChirpMass and UniformInComponentsMassRatio."
        )
    _check_cosmology(priors, options)
    return priors


def _prior_file(name: Path | str) -> Path:
    """A file; or by name, one of Bilby's or of bilby_pipe's, which is found without being imported."""
    if Path(name).is_file():
        return Path(name)
    folders = [Path(bilby.gw.prior.DEFAULT_PRIOR_DIR)]
    pipe = find_spec("bilby_pipe")
    if pipe is not None and pipe.origin is not None:
        folders.append(Path(pipe.origin).parent / "data_files")
    known = {path.stem: path for folder in folders for path in folder.glob("*.prior")}
    if str(name).removesuffix(".prior") in known:
        return known[str(name).removesuffix(".prior")]
    hint = suggestion(str(name), known)
    if pipe is None:
        hint = " bilby_pipe's named priors need the `pipe` extra of this package."
    raise InputError(f"prior-file: there is no file '{name}'.{hint}")


def _restate_sky(priors: PriorDict, options: CbcOptions) -> None:
    if options.reference_frame == "sky":
        return
    if _same(priors.get("dec"), Cosine()) and _same(priors.get("ra"), Uniform(0, 2 * np.pi)):
        del priors["ra"], priors["dec"]
        if "azimuth" not in priors:
            priors["azimuth"] = Uniform(0, 2 * np.pi, latex_label=r"$\epsilon$", boundary="periodic")
        if "zenith" not in priors:
            priors["zenith"] = Sine(latex_label=r"$\kappa$")
    elif not {"zenith", "azimuth"} <= priors.keys() or {"ra", "dec"} & priors.keys():
        raise InputError(
            f"reference-frame = {options.reference_frame} needs priors on zenith and azimuth, or isotropic ones on ra "
            "and dec. For any other prior on ra and dec, set reference-frame = sky."
        )


def _same(prior: Any, default: Prior) -> bool:
    limits = (default.minimum, default.maximum)
    return type(prior) is type(default) and np.allclose((prior.minimum, prior.maximum), limits, atol=1e-4)


def _check_cosmology(priors: PriorDict, options: CbcOptions) -> None:
    for name, prior in priors.items():
        if isinstance(prior, bilby.gw.prior.Cosmological) and not prior.cosmology.is_equivalent(
            get_cosmology()
        ):
            raise InputError(
                f"The prior of {name} uses the cosmology {prior.cosmology.name}, but cosmology = {options.cosmology}. "
                "Make the two the same."
            )
