"""Read strain from files, or fetch it through GWpy."""

import math
import re
from pathlib import Path
from typing import Any

import h5py
import lal
import numpy as np
from gwpy.io import gwf
from gwpy.timeseries import TimeSeries

from gwplugins.cbc.strain.options import StrainOptions
from gwplugins.core.errors import InputError, suggestion
from gwplugins.core.storage import hdf
from gwplugins.core.text.reading import read_text
from gwplugins.core.text.tables import read_numbers

_SLACK = 0.01  # Of a sample, for the rounding of GPS times.
_MOST_SAMPLES = 2**31  # In one file: a day and a half at 16 kHz.


def trigger_time(options: StrainOptions) -> float:
    """The GPS time of the trigger. An event's name is looked up at GWOSC."""
    if not isinstance(options.trigger_time, str):
        return options.trigger_time or 0.0
    if not options.trigger_time.startswith("GW"):
        raise InputError(
            f"trigger-time: '{options.trigger_time}' is neither a GPS time nor a name like GW150914."
        )
    from gwosc import datasets

    try:
        return float(datasets.event_gps(options.trigger_time))
    except (OSError, ValueError) as error:
        raise InputError(
            f"trigger-time: {options.trigger_time} was not found at GWOSC ({error}). Give its GPS time."
        ) from error


def load_strain(
    options: StrainOptions,
    detector: str,
    start: float,
    duration: float,
    gating: dict[str, Any] | None,
    remedy: str,
) -> TimeSeries:
    """Strain at the analysis's rate, from the last sample at or before ``start``.

    ``remedy`` ends the message if the data do not cover that span.
    """
    slide = options.timeslide_dict.get(detector, 0.0)
    start += slide
    source, parts = _parts(options, detector, start, start + duration)
    strain = _join(parts, start, duration, source, remedy)
    strain = _resample(strain, options, detector)
    if slide:
        strain.shift(-slide)
    return gated(strain, gating, detector)


def load_around(
    options: StrainOptions, detector: str, start: float, duration: float, margin: float, remedy: str
) -> tuple[TimeSeries, int]:
    """Strain at its own rate, with all the unbroken data within ``margin`` of a span; and the span's first sample."""
    slide = options.timeslide_dict.get(detector, 0.0)
    start += slide
    try:
        source, parts = _parts(options, detector, start - margin, start + duration + margin)
    except InputError:
        if detector in options.data_dict or margin <= duration:
            raise
        # GWpy fetches all or nothing.
        return load_around(options, detector, start - slide, duration, margin / 4, remedy)
    core = _join(parts, start, duration, source, remedy)
    rate = float(core.sample_rate.value)
    extra = int(margin * rate)
    values = _lay(parts, float(core.t0.value) - extra / rate, len(core) + 2 * extra, rate, source)
    # Gaps are NaN, or in some files zeros.
    zero = values == 0
    gaps = np.flatnonzero(~np.isfinite(values) | (zero & np.roll(zero, 1) & np.roll(zero, 2)))
    low = int(gaps[gaps < extra].max(initial=-1)) + 1
    high = int(gaps[gaps >= extra + len(core)].min(initial=len(values)))
    origin = float(core.t0.value) + (low - extra) / rate - slide
    return TimeSeries(values[low:high], t0=origin, sample_rate=rate), extra - low


def covers(options: StrainOptions, detector: str, start: float, duration: float) -> bool:
    """Whether a detector's files hold the whole of a span."""
    start += options.timeslide_dict.get(detector, 0.0)
    source, parts = _parts(options, detector, start, start + duration)
    try:
        _join(parts, start, duration, source, "")
    except InputError:
        return False
    return True


def _parts(options: StrainOptions, detector: str, start: float, end: float) -> tuple[str, list[Any]]:
    """Where the data come from, in words; and what `_read` gives for each file."""
    if detector not in options.data_dict:
        return f"{detector} (the data fetched)", [_fetch(options, detector, start, end)]
    paths = options.data_dict[detector]
    parts = [_read(path, options, detector, start, end) for path in paths]
    return f"{detector} ({', '.join(map(str, paths[:3]))})", parts


def gated(strain: TimeSeries, gating: dict[str, Any] | None, detector: str) -> TimeSeries:
    """Apply GWpy's gate, if there are arguments for it."""
    try:
        return strain if gating is None else strain.gate(**gating)
    except (TypeError, ValueError) as error:
        raise InputError(f"The auto-gating-configuration {gating} fails on {detector}: {error}.") from error


def _channel(options: StrainOptions, detector: str) -> str | None:
    name = options.channel_dict.get(detector)
    return None if name in (None, "GWOSC") else f"{detector}:{str(name).removeprefix(f'{detector}:')}"


def _fetch(options: StrainOptions, detector: str, start: float, end: float) -> TimeSeries:
    if detector not in options.channel_dict:
        raise InputError(
            f"There are no data for {detector}. Name its file in data-dict, or its channel (or GWOSC) in "
            "channel-dict, or set gaussian-noise."
        )
    channel = _channel(options, detector)
    # Whole seconds, so that the sample before the start is there however the source rounds.
    span = {"start": math.floor(start), "end": math.ceil(end)}
    try:
        if channel is None:
            return TimeSeries.fetch_open_data(
                detector, **span, **{"sample_rate": 16384, **options.fetch_open_data_kwargs}
            )
        return TimeSeries.get(channel, **span, allow_tape=options.allow_tape)
    except Exception as error:  # GWpy passes on whatever its many sources raise.
        raise InputError(
            f"GWpy could not fetch {channel or f'open data for {detector}'} from GPS {start:.1f} to {end:.1f} "
            f"({error}). Check the time and the connection, or name a file in data-dict."
        ) from error


def _read(
    path: Path, options: StrainOptions, detector: str, start: float, end: float
) -> TimeSeries | tuple[float, float]:
    """The part of a file around a span; or the file's own span, if the two do not meet."""
    channel, kind = _channel(options, detector), options.data_format
    try:
        if h5py.is_hdf5(path):
            span, arguments = _inspect_hdf5(path, detector, channel)
        elif is_frame(path):
            name = _pick(list(gwf.get_channel_names(str(path))), channel, detector)
            segments = gwf.data_segments([str(path)], name)
            span, arguments = (float(segments[0][0]), float(segments[-1][1])), {"name": name, "format": "gwf"}
        elif kind in (None, "txt", "csv"):
            return _read_text(path, detector)
        else:
            return TimeSeries.read(path, format=kind)
        low, high = max(span[0], math.floor(start)), min(span[1], math.ceil(end))
        return TimeSeries.read(path, start=low, end=high, **arguments) if low < high else span
    except InputError as error:
        raise InputError(f"data-dict: {path}: {error}") from error
    except Exception as error:  # Each of GWpy's readers has errors of its own.
        raise InputError(
            f"data-dict: {path} cannot be read as strain ({error}). Check that the file is whole."
        ) from error


def is_frame(path: Path) -> bool:
    """Whether a file is a GWF frame."""
    with path.open("rb") as stream:
        return stream.read(4) == b"IGWD"


def _inspect_hdf5(
    path: Path, detector: str, channel: str | None
) -> tuple[tuple[float, float], dict[str, str]]:
    with hdf.opened(path) as file:
        if (dataset := hdf.member(file, "strain/Strain", _MOST_SAMPLES)) is not None:
            stated = hdf.member(file, "meta/Detector")
            if stated is not None and (named := hdf.as_text(stated[()])) != detector:
                raise InputError(f"it holds data from {named}, but is given for {detector}.")
            keys, arguments = ("Xstart", "Xspacing"), {"format": "hdf5.gwosc"}
        else:
            names: list[str] = []
            file.visititems(
                lambda name, item: names.append(name) if {"x0", "dx"} <= set(item.attrs) else None
            )
            name = _pick(names, channel if len(names) > 1 else None, detector)
            dataset = hdf.member(file, name, _MOST_SAMPLES)
            keys = ("x0", "dx")
            arguments = {"format": "hdf5", "path": name}
        first, step = (float(dataset.attrs[key]) for key in keys)
        return (first, first + step * len(dataset)), arguments


def _pick(names: list[str], channel: str | None, detector: str) -> str:
    if channel in names:
        return str(channel)
    strains = [name for name in names if "strain" in name.lower()] or names
    if channel is None and len(strains) == 1:
        if re.match(r"[A-Z]\d:", strains[0]) and not strains[0].startswith(detector):
            raise InputError(f"it holds {strains[0]}, but is given for {detector}.")
        return strains[0]
    if not names:
        raise InputError("it holds no time series in GWOSC's layout or GWpy's.")
    problem = f"has no channel {channel}" if channel else "has several channels"
    raise InputError(f"it {problem}. Name one in channel-dict.{suggestion(channel or '', names)}")


def _read_text(path: Path, detector: str) -> TimeSeries:
    """Two columns, of time and strain; or GWOSC's single column, whose header gives the times."""
    numbers = read_numbers(path)
    header = read_text(path)[:2000]
    named = re.search(r"strain for (?:\S+ for )?([A-Z]\d)\b", header)
    if named and named[1] != detector:
        raise InputError(f"it holds data from {named[1]}, but is given for {detector}.")
    if numbers.shape[1] == 1:
        stated = re.search(r"(\d+) samples per second", header)
        first = re.search(r"starting GPS (\d+)", header)
        if stated and first:
            return TimeSeries(numbers[:, 0], t0=float(first[1]), sample_rate=float(stated[1]))
    if numbers.shape[1] != 2 or len(numbers) < 16:
        raise InputError("it needs two columns, of GPS time and strain, and at least 16 rows.")
    times, steps = numbers[:, 0], np.diff(numbers[:, 0])
    step = float(np.median(steps))
    if not step > 0:
        raise InputError("its times do not increase. Write them in order, to a microsecond.")
    strides = np.rint(steps / step)
    rate = round(float(strides.sum() / (times[-1] - times[0])))
    index = np.rint((times - times[0]) * rate)
    off_grid = np.abs((times - times[0]) * rate - index).max() > 0.1
    if np.any(np.diff(index) < 1) or off_grid or index[-1] > 100 * len(times):
        raise InputError("its times are not evenly spaced. Write them to a microsecond.")
    values = np.full(int(index[-1]) + 1, np.nan)
    values[index.astype(int)] = numbers[:, 1]
    return TimeSeries(values, t0=times[0], sample_rate=rate)


def _join(parts: list[Any], start: float, duration: float, source: str, remedy: str) -> TimeSeries:
    """Lay the parts on one grid, and refuse gaps."""
    series = [part for part in parts if isinstance(part, TimeSeries)]
    spans = [
        (float(part.span[0]), float(part.span[1])) if isinstance(part, TimeSeries) else part for part in parts
    ]
    needed = f"GPS {start:.3f} to {start + duration:.3f} is needed from {source}"
    first, last = min(span[0] for span in spans), max(span[1] for span in spans)
    if not series or first > start + 1e-6 or last < start + duration - 1 / series[0].sample_rate.value:
        side = f"end at {last:.3f}" if last < start + duration else "miss it"
        if first > start:
            side = f"begin at {first:.3f}"
        raise InputError(f"{needed}, but the data {side}. {remedy}")
    rate, origin = float(series[0].sample_rate.value), float(series[0].t0.value)
    origin += math.floor((start - origin) * rate + _SLACK) / rate
    values = _lay(parts, origin, round(duration * rate), rate, source)
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        gap = f"{origin + bad[0] / rate:.3f} and {origin + (bad[-1] + 1) / rate:.3f}"
        raise InputError(f"{needed}, but the data have a gap, or NaN, between {gap}. {remedy}")
    if not values.any():
        raise InputError(f"{needed}, but the data there are all zero. {remedy}")
    return TimeSeries(values, t0=origin, sample_rate=rate)


def _lay(parts: list[Any], origin: float, count: int, rate: float, source: str) -> np.ndarray:
    """The samples from the GPS time ``origin``, with NaN where no part has them."""
    values = np.full(count, np.nan)
    for part in (part for part in parts if isinstance(part, TimeSeries)):
        offset = (float(part.t0.value) - origin) * rate
        if part.sample_rate.value != rate or abs(offset - round(offset)) > 0.1:
            raise InputError(
                f"The files of {source} are not on one time grid. Give files of one kind and rate."
            )
        low, high = max(round(offset), 0), min(round(offset) + len(part), len(values))
        if low < high:
            values[low:high] = part.value[low - round(offset) : high - round(offset)]
    return values


def checked_rate(strain: TimeSeries, options: StrainOptions, detector: str) -> float:
    """The strain's own rate in Hz, if that is at least the analysis's."""
    rate, wanted = float(strain.sample_rate.value), options.sampling_frequency
    if rate < wanted:
        raise InputError(
            f"The data of {detector} are sampled at {rate:g} Hz. Lower sampling-frequency from {wanted:g}."
        )
    return rate


def _resample(strain: TimeSeries, options: StrainOptions, detector: str) -> TimeSeries:
    rate, wanted = checked_rate(strain, options, detector), options.sampling_frequency
    if rate == wanted:
        return strain
    if options.resampling_method == "gwpy":
        return strain.resample(wanted)
    if math.log2(rate / wanted) % 1:
        raise InputError(
            f"LAL resamples only by powers of 2, not from {rate:g} to {wanted:g} Hz. Set resampling-method = gwpy."
        )
    series = strain.to_lal()
    lal.ResampleREAL8TimeSeries(series, 1 / wanted)
    return TimeSeries(series.data.data, t0=strain.t0, sample_rate=wanted)
