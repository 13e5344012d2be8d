"""The orbital harmonics of a waveform.

With the masses, the spins and Bilby's ``theta_jn`` and ``phi_jl`` held, and D the distance in Mpc,

    h(f) = sum over m of exp(i m phase) h_m(f) / D

in each polarization. Whether a source model has this form, with m from 1 to 4, is found by trying it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from gwplugins.cbc.extrinsic.prior_split import NotSeparable
from gwplugins.cbc.extrinsic.template import TRIAL_VIEWS, Template, agree, seen_from
from gwplugins.cbc.sequence import LalSequence, is_lal, with_arguments

HARMONICS = (1, 2, 3, 4)
# The relative error that passes for rounding. IMRPhenomXPHM's precession angles magnify the last digit of a spin,
# which the phase turns: to over 2e-4 in one trial of 400, and to 5.5e-4 in the worst of 5,000.
_ROUNDING = 1e-3
_ZERO_PHASE = {"phase": 0.0, "luminosity_distance": 1.0}
# The (l, m) of IMRPhenomXHM, which are those of IMRPhenomXPHM in the frame that precesses with the orbit.
_PHENOM_MODES = [
    (degree, sign * m) for degree, m in ((2, 1), (2, 2), (3, 2), (3, 3), (4, 4)) for sign in (1, -1)
]

Method = Literal["whole", "modes", "phases"]


class HarmonicModel:
    """The harmonics of a source model, by the cheapest method that reproduces its waveforms.

    Attributes
    ----------
    method
        ``whole``: the waveform is the one harmonic m = 2. ``modes``: LALSimulation gives each harmonic from its own
        modes. ``phases``: they are the Fourier transform of whole waveforms at four phases.
    """

    def __init__(self, template: Template) -> None:
        self.template = template
        bins = template.probed_bins
        trials = [
            (point, view, template.modes(point, view)) for point in template.trials for view in TRIAL_VIEWS
        ]
        expected = [(point, view, modes[:, bins]) for point, view, modes in trials if modes is not None]
        arguments = template.generator.waveform_arguments
        self.modes = arguments.get("mode_array") or _PHENOM_MODES
        by_modes = is_lal(template.generator) and str(arguments.get("waveform_approximant")).endswith("HM")
        # The template's own test of few frequencies is face on, where the higher modes hardly show.
        for sparse in (True, False) if template.sparse else (False,):
            template.sparse = sparse
            candidates: list[tuple[Method, tuple[int, ...]]] = [("whole", (2,)), ("phases", HARMONICS)]
            if by_modes and sparse:
                harmonics = {abs(int(m)) for _, m in self.modes} & {*HARMONICS}
                candidates.insert(1, ("modes", tuple(sorted(harmonics))))
            for candidate in candidates:
                self.method, self.harmonics = candidate
                if expected and self._reproduces(expected):
                    return
        raise NotSeparable(
            "the waveform is not a sum of the harmonics 1 to 4 of the orbital phase, over the distance"
        )

    def at(self, bins: Mapping[int, np.ndarray]) -> HarmonicsAtBins:
        """Some harmonics, each at its own indices of the frequency array."""
        return HarmonicsAtBins(self, bins)

    def _reproduces(
        self, expected: Sequence[tuple[Mapping[str, float], Mapping[str, float], np.ndarray]]
    ) -> bool:
        bins = self.template.probed_bins
        try:
            harmonics = self.at(dict.fromkeys(self.harmonics, bins))
            for point, view, modes in expected:
                values = harmonics(seen_from(point, view))
                if values is None:
                    return False
                turns = np.exp(1j * np.array(self.harmonics) * view["phase"]) / view["luminosity_distance"]
                if not agree(turns @ values.reshape(2, len(turns), -1), modes, bins, _ROUNDING):
                    return False
        except RuntimeError:  # LALSimulation refuses some sets of modes.
            return False
        return True


class HarmonicsAtBins:
    """A `HarmonicModel` at fixed indices of the frequency array, which may repeat."""

    def __init__(self, model: HarmonicModel, bins: Mapping[int, np.ndarray]) -> None:
        template = self._template = model.template
        self._method, self._sequences = model.method, []
        if model.method != "modes":
            self._whole = template.at(np.concatenate(list(bins.values())))
            self._numbers = np.concatenate([np.full(len(wanted), m) for m, wanted in bins.items()])
            return
        places, offset = [], 0
        for m, wanted in bins.items():
            # Given no reference frequency, LALSimulation takes the first of the sequence.
            distinct, inverse = np.unique(np.append(wanted, template.first_bin), return_inverse=True)
            modes = [[int(degree), int(order)] for degree, order in model.modes if abs(int(order)) == m]
            generator = with_arguments(template.generator, mode_array=modes)
            self._sequences.append(LalSequence(generator, generator.frequency_array[distinct]))
            places.append(offset + inverse[:-1])
            offset += len(distinct)
        self._places = np.concatenate(places)

    def __call__(self, parameters: Mapping[str, float]) -> np.ndarray | None:
        """h+ and hx at 1 Mpc, with one harmonic after another in each; None if the model refuses the parameters."""
        if self._method == "whole":
            return self._whole.modes(parameters, _ZERO_PHASE)
        if self._method == "phases":
            return self._transform(parameters)
        try:
            source = self._sequences[0].convert(seen_from(parameters, _ZERO_PHASE))
            values = [sequence.evaluate(*source) for sequence in self._sequences]
        except RuntimeError as error:
            if self._template.excuses(error):
                return None
            raise
        return np.concatenate(values, axis=1).take(self._places, axis=1)

    def _transform(self, parameters: Mapping[str, float]) -> np.ndarray | None:
        total = np.zeros((2, len(self._numbers)), complex)
        for phase in 2 * np.pi * np.arange(len(HARMONICS)) / len(HARMONICS):
            modes = self._whole.modes(parameters, _ZERO_PHASE | {"phase": phase})
            if modes is None:
                return None
            total += modes * np.exp(-1j * self._numbers * phase)
        return total / len(HARMONICS)
