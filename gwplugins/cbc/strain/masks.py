"""GWOSC's masks of data quality and of hardware injections: one set of bits for each second, 1 where all is well."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np
from gwpy.io import gwf
from gwpy.timeseries import TimeSeries

from gwplugins.cbc.strain.data import is_frame
from gwplugins.cbc.strain.options import StrainOptions
from gwplugins.core import InputError
from gwplugins.core.storage import hdf

# A frame does not name its bits. These come first in every release.
_BITS = {
    "DQMASK": ("DATA", "CBC_CAT1", "CBC_CAT2"),
    "INJMASK": ("NO_CBC_HW_INJ", "NO_BURST_HW_INJ", "NO_DETCHAR_HW_INJ"),
}
_HDF5 = {
    "DQMASK": ("quality/simple/DQmask", "quality/simple/DQShortnames"),
    "INJMASK": ("quality/injections/Injmask", "quality/injections/InjShortnames"),
}
# Continuous and stochastic injections run for months, and are far too weak to matter in a segment.
_MEANINGS = {
    "DQMASK": "GWOSC's masks mark the segment of {} as failing {}: the detector had a known fault, and its noise may "
    "mimic or distort a signal. Leave it out of detectors, or move the segment.",
    "INJMASK": "GWOSC's masks mark the segment of {} as holding a hardware injection (it fails {}), so a signal there "
    "may be artificial.",
}


def check_masks(options: StrainOptions, detector: str, start: float, warn: Callable[[str], None]) -> None:
    """Warn if a detector's files mark a second of the segment that begins at the GPS time ``start``."""
    start += options.timeslide_dict.get(detector, 0.0)
    failed: dict[str, set[str]] = {kind: set() for kind in _BITS}
    for path in options.data_dict.get(detector, ()):
        try:
            for kind, names, first, mask in _masks(path):
                seconds = first + np.arange(len(mask))
                during = (seconds >= math.floor(start)) & (seconds < start + options.duration)
                inside = mask[during].astype(int)
                failed[kind] |= {name for bit, name in enumerate(names) if not np.all(inside >> bit & 1)}
        except (InputError, OSError, RuntimeError, TypeError, ValueError) as error:
            warn(f"The masks of data quality in {path} cannot be read ({error}), and are not checked.")
    for kind, names in _BITS.items():
        if found := [name for name in names if name in failed[kind]]:
            warn(_MEANINGS[kind].format(detector, " and ".join(found)))


def _masks(path: Path) -> Iterator[tuple[str, tuple[str, ...], float, np.ndarray]]:
    """Each mask's kind, the names of its bits, its first GPS second and its values."""
    if h5py.is_hdf5(path):
        with hdf.opened(path) as file:
            for kind, places in _HDF5.items():
                mask, labels = (hdf.member(file, place) for place in places)
                if mask is not None:
                    names = _BITS[kind] if labels is None else tuple(map(hdf.as_text, labels[()]))
                    first = (mask if "Xstart" in mask.attrs else file["strain/Strain"]).attrs["Xstart"]
                    yield kind, names, float(first), mask[()]
    elif is_frame(path):
        for channel in gwf.get_channel_names(str(path)):
            for kind in (kind for kind in _BITS if channel.endswith(kind)):
                series = TimeSeries.read(path, name=channel, format="gwf")
                yield kind, _BITS[kind], float(series.t0.value), series.value
