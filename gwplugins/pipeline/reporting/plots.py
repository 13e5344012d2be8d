"""Corner plots, of one result or of several overlaid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np
from bilby.core.result import Result
from scipy.ndimage import gaussian_filter

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PARAMETERS = 8
_BINS = 30
_LEVELS, _OPACITIES = (0.9, 0.5), (0.3, 0.65)


def plain_style() -> AbstractContextManager[None]:
    """Matplotlib's defaults for a while: importing GWpy changes the fonts and grids of every plot."""
    from matplotlib import style

    return style.context("default")


def corner_figure(results: Mapping[str, Result], names: Sequence[str]) -> Figure:
    """Marginals and 50% and 90% contours. Simulated values are marked."""
    # These take a second to import, which a run without a report need not pay.
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

    count = len(names)
    side = max(1.45 * count + 1, 5)
    figure = Figure(figsize=(side, side))
    first = next(iter(results.values()))
    joined = np.vstack([result.posterior[list(names)].to_numpy(dtype=float) for result in results.values()])
    low, high = np.quantile(joined, [0.0005, 0.9995], axis=0)
    low, high = np.where(low < high, [low, high], [joined.min(axis=0), joined.max(axis=0)])
    # Where the values differ only in their last digits, the axis shows the difference from a round number.
    step = 10 ** np.ceil(np.log10(high - low))
    offsets = np.where(np.abs(low) > 300 * (high - low), np.round(low / step) * step, 0)
    scales = np.where((step < 1e-2) | (step > 1e5), step / 10, 1)
    labels = [_axis_label(first, *arguments) for arguments in zip(names, offsets, scales, strict=True)]
    truth = np.array([(first.injection_parameters or {}).get(name, np.nan) for name in names], dtype=float)
    edges = np.linspace((low - offsets) / scales, (high - offsets) / scales, _BINS + 1).T
    tables = [
        (result.posterior[list(names)].to_numpy(dtype=float) - offsets) / scales
        for result in results.values()
    ]
    truth = (truth - offsets) / scales
    grid = figure.add_gridspec(
        count, count, left=0.1, bottom=0.1, right=0.98, top=0.98, wspace=0.05, hspace=0.05
    )
    for row, column in zip(*np.tril_indices(count), strict=True):
        axes = figure.add_subplot(grid[row, column], xlim=edges[column, [0, -1]])
        for index, table in enumerate(tables):
            if row == column:
                axes.stairs(*np.histogram(table[:, row], edges[row], density=True), color=f"C{index}")
            else:
                _contours(axes, table[:, [column, row]], edges[[column, row]], f"C{index}", len(tables) == 1)
        # A simulated value of NaN draws nothing.
        axes.axvline(truth[column], color="black", linewidth=1)
        if row > column:
            axes.set_ylim(*edges[row, [0, -1]])
            axes.axhline(truth[row], color="black", linewidth=1)
        # Ticks take most of the time of drawing, so only the outer axes have them.
        outer = ((axes.xaxis, row == count - 1, labels[column]), (axes.yaxis, column == 0 < row, labels[row]))
        for axis, shown, label in outer:
            axis.set_visible(bool(shown))
            if shown:
                axis.set_major_locator(MaxNLocator(3, prune="lower"))
                axis.set_tick_params(labelrotation=45)
                axis.set_label_text(label)
    if len(results) > 1:
        lines = [Line2D([], [], color=f"C{index}") for index in range(len(results))]
        for text in figure.legend(lines, [f" {name}" for name in results], loc="upper right").get_texts():
            text.set_parse_math(False)
    return figure


def _contours(axes: Axes, pairs: np.ndarray, edges: np.ndarray, color: str, filled: bool) -> None:
    """The regions that hold `_LEVELS` of a histogram of ``pairs``, smoothed over one bin."""
    density = gaussian_filter(np.histogramdd(pairs, list(edges))[0], 1.0).T
    ordered = np.sort(density, axis=None)[::-1]
    if not ordered[0]:
        return
    heights = np.unique(ordered[np.searchsorted(np.cumsum(ordered), np.multiply(_LEVELS, ordered.sum()))])
    # The outer bins are repeated at the limits, so that a contour reaches a prior's edge.
    x, y = ([ends[0], *(ends[1:] + ends[:-1]) / 2, ends[-1]] for ends in edges)
    density = np.pad(density, 1, mode="edge")
    if filled:
        shades = [(color, opacity) for opacity in _OPACITIES]
        axes.contourf(x, y, density, [*heights, 2 * ordered[0]], colors=shades)
    axes.contour(x, y, density, heights, colors=color)


def _axis_label(result: Result, name: str, offset: float, scale: float) -> str:
    from matplotlib.mathtext import MathTextParser

    prior = result.priors.get(name)
    label = str(getattr(prior, "latex_label", None) or name)
    try:
        MathTextParser("path").parse(label)
    except ValueError:
        label = name.replace("$", r"\$")
    shift = f"\n{'−' if offset > 0 else '+'} {abs(offset):.14g}" if offset else ""
    return label + shift + (f" [{scale:.0e}]" if scale != 1 else "")
