"""Inner products from a few hundred frequencies, for the signals of one posterior.

In each detector those signals differ from the best fit by a smooth factor (Zackay, Dai and Venumadhav 2018,
arXiv:1806.08792), and so do calibration errors. Write h = c r, with the carrier c = f^(-7/6) exp(i arg h_best),
and interpolate r and |r|^2 by a polynomial on each panel of the band. Then, over the nodes k,

    (d|h) = Re sum of data_k h_k,        (h|h) = sum of weights_k |h_k|^2.

The last Legendre terms of the polynomials measure the error of each signal.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from bilby.gw.detector import InterferometerList
from bilby.gw.waveform_generator import WaveformGenerator

from gwplugins.cbc.filtering.legendre import ORDER, basis, held_phase, interpolation
from gwplugins.cbc.filtering.window import Band
from gwplugins.cbc.sequence import frequency_limits, has_sequence, waveform_at, without_multibanding

Row = Mapping[str, Any]

_FIRST_PANELS = 8
_PROBES = 100
_SAME_WAVEFORM = 1e-4  # A relative difference of this size moves ln L by 0.01 at an SNR of 100.


class Polarizations:
    """h+ and hx at bins of a band: from those frequencies alone if the model allows it, as ``trials`` show."""

    def __init__(self, generator: WaveformGenerator, band: Band, trials: Sequence[Row]) -> None:
        self.generator, self.band = without_multibanding(generator), band
        self._sparse = False
        if not (trials and has_sequence(generator)):
            return
        bins = np.geomspace(band.first + 1, band.bins.stop, _PROBES).round().astype(int) - band.first - 1
        scale = np.sqrt(band.weights.sum(axis=0)[bins] * band.frequencies[bins])
        dense, agrees = self(trials, bins) * scale, False
        self._sparse = True
        with suppress(Exception):  # A user's model may raise anything when its frequencies are uneven.
            error = np.linalg.norm(self(trials, bins) * scale - dense)
            agrees = bool(error < _SAME_WAVEFORM * np.linalg.norm(dense))
        self._sparse = agrees

    def __call__(self, rows: Sequence[Row], bins: np.ndarray) -> np.ndarray:
        """Of shape (rows, 2, bins); zero for a source that the model refuses."""
        values = np.zeros((len(rows), 2, len(bins)), complex)
        if not self._sparse:
            for value, row in zip(values, rows, strict=True):
                if (modes := self.generator.frequency_domain_strain(dict(row))) is not None:
                    value[:] = modes["plus"][self.band.first + bins], modes["cross"][self.band.first + bins]
            return values
        (low, high), frequencies = frequency_limits(self.generator), self.band.frequencies[bins]
        inside = (frequencies >= low) & (frequencies <= high)
        # Some models depend on their first frequency.
        wanted, places = np.unique(np.append(frequencies[inside], low or frequencies[0]), return_inverse=True)
        waveform = waveform_at(self.generator, wanted)
        for value, row in zip(values, rows, strict=True):
            try:
                value[:, inside] = waveform(row)[:, places[:-1]]
            except RuntimeError as error:
                if "Input domain error" not in str(error):
                    raise
        return values


def geometry(detectors: InterferometerList, rows: Sequence[Row]) -> tuple[np.ndarray, np.ndarray]:
    """F+ and Fx, of shape (rows, detectors, 2), and arrival times in s from the start of the data."""
    responses, times = np.empty((len(rows), len(detectors), 2)), np.empty((len(rows), len(detectors)))
    start = float(detectors.start_time)
    for i, row in enumerate(rows):
        sky, time = (row["ra"], row["dec"]), row["geocent_time"]
        for j, ifo in enumerate(detectors):
            view = (*sky, ifo.reference_time or time, row["psi"])
            responses[i, j] = ifo.antenna_response(*view, "plus"), ifo.antenna_response(*view, "cross")
            times[i, j] = time - start + ifo.time_delay_from_geocenter(*sky, time)
    return responses, times


def carriers(detectors: InterferometerList, polarizations: Polarizations, best: Row) -> np.ndarray:
    """Each detector's c(f) on the band. The source is turned face-on, where its modes do not beat."""
    band = polarizations.band
    source = {name: value for name, value in best.items() if name != "cos_theta_jn"}
    source["theta_jn"] = np.pi * (best.get("theta_jn", 0) > np.pi / 2)
    plus = polarizations([source], np.arange(len(band.frequencies)))[0, 0]
    delays = 2 * np.pi * np.outer(geometry(detectors, [best])[1][0], band.frequencies)
    return band.frequencies ** (-7 / 6) * np.exp(1j * (held_phase(plus) - delays))


class Sums(NamedTuple):
    """``data`` and ``weights`` of the formulas above, of shape (detectors, nodes)."""

    data: np.ndarray
    weights: np.ndarray

    def terms(self, strains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node's share of the complex (d|h) and of (h|h), for strains of shape (..., detectors, nodes)."""
        return self.data * strains, self.weights * (strains.real**2 + strains.imag**2)

    def log_ratio(self, strains: np.ndarray) -> np.ndarray:
        """ln L over that of noise."""
        overlaps, norms = self.terms(strains)
        return np.sum(overlaps.real - norms / 2, axis=(-2, -1))


class Quadrature:
    """Panels between ``edges``, which count bins from the start of the band. ``bins`` are their nodes."""

    def __init__(self, band: Band, carriers: np.ndarray, edges: np.ndarray | None = None) -> None:
        if edges is None:
            spread = np.geomspace(band.first, band.bins.stop, _FIRST_PANELS + 1).round() - band.first
            # A detector's curves end where its own band does.
            ends = [np.flatnonzero(row)[[0, -1]] + [0, 1] for row in band.weights if row.any()]
            edges = np.union1d(spread.astype(int), ends)
        self.band, self.carriers, self.edges = band, carriers, edges
        nodes, self._to_series = interpolation(edges)
        self.bins = nodes.ravel()
        self.frequencies = band.frequencies[self.bins]
        power = np.add.reduceat(band.weights * np.abs(carriers) ** 2, edges[:-1], axis=1)
        # The mean square of the Legendre polynomial of degree n is 1 / (2n + 1).
        self._tail_power = power * (np.diff(edges) > ORDER) / (2 * ORDER - 1)

    def sums(self, band: Band) -> Sums:
        """The rule for the data and the noise in ``band``, which has the same bins as this one's."""
        summands = np.array([band.data * self.carriers, band.weights * np.abs(self.carriers) ** 2])
        panels = [
            summands[..., low:high] @ basis(high - low).T @ to_series
            for (low, high), to_series in zip(pairwise(self.edges), self._to_series, strict=True)
        ]
        (data, weights), at_nodes = np.concatenate(panels, axis=-1), self.carriers[:, self.bins]
        return Sums(data / at_nodes, weights.real / np.abs(at_nodes) ** 2)

    def tails(self, strains: np.ndarray) -> np.ndarray:
        """The SNR^2 in the last two terms of each panel, for strains of shape (signals, detectors, nodes)."""
        ratios = (strains / self.carriers[:, self.bins]).reshape(*strains.shape[:2], -1, ORDER)
        last = np.einsum("sdpk,pk->sdp", ratios, self._to_series[:, -1])
        # The term before may be all there is to see, by symmetry; in a converging series it is a few times larger.
        before = np.einsum("sdpk,pk->sdp", ratios, self._to_series[:, -2]) / 4
        return np.sum((np.abs(last) ** 2 + np.abs(before) ** 2) * self._tail_power, axis=1)

    def halved(self, chosen: np.ndarray) -> "Quadrature":
        """The same, with the chosen panels cut in two."""
        middles = (self.edges[:-1] + self.edges[1:])[chosen] // 2
        return Quadrature(self.band, self.carriers, np.union1d(self.edges, middles))
