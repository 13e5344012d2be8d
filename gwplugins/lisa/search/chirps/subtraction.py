"""Search a band without the chirps that cross it, so that none is fitted as many sources.

A clear chirp is subtracted first. Others show only once there is a catalogue: as a chain of sources that imitates one,
or as a line that loud sources had hidden. Each of those is kept if a new search along its track fits the data better.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gwplugins.lisa.data.fitted_noise import FittedNoise
from gwplugins.lisa.data.spectra import LisaData
from gwplugins.lisa.search.band import BandSearch, Found, Visit
from gwplugins.lisa.search.chirps.fitting import (
    Chirp,
    certain_chirps,
    find_chirps,
    imitated_chirp,
    reach,
    refitted,
    without_chirps,
)
from gwplugins.lisa.search.chirps.lines import Line

_MOST_ROUNDS = 4  # Of fitting the chirps and the catalogue in turn.
_SETTLED_CHIRP = 3.0  # The SNR of a change of the chirps that is too small to matter.
_PIECE_MARGIN = 2.0  # In extents of the fastest source that is followed: enough for one three times as fast.
_PEELING = 3.0  # The ratio of ln B between the surest sources of a chain and those that are tried next.
_OCCAM = 15.0  # In ln L, for a source. A chirp pays twice that, for its far wider prior.
_LOUDEST_PIECE = 20.0
"""The SNR up to which a source may be a piece of a chirp that louder sources had hidden."""


@dataclass(frozen=True, eq=False)
class Searched:
    """A finished search, with its final ``noise`` if that was fitted, and the most that the noise last changed.

    The ``chirps`` have been subtracted from the search's data. The ``unfitted`` lines are still in them.
    """

    search: BandSearch
    catalogue: Found
    visits: dict[int, Visit]
    noise: FittedNoise | None = None
    noise_change: float = 0.0
    chirps: Sequence[Chirp] = ()
    unfitted: Sequence[Line] = ()


def search_without_chirps(search: BandSearch, data: LisaData, processes: int) -> Searched:
    """Search without the chirps, which are fitted to ``data``: those of the search, or a wider stretch."""
    edges, followed = search.data.frequencies[[0, -1]].tolist(), search.space.followed_drift

    def searched(chirps: list[Chirp], name: str, *start: Any) -> Searched:
        own = replace(search.data, spectrum=without_chirps(data, chirps).between(*edges).spectrum)
        again = replace(search, data=own, folder=search.folder and search.folder / name)
        return Searched(again, *again.run(processes, *start), chirps=chirps)

    def tried(found: Searched, chirps: Sequence[Chirp], name: str) -> Searched:
        """Search afresh along each chirp's track without it, and keep that if it explains the data better."""
        for number, chirp in enumerate(chirps):
            start = found.catalogue[~found.catalogue.within(*reach(data.response, *chirp.source[:2]))]
            rival = searched([*found.chirps, chirp], f"{name}_chirp_{number}", start, found.visits)
            found = max(found, rival, key=_score)
        return found

    certain = certain_chirps(data, followed, edges)
    found = searched(certain, "chirps") if certain else Searched(search, *search.run(processes))

    for number, members in enumerate(_possible_pieces(found.catalogue, data)):
        catalogue, sources = found.catalogue, members.sources
        present = np.isin(catalogue.sources[:, 0], sources[:, 0])
        if present.sum() > 1:
            middles = sources[:, 0] + sources[:, 1] * data.response.middle_time
            slowest = followed(middles.max())
            margin = _PIECE_MARGIN * data.response.extent(middles.max(), slowest)
            low, high = middles.min() - margin, middles.max() + margin
            others = catalogue[~present & catalogue.within(low - margin, high + margin)]
            near = others.taken_from(without_chirps(data.between(low, high), found.chirps))
            chirp = imitated_chirp(near, (middles.min(), middles.max()), slowest)
            found = tried(found, [chirp] if chirp else [], f"imitated_{number}")

    # Loud sources can hide a chirp, and with gaps their sidebands look like lines.
    signals = map(data.signal, found.catalogue.sources, found.catalogue.amplitudes)
    loud = found.catalogue[np.array([signal.snr for signal in signals]) > _LOUDEST_PIECE]
    hidden, unfitted = find_chirps(loud.taken_from(without_chirps(data, found.chirps)), followed, edges)
    found = tried(found, hidden, "hidden")

    for turn in range(_MOST_ROUNDS if found.chirps else 0):
        rest = without_chirps(data, found.chirps)
        better = refitted(found.chirps, found.catalogue.taken_from(rest))
        if np.linalg.norm(without_chirps(data, better).whitened - rest.whitened) < _SETTLED_CHIRP:
            break
        rival = searched(better, f"chirps_{turn}", found.catalogue, found.visits)
        # A loud neighbour can take up part of a true chirp's track, so a chirp goes only if the data agree.
        if len(better) < len(found.chirps) and _score(rival) < _score(found):
            break
        found = rival
    return replace(found, unfitted=unfitted)


def _possible_pieces(catalogue: Found, data: LisaData) -> Iterator[Found]:
    """Each chain of sources that share bins; and then the same without its surest ones, which would hide a chirp.

    Pieces that partly cancel can be loud, but their Bayes factors are small.
    """
    response, factors = data.response, catalogue.log_bayes_factors.clip(1.0)
    middles = catalogue.sources[:, 0] + catalogue.sources[:, 1] * response.middle_time
    order = np.argsort(middles)
    widths = np.array([response.half_width(*source[:2]) for source in catalogue.sources[order]])
    apart = np.diff(middles[order]) * response.duration > widths[1:] + widths[:-1]
    for chain in np.split(order, 1 + np.flatnonzero(apart)):
        while len(chain) > 1:
            yield catalogue[chain]
            chain = chain[factors[chain] < factors[chain].max() / _PEELING]


def _score(found: Searched) -> float:
    """Roughly the ln evidence of a search, less a constant."""
    misfit = np.sum(np.abs(found.catalogue.taken_from(found.search.data).whitened) ** 2) / 2
    return float(-misfit - _OCCAM * (len(found.catalogue) + 2 * len(found.chirps)))
