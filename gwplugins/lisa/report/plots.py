"""Spectra, the sky map and the correlation matrix."""

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from gwplugins.lisa.report.outcome import Outcome

_MOST_POINTS = 1500
_MOST_SKY_SAMPLES = 20_000


def spectra_figure(outcome: Outcome) -> Figure:
    """The amplitude spectral densities of data, fit, residual and noise model, in each channel."""
    data = outcome.data.between(*outcome.data.frequencies[outcome.near_band][[0, -1]])
    fit = (outcome.model / outcome.data.weights)[:, outcome.near_band]
    starts = np.arange(0, data.size, -(-data.size // _MOST_POINTS))
    widths = np.diff(starts, append=data.size)
    frequency = 1e3 * np.add.reduceat(data.frequencies, starts) / widths
    scale = 2 / (data.response.duration * (data.response.gaps.duty if data.response.gaps else 1.0))
    curves = {
        "data": (scale * np.abs(data.spectrum) ** 2, {"color": "0.7", "linewidth": 2.0}),
        "fit": (scale * np.abs(fit) ** 2, {"color": "C3", "linewidth": 0.8}),
        "residual": (scale * np.abs(data.spectrum - fit) ** 2, {"color": "C0", "linewidth": 0.6}),
        "noise model": (data.psd, {"color": "k", "linewidth": 1.0, "linestyle": "--"}),
    }
    figure = Figure(figsize=(9, 0.8 + 2.0 * len(data.channels)), layout="constrained")
    for row, axes in enumerate(figure.subplots(len(data.channels), sharex=True)):
        for label, (power, style) in curves.items():
            if power[row].any():
                axes.semilogy(
                    frequency, np.sqrt(np.add.reduceat(power[row], starts) / widths), label=label, **style
                )
        for edge in outcome.band:
            axes.axvline(1e3 * edge, color="0.5", linewidth=0.6, linestyle=":")
        axes.set_ylim(bottom=0.05 * np.sqrt(data.psd[row].min()))
        axes.set_xlim(frequency[0], frequency[-1])
        axes.set_ylabel(f"{data.channels[row]} (Hz$^{{-1/2}}$)")
    axes.set_xlabel("frequency (mHz)")
    axes.ticklabel_format(axis="x", useOffset=False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def noise_figure(table: pd.DataFrame) -> Figure:
    """The fitted noise of an `Outcome.noise_table`, and its two parts with their error."""
    figure, frequency = Figure(figsize=(8, 4), layout="constrained"), 1e3 * table["frequency"]
    axes = figure.add_subplot(xlabel="frequency (mHz)", ylabel="PSD of A and E (1/Hz)")
    for name in ("instrument", "foreground"):
        axes.loglog(frequency, table[name], label=name)
        axes.fill_between(
            frequency, *(table[name] + sign * table["split_error"] for sign in (-1, 1)), alpha=0.3
        )
    axes.loglog(frequency, table["psd"], "k--", label="sum")
    axes.set_ylim(table["psd"].min() / 30, 2 * table["psd"].max())
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def sky_figure(outcome: Outcome, samples: np.ndarray | None = None) -> Figure:
    """The sources in ecliptic coordinates, over their posterior ``samples``, with any true ones as crosses."""

    def place(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows[..., 3].ravel() % (2 * np.pi) - np.pi, rows[..., 2].ravel()

    figure = Figure(figsize=(8, 4.4), layout="constrained")
    axes = figure.add_subplot(projection="mollweide")
    if samples is not None:
        shown = samples[:: -(-samples[..., 0].size // _MOST_SKY_SAMPLES)]
        axes.plot(*place(shown), ".", color="0.55", markersize=1.5, alpha=0.3, zorder=1, label="posterior")
    snr = outcome.table["snr"].clip(lower=1.0)
    norm = LogNorm(snr.min() / 1.2, snr.max() * 1.2)
    points = axes.scatter(*place(outcome.rows), c=snr, norm=norm, s=28, zorder=2, label="best fit")
    if len(outcome.recovery):
        axes.plot(
            *place(outcome.recovery.to_numpy(float)), "+", color="C3", markersize=6, zorder=3, label="true"
        )
    axes.set_xticks(np.radians([-120, -60, 0, 60, 120]), ["60°", "120°", "180°", "240°", "300°"], color="0.4")
    axes.set(xlabel="ecliptic longitude", ylabel="ecliptic latitude")
    axes.grid(alpha=0.3)
    ticks = np.geomspace(snr.min() / 1.1, snr.max() * 1.1, 5)
    figure.colorbar(points, label="SNR", shrink=0.7, ticks=ticks, format="%.3g").minorticks_off()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def correlation_matrix(pairs: pd.DataFrame, count: int) -> np.ndarray:
    """The whole matrix, from its entries above the diagonal."""
    matrix = np.eye(count)
    matrix[pairs["first"], pairs["second"]] = matrix[pairs["second"], pairs["first"]] = pairs["correlation"]
    return matrix


def correlation_figure(matrix: np.ndarray) -> Figure:
    """The overlap of each pair of sources."""
    figure = Figure(figsize=(5.5, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel="source", ylabel="source")
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-0.5, vmax=0.5, interpolation="nearest")
    figure.colorbar(image, label="overlap", extend="both")
    return figure
