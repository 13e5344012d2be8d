"""The one error that bad input raises, the checks that most often raise it, and its spelling help."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Real


class InputError(ValueError):
    """The user's input cannot be used. The message says what is wrong, where, and what to do.

    The command line prints the message alone and exits with status 2.
    """


@contextmanager
def naming(where: object, *also: type[Exception]) -> Iterator[None]:
    """Put a file or another place before the message of any InputError that does not name it.

    Errors of the kinds ``also`` become InputErrors in the same way.
    """
    kinds: tuple[type[Exception], ...] = (InputError, *also)
    try:
        yield
    except kinds as error:
        raise InputError(str(error) if str(where) in str(error) else f"{where}: {error}") from error


def check_version(found: int, known: int, what: object) -> None:
    """Refuse a file whose format is later than this release knows."""
    if found > known:
        raise InputError(f"{what} was written by a newer gwplugins. Upgrade to read it.")


def check_known(names: Iterable[str], known: Collection[str], before: str, after: str = "") -> None:
    """Refuse the first name that is not known. The message quotes it between two texts, and adds a `suggestion`."""
    for name in names:
        if name not in known:
            raise InputError(f"{before} '{name}'{after}.{suggestion(str(name), known)}")


def check_range(key: str, value: float | None, low: float, high: float) -> None:
    """Refuse a value that is given and lies outside the range, which includes its ends."""
    if value is not None and not low <= value <= high:
        raise InputError(f"{key} must be from {low:.12g} to {high:.12g}, not {value}.")


def finite_number(what: str, value: object) -> float:
    """A value of any type as a float, if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def raise_together(problems: Sequence[str]) -> None:
    """Raise one InputError that lists all the problems, if there are any."""
    if len(problems) > 1:
        raise InputError("\n- ".join([f"There are {len(problems)} problems:", *problems]))
    if problems:
        raise InputError(problems[0])


def suggestion(word: str, known: Iterable[str], most_listed: int = 20) -> str:
    """Return a sentence, with a leading space, that offers the nearest known word or lists a short choice."""
    spellings = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), spellings, n=1)
    if nearest:
        return f" Did you mean '{spellings[nearest[0]]}'?"
    if 0 < len(spellings) <= most_listed:
        return f" Choose from: {', '.join(sorted(spellings.values()))}."
    return ""
