"""Numbers and names as they are shown, in the terminal and in the report."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from gwplugins.core.findings import Section, Table


def cell_text(value: Any) -> str:
    """A table cell as text."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        number = float(value)
        # GPS times and the like differ only in their last digits.
        return "–" if math.isnan(number) else f"{number:.{13 if 1e5 <= abs(number) < 1e10 else 5}g}"
    return "–" if value is None else printable(str(value))


def to_precision(value: float, spread: float) -> str:
    """A value with the digits that show a hundredth of its spread."""
    if not spread > 0 or value == 0:
        return cell_text(value)
    last = math.floor(math.log10(spread)) - 2
    if -10 <= last <= 3 and (abs(value) >= 1e-3 or spread >= 1e-3):
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{int(np.clip(math.floor(math.log10(abs(value))) - last, 0, 15))}e}"


def printable(text: str) -> str:
    """Text with its control characters, which could steer a terminal, spelt out."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def plain_text(sections: Iterable[Section]) -> str:
    """Sections for the terminal, less their plots."""
    blocks = []
    for section in sections:
        items = [_table(item) if isinstance(item, Table) else item for item in section.items]
        if texts := [item for item in items if isinstance(item, str)]:
            blocks.append("\n".join([section.title, "-" * len(section.title), "\n\n".join(texts)]))
    return printable("\n\n".join(blocks))


def _table(table: Table) -> str:
    rows = [[cell_text(cell) for cell in row] for row in (table.columns, *table.rows)]
    widths = [min(max(map(len, column)), 60) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, table.caption] if table.caption else lines)
