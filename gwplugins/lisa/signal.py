"""One galactic binary as a `gwplugins.core.SignalModel`, for Fisher matrices and forecasts."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from bilby.core.prior import PriorDict, Uniform

from gwplugins.core.errors import check_known, check_range
from gwplugins.lisa.data.simulate import empty_data
from gwplugins.lisa.instrument.constants import HIGHEST_FREQUENCY, LOWEST_FREQUENCY, YEAR
from gwplugins.lisa.instrument.noise import MODELS, default_model
from gwplugins.lisa.instrument.response import Response
from gwplugins.lisa.parameters import NAMES, source_rows
from gwplugins.lisa.priors import default_priors

_FIDUCIAL = dict(zip(NAMES, (3e-3, 0.0, 0.6, 4.5, 5e-23, 1.0, 0.7, 1.2), strict=True))
_BOX_BINS = 2


class GalacticBinary:
    """A galactic binary seen by LISA.

    Parameters
    ----------
    parameters
        Changes to the fiducial source, by name.
    response, duration
        As in `Response`.
    noise_model, confusion
        As in `noise_psd`, or the name of a file. The default is ``cornish-crowder`` for the low-frequency
        response, and ``scird`` for TDI.
    """

    def __init__(
        self,
        parameters: Mapping[str, float] | None = None,
        *,
        response: str = "tdi1",
        noise_model: str | Path | None = None,
        duration: float = YEAR,
        confusion: bool = False,
    ) -> None:
        check_known(parameters or {}, NAMES, "A galactic binary has no parameter")
        self._fiducial = _FIDUCIAL | {name: float(value) for name, value in (parameters or {}).items()}
        frequency, drift = self._fiducial["frequency"], self._fiducial["frequency_derivative"]
        check_range("frequency, in Hz,", frequency, LOWEST_FREQUENCY, HIGHEST_FREQUENCY)
        noise_model = noise_model or default_model(response)
        if noise_model not in MODELS and Path(noise_model).is_file():
            noise_model = Path(noise_model)
        self.response = Response(response, duration)
        # One carrier and one set of bins serve the whole default box, so that the signal is smooth in it.
        carrier, points = self.response.band(frequency, drift)
        self._band = (carrier, 2 * points)
        edges = (max(carrier - points, 1) / duration, (carrier + points - 1) / duration)
        self._data = empty_data(self.response, edges, noise_model, confusion)

    @property
    def fiducial(self) -> Mapping[str, float]:
        """The source under study."""
        return dict(self._fiducial)

    @property
    def free_parameters(self) -> tuple[str, ...]:
        """All eight in TDI, and the paper's seven for its response."""
        fixed = "frequency_derivative" if self.response.name == "low-frequency" else None
        return tuple(name for name in NAMES if name != fixed)

    def whitened(self, parameters: Mapping[str, float]) -> np.ndarray:
        """The real and imaginary parts of the whitened spectrum, over the bins around the fiducial source."""
        row = source_rows(parameters, 1)[0]
        carrier, points = self._band
        frequency, drift = row[:2].tolist()
        offset = (frequency + drift * self.response.middle_time) * self.response.duration - carrier
        if not abs(offset) + self.response.half_width(frequency, drift) <= points / 3:
            raise ValueError(
                f"A source at {frequency:.9g} Hz with a derivative of {drift:g} Hz/s leaves the bins around the "
                "fiducial source. Narrow the priors of frequency and frequency_derivative."
            )
        out = np.empty((1, *self._data.spectrum.shape), dtype=complex)
        self._data.fill(row[:4], self.response.mix(row), self._band, 0, self._data.size, out)
        return out.ravel().view(float)

    def scaled(self, parameters: Mapping[str, float], factor: float) -> dict[str, float]:
        """The same source, ``factor`` times louder."""
        return {**parameters, "amplitude": factor * parameters["amplitude"]}

    def priors(self, parameters: Mapping[str, float]) -> PriorDict:
        """The whole sky and all orientations, two bins either way, and up to four times the amplitude."""
        frequency, drift = parameters["frequency"], parameters.get("frequency_derivative", 0.0)
        width, duration = _BOX_BINS / self.response.duration, self.response.duration
        priors = default_priors(self.response, (frequency - width, frequency + width), (1.0, 2.0))
        priors["amplitude"] = Uniform(0, 4 * parameters["amplitude"], "amplitude", "$A$")
        drifts = (drift - 2 * width / duration, drift + 2 * width / duration)
        priors["frequency_derivative"] = Uniform(*drifts, "frequency_derivative", r"$\dot f$", "Hz/s")
        return priors
