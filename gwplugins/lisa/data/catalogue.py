"""Catalogues in: tables of sources under our names, the LISA Data Challenge's, or with masses and distances."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from gwplugins.core.errors import InputError, check_known, naming
from gwplugins.core.options import RunOptions
from gwplugins.core.storage import hdf
from gwplugins.core.text.rows import read_rows
from gwplugins.core.text.tables import read_injections, read_numbers
from gwplugins.lisa.data.ldc import read_ldc_catalogue
from gwplugins.lisa.parameters import NAMES, chirp_rate, principal_angles, strain_amplitude

_ANGLE = {
    "rad": 1.0,
    "radian": 1.0,
    "radians": 1.0,
    "deg": np.pi / 180,
    "degree": np.pi / 180,
    "degrees": np.pi / 180,
}
_NUMBER, _MASS = {"1": 1.0, "strain": 1.0}, {"msun": 1.0}
_COLUMNS: dict[str, tuple[tuple[str, ...], dict[str, float]]] = {
    "frequency": (("f", "f0", "fgw", "freq"), {"hz": 1.0, "mhz": 1e-3}),
    "frequency_derivative": (("fdot", "dfdt", "df/dt", "df"), {"hz/s": 1.0, "hz^2": 1.0}),
    "ecliptic_latitude": (("beta",), _ANGLE),
    "ecliptic_longitude": (("phi", "lambda", "lam"), _ANGLE),
    "amplitude": (("amp",), _NUMBER),
    "inclination": (("iota", "inc"), _ANGLE),
    "polarization": (("psi", "polarisation"), _ANGLE),
    "initial_phase": ((), _ANGLE),
    "cos_colatitude": (("costheta",), _NUMBER),
    "cos_inclination": (("cosinc", "cosi", "cosiota"), _NUMBER),
    "galactic_latitude": ((), _ANGLE),
    "galactic_longitude": ((), _ANGLE),
    "period": (("orbitalperiod",), {"s": 1.0, "sec": 1.0}),
    "period_derivative": (("pdot",), {"s/s": 1.0, "sec/sec": 1.0, "1": 1.0}),
    "mass_1": (("m1",), _MASS),
    "mass_2": (("m2",), _MASS),
    "chirp_mass": (("mc",), _MASS),
    "distance": (("d",), {"kpc": 1.0, "pc": 1e-3}),
}
"""For each quantity, its other names, and the factor that takes each unit to ours."""
_LABELS = re.compile(
    r"(name|source|piece|piece_source|snr|log_bayes_factor|probability|.*_error)(\[.*)?", re.IGNORECASE
)
"""Columns that say nothing of the signal, among them those of a run's own catalogue."""


def injected_sources(
    options: RunOptions,
    band: tuple[float, float],
    rng: np.random.Generator,
    notes: list[str],
    warnings: list[str],
) -> np.ndarray:
    """The sources of ``injection-dict`` or ``injection-file``, as rows of all eight parameters.

    Of a Data Challenge file, which can hold millions, only those within ``band`` are read. What was filled in or
    left unread is added to ``notes``, or to ``warnings`` if an unread column may be what was filled in.
    """
    path = options.injection_file
    where = "injection-dict" if path is None else str(path)
    table = None
    if path is not None and not options.injection_dict:
        if h5py.is_hdf5(path) and (rows := read_ldc_catalogue(path, band)) is not None:
            return rows
        table = _other_layout(path, notes)
    if table is None:
        if not (injections := read_injections(options)):
            return np.empty((0, len(NAMES)))
        if len(injections) == 1 and any(re.fullmatch(r"frequency_\d+", key) for key in injections[0]):
            injections = _numbered(injections[0], where)
        table = pd.DataFrame(injections)
    unread = [str(name) for name in table if _standard(str(name), where) is None]
    if path is None:
        check_known(unread, NAMES, "injection-dict: a source has no parameter")
    rows, filled = _source_table(table, where, rng)
    if unread := [name for name in unread if not _LABELS.fullmatch(name)]:
        message = f"{where}: the columns {', '.join(unread)} were not read."
        if "frequency_derivative" in filled:
            warnings.append(f"{message} If one is the drift, call it frequency_derivative, in Hz/s.")
        else:
            notes.append(message)
    notes += [
        f"{where} has no {name}, so {how}." for name, how in filled.items() if path or how != "it is zero"
    ]
    return rows


def _other_layout(path: Path, notes: list[str]) -> pd.DataFrame | None:
    """The table of an HDF5 or NumPy file, or of text without a header; None for text that names its columns."""
    with naming(path, ValueError, EOFError):
        if h5py.is_hdf5(path):
            with hdf.opened(path) as file:
                tables = [file, *(hdf.member(file, name) for name in file)]
                for table in tables:
                    if any(
                        _standard(name, "") in ("frequency", "period") for name in hdf.column_names(table)
                    ):
                        columns = hdf.read_columns(table, lambda _: True)
                        units = {
                            name: f"[{hdf.as_text(table.attrs[name])}]"
                            for name in columns
                            if name in table.attrs
                        }
                        return pd.DataFrame(
                            {name + units.get(name, ""): values for name, values in columns.items()}
                        )
            raise InputError("it holds no table of sources with a frequency.")
        if path.suffix.lower() == ".npy":
            array = np.load(path, allow_pickle=False)
            if array.dtype.names:
                return pd.DataFrame(array.ravel())
    if path.suffix.lower() != ".npy":
        if path.suffix.lower() == ".json" or (rows := read_rows(path)).titles or rows.comments:
            return None
        array = read_numbers(path)
    if array.ndim != 2 or array.shape[1] != len(NAMES):
        raise InputError(f"{path} must name its columns, or have these eight in order: {', '.join(NAMES)}.")
    notes.append(
        f"{path} does not name its columns, so they were taken in GLASS's order: {', '.join(NAMES)}."
    )
    return pd.DataFrame(array, columns=list(NAMES))


def _numbered(parameters: Mapping[str, Any], where: str) -> list[dict[str, Any]]:
    sources: dict[int, dict[str, Any]] = {}
    for key, value in parameters.items():
        name, _, number = key.rpartition("_")
        if not number.isdigit():
            raise InputError(f"{where}: '{key}' needs the number of its source, as in {key}_0.")
        sources.setdefault(int(number), {})[name] = value
    if sorted(sources) != list(range(len(sources))):
        raise InputError(f"{where}: the sources are numbered {sorted(sources)}. Count from 0, without gaps.")
    return [sources[number] for number in sorted(sources)]


def _split(column: str) -> tuple[str, str]:
    """A column's name and any unit in brackets, in lower case and without separators."""
    bare, unit = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]])?\s*", column.lower(), re.DOTALL).groups()  # type: ignore[union-attr]
    return re.sub(r"[\s_-]", "", bare), (unit or "").replace(" ", "")


def _standard(column: str, where: str) -> str | None:
    """Our name for a column, which may be in any letter case and may end with its unit in brackets."""
    bare, unit = _split(column)
    for name, (others, units) in _COLUMNS.items():
        if bare in (name.replace("_", ""), *others):
            if unit and unit not in units:
                raise InputError(f"{where}: convert the column '{column}' to {next(iter(units))}.")
            return name
    return None


def _ecliptic(longitude: np.ndarray, latitude: np.ndarray) -> dict[str, np.ndarray]:
    """Ecliptic coordinates from galactic ones, all in radians."""
    from astropy.coordinates import SkyCoord

    place = SkyCoord(longitude, latitude, unit="rad", frame="galactic").barycentricmeanecliptic
    return {"ecliptic_longitude": place.lon.rad, "ecliptic_latitude": place.lat.rad}


def _source_table(
    table: pd.DataFrame, where: str, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, str]]:
    """Rows of all eight parameters from a table of sources, and how each absent one was filled in."""
    columns: dict[str, np.ndarray] = {}
    for column in table:
        if (name := _standard(str(column), where)) is None:
            continue
        if name in columns:
            raise InputError(f"{where} gives {name} twice. Remove the column '{column}'.")
        factor = _COLUMNS[name][1].get(_split(str(column))[1], 1.0)
        columns[name] = factor * pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float)
        _require(np.isfinite(columns[name]), where, f"{column} must be a number")
    filled = {}
    if "period" in columns and "frequency" not in columns:
        _require(columns["period"] > 0, where, "period must be positive")
        columns["frequency"] = 2 / columns["period"]  # The period is the orbit's.
        if "period_derivative" in columns:
            columns.setdefault(
                "frequency_derivative", -2 * columns["period_derivative"] / columns["period"] ** 2
            )
    if {"galactic_longitude", "galactic_latitude"} <= columns.keys() and "ecliptic_longitude" not in columns:
        is_radians = np.abs(columns["galactic_longitude"]) <= 2 * np.pi
        is_radians &= np.abs(columns["galactic_latitude"]) <= np.pi / 2
        _require(
            is_radians, where, "galactic coordinates must be in radians, or their names must end in [deg]"
        )
        columns |= _ecliptic(columns["galactic_longitude"], columns["galactic_latitude"])
    for cosine, name, inverse in (
        ("cos_colatitude", "ecliptic_latitude", np.arcsin),
        ("cos_inclination", "inclination", np.arccos),
    ):
        if cosine in columns and name not in columns:
            _require(np.abs(columns[cosine]) <= 1, where, f"the cosine for {name} must lie from -1 to 1")
            columns[name] = inverse(columns[cosine])
    for name in columns.keys() & {"frequency", "mass_1", "mass_2", "chirp_mass", "distance"}:
        _require(columns[name] > 0, where, f"{name} must be positive")
    if {"mass_1", "mass_2"} <= columns.keys():
        first, second = columns["mass_1"], columns["mass_2"]
        columns.setdefault("chirp_mass", (first * second) ** 0.6 / (first + second) ** 0.2)
    if {"frequency", "chirp_mass"} <= columns.keys():
        frequency, mass = columns["frequency"], columns["chirp_mass"]
        if "distance" in columns:
            columns.setdefault("amplitude", strain_amplitude(frequency, mass, columns["distance"]))
        if "frequency_derivative" not in columns:
            columns["frequency_derivative"] = chirp_rate(frequency, mass)
            filled["frequency_derivative"] = "it is that of gravitational radiation"
    if "frequency_derivative" not in columns:
        columns["frequency_derivative"], filled["frequency_derivative"] = np.zeros(len(table)), "it is zero"
    drawn = "it was drawn at random from generation-seed"
    for name, period in (("polarization", np.pi), ("initial_phase", 2 * np.pi)):
        if name not in columns:
            columns[name], filled[name] = rng.uniform(0, period, len(table)), drawn
    if "inclination" not in columns and "distance" in columns:  # Population syntheses have no orientations.
        columns["inclination"], filled["inclination"] = np.arccos(rng.uniform(-1, 1, len(table))), drawn
    if missing := [name for name in NAMES if name not in columns]:
        raise InputError(
            f"{where} lacks {', '.join(missing)}. Add that; masses and a distance in kpc can replace the amplitude."
        )
    _require(columns["frequency"] < 0.2, where, "frequency must be in Hz")
    _require(np.abs(columns["frequency_derivative"]) < 1e-9, where, "frequency_derivative must be in Hz/s")
    _require(
        (columns["amplitude"] >= 0) & (columns["amplitude"] < 1e-15), where, "amplitude must be a strain"
    )
    for name in ("ecliptic_latitude", "ecliptic_longitude", "inclination", "polarization", "initial_phase"):
        _require(np.abs(columns[name]) < 4.01 * np.pi, where, f"{name} must be in radians")
    return principal_angles(np.column_stack([columns[name] for name in NAMES])), filled


def _require(valid: np.ndarray, where: str, rule: str) -> None:
    if not valid.all():
        raise InputError(f"{where}, source {int(valid.argmin())} (counting from 0): {rule}.")
