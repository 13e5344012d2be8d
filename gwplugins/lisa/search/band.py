"""Search a wide band in overlapping windows.

The windows share one catalogue. A visit subtracts the sources of other windows, refits those in and around its own
core, and looks for more. Windows that are not adjacent share no data, so the even ones run together, and then the
odd ones. That repeats until no window's residual changes. A source on an edge is never doubled, because the second
window starts from the first one's fit, and never lost, because it would show in the residual of both.

Gaps copy every source into far windows, where a copy looks like a source. So then the search goes down in steps of
loudness, and each source is subtracted with its copies before any window looks for sources as faint as those. Guard
windows on either side of the band find the sources whose copies would show inside it.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Self

import numpy as np

from gwplugins.core.errors import InputError
from gwplugins.core.storage.checkpoints import read_checkpoint, write_checkpoint
from gwplugins.lisa.data.spectra import LisaData
from gwplugins.lisa.search.maps import grid_size
from gwplugins.lisa.search.queue import WindowQueue
from gwplugins.lisa.search.settings import SearchSettings
from gwplugins.lisa.search.source_prior import SourcePrior
from gwplugins.lisa.search.window import WindowSearch

MARGIN = 2.5
"""How far a window's data reach beyond its core, in half-widths of a source."""
_CORE, _LEAST_CORE_BINS = 6, 128
"""In half-widths, and in bins. A core over two margins wide parts its neighbours."""
_SWEEPS = 3
_LARGEST_MAP = 1e12
_HARMLESS_SNR = 3.0  # A sideband this weak is neither found nor biases what is.
_FAINTEST_FOUND = 6.0
_SETTLED = 9.0
"""A window is visited again if the residual near its core has changed by more than this squared SNR."""


@dataclass(frozen=True)
class Window:
    """A core from ``low`` to ``high``, and the half-width of a source there, all in Hz.

    A guard window, which lies outside the band, has a ``least_snr`` for the sources that it must find.
    """

    low: float
    high: float
    half_width: float
    least_snr: float = 0.0

    def widened(self, half_widths: float) -> tuple[float, float]:
        """The core with margins on both sides."""
        return self.low - half_widths * self.half_width, self.high + half_widths * self.half_width


@dataclass(frozen=True, eq=False)
class Found:
    """Fitted sources: a row of intrinsic parameters and of circular amplitudes, and a ln Bayes factor, for each.

    The Bayes factor compares the fit with the source to the fit without it, its neighbours being refitted.
    """

    sources: np.ndarray
    amplitudes: np.ndarray
    log_bayes_factors: np.ndarray

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(self.sources[rows], self.amplitudes[rows], self.log_bayes_factors[rows])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """All the parts' sources, in order of frequency."""
        parts = [cls(np.empty((0, 4)), np.empty((0, 2), dtype=complex), np.empty(0)), *parts]
        whole = cls(*(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(cls)))
        return whole[np.argsort(whole.sources[:, 0], kind="stable")]

    def taken_from(self, data: LisaData) -> LisaData:
        """The data less these sources."""
        return data.minus(data.model(self.sources, self.amplitudes))

    def within(self, low: float, high: float) -> np.ndarray:
        """Which sources have a frequency from ``low`` up to ``high``."""
        return (self.sources[:, 0] >= low) & (self.sources[:, 0] < high)


@dataclass(frozen=True, eq=False)
class Visit:
    """What a visit found, margins included; its residual; and the ln Bayes factor of the best source left out."""

    found: Found
    residual: np.ndarray
    next_log_bayes_factor: float


def plan_windows(space: SourcePrior, low: float, high: float) -> list[Window]:
    """Cut a band into cores that are several sources wide."""
    least = _LEAST_CORE_BINS / space.response.duration
    edges = [low, low + max(least, _CORE * space.half_width(low))]
    while edges[-1] < high:
        edges.append(edges[-1] + max(least, _CORE * space.half_width(edges[-1])))
    if len(edges) > 2 and edges[-1] - high > high - edges[-2]:
        edges.pop()
    edges[-1] = high
    return [Window(start, end, space.half_width(end)) for start, end in itertools.pairwise(edges)]


def with_guards(space: SourcePrior, windows: list[Window], data: LisaData) -> list[Window]:
    """The windows, and if there are gaps, guard windows over the rest of the data."""
    if (gaps := data.response.gaps) is None:
        return windows
    low, high, sides = windows[0].low, windows[-1].high, []
    for start, end in ((data.frequencies[0], low), (high, data.frequencies[-1])):
        guards = plan_windows(space, start, end) if end - start > 2 * MARGIN * space.half_width(end) else []
        distances = [max(low - one.high, one.low - high) - 2 * one.half_width for one in guards]
        snrs = [_HARMLESS_SNR / gaps.sideband(hertz * data.response.duration) for hertz in distances]
        sides.append([replace(one, least_snr=snr) for one, snr in zip(guards, snrs, strict=True)])
    return [*sides[0], *windows, *sides[1]]


def map_size(space: SourcePrior, window: Window, settings: SearchSettings) -> tuple[float, float]:
    """The cost of a window's map, in values of a coherent one; and the SNR from which a stacked one is complete, or 0.

    One that would take hours is refused.
    """
    low, high = window.widened(MARGIN + 1)
    part, bins = space.part(max(low, 0.5 * window.low), high), (high - low) * space.response.duration
    lattices = settings.lattices(part, bins)
    size = lattices.work(bins) if lattices else grid_size(part, bins, settings.spacing)
    if size > _LARGEST_MAP:
        raise InputError(
            f"Near {1e3 * window.high:.3g} mHz one F-statistic map would hold {size:.1e} values, over the limit "
            f"of {_LARGEST_MAP:.0e}. Narrow the prior of frequency_derivative or of the sky position, or raise "
            "map-spacing, which can miss sources."
        )
    return size, lattices.complete_snr(
        (window.high - window.low) * space.response.duration
    ) if lattices else 0.0


@dataclass(frozen=True, eq=False)
class BandSearch:
    """The search of ``windows`` in ``data``. Finished visits are kept in ``folder``, if there is one."""

    data: LisaData
    space: SourcePrior
    windows: Sequence[Window]
    settings: SearchSettings = field(default_factory=SearchSettings)
    folder: Path | None = None

    @property
    def cores(self) -> dict[int, Window]:
        """The windows that are not guards, by their numbers."""
        return {index: window for index, window in enumerate(self.windows) if not window.least_snr}

    def run(
        self, processes: int = 1, catalogue: Found | None = None, visits: Mapping[int, Visit] | None = None
    ) -> tuple[Found, dict[int, Visit]]:
        """The catalogue, with the sources just outside the band, and the last visit of each window by its number.

        A search can go on from an earlier ``catalogue``, and from those of its ``visits`` that still hold.
        """
        levels = self._loudness_levels() if catalogue is None else []
        catalogue = catalogue or Found.joined([])
        with WindowQueue(self, min(processes, (len(self.windows) + 1) // 2)) as workers:
            for level in levels:
                catalogue = self._sweep(workers, catalogue, {}, level)[0]
            return self._sweep(workers, catalogue, dict(visits or {}), 0.0)

    def _loudness_levels(self) -> list[float]:
        """Falling SNRs, each twice that of the sidebands of the one before. Without gaps there are none."""
        if (gaps := self.data.response.gaps) is None or len(self.windows) == 1:
            return []
        ratio = min(2 * gaps.sideband(_LEAST_CORE_BINS / 8), 0.7)
        levels = [ratio * np.sqrt(max(self.data.loudest(self.data.whitened), 0.0) / gaps.duty)]
        while levels[-1] > _FAINTEST_FOUND:
            levels.append(ratio * levels[-1])
        return levels[:-1]

    def _sweep(
        self, workers: WindowQueue, catalogue: Found, visits: dict[int, Visit], least_snr: float
    ) -> tuple[Found, dict[int, Visit]]:
        for turn in range(2 * _SWEEPS):
            indices = range(turn % 2, len(self.windows), 2)
            due = [index for index in indices if self._is_due(index, visits.get(index), catalogue, least_snr)]
            tasks = [(turn, index, self.nearby(index, catalogue), least_snr) for index in due]
            done = workers.run(BandSearch._visit_or_resume, tasks, f"Searching, pass {turn + 1}")
            visits |= zip(due, done, strict=True)
            catalogue = self._merged(catalogue, {index: visits[index].found for index in due})
        return catalogue, visits

    def nearby(self, index: int, catalogue: Found) -> Found:
        """The sources whose tails reach a window's data."""
        low, high = self.windows[index].widened(MARGIN + 1)
        tails = self.data.response.tail_bins / self.data.response.duration
        return catalogue[catalogue.within(low - tails, high + tails)]

    def open(self, index: int, catalogue: Found, free: np.ndarray) -> WindowSearch:
        """A window's search, with the ``free`` sources of the catalogue fitted and the others subtracted."""
        window, fixed = self.windows[index], catalogue[~free]
        data = fixed.taken_from(self.data.between(*window.widened(MARGIN)))
        low, high = window.widened(MARGIN + 0.5)
        space = self.space.part(max(low, 0.5 * window.low), high)
        return WindowSearch(data, space, catalogue.sources[free], self.settings, window.widened(0.1))

    def reopen(self, index: int, catalogue: Found) -> tuple[WindowSearch, np.ndarray, np.ndarray]:
        """A finished window; the rows of the core's sources in its fit; and their rows in ``catalogue``."""
        window, near = self.windows[index], self.nearby(index, catalogue)
        free = near.within(*window.widened(MARGIN - 0.5))
        rows = np.flatnonzero(near[free].within(window.low, window.high))
        return self.open(index, near, free), rows, np.flatnonzero(catalogue.within(window.low, window.high))

    def territory(self, index: int, half_widths: float) -> tuple[float, float]:
        """A widened core, which is unbounded where no window lies beyond."""
        low, high = self.windows[index].widened(half_widths)
        return (low if index else -np.inf), (high if index < len(self.windows) - 1 else np.inf)

    def _merged(self, catalogue: Found, updates: dict[int, Found]) -> Found:
        replaced = np.zeros(len(catalogue), dtype=bool)
        for index in updates:
            replaced |= catalogue.within(*self.territory(index, 1.0))
        # A little more is kept than was refitted, for the sources that moved. Those further out were only
        # seen in part; their own window will find them.
        kept = [found[found.within(*self.territory(index, 1.25))] for index, found in updates.items()]
        return Found.joined([catalogue[~replaced], *kept])

    def _is_due(self, index: int, visit: Visit | None, catalogue: Found, least_snr: float) -> bool:
        """Whether a window's residual has changed since its visit, or without one, holds anything that is wanted."""
        window = self.windows[index]
        least_snr = max(least_snr, window.least_snr)
        if visit is None and (not least_snr or catalogue.within(window.low, window.high).any()):
            return True
        data, near = self.data.between(*window.widened(MARGIN)), self.nearby(index, catalogue)
        residual = data.whitened - data.model(near.sources, near.amplitudes)
        if visit is None:
            return data.loudest(residual[:, data.columns(*window.widened(1.0))]) > least_snr**2 / 2
        return bool(
            np.sum(np.abs(residual - visit.residual)[:, data.columns(*window.widened(0.5))] ** 2) > _SETTLED
        )

    def _visit_or_resume(self, task: tuple[int, int, Found, float]) -> Visit:
        turn, index, catalogue, least_snr = task
        level = f"_above_{least_snr:.1f}" if least_snr else ""
        path = self.folder and self.folder / f"window_{index}_pass_{turn}{level}.npz"
        if path and (saved := read_checkpoint(path)):
            found = Found(*(saved[item.name] for item in fields(Found)))
            return Visit(found, saved["residual"], saved["next"])
        visit = self._visit(index, catalogue, max(least_snr, self.windows[index].least_snr))
        if path:
            write_checkpoint(
                path, {**vars(visit.found), "residual": visit.residual, "next": visit.next_log_bayes_factor}
            )
        return visit

    def _visit(self, index: int, catalogue: Found, least_snr: float) -> Visit:
        search = self.open(index, catalogue, catalogue.within(*self.territory(index, 1.0)))
        search.run(self.windows[index].widened(1.5), least_snr=least_snr)
        factors = np.array([self.settings.threshold - search.death(row).gain for row in range(len(search))])
        birth = None if least_snr else search.birth()
        return Visit(
            Found(search.fit.sources, search.fit.amplitudes, factors),
            search.fit.residual.reshape(search.data.spectrum.shape),
            birth.gain + self.settings.threshold if birth else -np.inf,
        )
