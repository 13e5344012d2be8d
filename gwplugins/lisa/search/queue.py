"""Share out windows among processes as those become free, since one window can take ten times as long as another."""

import logging
import multiprocessing
from collections.abc import Callable, Sequence
from typing import Any

from tqdm.auto import tqdm

from gwplugins.core.runtime.workers import Workers

_BATCH = 32
"""Tasks for each process. It bounds the work that goes on after an error, or after the parent's death."""


class WindowQueue(Workers[tuple[Any, Any]]):
    """`Workers` that hold ``shared``, and a count of the tasks that have been taken."""

    def __init__(self, shared: Any, count: int) -> None:
        super().__init__((shared, multiprocessing.Value("i") if count > 1 else None), count)

    def run(self, function: Callable[[Any, Any], Any], tasks: Sequence[Any], title: str) -> list[Any]:
        """``[function(shared, task) for task in tasks]``, with a progress bar on a terminal."""
        shared, taken = self.shared
        quiet = len(tasks) < 3 or not logging.getLogger("gwplugins").isEnabledFor(logging.INFO)
        results: dict[int, Any] = {}
        with tqdm(
            total=len(tasks), desc=title, unit="window", disable=quiet or None, leave=False
        ) as progress:
            while (first := len(results)) < len(tasks):
                if taken is None:
                    results[first] = function(shared, tasks[first])
                else:
                    taken.value, batch = 0, list(enumerate(tasks[first : first + _BATCH * self.count], first))
                    for part in self.map(_take_turns, [(function, batch)] * self.count):
                        results |= part
                progress.update(len(results) - first)
        return [results[index] for index in range(len(tasks))]


def _take_turns(held: tuple[Any, Any], work: tuple[Callable[[Any, Any], Any], list[Any]]) -> dict[int, Any]:
    """The results, by their numbers, of those of a batch of numbered tasks that no other process takes first."""
    (shared, taken), (function, batch) = held, work
    results: dict[int, Any] = {}
    while True:
        with taken.get_lock():
            place, taken.value = taken.value, taken.value + 1
        if place >= len(batch):
            return results
        number, task = batch[place]
        results[number] = function(shared, task)
