"""Reasons to doubt a catalogue. Each function returns its warnings."""

from collections.abc import Sequence

import numpy as np
from bilby.core.prior import PriorDict, Uniform

from gwplugins.lisa.data.simulate import circular_rows
from gwplugins.lisa.data.spectra import LisaData
from gwplugins.lisa.measurement.groups import LARGEST_INTEGRATION_ERROR
from gwplugins.lisa.parameters import NAMES, all_keys
from gwplugins.lisa.priors import amplitude_range, default_priors, prior_range
from gwplugins.lisa.report.outcome import Outcome
from gwplugins.lisa.search.alternation import SETTLED_NOISE
from gwplugins.lisa.search.band import MARGIN
from gwplugins.lisa.search.chirps.fitting import Chirp, certain_chirps
from gwplugins.lisa.search.chirps.lines import Line
from gwplugins.lisa.search.source_prior import SourcePrior, fastest_followed
from gwplugins.lisa.search.window import WindowSearch

_CHUNK_BINS = 128
_MOST_DRIFTS_TRIED = 20
_NARROWEST_DRIFT = 1e-3  # In bins: a fixed drift stands in as a prior this wide.
_CLEAR_EXCESS, _HARMFUL_SIDEBAND = 20.0, 5.0  # SNRs. Noise alone stays below the first in any stretch.
_BRIEF = 0.1  # The share of the observation below which a chirp's crossing cannot be told from a burst.
_CROWDED_BINS, _CROWD = 5, 20  # Blends appear where a crowd of this many has fewer bins than this for each.


def residual_doubts(outcome: Outcome, noisy: bool) -> list[str]:
    """A warning if the residual has more or less power than the noise model gives it."""
    columns = outcome.data.columns(*outcome.band)
    if columns.stop - columns.start < _CHUNK_BINS:
        columns = outcome.near_band
    power = np.sum(np.abs(outcome.data.whitened - outcome.model)[:, columns] ** 2, axis=0)
    frequencies, per_bin = outcome.data.frequencies[columns], 2 * len(outcome.data.channels)
    everything = np.arange(power.size)
    for chunks in ([everything], np.array_split(everything, max(power.size // _CHUNK_BINS, 1))):
        odd = []
        for chunk in chunks:
            low, high = frequencies[chunk[[0, -1]]]
            fitted = int(outcome.table["frequency"].between(low, high).sum())
            freedom = max(per_bin * chunk.size - len(NAMES) * fitted, 1)
            ratio = power[chunk].sum() / (freedom * outcome.data.noise_variance)
            if (abs(ratio - 1) if noisy else ratio - 1) > max(5 * np.sqrt(2 / freedom), 0.1):
                odd.append((abs(ratio - 1), ratio, low, high))
        if odd:
            _, ratio, low, high = max(odd)
            others = f", and is also wrong in {len(odd) - 1} other stretches" if len(odd) > 1 else ""
            return [
                f"From {1e3 * low:.5f} to {1e3 * high:.5f} mHz the residual has {ratio:.3g} times the power of the "
                f"noise model{others}. Either the noise model is wrong, and with it the errors and evidences, "
                "or the data hold signals that were not fitted."
            ]
    return []


def amplitude_doubts(outcome: Outcome, priors: PriorDict) -> list[str]:
    """A warning for best fits above the amplitude's prior. Far above it, the samples are too rough to show that."""
    highest = np.array([prior_range(priors[key])[1] for key in all_keys(["amplitude"], len(outcome.table))])
    free = np.array(
        [not priors[key].is_fixed for key in all_keys(["amplitude"], len(outcome.table))], dtype=bool
    )
    rows = np.flatnonzero(free & (outcome.table["amplitude"].to_numpy() >= highest * (1 - 1e-9)))
    return [f"The amplitude of {listed(rows)} reaches the edge of its prior. Widen it."] if rows.size else []


def drift_doubts(outcome: Outcome, priors: PriorDict) -> list[str]:
    """A warning for sources that a drift beyond their prior fits far better."""
    data, rows, faster = outcome.data, outcome.rows, {}
    loudest = (
        outcome.table["snr"].nlargest(_MOST_DRIFTS_TRIED).index
        if data.response.name != "low-frequency"
        else []
    )
    for index in loudest:
        frequency = rows[index, 0]
        low, high = prior_range(priors[all_keys(["frequency_derivative"], len(rows))[index]])
        reach = MARGIN * data.response.extent(frequency, max(-low, high))
        near = data.between(frequency - reach, frequency + reach)
        own = default_priors(
            data.response,
            (frequency - reach, frequency + reach),
            amplitude_range(data.response, near.frequencies, near.psd[0]),
        )
        own["frequency_derivative"] = Uniform(
            low, max(high, low + _NARROWEST_DRIFT / data.response.duration**2)
        )
        free = np.abs(rows[:, 0] - frequency) < reach / 2
        others = np.vstack([rows[~free], outcome.outside])
        near = near.minus(near.model(others[:, :4], circular_rows(data.response, others)))
        starts = rows[free, :4]
        starts[:, 1] = np.clip(starts[:, 1], low, high)
        search = WindowSearch(near, SourcePrior(own, data.response, follows_drift=True), starts)
        if change := search.follow_drift(int(free[:index].sum()), anywhere=True):
            faster[index] = change.fit.sources[-1, 1]
    if not faster:
        return []
    return [
        f"A drift outside the prior fits {listed(sorted(faster))} far better: "
        f"{next(iter(faster.values())):.2g} Hz/s for the loudest. Its sky position is then wrong too, and it may "
        "have been split into several. Widen the prior of frequency_derivative."
    ]


def chirps_beyond(data: LisaData, priors: PriorDict) -> list[Chirp]:
    """The sources in the data that drift too fast for `drift_doubts`, given the priors of a fixed number."""
    drifts = [prior_range(prior) for key, prior in priors.items() if key.startswith("frequency_derivative")]
    fastest = fastest_followed(data.response, float(np.abs(drifts).max()))
    return certain_chirps(data, lambda _: fastest, data.frequencies[[0, -1]].tolist())


def chirp_doubts(data: LisaData, chirps: Sequence[Chirp], subtracted: bool) -> list[str]:
    """A warning of the chirps that are too fast to follow."""
    if not chirps:
        return []
    snrs = [data.signal(chirp.source, chirp.amplitudes).snr for chirp in chirps]
    frequency, drift = chirps[int(np.argmax(snrs))].source[:2]
    others = f" It is the loudest of {len(snrs)} such fits." if len(snrs) > 1 else ""
    fate = (
        "It was subtracted, and is not in the catalogue; if the band holds only part of its track, some may be left."
        if subtracted
        else "It was not subtracted, so sources of the catalogue may be pieces of it."
    )
    middle, width = data.frequencies.mean(), np.ptp(data.frequencies)
    burst = (
        f" It crosses the data quickly, near the time {(middle - frequency) / drift:.3g} s, so it may instead be a "
        "glitch or a merger: then put that time in a gap-file."
    ) * bool(width < _BRIEF * abs(drift) * data.response.duration)
    return [
        f"A source drifts by {drift:.4g} Hz/s, far outside the prior of frequency_derivative. Its best fit has an "
        f"SNR of {max(snrs):.0f} in these data, and a frequency of {1e3 * frequency:.6f} mHz at time zero.{others} "
        f"{fate} To measure it, widen the prior and the band to hold those values.{burst}"
    ]


def line_doubts(lines: Sequence[Line]) -> list[str]:
    """A warning of the clearest of some steep lines that no template fits."""
    return [
        f"A signal sweeps through {1e3 * line.frequency:.5f} mHz near the time {line.time:.3g} s, at roughly "
        f"{line.drift:.1g} Hz/s, and no galactic binary fits it. It may be a glitch or a merger, and sources of the "
        "catalogue may be pieces of it. Subtract it from the data, or put that time in a gap-file."
        for line in sorted(lines, key=lambda line: line.excess)[-1:]
    ]


def sideband_doubts(outcome: Outcome) -> list[str]:
    """A warning if gaps copy into the band a loud signal that was not subtracted, as with a fixed number of sources."""
    data = outcome.data
    if data.response.gaps is None:
        return []
    residual, band = data.whitened - outcome.model, data.columns(*outcome.band)
    for first in range(0, data.size, _CHUNK_BINS):
        distance = max(band.start - first - 2 * _CHUNK_BINS, first - band.stop)
        snr = np.sqrt(max(data.loudest(residual[:, first : first + 2 * _CHUNK_BINS]), 0.0))
        if (
            distance > 0
            and snr > _CLEAR_EXCESS
            and snr * data.response.gaps.sideband(distance) > _HARMFUL_SIDEBAND
        ):
            return [
                f"Near {1e3 * data.frequencies[first]:.5f} mHz the data hold a signal with an SNR of about {snr:.0f} "
                "that was not fitted, and the gaps copy it into the band. "
                "Use number-of-sources = auto, or a wider band."
            ]
    return []


def integration_doubts(error: float) -> list[str]:
    """A warning if the integral over the amplitudes has too large an ``error`` in ln L."""
    return [
        f"The integral over the amplitudes is uncertain by {error:.2g} in ln L for a source. Set "
        "extra-likelihood-kwargs = {points: 2048}, or likelihood-type = lisa-full."
    ] * bool(error > LARGEST_INTEGRATION_ERROR)


def search_doubts(outcome: Outcome, converged: np.ndarray, noise_change: float) -> list[str]:
    """Warnings of sources that have not ``converged``, of a noise that had not settled, and of crowds."""
    doubts = []
    if not converged.all():
        doubts.append(
            f"The posterior of {listed(np.flatnonzero(converged == 0))} has NOT CONVERGED, usually because it has "
            "several modes. Raise max_steps in sampler-kwargs, or set sampler = dynesty."
        )
    if noise_change > 2 * SETTLED_NOISE:
        doubts.append(
            f"The fitted noise still changed by {noise_change:.0%} in its last round, so the faintest sources are "
            "in doubt. Widen the band, or give this run's noise.csv as noise-model and run again."
        )
    bins = outcome.rows[:, 0] * outcome.data.response.duration
    if np.any(bins[_CROWD:] - bins[:-_CROWD] < _CROWD * _CROWDED_BINS):
        doubts.append(
            f"In places the sources are closer than one in {_CROWDED_BINS} bins. There the search can settle on "
            "blends of several sources, whose errors mean little. Read each source's probability in the catalogue."
        )
    return doubts


def listed(rows: Sequence[int] | np.ndarray) -> str:
    """The numbers of some sources, for a message."""
    shown = ", ".join(map(str, rows[:8])) + (f" and {len(rows) - 8} more" if len(rows) > 8 else "")
    return f"source {shown}" if len(rows) == 1 else f"sources {shown}"
