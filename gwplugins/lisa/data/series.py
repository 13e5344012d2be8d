"""Time series of TDI, from the Data Challenge's files or from plain tables: HDF5, NumPy or text."""

import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from gwplugins.core.errors import InputError, naming
from gwplugins.core.storage import hdf
from gwplugins.core.text.rows import read_rows
from gwplugins.core.text.tables import read_table
from gwplugins.lisa.data.ldc import SERIES, instrument_record
from gwplugins.lisa.options import LisaOptions

MOST_SAMPLES = 2**27
_LARGE_TEXT = 2**23  # Bytes. The forgiving reader of tables needs a minute and 2 GB for a year of samples.
_MOST_MEMBERS = 2000
_CHANNEL = re.compile(r"(?:tdi[_ ]?)?([xyzaet])[_ ]?(1|1\.5|2)?", re.IGNORECASE)
_MARKS_GOOD, _MARKS_BAD = ("mask", "good", "valid", "window"), ("gap", "gaps")
Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class TdiSeries:
    """Channels in fractional frequency, at the times ``start_time + step * n``, in seconds.

    Attributes
    ----------
    channels
        ``XYZ``, ``AET`` or ``AE``; or empty for three columns that the file does not name.
    values, good
        The samples, as (channels, samples), and which of them are data. The others are zero.
    record
        What the file says of its instrument; see `instrument_record`.
    unused
        The columns that were not read.
    """

    start_time: float
    step: float
    channels: str
    values: np.ndarray
    good: np.ndarray
    record: Mapping[str, float | str]
    is_challenge: bool
    unused: list[str]

    @property
    def duration(self) -> float:
        """The length in seconds."""
        return self.step * self.good.size


def read_series(path: Path, options: LisaOptions) -> TdiSeries:
    """Read a ``data-file``. Samples that are missing, not finite, masked, or zero in every channel are gaps."""
    record: dict[str, float | str] = {}
    with naming(path, TypeError, ValueError, EOFError, zipfile.BadZipFile):
        if h5py.is_hdf5(path):
            with hdf.opened(path) as file:
                name = options.data_table or _find_table(file)
                tables = [_hdf5_columns(file, each) for each in (name, *options.data_subtract)]
                record = instrument_record(file, name)
        elif options.data_subtract or options.data_table:
            raise InputError("data-table and data-subtract name tables of an HDF5 file, and this is not one.")
        else:
            name, tables = "", [_numpy_columns(path) if _is_numpy(path) else _text_columns(path)]
        return _assemble(tables, record, name in SERIES, options)


def _find_table(file: h5py.File) -> str:
    """The Data Challenge's table; or else the only one that names channels; or else the only plain one."""
    if known := [name for name in SERIES if name in file]:
        return known[0]
    named, plain, pending = [], [], ["/"]
    for name in pending:
        item = file if name == "/" else hdf.member(file, name, 4 * MOST_SAMPLES)
        if isinstance(item, h5py.Group) and len(pending) < _MOST_MEMBERS:
            pending += [f"{name}/{member}".lstrip("/") for member in item]
        if _channel_sets(list(item) if isinstance(item, h5py.Group) else hdf.column_names(item)):
            named.append(name)
        elif isinstance(item, h5py.Dataset) and item.ndim == 2 and 2 <= min(item.shape) <= 4:
            plain.append(name)
    if len(found := named or plain) != 1:
        raise InputError(
            f"it has the tables {', '.join(found[:8])}. Choose one with data-table."
            if found
            else f"it has neither {SERIES[0]} (Sangria), {SERIES[1]} (Radler), nor any table of X, Y, Z or A, E, T."
        )
    return found[0]


def _hdf5_columns(file: h5py.File, name: str) -> Columns:
    table = file if name == "/" else hdf.member(file, name, 4 * MOST_SAMPLES)
    if isinstance(table, h5py.Group):
        members = {key: hdf.member(table, key, MOST_SAMPLES) for key in table}
        return {key: np.ravel(item) for key, item in members.items() if getattr(item, "size", 0) > 1}
    if table is None or not table.shape or table.nbytes > 64 * MOST_SAMPLES:
        raise InputError(f"there is no table '{name}' of up to {MOST_SAMPLES} rows.")
    return _array_columns(table[()])


def _is_numpy(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(6).startswith((b"\x93NUMPY", b"PK"))


def _numpy_columns(path: Path) -> Columns:
    content = np.load(path, allow_pickle=False)
    if isinstance(content, np.ndarray):
        return _array_columns(content)
    with content:
        arrays = dict(content)
    return _array_columns(*arrays.values()) if len(arrays) == 1 else {k: v.ravel() for k, v in arrays.items()}


def _array_columns(array: np.ndarray) -> Columns:
    """Named fields, or the columns of a plain array under their numbers. Its long axis is time."""
    if array.dtype.names:
        return {name: array[name].ravel() for name in array.dtype.names}
    if array.ndim != 2 or not 2 <= min(array.shape) <= 4:
        raise InputError(f"a table of the shape {array.shape} is not a time and two or three channels.")
    return {str(index): row for index, row in enumerate(array.T if len(array) > array.shape[1] else array)}


def _text_columns(path: Path) -> Columns:
    if path.stat().st_size > _LARGE_TEXT and (columns := _large_text_columns(path)):
        return columns
    rows = read_rows(path)
    headers = [re.split(r"[\s,;|]+", " ".join(line)) for line in rows.titles + rows.comments]
    if rows.titles or any(map(_channel_sets, headers)):
        return {name: column.to_numpy() for name, column in read_table(path).items()}
    return _array_columns(
        np.transpose([rows.numbers(i, str(i + 1), True) for i in range(len(rows.cells[0]))])
    )


def _large_text_columns(path: Path) -> Columns | None:
    """A table as programs write it, with at most one line above its numbers; None for anything else."""
    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        first, second = stream.readline(4096), stream.readline(4096)
    separator = "," if "," in second else r"\s+"
    names = [name.strip().strip('"') for name in re.split(separator, first.lstrip("# ").strip())]
    is_header = bool(_channel_sets(names))
    try:
        table = pd.read_csv(path, sep=separator, header=None, skiprows=int(is_header), dtype=float).to_numpy()
        return dict(zip(names, table.T, strict=True)) if is_header else _array_columns(table)
    except ValueError:
        return None


def _bare(name: str) -> str:
    return re.sub(r"\s*[(\[].*", "", name).strip()


def _channel_sets(names: list[str]) -> list[tuple[str, str, list[str]]]:
    """Each whole set of channels among the names: its letters, the generation in its names, and the names."""
    found: dict[str, dict[str, str]] = {}
    has_time = any(_bare(name).lower() in ("time", "times") for name in names)
    for name in names:
        if (match := _CHANNEL.fullmatch(_bare(name))) and (has_time or _bare(name) != "t"):
            found.setdefault(match[2] or "", {})[match[1].upper()] = name
    return [
        (letters, generation, [own[letter] for letter in letters])
        for generation, own in found.items()
        for letters in ("XYZ", "AET" if "T" in own else "AE")
        if set(letters) <= set(own)
    ]


def _roles(columns: Columns, asked: tuple[str, ...]) -> tuple[str | None, str, str, list[str]]:
    """The name of the times, if there are any, then one of the `_channel_sets`: that of ``data-channels``."""
    names = list(columns)
    if all(name.isdigit() for name in names):
        first = columns[names[0]]
        time = names.pop(0) if np.all(first[1:] > first[:-1]) else None
        letters = "".join(asked).upper() or ("AE" if len(names) == 2 else "")
        if letters not in ("XYZ", "AET", "AE", "") or len(letters or "XYZ") != len(names):
            raise InputError(
                f"it has {len(names)} unnamed columns{' after its times' if time else ' and no rising times'}. "
                "They must be those of data-channels: [X, Y, Z], [A, E, T] or [A, E]."
            )
        return time, letters, "", names
    sets = [one for one in _channel_sets(names) if not asked or set(asked) <= set(one[2])]
    if len({generation for _, generation, _ in sets}) != 1:
        raise InputError(
            f"its columns are {', '.join(names[:12])}. It needs one set of X, Y, Z or of A, E, T: name them so, "
            "or choose among several sets with data-channels."
        )
    taken = {name for one in _channel_sets(names) for name in one[2]}
    times = [name for name in names if _bare(name).lower() in ("t", "time", "times") and name not in taken]
    if times and not re.fullmatch(r"\s*([(\[](s|sec|seconds)[)\]])?\s*", times[0][len(_bare(times[0])) :]):
        raise InputError(f"convert the column '{times[0]}' to seconds.")
    return (times[0] if times else None), *sets[0]


def _assemble(
    tables: list[Columns], record: dict[str, float | str], is_challenge: bool, options: LisaOptions
) -> TdiSeries:
    columns = tables[0]
    time, channels, generation, names = _roles(columns, options.data_channels)
    if generation and record.setdefault("generation", int(float(generation))) != int(float(generation)):
        raise InputError(f"its channel {names[0]} contradicts its recorded generation of TDI.")
    marks = [name for name in columns if name.lower() in _MARKS_GOOD + _MARKS_BAD]
    if len({columns[name].size for name in (*names, *marks, time or names[0])}) > 1:
        raise InputError("its columns differ in length.")
    if any(np.iscomplexobj(columns[name]) for name in names):
        raise InputError("its channels are complex. Give a time series, or in Python a LisaData of spectra.")
    values = np.array([columns[name] for name in names], dtype=float)
    good = np.isfinite(values).all(axis=0) & values.any(axis=0)
    for name in marks:
        mark = columns[name]
        if mark.dtype.kind not in "biuf":  # pandas writes True and False.
            mark = np.isin(np.char.lower(mark.astype(str)), ("true", "yes"))
        good &= mark == (name.lower() in _MARKS_GOOD)
    for table, label in zip(tables[1:], options.data_subtract, strict=True):
        own_time, own_channels, _, own = _roles(table, options.data_channels)
        alike = own_channels == channels and table[own[0]].size == good.size
        if not alike or (time and own_time and np.abs(table[own_time] - columns[time]).max() > 1e-6):
            raise InputError(f"'{label}' does not have the times and channels of the data.")
        values -= [table[name] for name in own]
        good &= np.isfinite(values).all(axis=0)
    values[:, ~good] = 0.0
    start, step, places = _sampling(None if time is None else columns[time], record, options.data_step)
    if places is not None:
        spread, present = np.zeros((len(values), places[-1] + 1)), np.zeros(places[-1] + 1, dtype=bool)
        spread[:, places], present[places] = values, good
        values, good = spread, present
    count = good.size if options.duration is None else round(options.duration / step)
    if count > good.size:
        raise InputError(
            f"duration is {options.duration:.0f} s, but it holds {good.size * step:.0f} s. Leave it out."
        )
    if not good[:count].any():
        raise InputError("every sample is zero, masked or not finite.")
    unused = [name for name in columns if name not in (time, *names, *marks)]
    channels = channels or ("XYZ" if is_challenge else "")
    return TdiSeries(start, step, channels, values[:, :count], good[:count], record, is_challenge, unused)


def _sampling(
    times: np.ndarray | None, record: Mapping[str, float | str], given: float | None
) -> tuple[float, float, np.ndarray | None]:
    """The first time, the step, and the place of each row among even samples if some rows are missing."""
    if times is None:
        start, step, places = float(record.get("start", 0.0)), float(record.get("step", given or 0.0)), None
        if not step > 0:
            raise InputError("it has no column of times. Give the seconds between samples as data-step.")
    else:
        # The step comes from the times themselves, because Sangria's obs/config/dt is not the cadence.
        times = np.asarray(times, dtype=float)
        steps = np.diff(times)
        if not (steps.size and np.all(steps > 0) and steps.sum() / np.median(steps) < MOST_SAMPLES):
            raise InputError(f"its times must rise, and span at most {MOST_SAMPLES} steps.")
        index = np.append(0, np.cumsum(np.rint(steps / np.median(steps)).astype(int)))
        start, step = float(times[0]), float(times[-1] - times[0]) / int(index[-1])
        if np.abs(times - start - step * index).max() > 0.01 * step:
            raise InputError("its times must rise in equal steps, or across a gap in a whole number of them.")
        places = index if index[-1] > steps.size else None
    if given and abs(given / step - 1) > 1e-6:
        raise InputError(f"its samples are {step:g} s apart, but data-step is {given:g}. Remove the key.")
    return start, step, places
