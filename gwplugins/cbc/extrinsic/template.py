"""A source model at few frequencies, and the test of whether one function of frequency describes it.

For aligned spins and the dominant mode, with c the cosine of the inclination and D the distance in Mpc,

    h+ = h(f) exp(2 i phase) (1 + c^2) / (2 D),        hx = -i h(f) exp(2 i phase) c / D.

Whether a source model has this form is found by trying it, so that a user's own model is judged as LALSuite's are.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bilby.gw.waveform_generator import WaveformGenerator

from gwplugins.cbc.extrinsic.prior_split import NotSeparable
from gwplugins.cbc.sequence import frequency_limits, has_sequence, waveform_at, without_multibanding

_FACE_ON = {"theta_jn": 0.0, "phase": 0.0, "luminosity_distance": 1.0}
TRIAL_VIEWS = (
    {"theta_jn": 0.9, "phase": 0.4, "luminosity_distance": 300.0},
    {"theta_jn": 2.0, "phase": 2.3, "luminosity_distance": 2000.0},
)
# The largest relative error, in the norm, that passes for rounding.
_AGREEMENT = 2e-4
_PROBES = 200


class Template:
    """h(f) of a waveform generator. ``trials`` are intrinsic parameters at which its form is tested.

    Attributes
    ----------
    dominant_mode
        Whether the waveform has the form above.
    sparse
        Whether the model gives the same values at a few frequencies as on its whole grid.
    """

    def __init__(self, generator: WaveformGenerator, trials: Sequence[Mapping[str, float]]) -> None:
        self.generator = generator = without_multibanding(generator)
        self.sparse = False
        usable = [(point, values) for point in trials if (values := self.modes(point, _FACE_ON)) is not None]
        if not usable:
            raise NotSeparable("the waveform fails at every point of the prior that was tried")
        if usable[0][1].shape[0] != 2:
            raise NotSeparable("the waveform has polarizations other than plus and cross")
        present = np.flatnonzero(np.any([values[0] for _, values in usable], axis=0)[1:]) + 1
        if len(present) < 2:
            raise NotSeparable("the waveform is zero throughout the band")
        self.first_bin = int(present[0])
        bins = np.unique(np.geomspace(present[0], present[-1], _PROBES).round().astype(int))
        self.sparse = has_sequence(generator) and self._sparse_agrees(bins, usable)
        probe = self.at(bins)
        self.trials, self.probed_bins = [point for point, _ in usable], bins
        self.dominant_mode = all(
            agree(probe.modes(point, view), _quadrupole(view) * values[0, bins], bins)
            for point, values in usable
            for view in TRIAL_VIEWS
        )

    def covers(self, frequencies: np.ndarray) -> np.ndarray:
        """Which of its frequency array the generator fills."""
        highest = frequency_limits(self.generator)[1]
        return (frequencies >= frequencies[self.first_bin]) & (frequencies <= highest)

    def excuses(self, error: RuntimeError) -> bool:
        """Whether Bilby would take this error of LALSuite's for a source without a waveform."""
        catches = self.generator.waveform_arguments.get("catch_waveform_errors", False)
        return bool(catches) and "Input domain error" in str(error)

    def full(self, parameters: Mapping[str, float]) -> np.ndarray:
        """h at 1 Mpc on the generator's whole frequency array; zero where the model refuses the parameters."""
        modes = self.modes(parameters, _FACE_ON)
        return np.zeros(len(self.generator.frequency_array), complex) if modes is None else modes[0]

    def at(self, bins: np.ndarray) -> TemplateAtBins:
        """h at some indices of the frequency array."""
        return TemplateAtBins(self, bins)

    def median(self, points: Sequence[Mapping[str, float]]) -> Mapping[str, float]:
        """The point with the median chirp mass, whose waveform is the best single stand-in for them all."""
        converted = [self.generator.parameter_conversion({**point, **_FACE_ON})[0] for point in points]
        masses = np.array([[point.get("mass_1", 1.0), point.get("mass_2", 1.0)] for point in converted])
        return points[np.argsort(masses.prod(axis=1) ** 3 / masses.sum(axis=1))[len(points) // 2]]

    def modes(self, parameters: Mapping[str, float], view: Mapping[str, float]) -> np.ndarray | None:
        """h+ and hx on the whole frequency array, at the inclination, phase and distance in ``view``."""
        modes = self.generator.frequency_domain_strain(seen_from(parameters, view))
        if modes is None:
            return None
        return np.array([modes["plus"], modes["cross"]] if set(modes) == {"plus", "cross"} else [[0]])

    def _sparse_agrees(
        self, bins: np.ndarray, usable: Sequence[tuple[Mapping[str, float], np.ndarray]]
    ) -> bool:
        """Not every model can be called at uneven frequencies, and some then give other values."""
        self.sparse = True
        try:
            for subset in (bins, bins[len(bins) // 10 : len(bins) // 2]):
                probe = self.at(subset)
                if not all(
                    agree(probe.modes(point, _FACE_ON), modes[:, subset], subset) for point, modes in usable
                ):
                    return False
        except Exception:  # A user's model may raise anything when its frequencies are not evenly spaced.
            return False
        return True


class TemplateAtBins:
    """A `Template` at fixed indices of the frequency array, which may repeat."""

    def __init__(self, template: Template, bins: np.ndarray) -> None:
        self._template, self._sequence, self._places = template, None, bins
        if template.sparse:
            # Given no reference frequency, LALSimulation takes the first of the sequence.
            wanted, places = np.unique(np.append(bins, template.first_bin), return_inverse=True)
            self._sequence = waveform_at(template.generator, template.generator.frequency_array[wanted])
            self._places = places[:-1]

    def __call__(self, parameters: Mapping[str, float]) -> np.ndarray | None:
        """h at 1 Mpc, or None if the model refuses the parameters."""
        modes = self._evaluate(parameters, _FACE_ON)
        return None if modes is None else modes[0].take(self._places)

    def modes(self, parameters: Mapping[str, float], view: Mapping[str, float]) -> np.ndarray | None:
        """h+ and hx at the inclination, phase and distance in ``view``."""
        modes = self._evaluate(parameters, view)
        return None if modes is None else modes[:, self._places]

    def _evaluate(self, parameters: Mapping[str, float], view: Mapping[str, float]) -> np.ndarray | None:
        if self._sequence is None:
            return self._template.modes(parameters, view)
        try:
            return self._sequence(seen_from(parameters, view))
        except RuntimeError as error:
            if self._template.excuses(error):
                return None
            raise


def seen_from(parameters: Mapping[str, float], view: Mapping[str, float]) -> dict[str, Any]:
    """``parameters`` with those of ``view``, and without any that Bilby's conversion would let override them."""
    changed = {**parameters, **view}
    changed.pop("delta_phase", None)
    if "theta_jn" in view:
        changed.pop("cos_theta_jn", None)
    return changed


def _quadrupole(view: Mapping[str, float]) -> np.ndarray:
    """The factors that take h to h+ and hx."""
    cosine = np.cos(view["theta_jn"])
    amplitudes = np.array([[(1 + cosine**2) / 2], [-1j * cosine]])
    return amplitudes * np.exp(2j * view["phase"]) / view["luminosity_distance"]


def agree(
    found: np.ndarray | None, expected: np.ndarray, bins: np.ndarray, limit: float = _AGREEMENT
) -> bool:
    """Compare with the weight that gives an inspiral equal power at every one of the bins."""
    if found is None or found.shape != expected.shape:
        return False
    weights = bins ** (7 / 6)
    return bool(np.linalg.norm((found - expected) * weights) <= limit * np.linalg.norm(expected * weights))
