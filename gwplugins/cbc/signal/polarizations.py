"""The polarizations of many nearby binaries, from as few calls of LALSimulation as their differences allow."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from bilby.gw import conversion, source
from bilby.gw.waveform_generator import WaveformGenerator

from gwplugins.cbc import waveform
from gwplugins.cbc.sequence import has_sequence, waveform_at
from gwplugins.cbc.signal.network import Grid
from gwplugins.cbc.signal.rotation import SIDEREAL_RATE, time_to_merger
from gwplugins.core.errors import InputError

PLACE = ("ra", "dec", "psi", "geocent_time")
_X_MODES = {1: (2,), 2: (2, 3), 3: (3,), 4: (4,)}
SEPARABLE = {"IMRPhenomXHM": _X_MODES, "IMRPhenomXPHM": _X_MODES}
"""The l of each |m|, in the approximants whose modes are timed one by one."""
_PROBE_TOLERANCE = 1e-8


class Polarizations:
    """One approximant on one grid.

    Parameters
    ----------
    settings
        Bilby's waveform arguments, with ``maximum_frequency``.
    example
        A source in standard names, which shows the kind of spins and whether there are tides.
    turning
        Whether the Earth turns during the signal.

    Attributes
    ----------
    quadrupole
        Whether the waveform is the (2, 2) mode alone, so that inclination and phase only multiply it.
    intrinsic
        The parameters whose change needs a call of LALSimulation.
    """

    def __init__(
        self, settings: Mapping[str, Any], grid: Grid, example: Mapping[str, float], turning: bool
    ) -> None:
        name, tidal = settings["waveform_approximant"], "lambda_1" in example
        waveform.check_approximant(name)
        self._grid, self._turning = grid, turning
        self._harmonics = {2: _sequence(settings, tidal, grid.distinct)}
        self.quadrupole = "chi_1" in example and _is_quadrupole(settings, tidal)
        if turning and name in SEPARABLE:
            for m, degrees in SEPARABLE[name].items():
                modes = [[degree, sign * m] for degree in degrees for sign in (1, -1)]
                self._harmonics[m] = _sequence({**settings, "mode_array": modes}, tidal, grid.distinct)
        self._held = {"luminosity_distance": 1.0} | (
            {"theta_jn": 0.0, "phase": 0.0} if self.quadrupole else {}
        )
        self.intrinsic = tuple(name for name in example if name not in (*PLACE, *self._held))

    def __call__(self, p: Mapping[str, np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The whitened ``waves``, ``which`` and ``factors`` of `add_response`, for each |m| in turn."""
        seen: dict[tuple[float, ...], int] = {}
        rows = zip(*(p[name].tolist() for name in self.intrinsic), strict=True)
        which = np.array([seen.setdefault(row, len(seen)) for row in rows])
        binaries = [dict(zip(self.intrinsic, row, strict=True)) | self._held for row in seen]
        factors = np.ones((len(which), 2), dtype=complex) / p["luminosity_distance"][:, None]
        if self.quadrupole:
            factors *= _quadrupole_factors(p["theta_jn"], p["phase"])
        grid = self._grid
        for m, sequence in self._harmonics.items():
            waves = np.zeros((len(binaries), 5, len(grid.distinct)))
            try:
                modes = np.array([sequence(binary) for binary in binaries])
            except RuntimeError as error:
                where = {name: binaries[0][name] for name in self.intrinsic}
                raise InputError(
                    f"The cbc signal has no waveform at or near {where}. {waveform.MODEL_REMEDY}"
                ) from error
            waves[:, 0:4:2], waves[:, 1:4:2] = modes.real, modes.imag
            if self._turning:
                masses = np.array([[binary["chirp_mass"], binary["mass_ratio"]] for binary in binaries])
                waves[:, 4] = SIDEREAL_RATE * time_to_merger(
                    grid.distinct * 2 / m, masses[:, :1], masses[:, 1:]
                )
            waves = waves.take(grid.index, axis=2)
            waves[:, :4] *= grid.weights
            yield waves, which, factors


def _quadrupole_factors(inclination: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """What multiplies h+ and hx of a face-on binary of zero phase, of shape (P, 2)."""
    cosine = np.cos(inclination)
    return np.column_stack([(1 + cosine**2) / 2, cosine]) * np.exp(2j * phase)[:, None]


def _is_quadrupole(settings: Mapping[str, Any], tidal: bool) -> bool:
    """Try the approximant on a lopsided binary, in which any other mode would show."""
    sequence = _sequence(settings, tidal, np.array([30.0, 60.0, 120.0]))
    binary = {"chirp_mass": 1.5, "mass_ratio": 0.5, "chi_1": 0.02, "chi_2": 0.0, "luminosity_distance": 1.0}
    binary |= {"lambda_1": 0.0, "lambda_2": 300.0} if tidal else {}
    try:
        face_on, tilted = (sequence(binary | {"theta_jn": angle, "phase": angle}) for angle in (0.0, 1.0))
    except RuntimeError:
        return False
    expected = face_on * _quadrupole_factors(np.ones(1), np.ones(1)).T
    return bool(np.abs(tilted - expected).max() < _PROBE_TOLERANCE * np.abs(face_on).max())


def _sequence(settings: Mapping[str, Any], tidal: bool, frequencies: np.ndarray) -> Any:
    model = source.lal_binary_neutron_star if tidal else source.lal_binary_black_hole
    generator = WaveformGenerator(
        duration=1.0,
        sampling_frequency=2 * settings["maximum_frequency"],
        frequency_domain_source_model=model,
        parameter_conversion=conversion.convert_to_lal_binary_neutron_star_parameters if tidal else None,
        waveform_arguments=dict(settings),
    )
    if not has_sequence(generator):
        name = settings["waveform_approximant"]
        raise InputError(f"The cbc signal needs a frequency-domain approximant, which {name} is not.")
    return waveform_at(generator, frequencies)
