"""A continuous wave in an array, as a `gwplugins.core.SignalModel` for forecasts."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from bilby.core.prior import PriorDict, Uniform

from gwplugins.core.errors import InputError
from gwplugins.pta.data.reading import read_pulsars
from gwplugins.pta.data.simulate import FORNAX_SOURCE, complete_signal, ideal_array, ipta_array, louder
from gwplugins.pta.likelihood.array import PulsarArray
from gwplugins.pta.noise.common_process import CommonProcess
from gwplugins.pta.noise.conventions import NoiseConventions
from gwplugins.pta.priors import default_priors
from gwplugins.pta.signal.batches import batch_vectors
from gwplugins.pta.signal.parameters import SOURCE_PARAMETERS, Evolution, SignalForm
from gwplugins.pta.units import log10_strain_distance

_FREQUENCY_ROOM = 2.0
_PHASE_STEP = 1e-4
"""The change in the signal's phase, in radians, over a trial step: far above rounding, and still linear."""


class ContinuousWave:
    """One supermassive binary in a pulsar array; by default the Fornax source and array of Ellis (2013).

    The free parameters are the source's eight and the pulsar phases. Distances are held at their catalogue
    values unless they are freed, which flatters the chirp mass where they are poorly known. For the Earth
    term alone the chirp mass is held too, because it then has next to no effect.

    Parameters
    ----------
    parameters
        Changes to the source, by name. Giving ``log10_dist`` makes it the amplitude, in place of ``log10_h``.
    pulsars
        ``ipta`` (Table 1), ``ideal``, or whatever `read_pulsars` takes.
    noise_file, equad_convention
        Noise keys that override the pulsars' own, and the meaning of their EQUADs.
    common_log10_amplitude, common_gamma
        An uncorrelated common process, if an amplitude is given.
    array_seed
        The seed of a simulated array's TOAs and positions.
    """

    costly_parameters = (*SOURCE_PARAMETERS, "log10_dist")
    coarsest_suffices = False

    def __init__(
        self,
        *,
        parameters: Mapping[str, float] | None = None,
        pulsars: Any = "ipta",
        noise_file: str | Path | None = None,
        equad_convention: Any = None,
        pulsar_term: bool = True,
        evolution: Evolution = "exact",
        reference_time: float | None = None,
        common_log10_amplitude: float | None = None,
        common_gamma: float = 13 / 3,
        array_seed: int = 0,
    ) -> None:
        if isinstance(pulsars, str) and pulsars in ("ipta", "ideal"):
            rng = np.random.default_rng(array_seed)
            pulsars = ipta_array(rng) if pulsars == "ipta" else ideal_array(rng)
        pulsars = read_pulsars(pulsars)
        self.form = SignalForm(tuple(pulsar.name for pulsar in pulsars), pulsar_term, evolution)
        source = {**FORNAX_SOURCE, **(parameters or {})}
        self._amplitude = "distance" if "log10_dist" in source else "strain"
        if self._amplitude == "distance":
            if "log10_h" in (parameters or {}):
                raise InputError("Give log10_h or log10_dist as the amplitude, not both.")
            del source["log10_h"]
        self.fiducial = complete_signal(self.form, pulsars, source)
        common = (
            None
            if common_log10_amplitude is None
            else CommonProcess("uncorrelated", common_log10_amplitude, common_gamma)
        )
        self.array = PulsarArray(
            pulsars,
            noise_file,
            conventions=NoiseConventions(equad=equad_convention),
            common=common,
            maximum_frequency=_FREQUENCY_ROOM * 10 ** source["log10_fgw"] + 2e-9,
            reference_time=reference_time,
        )
        names = [name if name in source else "log10_dist" for name in SOURCE_PARAMETERS]
        self.free_parameters = (
            *(name for name in names if pulsar_term or name != "log10_mc"),
            *self.form.phase_names,
        )
        self._columns = (*names, *self.form.distance_names, *self.form.phase_names)
        self._tier = len(self.array.pack.sizes) - 1
        self.whitened(self.fiducial)

    def whitened(self, parameters: Mapping[str, float]) -> np.ndarray:
        """The whitened residuals of all the pulsars, up to twice the fiducial frequency."""
        self.form.sources({**self.fiducial, **parameters})  # Refuses two amplitudes that disagree.
        return self.whitened_near(parameters, (), np.empty((1, 0)))[0]

    def whitened_near(
        self, parameters: Mapping[str, float], names: Sequence[str], offsets: np.ndarray
    ) -> np.ndarray:
        """The signals (P, N) at ``parameters`` moved by ``offsets`` (P, d) in ``names``."""
        centre, pack = {**self.fiducial, **parameters}, self.array.pack
        table = np.tile(np.array([centre[name] for name in self._columns], dtype=float), (len(offsets), 1))
        # Without pulsar terms, the pulsars' parameters have no effect.
        moved = [k for k, name in enumerate(names) if name in self._columns]
        table[:, [self._columns.index(names[k]) for k in moved]] += offsets[:, moved]
        if self._amplitude == "distance":
            table[:, 4] = log10_strain_distance(table[:, 3], table[:, 2]) - table[:, 4]
        split = len(self._columns) - len(self.form.phase_names)
        rows, phases = table[:, :split].copy(), table[:, split:].copy()
        vectors = np.zeros((len(table), len(pack.positions), pack.sizes[self._tier]))
        if np.abs(rows[:, 0]).max() > 1 or not batch_vectors(
            pack, rows, phases, self.form.code, self._tier, vectors
        ):
            raise InputError(
                "The source is outside the model's range: it merges in or just after the data, is above "
                f"{self.array.maximum_frequency:.3g} Hz, or has |cos_gwtheta| > 1 or a negative pulsar distance."
            )
        return vectors.reshape(len(table), -1)

    def trial_steps(self, parameters: Mapping[str, float], names: Sequence[str]) -> np.ndarray:
        """Steps for derivatives. The frequency moves the phase once for every cycle."""
        phase = 1 + 2 * np.pi * np.log(10) * self.array.span * 10 ** parameters["log10_fgw"]
        return np.array([_PHASE_STEP / (phase if name == "log10_fgw" else 1) for name in names])

    def coarsened(self, level: int) -> Self | None:
        """The same on fewer nodes in time. A polynomial needs pi for each cycle, and level 0 has a few more."""
        cycles, sizes = self.array.span * 10 ** self.fiducial["log10_fgw"], self.array.pack.sizes
        coarse = copy.copy(self)
        coarse._tier = int(np.searchsorted(sizes, np.pi * cycles)) + 1 + level
        return coarse if coarse._tier < self._tier else None

    def scaled(self, parameters: Mapping[str, float], factor: float) -> dict[str, float]:
        """The same source, ``factor`` times nearer."""
        return louder(parameters, factor)

    def priors(self, parameters: Mapping[str, float]) -> PriorDict:
        """All angles and the distance priors, with boxes around the frequency, chirp mass and amplitude."""
        priors = default_priors(self.form, self.array.pulsars, amplitude=self._amplitude)
        bins = np.log10(1 + 2 / (self.array.span * 10 ** parameters["log10_fgw"]))
        for name, width in (
            ("log10_fgw", min(bins, 0.25)),
            ("log10_mc", 0.5),
            ("log10_h", 1.0),
            ("log10_dist", 1.0),
        ):
            if name in priors:
                centre = parameters[name]
                priors[name] = Uniform(centre - width, centre + width, name, priors[name].latex_label)
        return priors
