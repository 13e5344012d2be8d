"""The ``gwplugins`` command. Each subcommand imports what it needs, so that ``--help`` is instant."""

import argparse
import atexit
import errno
import gc
import logging
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from gwplugins import __version__
from gwplugins.core.errors import InputError

logger = logging.getLogger("gwplugins")

_INI_COMMANDS = {
    "check": "load everything, call the likelihood, and print the model and its cost",
    "run": "run an analysis, or resume it",
    "campaign": "spread many runs over Dask",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 2 for bad input, 130 if interrupted and 1 otherwise."""
    if argv is None:
        # The process is ours. Imports make a million lasting objects, which Python's default of 700 has the garbage
        # collector search again and again, and once more on the way out.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
    return guarded(partial(_dispatch, list(sys.argv[1:] if argv is None else argv)))


def guarded(action: Callable[[], int]) -> int:
    """Do an action with the command's logging, and turn a user's fault into one message and a status."""
    # Bilby reads the command line when it is imported, and would take our words for its own flags.
    saved, sys.argv = sys.argv, sys.argv[:1]
    os.environ.setdefault("MPLBACKEND", "agg")
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    # A filter, because importing Bilby resets its logger's level.
    logging.getLogger("bilby").addFilter(_is_warning)
    try:
        status = action()
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. Python flushes once more when it ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except InputError as error:
        logger.error(str(error))
        return 2
    except KeyboardInterrupt:
        logger.error("Interrupted. The same command resumes from the last checkpoint.")
        return 130
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS):
            raise
        logger.error(f"{error}. What was saved before is whole; the same command resumes from it.")
        return 1
    finally:
        sys.argv, logger.propagate = saved, True
        logger.removeHandler(handler)
        logging.getLogger("bilby").removeFilter(_is_warning)


def _is_warning(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.WARNING


def _dispatch(words: list[str]) -> int:
    from gwplugins.pipeline import commands

    if words and words[0] in _INI_COMMANDS:
        ini, overrides, wants_help = _split(words[1:])
        if wants_help:
            print(f"usage: gwplugins {words[0]} FILE.ini [--key value ...]\n\n{_INI_COMMANDS[words[0]]}\n")
            return commands.show_options(words[0], ini, overrides)
        if ini is None:
            raise InputError(f"Name an ini file: gwplugins {words[0]} FILE.ini. `gwplugins init` writes one.")
        return getattr(commands, words[0])(ini, overrides)
    arguments = vars(_parser().parse_args(words))
    return arguments.pop("action")(**arguments)


def _parser() -> argparse.ArgumentParser:
    from gwplugins.pipeline import commands

    parser = argparse.ArgumentParser(
        prog="gwplugins", description="Bayesian inference across the gravitational-wave spectrum, on Bilby."
    )
    parser.add_argument("--version", action="version", version=f"gwplugins {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")
    init = choices.add_parser("init", help="write ANALYSIS.ini, which runs as it is on simulated data")
    init.add_argument("analysis", help="a name from `gwplugins list`")
    init.add_argument("--overwrite", action="store_true", help="replace an ini of that name")
    init.set_defaults(action=commands.init)
    for name, text in _INI_COMMANDS.items():
        choices.add_parser(name, help=text)
    compare = choices.add_parser("compare", help="Bayes factors, odds and overlaid posteriors of results")
    compare.add_argument(
        "results", nargs="+", type=Path, metavar="RESULT", help="Bilby results, HDF5 or JSON"
    )
    compare.add_argument(
        "--prior-odds", nargs="+", type=float, metavar="W", help="a prior weight for each result"
    )
    compare.add_argument("--parameters", nargs="+", metavar="NAME", help="the parameters to overlay")
    compare.add_argument("--output", type=Path, default=Path("comparison.html"), help="the page to write")
    compare.add_argument("--overwrite", action="store_true", help="replace that page if it exists")
    compare.set_defaults(action=commands.compare)
    choices.add_parser("list", help="show what is registered").set_defaults(action=commands.list_plugins)
    return parser


def _split(words: list[str]) -> tuple[Path | None, dict[str, str], bool]:
    """The ini file, the ``--key value`` and ``--key=value`` overrides, and whether help was asked for."""
    wants_help = "-h" in words or "--help" in words
    files: list[str] = []
    values: dict[str, list[str]] = {}
    current = files
    for word in words:
        if word.startswith("--") and word != "--help":
            key, equals, value = word[2:].partition("=")
            current = values[key] = [value] if equals else []
            current = files if equals else current
        elif word not in ("-h", "--help"):
            # In `--overwrite run.ini` the file is not the flag's value.
            (files if word.lower().endswith(".ini") and not files else current).append(word)
    if len(files) > 1:
        raise InputError(
            f"Give one ini file, not {len(files)} ({', '.join(files)}). Write overrides as --key value."
        )
    overrides = {key: " ".join(parts) if parts else "True" for key, parts in values.items()}
    return (Path(files[0]) if files else None), overrides, wants_help


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        from gwplugins.pipeline.reporting.cells import printable

        level = {logging.WARNING: "WARNING: ", logging.ERROR: "error: "}.get(record.levelno, "")
        return f"gwplugins: {level}{printable(record.getMessage())}"
