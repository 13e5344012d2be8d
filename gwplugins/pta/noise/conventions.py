"""What noise files leave unsaid or get wrong, the units of DM noise and the kind of EQUAD, settled by the residuals."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import linalg

from gwplugins.core.errors import InputError
from gwplugins.pta.data.pulsar import Pulsar
from gwplugins.pta.noise.model import NoiseModel, PowerLaw
from gwplugins.pta.noise.whitening import Whitener, WhiteNoise
from gwplugins.pta.units import TEMPONEST_DM

_DECISIVE = 5.0
"""A gain in ln L that settles a convention. It takes twice this to overrule the name of a key."""
_IMMATERIAL = 0.1
"""Readings of an EQUAD that differ by less than this in a pulsar's total weight need not be told apart."""
_ANY_RED_NOISE = PowerLaw("red", -13.0, 3.0)
"""Louder than most, so that red noise or a source that the values leave out does not pass for white noise."""
_RIDGE = 1e-11
"""Stands for the flat prior of the timing model, whose columns have unit length."""


@dataclass(frozen=True)
class NoiseConventions:
    """How to read the noise keys whose meaning the files do not record.

    Attributes
    ----------
    equad
        What every EQUAD is, whatever its key says. By default, the residuals decide.
    dm_units
        The units of DM-noise amplitudes. ``auto`` takes, for each pulsar, those that fit its residuals better.
    gamma_sign
        ``index`` for a spectrum f^-gamma, ``slope`` for f^gamma; ``auto`` reads negative values as slopes.
    ignore
        Patterns, with ``*``, of keys to leave out.
    replace
        Whether given noise values replace all of a pulsar's own, and not only those of the same kind.
    red_span
        One over the lowest frequency (s) of red noise; by default each pulsar's own span.
    """

    equad: Literal["t2equad", "tnequad"] | None = None
    dm_units: Literal["auto", "enterprise", "temponest"] = "auto"
    gamma_sign: Literal["auto", "index", "slope"] = "auto"
    ignore: Sequence[str] = ()
    replace: bool = False
    red_span: float | None = None

    def __post_init__(self) -> None:
        for name, choices in (
            ("equad", (None, "t2equad", "tnequad")),
            ("dm_units", ("auto", "enterprise", "temponest")),
            ("gamma_sign", ("auto", "index", "slope")),
        ):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {choices}, not {getattr(self, name)!r}.")
        object.__setattr__(
            self, "ignore", (self.ignore,) if isinstance(self.ignore, str) else tuple(self.ignore)
        )


class Remarks:
    """Messages that many pulsars share, each said once with a list of its subjects."""

    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, message: str, *subjects: str) -> None:
        if subjects:
            self._subjects[message].update(dict.fromkeys(subjects))

    def sentences(self) -> tuple[str, ...]:
        return tuple(f"{message}: {', '.join(subjects)}." for message, subjects in self._subjects.items())


def with_equad(model: NoiseModel, kind: str) -> NoiseModel:
    """The model with every EQUAD read as ``kind``, unless some backend has one of each."""
    if set(model.t2equad) & set(model.tnequad):
        return model
    values = {**model.t2equad, **model.tnequad}
    if kind == "t2equad":
        return replace(model, t2equad=values, tnequad={})
    return replace(model, t2equad={}, tnequad=values)


def with_inferred_equads(
    pulsars: Sequence[Pulsar],
    models: list[NoiseModel],
    named: Mapping[int, str],
    notes: Remarks,
    warnings: Remarks,
) -> list[NoiseModel]:
    """Read each pulsar's EQUADs as fits its residuals, or else as fits all those whose keys have the same name.

    ``named`` has ``t2equad``, ``tnequad`` or ``equad``, by the index of each pulsar whose keys all agree.
    """
    gains, models = {index: _tnequad_gain(pulsars[index], models[index]) for index in named}, list(models)
    for index, name in named.items():
        pulsar, gain, needed = pulsars[index], gains[index], _DECISIVE * (1 if name == "equad" else 2)
        deciding = (
            gain if abs(gain) >= needed else sum(gains[other] for other in named if named[other] == name)
        )
        better = "tnequad" if deciding > 0 else "t2equad"
        if abs(deciding) >= needed and better != name:
            models[index] = with_equad(models[index], better)
            (notes if name == "equad" else warnings).add(
                f"The log10_{name} keys are read as {better}, which fits the residuals better (equad-convention sets "
                "this; each pulsar's gain in ln L is in brackets)",
                f"{pulsar.name} ({gain * np.sign(deciding):.0f})",
            )
        elif name == "equad":
            first, second = (np.sum(1 / one.variances(pulsar)) for one in _readings(models[index]))
            if abs(math.log(first / second)) > _IMMATERIAL:
                key = f"{pulsar.name}_{min(models[index].t2equad)}_log10_equad".replace("*_", "")
                raise InputError(
                    f"The key {key} is ambiguous, and the residuals do not settle it. Set "
                    "equad-convention to t2equad (scaled by EFAC, as in tempo2) or tnequad (not scaled, as in "
                    "TempoNest and enterprise before 3.3)."
                )
            notes.add("The two meanings of log10_equad hardly differ, and t2equad is used", pulsar.name)
    return models


def _readings(model: NoiseModel) -> tuple[NoiseModel, NoiseModel]:
    return with_equad(model, "t2equad"), with_equad(model, "tnequad")


def _tnequad_gain(pulsar: Pulsar, model: NoiseModel) -> float:
    """The noise log-likelihood with the EQUADs read as tnequad, less that as t2equad."""
    readings = _readings(model)
    # For relative changes c of the variances the gain has the variance sum(c^2) / 2, here too small to count.
    if np.sum(np.log(readings[0].variances(pulsar) / readings[1].variances(pulsar)) ** 2) < 0.1:
        return 0.0
    design = pulsar.design[:, np.abs(pulsar.design).max(axis=0, initial=0.0) > 0]
    design = design / np.abs(design).max(axis=0, initial=0.0)
    design /= np.linalg.norm(design / np.sqrt(model.variances(pulsar))[:, None], axis=0)
    modes = [law.modes(pulsar) for law in (*model.power_laws, _ANY_RED_NOISE)]
    columns = np.column_stack([design, *modes, pulsar.residuals - model.delay(pulsar)])
    precisions = np.where(np.arange(columns.shape[1] - 1) < design.shape[1], _RIDGE, 1.0)

    def log_likelihood(white: WhiteNoise) -> float:
        whitened = white(columns)
        gram = whitened.T @ whitened
        return (
            _gain(gram[:-1, :-1], gram[-1, :-1], precisions) - float(gram[-1, -1] + white.log_determinant) / 2
        )

    return log_likelihood(WhiteNoise(pulsar, readings[1])) - log_likelihood(WhiteNoise(pulsar, readings[0]))


def _gain(gram: np.ndarray, overlaps: np.ndarray, precisions: np.ndarray | float) -> float:
    """What columns with normal coefficients add to ln L, less the half log-determinant of their ``precisions``."""
    matrix = gram.copy()
    # The relative jitter keeps a wildly wrong reading from breaking the factorization.
    matrix[np.diag_indices_from(matrix)] = precisions + np.diag(gram) * (1 + 1e-13)
    lower = linalg.cholesky(matrix, lower=True)
    solved = linalg.solve_triangular(lower, overlaps, lower=True)
    return float(solved @ solved / 2 - np.log(np.diag(lower)).sum())


def with_dm_units(
    pulsars: Sequence[Pulsar], models: list[NoiseModel], asked: str, notes: Remarks, warnings: Remarks
) -> list[NoiseModel]:
    """The models with their DM noise in enterprise's units, from the units that were ``asked`` for."""
    having = [
        index for index, model in enumerate(models) if any(law.label == "DM" for law in model.power_laws)
    ]
    converted = set(having) if asked == "temponest" else set()
    if asked == "auto":
        gains = {index: _temponest_gain(pulsars[index], models[index]) for index in having}
        total = sum(gains.values())
        for index, gain in gains.items():
            deciding = gain if abs(gain) >= _DECISIVE else total
            if deciding >= _DECISIVE:
                converted.add(index)
            units = "TempoNest's" if index in converted else "enterprise's"
            if abs(deciding) < _DECISIVE:
                message = (
                    "The residuals leave the units of DM noise open; enterprise's are used (set dm-units)"
                )
                warnings.add(message, pulsars[index].name)
            else:
                reason = "fit the residuals better" if deciding == gain else "fit the whole array better"
                notes.add(
                    f"DM-noise amplitudes are read in {units} units, which {reason} (dm-units sets this; "
                    "each pulsar's gain in ln L is in brackets)",
                    f"{pulsars[index].name} ({gain if index in converted else -gain:.0f})",
                )
        if 0 < len(converted) < len(having):
            warnings.add(
                "The pulsars disagree on the units of DM noise; check those read as TempoNest's",
                *(pulsars[index].name for index in sorted(converted)),
            )
    return [_from_temponest(model) if index in converted else model for index, model in enumerate(models)]


def _from_temponest(model: NoiseModel) -> NoiseModel:
    laws = [
        replace(law, log10_amplitude=law.log10_amplitude + math.log10(TEMPONEST_DM))
        if law.label == "DM"
        else law
        for law in model.power_laws
    ]
    return replace(model, power_laws=tuple(laws))


def _temponest_gain(pulsar: Pulsar, model: NoiseModel) -> float:
    """The noise log-likelihood with the DM amplitude read in TempoNest's units, less that in enterprise's."""
    whiten = Whitener(pulsar, replace(model, power_laws=()))
    modes = whiten(np.hstack([law.modes(pulsar) for law in model.power_laws]))
    gram, overlaps = modes.T @ modes, modes.T @ whiten(pulsar.residuals - model.delay(pulsar))
    is_dm = np.concatenate([np.full(2 * law.components, law.label == "DM") for law in model.power_laws])

    def log_likelihood(factor: float) -> float:
        scale = np.where(is_dm, factor, 1.0)
        return _gain(gram * np.outer(scale, scale), overlaps * scale, 1.0)

    return log_likelihood(TEMPONEST_DM) - log_likelihood(1.0)
