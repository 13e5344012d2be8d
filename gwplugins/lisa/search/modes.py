"""What a search can tell a sampler about each source: its modes, and the peaks of its F-statistic map."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from bilby.core.prior import DeltaFunction, Prior

from gwplugins.core.errors import InputError
from gwplugins.core.numerics.linear import inverse_root, project_fisher
from gwplugins.lisa.data.spectra import LisaData
from gwplugins.lisa.parameters import INTRINSIC, labelled
from gwplugins.lisa.priors import amplitude_range, default_priors, exchangeable_sources, prior_range
from gwplugins.lisa.search.band import MARGIN, BandSearch, map_size, plan_windows
from gwplugins.lisa.search.fit import Fit, fit_amplitudes
from gwplugins.lisa.search.settings import SearchSettings
from gwplugins.lisa.search.source_prior import SourcePrior
from gwplugins.lisa.search.window import WindowSearch
from gwplugins.samplers.mixture import Mixture

_MODE_RANGE = 12.0
"""Modes whose ln evidence is further than this below the best one's are dropped."""
_MAP_CELLS = 60
_MAP_CONTRAST = 6.0
"""The map is tempered until its top stands this far above zero in ln L, so that its other peaks are tried."""
_MODE_TEMPERING, _LEAST_MODE_WEIGHT = 0.7, 0.02
"""A proposal must over-weight the lesser modes, whose Laplace evidences are rough."""


@dataclass(frozen=True, eq=False)
class Guide:
    """Where one source's chain should start, the cells of its map, and its refined modes if it was found.

    The mixtures are of all four intrinsic parameters, fixed or not, so only their `marginal` has a density.
    """

    start: np.ndarray
    cells: Mixture
    modes: Mixture | None = None


def marginal(mixture: Mixture, columns: list[int]) -> Mixture:
    """The mixture of some of the parameters."""
    rows = mixture.roots[:, columns]
    return Mixture(mixture.weights, mixture.means[:, columns], np.linalg.cholesky(rows @ rows.mT))


def _intrinsic_root(fit: Fit) -> np.ndarray:
    """A root of the Fisher covariance of a lone source's four intrinsic parameters, no wider than their priors."""
    space = fit.space
    widths = np.ptp(space.bounds(fit.sources), axis=0)[0, space.free]
    precision = project_fisher(fit.fisher, range(widths.size)) * np.outer(widths, widths)
    root = np.zeros((4, 4))
    root[space.free, : widths.size] = widths[:, None] * inverse_root(precision + 12 * np.eye(widths.size), 0)
    return root


def map_cells(search: WindowSearch, target: np.ndarray, band: tuple[float, float] | None = None) -> Mixture:
    """The highest cells of the map of ``target``, weighted by a softened likelihood."""
    peaks, cell = search.map.peaks(target, _MAP_CELLS, band), search.map.cell
    # A cell's frequency is that at the middle of the observation, whatever the drift.
    root = np.diag(0.4 * cell)
    root[0, 1] = -root[1, 1] * search.data.response.middle_time
    top = peaks.values[0]
    weights = np.exp((peaks.values - top) * _MAP_CONTRAST / max(top, _MAP_CONTRAST))
    return Mixture(weights / weights.sum(), peaks.sources, np.broadcast_to(root, (weights.size, 4, 4)))


def source_guide(search: WindowSearch, index: int) -> Guide:
    """The guide for one of a search's sources, with the others held where they are."""
    source, target = search.fit.sources[index], search.fit.residual + search.fit.signals[index]
    fits = [fit_amplitudes(search.data, search.space, target, source[None]), *search.alternatives(index)]
    fits = [fit for fit in fits if fit.log_evidence >= fits[0].log_evidence - _MODE_RANGE]
    logs = np.array([fit.log_evidence for fit in fits])
    weights = np.exp(_MODE_TEMPERING * (logs - logs.max())) + _LEAST_MODE_WEIGHT
    means, roots = (
        np.array([fit.sources[0] for fit in fits]),
        np.array([_intrinsic_root(fit) for fit in fits]),
    )
    modes = Mixture(weights / weights.sum(), means, roots)
    return Guide(source, map_cells(search, target, search.around(source)), modes)


def find_guides(
    data: LisaData, priors: Mapping[str, Prior], count: int, settings: SearchSettings | None = None
) -> list[Guide | None]:
    """Search the priors of ``count`` sources. Those with equal priors take the loudest found, by frequency.

    A source has no guide if its intrinsic parameters are all fixed, or their priors depend on one another.
    """
    guides: list[Guide | None] = [None] * count
    for members in exchangeable_sources(priors, count, INTRINSIC):
        keys = labelled(INTRINSIC, members[0], count)
        own = {name: priors.get(key, DeltaFunction(0.0)) for name, key in zip(INTRINSIC, keys, strict=True)}
        low, high = prior_range(own["frequency"])
        near = data.between(low, high)
        amplitudes = amplitude_range(data.response, near.frequencies, near.psd[0])
        priors_of_one = {**default_priors(data.response, (0, high), amplitudes), **own}
        try:
            space = SourcePrior(priors_of_one, data.response)
        except InputError:
            continue
        if space.free.any():
            for member, guide in zip(
                members, _guides(data, space, len(members), settings or SearchSettings()), strict=True
            ):
                guides[member] = guide
    return guides


def _guides(data: LisaData, space: SourcePrior, count: int, settings: SearchSettings) -> list[Guide]:
    windows = plan_windows(space, space.lower[0], space.upper[0])
    map_size(space, windows[-1], settings)
    if len(windows) == 1:
        search = WindowSearch(data.between(*windows[0].widened(MARGIN)), space, settings=settings)
        search.run(most=count + 10)
        searches = iter([(search, np.arange(len(search)))])
    else:
        band = BandSearch(data, space, windows, settings)
        catalogue = band.run()[0]
        searches = (band.reopen(index, catalogue)[:2] for index in range(len(windows)))
    found, spare = [], []
    for window, (search, rows) in zip(windows, searches, strict=True):
        found += [(np.linalg.norm(search.fit.signals[row]), source_guide(search, row)) for row in rows]
        core = (window.low, window.high)
        cells = map_cells(search, search.fit.residual, core)
        peaks = search.map.candidates(search.fit.residual, count, core)
        spare += [
            (value, Guide(start, cells)) for start, value in zip(peaks.sources, peaks.values, strict=True)
        ]
    ranked = [
        guide for pairs in (found, spare * count) for _, guide in sorted(pairs, key=lambda pair: -pair[0])
    ]
    return sorted(ranked[:count], key=lambda guide: guide.start[0])
