"""Where to evaluate a waveform, so that a few hundred frequencies stand for all of them.

Waveforms near a reference differ from it by a smooth factor, however long they are (Cornish 2010,
arXiv:1007.4820; Zackay, Dai and Venumadhav 2018, arXiv:1806.08792). So write

    h(f) = c(f) r(f),    c(f) = f^(-7/6) exp(i arg h_reference(f)),

cut the band into panels, and take r as a Legendre series of `ORDER` terms in each. The share of the SNR in the
last terms measures the error, for any waveform and at no cost. Panels are halved until it is small.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gwplugins.cbc.extrinsic.aligned.series_kernels import expand
from gwplugins.cbc.extrinsic.band import MAX_PANELS, Band, halve
from gwplugins.cbc.extrinsic.prior_split import NotSeparable
from gwplugins.cbc.extrinsic.template import Template
from gwplugins.cbc.filtering.legendre import ORDER, basis, interpolation
from gwplugins.core import InputError


@dataclass(frozen=True)
class Expansion:
    """One waveform on a set of panels.

    Attributes
    ----------
    sigmas
        Its optimal SNR at 1 Mpc, face on and overhead, in each detector.
    tail
        The relative size of the series' last terms, which for a smooth r is several times the error.
    """

    coefficients: np.ndarray
    sigmas: np.ndarray
    tail: float


class Panels:
    """A band cut at ``edges``, which count bins from its start, with the nodes and the algebra of each panel."""

    def __init__(self, band: Band, carrier: np.ndarray, edges: np.ndarray, template: Template) -> None:
        self.edges = edges
        self.nodes, self._transforms = interpolation(edges)
        self.waveform = template.at(band.first + self.nodes.ravel())
        self._inverse_carrier = 1 / carrier[self.nodes]
        power = band.weights * np.abs(carrier) ** 2
        self._grams = np.empty((len(power), len(self.nodes), ORDER, ORDER))
        for panel, (start, stop) in enumerate(pairwise(edges)):
            terms = basis(stop - start)
            self._grams[:, panel] = (terms * power[:, None, start:stop]) @ terms.T
        self._tails = np.where(np.diff(edges) > ORDER, self._grams[:, :, -1, -1].sum(axis=0), 0.0)

    def expand(self, parameters: Mapping[str, float]) -> Expansion | None:
        """Evaluate a waveform. None stands for one that the model refuses, or that is nowhere in the band."""
        terms = self.terms(parameters)
        if terms is None:
            return None
        coefficients, norms, last = terms
        return Expansion(coefficients, np.sqrt(norms), float(last.sum()) ** 0.5)

    def terms(self, parameters: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The coefficients, each detector's SNR^2, and each panel's share of the squared tail."""
        values = self.waveform(parameters)
        if values is None:
            return None
        ratio = values.reshape(-1, ORDER) * self._inverse_carrier
        coefficients, norms, last = expand(ratio, self._transforms, self._grams, self._tails)
        total = norms.sum()
        return (coefficients, np.maximum(norms, 0), last / total) if 0 < total < np.inf else None


def design(
    band: Band, carrier: np.ndarray, template: Template, training: Sequence[Mapping[str, float]], tail: float
) -> Panels:
    """Halve panels until no training waveform has a tail above ``tail``."""
    edges = np.array([0, len(band.frequencies)])
    for _ in range(3):
        edges = halve(band, edges, np.diff(edges) > ORDER)
    while True:
        panels = Panels(band, carrier, edges, template)
        shares = np.array([terms[2] for terms in map(panels.terms, training) if terms is not None])
        if len(shares) == 0:
            raise InputError("The waveform is zero or fails throughout the band. Check the masses' priors.")
        failing = shares[shares.sum(axis=1) > tail**2]
        if len(failing) == 0:
            return panels
        if len(edges) > MAX_PANELS:
            raise NotSeparable(f"the waveforms of this prior need more than {ORDER * MAX_PANELS} frequencies")
        worst = failing.max(axis=0)
        edges = halve(band, edges, worst > max(tail**2 / len(worst), 0.003 * worst.max()))
