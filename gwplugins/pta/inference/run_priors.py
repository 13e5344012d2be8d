"""The priors of a run: the defaults, the user's, and those that its options fix."""

import copy
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from bilby.core.prior import Constraint, DeltaFunction, PriorDict, Uniform

from gwplugins.core.analysis import Analysis
from gwplugins.core.errors import InputError
from gwplugins.core.priors import override_priors, user_priors
from gwplugins.pta.data.pulsar import Pulsar, find_pulsar
from gwplugins.pta.inference.inputs import Inputs
from gwplugins.pta.noise.common_process import AMPLITUDE, GAMMA, POWER
from gwplugins.pta.options import PTAOptions
from gwplugins.pta.priors import (
    FALLBACK_DISTANCE,
    UniformInStrain,
    default_priors,
)
from gwplugins.pta.signal.parameters import SignalForm, distance_name

_PULSAR_PARAMETER = re.compile(
    r"(.+?)(_p_dist|_p_phase(?:_\d+)?|_(?:red_noise|dm_gp|chrom_gp|band_noise_.+|group_noise_.+|hf_noise|gp_sw)_(?:log10_A|gamma))"
)
# The values that a prior may cover.
_DOMAINS = {
    "cos_gwtheta": (-1, 1),
    "cos_inc": (-1, 1),
    "log10_fgw": (-12, -5),
    "log10_mc": (0, 13),
    "log10_h": (-40, -6),
    "log10_dist": (-6, 9),
    "p_dist": (0, 1000),
    AMPLITUDE: (-40, -8),
    GAMMA: (-1, 20),
    POWER: (-15, -2),
    "gp_sw_log10_A": (-40, 3),
    "log10_A": (-40, -8),
    "gamma": (-20, 20),
}


def spelling(name: str, pulsars: Sequence[Pulsar], where: str) -> str:
    """A parameter's name, with its pulsar spelt as in the data."""
    match = _PULSAR_PARAMETER.fullmatch(name)
    return find_pulsar(match[1], pulsars, where).name + match[2] if match else name


def support(prior: Any) -> tuple[float, float]:
    """The range of a prior, less a billionth of it at each end."""
    if hasattr(prior, "condition_func") or hasattr(prior, "dist"):
        return float(prior.minimum), float(prior.maximum)
    ends = zip((prior.minimum, prior.maximum), (1e-9, 1 - 1e-9), strict=True)
    low, high = (float(end if np.isfinite(end) else prior.rescale(quantile)) for end, quantile in ends)
    return low, high


def build_priors(analysis: Analysis[PTAOptions], form: SignalForm, inputs: Inputs) -> PriorDict:
    """Priors for every parameter of the model, whether it is to be sampled or integrated out.

    A prior on ``red_noise_log10_A`` or the like, with no pulsar's name, is for every pulsar that has none of its own.
    One on ``p_dist`` is for those whose distance is unknown.
    """
    options, pulsars = analysis.options, inputs.pulsars
    given = [name for name, prior in user_priors(options).items() if not isinstance(prior, Constraint)]
    amplitude = options.amplitude
    if amplitude == "auto":
        by_distance = options.target_distance is not None or any(
            name.startswith("log10_dist") for name in given
        )
        amplitude = "distance" if by_distance else "strain"
    defaults = default_priors(form, pulsars, inputs.noise_parameters, amplitude)
    for name in ("log10_fgw" + suffix for suffix in form.suffixes):
        low, high = math.log10(options.minimum_frequency), math.log10(options.maximum_frequency)
        defaults[name] = Uniform(low, high, name, defaults[name].latex_label)

    spellings = {name: spelling(name, pulsars, "A prior") for name in given}
    if len(set(spellings.values())) < len(spellings):
        raise InputError(
            "The priors name one pulsar's parameter twice, with and without its J or B. Keep one."
        )
    aliases = [name for name, spelt in spellings.items() if spelt != name and spelt in defaults]
    general = {
        name: name.removeprefix(f"{pulsars[one.pulsar].name}_")
        for one in inputs.processes
        for name in one.names
    }
    unknown = [one for one in pulsars if one.distance in (None, FALLBACK_DISTANCE) and form.pulsar_term]
    general |= {distance_name(one.name): "p_dist" for one in unknown}
    for name in given if inputs.sampled is None else ():
        if name.endswith(("_log10_A", "_gamma")) and not name.startswith("gw_"):
            raise InputError(f"The prior on {name} needs pulsar-noise = sample.")
    priors = override_priors(defaults, options, [*aliases, *general.values()])
    for name, stem in general.items():
        if stem in given and name not in spellings.values():
            priors[name] = copy.copy(priors[stem])
            priors[name].name, priors[name].latex_label = name, defaults[name].latex_label
    for stem in set(general.values()) & set(given):
        del priors[stem]
    for name in aliases:
        priors[spellings[name]] = priors.pop(name)

    for name, (key, value) in _fixed_by_options(options).items():
        if name in given and key != "frequency":
            raise InputError(f"{key} fixes {name}, which has a prior too. Keep one.")
        if name in given:
            analysis.note("frequency is set, so the prior on log10_fgw is not used.")
        priors[name] = DeltaFunction(value, name, priors[name].latex_label)
    if options.amplitude_prior == "uniform":
        _make_uniform(priors, options, form)
    _check_domains(priors)
    if "p_dist" not in given:
        _report_distances(
            analysis, [one for one in unknown if distance_name(one.name) not in spellings.values()]
        )
    return priors


def _fixed_by_options(options: PTAOptions) -> dict[str, tuple[str, float]]:
    fixed = {}
    if options.frequency is not None:
        fixed["log10_fgw"] = "frequency", math.log10(options.frequency)
    if options.target_ra is not None and options.target_dec is not None:
        fixed["gwphi"] = "target-ra", math.radians(options.target_ra)
        fixed["cos_gwtheta"] = "target-dec", math.sin(math.radians(options.target_dec))
    if options.target_distance is not None:
        fixed["log10_dist"] = "target-distance", math.log10(options.target_distance)
    return fixed


def _make_uniform(priors: PriorDict, options: PTAOptions, form: SignalForm) -> None:
    for name in (("log10_mc" if options.target_distance else "log10_h") + end for end in form.suffixes):
        if name not in priors or priors[name].is_fixed:
            raise InputError(
                f"amplitude-prior = uniform needs {name} to be sampled. Free it, with amplitude = auto."
            )
        priors[name] = UniformInStrain(*support(priors[name]), name, priors[name].latex_label)


def domain(name: str) -> tuple[float, float]:
    """The values that a parameter may have."""
    stem = re.sub(r"_\d+$", "", name)
    return next((ends for end, ends in _DOMAINS.items() if f"_{stem}".endswith(f"_{end}")), (-np.inf, np.inf))


def _check_domains(priors: PriorDict) -> None:
    for name, prior in priors.items():
        if domain(name)[1] < np.inf and not isinstance(prior, Constraint):
            (low, high), (least, most) = support(prior), domain(name)
            if not least <= low <= high <= most:
                hint = " GaussianPulsarDistance(mu, sigma), in kpc, is cut off at zero." * name.endswith(
                    "_p_dist"
                )
                raise InputError(
                    f"The prior of {name} covers {low:.4g} to {high:.4g}, but must lie within {least} to {most}.{hint}"
                )


def _report_distances(analysis: Analysis[PTAOptions], pulsars: Sequence[Pulsar]) -> None:
    mean, error = FALLBACK_DISTANCE
    remedy = (
        "A wrong distance biases a detected source's chirp mass. A prior on <name>_p_dist sets one, "
        "and p_dist: LogUniform(0.1, 10) leaves them all open."
    )
    if names := [pulsar.name for pulsar in pulsars if pulsar.distance is None]:
        analysis.warn(
            f"No distance is known for {', '.join(names)}, so it is {mean} +/- {error} kpc. {remedy}"
        )
    if names := [pulsar.name for pulsar in pulsars if pulsar.distance == FALLBACK_DISTANCE]:
        analysis.warn(
            f"The distance {mean} +/- {error} kpc is enterprise's placeholder for an unknown one: "
            f"{', '.join(names)}. {remedy}"
        )
