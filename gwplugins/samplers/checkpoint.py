"""A sampler's state in a checkpoint, and the test that the checkpoint is of this run."""

import dataclasses
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gwplugins.core.errors import InputError
from gwplugins.core.storage.files import digest

LAYOUT = 1
"""Raised whenever the fields of a state, or their meaning, change."""
PROBES = 8
"""The fixed points at which ln L is kept: it changes with the data, whatever the likelihood says of itself."""
PROBED = "the data or the likelihood"
_REMEDY = "Undo the change, choose another label, or start afresh with resume=False."

State = TypeVar("State")


def check_same_run(path: Path, now: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    """Refuse a checkpoint unless its entries are this run's. They are named in words, and hold text or arrays.

    The entry `PROBED` is named only if nothing else differs, since other priors have other probes.
    """
    changed = [what for what in {**now, **saved} if not _same(now.get(what), saved.get(what))]
    if changed:
        named = ", ".join(what for what in changed if what != PROBED) or PROBED
        raise InputError(f"The checkpoint {path} is of another run: {named} changed. {_REMEDY}")


def _same(now: Any, saved: Any) -> bool:
    if isinstance(now, np.ndarray):  # Another machine rounds differently.
        return now.shape == np.shape(saved) and np.allclose(now, saved, rtol=1e-7, atol=1e-4)
    return now == saved


@dataclass(frozen=True)
class Identity:
    """Hashes of a plugin's settings, priors and likelihood; and its `PROBES`, with their ln L."""

    settings: str
    priors: str
    data: str
    points: np.ndarray
    log_likelihoods: np.ndarray

    def in_words(self) -> dict[str, Any]:
        return {
            "the sampler settings": self.settings,
            "the names or ranges of the priors": self.priors,
            "the shapes of the priors": self.points,
            "the likelihood's class or meta_data": self.data,
            PROBED: self.log_likelihoods,
        }


def content_hash(item: Any) -> str:
    """A `digest` of anything. Objects other than plain data count by their name alone."""
    return digest(_plain(item))


def _plain(item: Any) -> Any:
    if isinstance(item, Mapping):
        return {str(key): _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple) or (
        isinstance(item, np.ndarray) and item.dtype == object and item.ndim
    ):
        return [_plain(element) for element in item]
    if item is None or isinstance(item, np.ndarray | np.generic | str | bytes | int | float | complex | Path):
        return item
    return getattr(item, "__qualname__", type(item).__qualname__)


def entries_of(identity: Identity, state: Any) -> dict[str, Any]:
    """The checkpoint of a dataclass of arrays, numbers, text, and lists and further dataclasses of those."""
    return dict([("layout", LAYOUT), *_flattened("identity", identity), *_flattened("state", state)])


def state_from(saved: Mapping[str, Any], path: Path, identity: Identity, state_class: type[State]) -> State:
    """The state in the entries of the checkpoint ``path``. It is refused if it belongs to another run."""
    if saved.get("layout") != LAYOUT:
        raise InputError(f"The checkpoint {path} is from another version of this sampler. {_REMEDY}")
    check_same_run(path, identity.in_words(), _restored("identity", Identity, saved).in_words())
    return _restored("state", state_class, saved)


def _flattened(name: str, item: Any) -> Iterator[tuple[str, Any]]:
    if dataclasses.is_dataclass(item):
        for field in dataclasses.fields(item):
            yield from _flattened(f"{name}.{field.name}", getattr(item, field.name))
    elif isinstance(item, list):
        yield name, len(item)
        for index, element in enumerate(item):
            yield from _flattened(f"{name}.{index}", element)
    else:
        yield name, item


def _restored(name: str, kind: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(
            **{f.name: _restored(f"{name}.{f.name}", hints[f.name], arrays) for f in dataclasses.fields(kind)}
        )
    if typing.get_origin(kind) is list:
        return [
            _restored(f"{name}.{index}", typing.get_args(kind)[0], arrays) for index in range(arrays[name])
        ]
    return arrays[name]
