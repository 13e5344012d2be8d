"""The likelihood's average over a finite set of response curves (Payne et al. 2020, Phys. Rev. D 102, 122004).

The curves and their files are Bilby's. Those that come from a spline are kept as its nodes, so that a long signal
does not need a thousand of them in every bin.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bilby.core.prior import Prior
from bilby.gw.detector import Interferometer, InterferometerList
from bilby.gw.detector.calibration import (
    CubicSpline,
    Precomputed,
    Recalibrate,
    read_calibration_file,
    write_calibration_file,
)
from scipy.special import logsumexp

from gwplugins.cbc.reweighting.splines import Average, choose, node_names, spline_curves, spline_matrix
from gwplugins.core.errors import InputError
from gwplugins.core.storage.files import atomic_path

INDEX = "recalib_index"
_CORRECTION = "data"  # What Bilby takes the curves in a file to correct.


@dataclass(frozen=True)
class CurveSet:
    """One detector's curves on its ``frequencies``: a table of ``values``, or a ``spline`` of ``parameters``."""

    frequencies: np.ndarray
    parameters: pd.DataFrame
    values: np.ndarray | None = None
    spline: CubicSpline | None = None

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, index: int) -> np.ndarray:
        """One curve in every bin, as Bilby's likelihood asks for it."""
        if self.spline is not None:
            return self.spline.get_calibration_factor(self.frequencies, **self.parameters.iloc[index])
        assert self.values is not None
        return self.values[index]

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        """Every curve at some of the data's frequencies. Beyond the detector's band it is held constant."""
        inside = np.clip(frequencies, self.frequencies[0], self.frequencies[-1])
        if self.spline is not None:
            nodes = self.parameters[node_names(self.spline)].to_numpy()
            return spline_curves(spline_matrix(self.spline, inside), nodes)
        assert self.values is not None
        bins = np.interp(inside, self.frequencies, np.arange(len(self.frequencies)))
        return self.values[:, bins.round().astype(int)]

    def write(self, path: Path) -> None:
        """Store the curves in Bilby's format, unless the file exists."""
        if path.exists():
            return
        parameters = self.parameters if len(self.parameters.columns) else None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(path) as partial:
                curves = self.at(self.frequencies)
                write_calibration_file(partial, self.frequencies, curves, parameters, _CORRECTION)
        except OSError as error:
            raise InputError(f"calibration-lookup-table: cannot write {path} ({error}).") from error


@dataclass(frozen=True)
class Curves:
    """Each detector's set. If ``joint``, one index picks the curve of all; otherwise each has its own index."""

    sets: dict[str, CurveSet]
    joint: bool

    @classmethod
    def marginalized(
        cls,
        detectors: InterferometerList,
        priors: Mapping[str, Any],
        files: Mapping[str, str | Path],
        count: int,
        rng: np.random.Generator,
    ) -> "Curves":
        """The ``count`` curves of calibration-marginalization: from ``files`` where they exist, else from the model."""
        sets = {}
        for ifo in detectors:
            if ifo.name in files and Path(files[ifo.name]).exists():
                sets[ifo.name] = _read(ifo, Path(files[ifo.name]), count)
            elif isinstance(ifo.calibration_model, Precomputed):
                sets[ifo.name] = _precomputed(ifo, count)
            elif isinstance(ifo.calibration_model, CubicSpline):
                sets[ifo.name] = _drawn(ifo, priors, count, rng)
            else:
                raise InputError(
                    f"calibration-marginalization has no curves for {ifo.name}. Give a calibration-model, or a "
                    "file that exists in calibration-lookup-table."
                )
            if len(sets[ifo.name]) < count:
                raise InputError(
                    f"number-of-response-curves is {count}, but {ifo.name} has only {len(sets[ifo.name])}. Lower it."
                )
        return cls(sets, joint=True)

    @classmethod
    def precomputed(cls, detectors: InterferometerList) -> "Curves | None":
        """The curves of detectors that all have Bilby's ``Precomputed`` model, each as likely as the next."""
        if any(type(ifo.calibration_model) is not Precomputed for ifo in detectors):
            return None
        return cls({ifo.name: _precomputed(ifo, None) for ifo in detectors}, joint=False)

    def replace_models(self, detectors: InterferometerList, named: Mapping[str, str]) -> None:
        """Take the place of the detectors' own models, as in Bilby; and write the files that the user ``named``."""
        for ifo in detectors:
            ifo.calibration_model = Recalibrate()
            if ifo.name in named:
                self.sets[ifo.name].write(Path(named[ifo.name]))

    def draws(self, frequencies: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Curves from the prior, of shape (count, detectors, frequencies)."""
        picked = [np.resize(rng.permutation(len(curves)), count) for curves in self.sets.values()]
        return np.stack([values[k] for values, k in zip(self.at(frequencies), picked, strict=True)], axis=1)

    def of_samples(self, frequencies: np.ndarray, samples: pd.DataFrame) -> np.ndarray:
        """The curves that the columns of ``samples`` describe, shaped as `draws` are."""
        picked = [samples[INDEX if self.joint else f"{INDEX}_{name}"].to_numpy(int) for name in self.sets]
        return np.stack([values[k] for values, k in zip(self.at(frequencies), picked, strict=True)], axis=1)

    def at(self, frequencies: np.ndarray) -> list[np.ndarray]:
        """What `average` needs for terms at these frequencies."""
        return [curves.at(frequencies) for curves in self.sets.values()]

    def average(
        self, values: list[np.ndarray], overlaps: np.ndarray, norms: np.ndarray, rng: np.random.Generator
    ) -> Average:
        """From the terms of (d|h) and (h|h), of shape (signals, detectors, frequencies)."""
        terms = [
            (overlaps[:, k] @ curves.T).real - norms[:, k] @ (curves.real**2 + curves.imag**2).T / 2
            for k, curves in enumerate(values)
        ]
        terms = [np.sum(terms, axis=0)] if self.joint else terms
        log_ratio = np.sum([logsumexp(term, axis=1) - np.log(term.shape[1]) for term in terms], axis=0)
        indices = [choose(term, rng) for term in terms] * (len(values) if self.joint else 1)
        drawn = np.stack([curves[k] for curves, k in zip(values, indices, strict=True)], axis=1)
        return Average(log_ratio, drawn, self.columns(indices))

    def columns(self, indices: list[np.ndarray]) -> dict[str, np.ndarray]:
        """The posterior's columns for each detector's curves of these numbers."""
        columns = {INDEX: indices[0]} if self.joint else {}
        for curves, index in zip(self.sets.values(), indices, strict=True):
            columns |= {name: values.to_numpy()[index] for name, values in curves.parameters.items()}
        return columns


def _read(ifo: Interferometer, path: Path, count: int) -> CurveSet:
    frequencies = ifo.frequency_array[ifo.frequency_mask]
    try:
        values, table = read_calibration_file(path, frequencies, count, correction_type=_CORRECTION)
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"calibration-lookup-table: {path} holds no curves in Bilby's format ({error})."
        ) from error
    if values.ndim != 2 or not np.isfinite(values).all():
        raise InputError(f"calibration-lookup-table: the curves in {path} are not all finite numbers.")
    # The calibration group's own files hold the parameters of their model of the detector, which are not Bilby's.
    table = pd.DataFrame() if table is None else table.filter(regex="^recalib_")
    return CurveSet(frequencies, table.reindex(range(len(values))), values)


def _precomputed(ifo: Interferometer, count: int | None) -> CurveSet:
    model = ifo.calibration_model
    values = np.asarray(model.curves)[:count]
    table = pd.DataFrame(model.parameters).reindex(range(len(values)))
    return CurveSet(model.frequency_array, table.assign(**{model.prefix: range(len(values))}), values)


def _drawn(ifo: Interferometer, priors: Mapping[str, Any], count: int, rng: np.random.Generator) -> CurveSet:
    model, frequencies = ifo.calibration_model, ifo.frequency_array[ifo.frequency_mask]
    if missing := [name for name in node_names(model) if name not in priors]:
        raise InputError(f"calibration-marginalization needs a prior on {missing[0]}, to draw curves from.")
    table = {
        name: prior.rescale(rng.random(count)) if isinstance(prior, Prior) else prior
        for name, prior in priors.items()
        if name.startswith(model.prefix)
    }
    spline = CubicSpline(model.prefix, frequencies[0], frequencies[-1], model.n_points)
    return CurveSet(frequencies, pd.DataFrame(table, index=range(count)), spline=spline)
