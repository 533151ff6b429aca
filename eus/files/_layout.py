"""Where the table is in a sheet or a text file, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from eus._checks import whole_number
from eus._errors import InputError, listing, unknown

_NUMBER = re.compile(r"[+-]?[\d.,]+")


@dataclass(frozen=True)
class Reading:
    """What settles a file that is ambiguous. Everything is optional."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_row: int | None = None  # counting from 1
    skip_footer: int | None = None

    @classmethod
    def checked(cls, given: dict[str, Any]) -> Self:
        names = [field.name for field in fields(cls)]
        values = {name: value for name, value in given.items() if value is not None}
        for name, value in values.items():
            if name not in names:
                raise unknown("option", name, names)
            if name in ("header_row", "skip_footer"):
                values[name] = whole_number(value, name, least=int(name == "header_row"))
            elif not isinstance(value, str):
                raise InputError(f"{name} must be text, not {value!r}")
        if values.get("separator") in ("tab", "\\t"):
            values["separator"] = "\t"
        separator = values.get("separator", ",")
        if len(separator.encode(errors="replace")) != 1 or separator in '"\r\n':
            raise InputError(f"separator must be one plain character or 'tab', not {separator!r}")
        if values.get("decimal", ".") not in (".", ","):
            raise InputError(f"decimal must be '.' or ',', not {values['decimal']!r}")
        return cls(**values)

    def refuse(self, kind: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{name}= does not apply to {kind} files")


def _folded(name: str) -> str:
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", name).casefold()


def matching_column(name: str, columns: Sequence[str]) -> str | None:
    """The column of this name, or the only one that differs from it by case and spacing alone."""
    if name in columns:
        return name
    close = [column for column in columns if _folded(column) == _folded(name)]
    if len(close) > 1:
        raise InputError(f"{name!r} could be any of the columns {listing(close)}; spell it exactly")
    return close[0] if close else None


def filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def names_all(row: Sequence[str], wanted: Sequence[str]) -> bool:
    return bool(wanted) and set(map(_folded, wanted)) <= set(map(_folded, row))


def is_numbers(row: Sequence[str]) -> bool:
    return all(_NUMBER.fullmatch(cell.strip()) for cell in row if cell.strip())


def header_index(rows: Sequence[Sequence[str]], reading: Reading, wanted: Sequence[str]) -> int:
    """The first row that is about as full as the data; titles above it are shorter."""
    if reading.header_row is not None:
        if reading.header_row > len(rows) or not filled(rows[reading.header_row - 1]):
            raise InputError(f"header_row={reading.header_row} is empty or past the end")
        return reading.header_row - 1
    counts = [filled(row) for row in rows]
    usual = Counter(count for count in reversed(counts) if count).most_common(1)[0][0]
    full = [k for k, count in enumerate(counts) if count >= max(min(usual, 2), 0.6 * usual)]
    return next((k for k in full[:50] if names_all(rows[k], wanted)), full[0])


def column_headings(header: Sequence[str]) -> list[str]:
    names = [cell.strip().strip("\ufeff\u200b") for cell in header]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(
            f"the header has the column {listing(twice)} twice; rename one, or give header_row= "
            "if this is not the header"
        )
    if patterns := [name for name in names if name.startswith("^") and name.endswith("$")]:
        raise InputError(
            f"a name between ^ and $ would be taken for a pattern; rename {listing(patterns)}"
        )
    return [name or _unnamed(k, names) for k, name in enumerate(names)]


def _unnamed(index: int, taken: Sequence[str]) -> str:
    name = f"unnamed_{index + 1}"
    while name in taken:
        name += "_"
    return name
