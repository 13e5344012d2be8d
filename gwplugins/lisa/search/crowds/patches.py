"""Untangle the crowded stretches of a window, by fitting them again from other starts.

A crowd is first fitted afresh by a `Relaxation`. Where that disagrees with the present fit, short patches are
annealed, each time for longer, until the results agree. Where the annealing cannot run, the patches are reheated: their
least significant sources are dropped, and the relaxation fills the gap from a moderate level. After each try, the new
sources, and the best of the old and new together, compete with the old by evidence.
"""

from collections.abc import Callable
from functools import partial
from math import lgamma

import numpy as np

from gwplugins.lisa.search.crowds.annealing import Schedule, annealed, can_anneal
from gwplugins.lisa.search.crowds.relaxation import Relaxation, pruned, significances
from gwplugins.lisa.search.fit import Fit, refine
from gwplugins.lisa.search.maps import FStatisticMap, middles
from gwplugins.lisa.search.settings import SearchSettings

# Lengths are in half-widths of a source.
_CROWD_LENGTH, _SMALLEST_CROWD = 1.6, 6
_BINS_PER_SOURCE = 6.0  # Any sparser, and one source at a time is reliable.
_FRESH_LENGTH, _PATCH_LENGTH = 5.0, 1.5
_FREE_MARGIN, _DATA_MARGIN = 0.75, 1.5
_FIRST_LEVEL, _FRESH_CONCAVITY = 0.8, 8.0  # The level is a share of the loudest SNR.
_SHORT = (Schedule(100), Schedule(200), Schedule(300), *(Schedule(400, 7.0, 6.0), Schedule(400)) * 3)
_LONG = (Schedule(800, 7.0, 6.0), Schedule(1200, 5.0, 9.0), Schedule(400)) * 3
"""The successive annealings of a patch. The long ones are for blends of loud sources, which are slow to come apart."""
_REHEATS = ((12, 12, 5.0), (18, 16, 10.0), (9, 9, 6.0), (14, 14, 8.0), (24, 20, 7.0), (11, 10, 12.0)) * 2
"""The SNR below which sources are dropped, the first level, and the concavity. Each ends in other minima."""
_PATIENCE = 2  # A patch is left alone after so many tries in a row have disputed nothing near it.
_SAME_SOURCE = 1.0  # In rms radians.
_CLEAR_SNR = 14.0  # A fainter source may have several places that fit equally well, so it is not disputed.
_LOUD_SNR = 22.0  # Only the dispute of a source as loud as this is worth the long annealings.
_LEAST_GAIN = 1.0

Try = Callable[[FStatisticMap, Fit, tuple[float, float]], np.ndarray]
"""From a patch's map, its present fit and its frequencies, to rows of intrinsic parameters."""
Dispute = tuple[float, float]
"""The frequency and the SNR of a source on which two fits disagree."""


def crowded(fit: Fit) -> np.ndarray:
    """Which sources lie in a crowd."""
    response, frequencies = fit.data.response, fit.sources[:, 0]
    length = _CROWD_LENGTH * response.half_width(fit.data.frequencies[-1])
    offsets = (frequencies - frequencies[:, None]) * response.duration
    stretches = (offsets >= 0) & (offsets < length)
    return stretches[stretches.sum(axis=1) >= max(_SMALLEST_CROWD, length / _BINS_PER_SOURCE)].any(axis=0)


def _afresh(bank: FStatisticMap, old: Fit, patch: tuple[float, float]) -> np.ndarray:
    level = _FIRST_LEVEL * np.sqrt(2 * bank.peaks(old.target, 1).values[0])
    return Relaxation(bank, old.target, _FRESH_CONCAVITY).run(np.empty((0, 4)), level)


def _reheat(
    settings: tuple[float, ...], bank: FStatisticMap, old: Fit, patch: tuple[float, float]
) -> np.ndarray:
    trusted, level, concavity = settings
    beside = (old.sources[:, 0] < patch[0]) | (old.sources[:, 0] > patch[1])
    start = old.sources[beside | (significances(old) > trusted**2)]
    return Relaxation(bank, old.target, concavity).run(start, level)


def _anneal(
    schedule: Schedule, rng: np.random.Generator, bank: FStatisticMap, old: Fit, patch: tuple[float, float]
) -> np.ndarray:
    fast = old.space.fast(old.sources)
    target = old.target - old.signals[fast].sum(axis=0)
    return np.vstack([old.sources[fast], annealed(bank, target, old.sources[~fast], schedule, rng)])


def untangled(fit: Fit, settings: SearchSettings, due: np.ndarray) -> Fit:
    """The fit with its crowds around the frequencies ``due`` fitted again, wherever that raises the evidence."""
    unit = fit.data.response.half_width(fit.data.frequencies[-1]) / fit.data.response.duration
    due = np.sort(due)
    stretches = [(part[0], part[-1]) for part in np.split(due, 1 + np.flatnonzero(np.diff(due) > unit))]
    rng = np.random.default_rng(fit.data.first_bin)  # The same data give the same catalogue.
    tries: list[tuple[Try, float]] = [(partial(_reheat, reheat), 0.0) for reheat in _REHEATS]
    if can_anneal(fit.space):
        kinds = ((_SHORT, 0.0), (_LONG, _LOUD_SNR))
        tries = [(partial(_anneal, one, rng), snr) for schedules, snr in kinds for one in schedules]
    disputes: list[list[Dispute]] = []
    for turn, (attempt, least_snr) in enumerate([(_afresh, 0.0), *tries]):
        length = unit * (_PATCH_LENGTH if turn else _FRESH_LENGTH)
        recent = np.array(
            [place for news in disputes[-_PATIENCE:] for place, snr in news if snr >= least_snr]
        )
        disputes.append([])
        for low, high in stretches:
            # Every other pass puts its patches between those of the one before.
            pad = length / 2 * (turn % 2 == 0 and turn > 0)
            centres = middles(low - pad, high + pad, (high - low + 2 * pad) / length)
            half = (high - low + 2 * pad) / (2 * len(centres))
            for centre in centres:
                if not turn or np.any(np.abs(recent - centre) <= half):
                    patch = (centre - half, centre + half)
                    fit, news = _refitted(fit, settings, patch, unit, attempt, _CLEAR_SNR if turn else 0.0)
                    disputes[-1] += news
    return fit


def _refitted(
    fit: Fit,
    settings: SearchSettings,
    patch: tuple[float, float],
    unit: float,
    attempt: Try,
    least_snr: float,
) -> tuple[Fit, list[Dispute]]:
    """The window's fit after one try on a ``patch``, and the sources that are in dispute.

    Those are the ones that changed, and the ones above ``least_snr`` that the try did not find again. ``unit`` is
    the half-width of a source, in Hz.
    """
    margins = unit * np.array([-1, 1])
    low, high = np.clip(patch + _FREE_MARGIN * margins, fit.space.lower[0], fit.space.upper[0])
    free, reach = (fit.sources[:, 0] >= low) & (fit.sources[:, 0] <= high), patch + _DATA_MARGIN * margins
    if not free.any():
        return fit, []
    data, space = fit.data.between(*reach), fit.space.part(low, high)
    whole = (fit.residual + fit.signals[free].sum(axis=0)).reshape(fit.data.spectrum.shape)
    target = whole[:, fit.data.columns(*reach)].ravel()
    bank, old = settings.map(data, space), refine(data, space, target, fit.sources[free], 5)
    new = pruned(refine(data, space, target, attempt(bank, old, patch), 2))

    def novel(one: Fit, other: Fit) -> np.ndarray:
        gaps = [bank.separations(other.sources, source).min(initial=np.inf) for source in one.sources]
        return np.array(gaps) > _SAME_SOURCE

    def disputed(one: Fit, other: Fit) -> list[Dispute]:
        rows = novel(one, other)
        return list(zip(one.sources[rows, 0], np.linalg.norm(one.signals[rows], axis=1), strict=True))

    def score(one: Fit) -> float:
        return one.log_evidence + lgamma(len(one.sources) + 1) - settings.threshold * len(one.sources)

    best = new
    if len(extra := new.sources[novel(new, old)]):
        best = max(new, pruned(refine(data, space, target, np.vstack([old.sources, extra]), 3)), key=score)
    doubts = [(place, snr) for place, snr in disputed(old, new) if snr > least_snr]
    changes = disputed(best, old) + disputed(old, best)
    if score(best) < score(old) + _LEAST_GAIN or not changes:
        return fit, doubts
    sources = np.vstack([fit.sources[~free], best.sources])
    return refine(fit.data, fit.space, fit.target, sources, 3), doubts + changes
