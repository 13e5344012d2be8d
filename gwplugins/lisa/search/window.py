"""Find and count the sources in one window, by evidence (Cornish and Crowder 2005, section VII).

Every move takes some sources out, puts some in, and refits the sources that overlap them. It is kept only if the
evidence rises. The evidence of N sources counts the N! orders of their labels, and every N is equally likely
beforehand, so a source must be a little louder to count in an empty stretch than in a crowded one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import lgamma
from operator import attrgetter

import numpy as np

from gwplugins.lisa.data.spectra import LisaData
from gwplugins.lisa.search.crowds.patches import crowded, untangled
from gwplugins.lisa.search.crowds.relaxation import significances
from gwplugins.lisa.search.fit import Fit, entanglement, fit_amplitudes, refine
from gwplugins.lisa.search.maps import FStatisticMap
from gwplugins.lisa.search.settings import SearchSettings, wide_map
from gwplugins.lisa.search.source_prior import SourcePrior

_CANDIDATES = 6  # Peaks of the map that are refined: a source has about this many secondary maxima.
_JOINT_TRIALS = 3  # The best of them are then fitted with their neighbours, which costs far more.
_MOST_NEIGHBOURS, _LEAST_COUPLING = 8, 0.01  # Which sources are refitted with a new one; see `_couplings`.
_LEAST_GAIN = 0.5  # In ln Z. A smaller gain is within the error of Laplace's approximation.
_SHARED_BAND = 0.2  # The coupling of two pieces of one source.
_ROUNDS = 6
_SAME_PEAK = 0.5  # The rms phase, in radians, within which two fits are one.
_BLENDED = 0.6  # The `entanglement` above which two sources may be a wrong split of their sum.
_FAINTEST_FAST = 15.0
"""The ln L of the best fit within the prior, below which a faster source cannot be told."""
_BINS_PER_SOURCE = 2.5
"""A source has eight parameters, and a bin of A and E holds four numbers: no fit can be much denser than this."""
_gain, _fit_quality = attrgetter("gain"), attrgetter("log_likelihood")


@dataclass(frozen=True, eq=False)
class Change:
    """The sources with the indices ``replaced`` give way to those of ``fit``; ln Z rises by ``gain``."""

    replaced: np.ndarray
    fit: Fit
    gain: float


class WindowSearch:
    """The sources of one window, and the moves that improve them.

    Parameters
    ----------
    data
        The window, with every source that is not to be refitted already subtracted.
    sources
        Rows of intrinsic parameters to start from.
    settings
        The threshold and the maps.
    core
        The frequencies at which even weak sources are wanted; by default all.
    """

    def __init__(
        self,
        data: LisaData,
        space: SourcePrior,
        sources: np.ndarray | None = None,
        settings: SearchSettings | None = None,
        core: tuple[float, float] | None = None,
    ) -> None:
        self.data, self.space, self.settings = data, space, settings or SearchSettings()
        self._core, self._reach = core, space.half_width(space.upper[0])
        self.fit = self._refine(data.whitened.ravel(), np.empty((0, 4)) if sources is None else sources)
        self._doubtful = np.ones(len(self), dtype=bool)

    @cached_property
    def map(self) -> FStatisticMap:
        """The map that suggests sources."""
        return self.settings.map(self.data, self.space, self._core)

    @cached_property
    def _wide_map(self) -> FStatisticMap:
        return wide_map(self.data, self.space)

    def __len__(self) -> int:
        return len(self.fit.sources)

    @property
    def is_full(self) -> bool:
        """Whether the window holds as many sources as its data could determine."""
        return len(self) >= self.data.size / _BINS_PER_SOURCE

    def run(
        self, band: tuple[float, float] | None = None, most: float = np.inf, least_snr: float = 0.0
    ) -> None:
        """Make moves until none helps, up to ``most`` sources, adding none that is fainter than ``least_snr``.

        Only the sources within ``band`` get second thoughts.
        """
        low, high = band or (-np.inf, np.inf)
        given = self.fit.sources
        for turn in range(_ROUNDS):
            while (
                len(self) < most and not self.is_full and (birth := self.birth(least_snr)) and birth.gain > 0
            ):
                self.apply(birth)
            self.polish()
            # A crowd cannot be untangled while some of its sources are left out.
            is_complete = not least_snr and len(self) < most
            changed = turn == 0 and is_complete and self._untangle(given, low, high)
            # In a crowd, moving one or two sources at a time is slow and seldom helps.
            pending = self.fit.sources[self._doubtful & ~crowded(self.fit)]
            self._doubtful[:] = False
            for source in pending[(pending[:, 0] >= low) & (pending[:, 0] <= high)]:
                index = int(self.map.separations(self.fit.sources, source).argmin()) if len(self) else None
                if index is not None and (change := self.reconsider(index)):
                    self.apply(change)
                    changed = True
            if not changed:
                break
        while len(self) and (death := max(map(self.death, self.least_significant()), key=_gain)).gain > 0:
            self.apply(death)
        self.polish()

    def least_significant(self) -> list[int]:
        """The rows of the few sources that save the least chi-square."""
        return np.argsort(significances(self.fit))[:_MOST_NEIGHBOURS].tolist()

    def _untangle(self, given: np.ndarray, low: float, high: float) -> bool:
        """Fit again the crowds from ``low`` to ``high`` that have gained sources since ``given``. True if any was."""
        sources = self.fit.sources[
            crowded(self.fit) & (self.fit.sources[:, 0] >= low) & (self.fit.sources[:, 0] <= high)
        ]
        new = sources[
            [self.map.separations(given, one).min(initial=np.inf) > 2 * _SAME_PEAK for one in sources], 0
        ]
        due = sources[np.abs(sources[:, :1] - new).min(axis=1, initial=np.inf) < self._reach, 0]
        if not due.size:
            return False
        self.fit = untangled(self.fit, self.settings, due)
        self._doubtful = np.ones(len(self), dtype=bool)
        return True

    def polish(self) -> None:
        """Refit all the sources together."""
        self.fit = self._refine(self.fit.target, self.fit.sources, 10)

    def birth(self, least_snr: float = 0.0) -> Change | None:
        """The best way to add one source, whether or not the evidence favours it."""
        candidates = self._candidates(self.fit.residual)
        if not candidates or candidates[0].log_likelihood < least_snr**2 / 2:
            return None
        best = candidates[0]
        if best.log_likelihood > _FAINTEST_FAST and (
            fast := self._fast_fit(self.fit.residual, best.sources[0])
        ):
            # A fast drift can also imitate part of a crowd. A true one takes most of the power that was left.
            frequency, drift, latitude, _ = fast.sources[0]
            response = self.data.response
            middle = frequency + drift * response.middle_time
            half = response.half_width(frequency, drift, latitude) / response.duration
            left = best.residual.reshape(self.data.spectrum.shape)[
                :, self.data.columns(middle - half, middle + half)
            ]
            excess = np.sum(np.abs(left) ** 2 - 2 * self.data.noise_variance)
            if (
                fast.log_likelihood - best.log_likelihood > excess / 4
                and fast.log_evidence > best.log_evidence
            ):
                candidates = [fast]
        return self._best_of([], candidates)

    def _fast_fit(self, target: np.ndarray, near: np.ndarray) -> Fit | None:
        """The best single source around ``near``, if its drift lies beyond the prior."""
        if not self.space.follows_drift:
            return None
        peaks = self._wide_map.candidates(target, 1, self.around(near, self._wide_map.space)).sources
        starts = [*peaks[self.space.fast(peaks)], *self.space.beyond(near)]
        best = max((self._refine(target, start[None], 8) for start in starts), key=_fit_quality, default=None)
        if best is None or not self.space.fast(best.sources[0]):
            return None
        mirrored = self._refine(target, best.sources * (1, 1, -1, 1), 8)
        return max(best, mirrored, key=_fit_quality)

    def follow_drift(self, index: int, anywhere: bool = False) -> Change | None:
        """Replace a source, and any that overlap it, by a faster one, if that raises the evidence.

        Only sources at an edge of the drift's prior are tried, unless they may lie ``anywhere``.
        """
        sources, signals = self.fit.sources, self.fit.signals
        at_edge = np.array([anywhere or len(self.space.beyond(source)) > 0 for source in sources])
        if not (self.space.follows_drift and at_edge[index]):
            return None
        together = np.flatnonzero(at_edge & (self._couplings(signals[index]) > _SHARED_BAND)).tolist()
        for removed in [together, [index]][: min(len(together), 2)]:
            taken = signals[removed].sum(axis=0)
            fast = self._fast_fit(self.fit.residual + taken, sources[index])
            # Each source that goes saves about this much ln L in Occam's factor.
            needed = np.vdot(taken, self.fit.residual + taken / 2).real - _FAINTEST_FAST * (len(removed) - 1)
            change = (
                fast and fast.log_likelihood > needed and self._change(removed, fast.sources, fast.signals[0])
            )
            if change and change.gain > _LEAST_GAIN:
                return change
        return None

    def death(self, index: int) -> Change:
        """The removal of one source."""
        return self._change([index], np.empty((0, 4)), self.fit.signals[index])

    def reconsider(self, index: int) -> Change | None:
        """A change that raises the evidence: remove this source, move it, or start again with its neighbour."""
        if (death := self.death(index)).gain > 0:
            return death
        if (move := self._best_of([index], self.alternatives(index))) and move.gain > _LEAST_GAIN:
            return move
        return self.follow_drift(index) or self._rebuild(index)

    def alternatives(self, index: int) -> list[Fit]:
        """The other peaks of one source's likelihood, with the rest of the sources held as they are."""
        source = self.fit.sources[index]
        found = self._candidates(self.fit.residual + self.fit.signals[index], self.around(source), source)
        return [fit for fit in found if self.map.separations(fit.sources, source)[0] > _SAME_PEAK]

    def apply(self, change: Change) -> None:
        """Accept a change."""
        old, new = self.fit, change.fit
        kept = np.setdiff1d(np.arange(len(self)), change.replaced)
        sources, amplitudes, signals = (
            np.concatenate([getattr(old, name)[kept], getattr(new, name)])
            for name in ("sources", "amplitudes", "signals")
        )
        model = signals.sum(axis=0)
        value = float(np.vdot(model, old.target - 0.5 * model).real)
        self.fit = Fit(self.data, self.space, old.target, sources, amplitudes, signals, value)
        # A source with no neighbours came from a map that nothing has changed since.
        self._doubtful = np.append(self._doubtful[kept], np.full(len(new.sources), len(new.sources) > 1))

    def _refine(self, target: np.ndarray, sources: np.ndarray, iterations: int = 30) -> Fit:
        return refine(self.data, self.space, target, sources, iterations)

    def around(self, source: np.ndarray, space: SourcePrior | None = None) -> tuple[float, float]:
        """The frequencies at which another source, of this ``space`` or the window's, could explain the same signal."""
        reach = 1.5 * self._reach if space is None else space.half_width(source[0])
        return max(source[0] - reach, self.space.lower[0]), min(source[0] + reach, self.space.upper[0])

    def _candidates(
        self, target: np.ndarray, band: tuple[float, float] | None = None, known: np.ndarray | None = None
    ) -> list[Fit]:
        """Distinct one-source maxima, best first: the map's peaks, and the mirror image of the best of them."""
        peaks = self.map.candidates(target, _CANDIDATES, band)
        starts = peaks.sources[peaks.values > 0.5 * peaks.values.max(initial=0.0)]
        if known is not None:
            starts = starts[self.map.separations(starts, known) > 1.0]
        fits = [self._refine(target, start[None], 8) for start in starts]
        if known is not None or fits:
            mirrored = (max(fits, key=_fit_quality).sources[0] if known is None else known) * (1, 1, -1, 1)
            fits.append(self._refine(target, mirrored[None], 8))
        distinct: list[Fit] = []
        for fit in sorted(fits, key=_fit_quality, reverse=True):
            if all(self.map.separations(fit.sources, other.sources[0])[0] > _SAME_PEAK for other in distinct):
                distinct.append(fit)
        return distinct

    def _best_of(self, removed: Sequence[int], candidates: Sequence[Fit]) -> Change | None:
        changes = []
        for fit in candidates[:_JOINT_TRIALS]:
            # Neighbours that have absorbed part of a source make it look weaker than it is, but not by half.
            if fit.log_likelihood > 0.7 * candidates[0].log_likelihood:
                changes.append(self._change(removed, fit.sources, fit.signals[0]))
        return max(changes, key=_gain, default=None)

    def _couplings(self, signal: np.ndarray) -> np.ndarray:
        """How much each source's band overlaps a signal's: the correlation of their power spectra."""
        shape = (-1, *self.data.spectrum.shape)
        power = np.sum(np.abs(np.vstack([signal, self.fit.signals]).reshape(shape)) ** 2, axis=1)
        power /= np.linalg.norm(power, axis=1, keepdims=True) + 1e-300
        return power[1:] @ power[0]

    def _neighbourhood(
        self, removed: Sequence[int], signal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Fit]:
        """The sources to refit around a signal; those and the removed; and their present fit."""
        couplings = self._couplings(signal)
        for index in removed:
            couplings = np.maximum(couplings, self._couplings(self.fit.signals[index]))
        couplings[list(removed)] = 0
        nearest = np.argsort(-couplings)[:_MOST_NEIGHBOURS]
        neighbours = nearest[couplings[nearest] > _LEAST_COUPLING]
        replaced = np.array([*neighbours, *removed], dtype=int)
        target = self.fit.residual + self.fit.signals[replaced].sum(axis=0)
        return neighbours, replaced, fit_amplitudes(self.data, self.space, target, self.fit.sources[replaced])

    def _change(self, removed: Sequence[int], added: np.ndarray, signal: np.ndarray) -> Change:
        neighbours, replaced, before = self._neighbourhood(removed, signal)
        after = self._refine(before.target, np.vstack([self.fit.sources[neighbours], added]), 15)
        return Change(replaced, after, self._score(after, replaced) - self._score(before, replaced))

    def _score(self, fit: Fit, replaced: np.ndarray) -> float:
        """ln Z, less a constant, with the sources of ``fit`` in place of those ``replaced``."""
        count = len(self) - len(replaced) + len(fit.sources)
        return fit.log_evidence + lgamma(count + 1) - self.settings.threshold * count

    def _rebuild(self, index: int) -> Change | None:
        """Take out a source and the one most entangled with it, and fill the gap again from other first guesses.

        The best single fit to two overlapping sources can be a blend that resembles neither. Later sources then
        patch its errors, and no one of them can be moved alone.
        """
        entangled = entanglement(self.fit, index)
        removed = [
            index,
            *(int(other) for other in np.argsort(-entangled)[:2] if entangled[other] > _BLENDED),
        ]
        if len(removed) == 1:
            return None
        neighbours, replaced, before = self._neighbourhood(removed, self.fit.signals[index])
        target = self.fit.residual + self.fit.signals[removed].sum(axis=0)
        band, present = self.around(self.fit.sources[index]), self._score(before, replaced)
        for first in self._candidates(target, band)[:_JOINT_TRIALS]:
            if self.map.separations(self.fit.sources[removed], first.sources[0]).min() < _SAME_PEAK:
                continue
            fit = self._refine(before.target, np.vstack([self.fit.sources[neighbours], first.sources]), 8)
            for _ in removed:
                following = self._candidates(fit.residual, band)[0]
                trial = self._refine(before.target, np.vstack([fit.sources, following.sources]), 15)
                if self._score(trial, replaced) < self._score(fit, replaced):
                    break
                fit = trial
            if (gain := self._score(fit, replaced) - present) > _LEAST_GAIN:
                return Change(replaced, fit, gain)
        return None
