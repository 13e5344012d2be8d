"""The whitened data with the fitted signal, the PSD over the data, and the data and residual in time and frequency."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from scipy import special

from gwplugins.cbc.checks.fit import BestFit, signals
from gwplugins.cbc.model import Model
from gwplugins.cbc.strain import bursts
from gwplugins.core.findings import Plot, Section, Table

_DRAWS = (10, 100)  # The fewest and the most signals that are drawn,
_DRAWN_BINS = 4e6  # within this many frequencies in all.
_ONSET_SHARE = 0.03  # Of the squared SNR: a picture starts a little before it has come,
_WAVEFORM_SECONDS = (0.1, 0.8)  # but within these times before the merger for single cycles,
_TRACK_SECONDS = (0.5, 16.0)  # and these for the track.
_LOUDEST_SHOWN = 40.0  # Squared SNR at the top of the colour scale, which noise stays below.


def sections(model: Model, posterior: pd.DataFrame, tables: Sequence[Table]) -> list[Section]:
    """The pictures of a compact-binary report, with the ``tables`` of the checks beside those of the noise."""
    fitted = Plot(partial(signal_figure, model, posterior), "Whitened data, with signals from the posterior.")
    spectrum = Plot(
        partial(spectrum_figure, model, posterior),
        "The PSD over the analysed data, and the best signal. Below, the residual's power over the PSD's, in bands, "
        "with the range that holds 99% of Gaussian noise.",
    )
    track = Plot(
        partial(time_frequency_figure, model, posterior),
        "The squared SNR of sine-Gaussians in the whitened data, and in the data less the best signal, which should "
        "look like noise.",
    )
    return [Section("Fitted signal", [fitted]), Section("Noise and residual", [*tables, spectrum, track])]


def signal_figure(model: Model, posterior: pd.DataFrame) -> Figure:
    """Each detector's whitened data, under the median and the 90% band of signals from the posterior."""
    ifos = model.interferometers
    count = min(int(np.clip(_DRAWN_BINS / len(ifos.frequency_array), *_DRAWS)), len(posterior))
    rows = posterior.iloc[np.linspace(0, len(posterior) - 1, count).astype(int)]
    spectra = np.array([signal for _, signal in signals(model, rows)])

    # Noise far above the signal's band would hide it.
    fit, frequencies = BestFit.of(model, posterior), ifos.frequency_array
    taper = 1 / np.sqrt(1 + (frequencies / fit.highest) ** 16)
    merger = float(posterior["geocent_time"].median())
    times = ifos.start_time - merger + np.arange(2 * len(frequencies) - 2) / ifos.sampling_frequency
    span = float(np.clip(1.3 * (fit.merger - fit.onset(_ONSET_SHARE)), *_WAVEFORM_SECONDS))
    shown = (times > -span) & (times < 0.25 * span + 0.03)

    figure = Figure(figsize=(8, 0.8 + 1.9 * len(ifos)), layout="constrained")
    panels = figure.subplots(len(ifos), sharex=True, sharey=True, squeeze=False)[:, 0]
    for index, (ifo, axes) in enumerate(zip(ifos, panels, strict=True)):
        used = ifo.frequency_mask & np.isfinite(ifo.power_spectral_density_array)
        scale = len(times) / np.sqrt(2 * np.sum(taper[used] ** 2))
        data = scale * np.fft.irfft(fit.data[index] * taper)[shown]
        low, median, high = np.percentile(
            scale * np.fft.irfft(spectra[:, index] * taper)[:, shown], [5, 50, 95], axis=0
        )
        axes.plot(times[shown], data, color="0.6", linewidth=0.8, label="data")
        axes.fill_between(times[shown], low, high, color="C0", alpha=0.4, linewidth=0, label="90% of signals")
        axes.plot(times[shown], median, color="C0", linewidth=1.2, label="median signal")
        axes.set(ylabel=f"{ifo.name} (noise sd)", xlim=times[shown][[0, -1]])
    panels[0].set_title(f"below {fit.highest:.0f} Hz, with {count} signals", fontsize="medium")
    panels[0].legend(loc="upper left", ncols=3, fontsize="small", frameon=False)
    panels[-1].set_xlabel(f"time from GPS {merger:.3f} (s)")
    return figure


def spectrum_figure(model: Model, posterior: pd.DataFrame) -> Figure:
    """Each detector's ASD over its data, and the whiteness of its residual."""
    fit, ifos = BestFit.of(model, posterior), model.interferometers
    figure = Figure(figsize=(8, 0.4 + 3.2 * len(ifos)), layout="constrained")
    panels = figure.subplots(2 * len(ifos), sharex=True, height_ratios=[3, 1] * len(ifos))
    for index, (ifo, upper, lower) in enumerate(zip(ifos, panels[::2], panels[1::2], strict=True)):
        used = ifo.frequency_mask & np.isfinite(ifo.power_spectral_density_array)
        f = ifo.frequency_array[used]
        asd = ifo.amplitude_spectral_density_array[used]
        window = ifo.strain_data.window_factor
        upper.loglog(
            f, np.abs(fit.data[index, used]) * asd / window**0.5, color="0.75", linewidth=0.5, label="data"
        )
        upper.loglog(f, asd, color="black", linewidth=0.8, label="noise model")
        upper.loglog(f, np.abs(fit.signal[index, used]) * asd, color="C0", label="best signal")
        upper.set(ylabel=f"{ifo.name} ASD (1/√Hz)", ylim=(asd.min() / 10, asd.max() * 3), xlim=f[[0, -1]])
        starts = np.unique(np.searchsorted(f, np.geomspace(f[0], f[-1], 16)[:-1]))
        counts, edges = np.diff([*starts, len(f)]), np.append(f[starts], f[-1])
        power = np.add.reduceat(np.abs(fit.residual[index, used]) ** 2, starts) / counts / window
        low, high = (special.gammaincinv(counts, level) / counts for level in (0.005, 0.995))
        lower.stairs(high, edges, baseline=low, fill=True, color="0.85")
        lower.stairs(power, edges, baseline=None, color="C3")
        lower.set(ylabel="residual", ylim=(0, max(2.5, 1.1 * power.max())))
    panels[0].legend(loc="upper center", ncols=3, fontsize="small", frameon=False)
    panels[-1].set_xlabel("frequency (Hz)")
    return figure


def time_frequency_figure(model: Model, posterior: pd.DataFrame) -> Figure:
    """Each detector's data and residual, in a constant-Q transform."""
    fit, ifos = BestFit.of(model, posterior), model.interferometers
    span = float(np.clip(1.5 * (fit.merger - fit.onset(_ONSET_SHARE)), *_TRACK_SECONDS))
    times = np.linspace(max(-span, -fit.merger), min(max(span / 4, 0.25), fit.duration - fit.merger), 400)
    shown = ifos.frequency_array < 2 * fit.highest
    # A slower chirp stays in a narrower filter for longer.
    quality = float(np.clip(8 * np.sqrt(span / _TRACK_SECONDS[0]), 8, 50))
    figure = Figure(figsize=(8, 0.8 + 2.2 * len(ifos)), layout="constrained")
    scale = Normalize(0, _LOUDEST_SHOWN)
    panels = figure.subplots(len(ifos), 2, sharex=True, sharey=True, squeeze=False)
    for ifo, pair, *transforms in zip(ifos, panels, fit.data, fit.residual, strict=True):
        for axes, name, transform in zip(pair, ("data", "residual"), transforms, strict=True):
            axes.set(title=f"{ifo.name} {name}", yscale="log")
            # Each row is cut to the picture as it comes: all those of a 128 s segment would take 2 GB.
            rows = bursts.rows(transform * shown, fit.duration, quality, step=0.25)
            power = {row.frequency: np.interp(fit.merger + times, row.times, row.power) for row in rows}
            if power:
                axes.pcolormesh(times, list(power), list(power.values()), norm=scale, rasterized=True)
            axes.grid(False)
        pair[0].set_ylabel("frequency (Hz)")
    panels[0, 0].yaxis.set_major_formatter(LogFormatter())
    panels[0, 0].yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.4)))
    figure.supxlabel(f"time from GPS {fit.source['geocent_time']:.3f} (s)", fontsize="medium")
    figure.colorbar(ScalarMappable(scale), ax=panels, label="squared SNR", extend="max")
    return figure
