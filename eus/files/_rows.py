"""Rows of a sheet or a text file that are no units: empty ones, totals, notes and headers."""

import math
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import polars as pl

from eus._errors import InputError
from eus.files._layout import Reading, matching_column

FOOTER_ROWS = 5  # how far from the end a total is looked for
_TOTAL = re.compile(r"(grand |sub)?(totals?|totale|sum|summe|gesamt|insgesamt):?", re.IGNORECASE)


def is_total(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(cell.strip()))


def is_note(row: Sequence[Any]) -> bool:
    """Words in one cell, and nothing in the others."""
    cells = [cell for cell in row if cell not in (None, "")]
    return len(cells) == 1 < len(row) and isinstance(cells[0], str) and " " in cells[0].strip()


def ends_with_its_sum(column: pl.Series) -> bool:
    if len(column) < 6 or not (column.dtype == pl.String or column.dtype.is_numeric()):
        return False
    numbers = column.cast(pl.Float64, strict=False)
    last, others = float(numbers[-1] or 0), numbers[:-1]
    # A few small numbers can add up so by chance, and so can a single one among zeros.
    adds_up = last > 100 and math.isclose(last, others.sum(), rel_tol=1e-6)
    return adds_up and bool((others < last).all())


def _refuse_footer(what: str, rows: int) -> NoReturn:
    raise InputError(
        f"{what}, so it may be no unit; pass skip_footer={rows} to leave it out, or skip_footer=0 "
        "to keep every row"
    )


def _check_footer(table: pl.DataFrame, wanted: Sequence[str], skipped: int) -> None:
    for back in range(min(FOOTER_ROWS, table.height - 1), 0, -1):
        for k, cell in enumerate(table.row(-back)[:3]):
            if is_total(cell) and (table[:, k] == cell).sum() == 1:
                _refuse_footer(f"a row at the end is labelled {cell!r}", skipped + back)
    if skipped or table.height < 3:
        return
    notes = 0
    while notes < min(FOOTER_ROWS, table.height - 2) and is_note(table.row(-notes - 1)):
        notes += 1
    body, last = table.head(table.height - notes), table.height - notes - 1
    gap = any(column.null_count() == 1 and column[last] is None for column in body)
    used = {matching_column(name, table.columns) for name in wanted}
    for column in body:
        if (gap or column.name in used) and ends_with_its_sum(column):
            _refuse_footer(f"a row at the end has the sum of {column.name!r}", notes + 1)
    if notes and sum(not column.has_nulls() for column in body) > 1:
        text = next(cell for cell in table.row(-notes) if cell)
        _refuse_footer(f"a row at the end holds only {text!r:.40}", notes)


def _without_empty_rows(table: pl.DataFrame) -> pl.DataFrame:
    def blank(index: int) -> pl.Expr:
        cell = pl.nth(index)
        if table.dtypes[index] != pl.String:
            return cell.is_null()
        # Old programs end a file with Ctrl-Z.
        return cell.is_null() | (cell.str.strip_chars_end("\x1a").str.strip_chars() == "")

    def has_gaps(column: pl.Series) -> bool:
        return column.has_nulls() or (column.dtype == pl.String and str(column.min()) < "!")

    # Most frames have a column with no gap, and then no row is empty.
    if table.height and all(map(has_gaps, table[:, ::-1])):
        return table.filter(~pl.all_horizontal(map(blank, range(table.width))))
    return table


def _check_headers(table: pl.DataFrame) -> None:
    rows = pl.int_range(table.height, eager=True)
    for column in table:
        if column.dtype != pl.String:
            return
        if not len(
            rows := rows.filter(column.gather(rows).str.strip_chars(" \ufeff") == column.name)
        ):
            return
    if table.width:
        raise InputError(f"row {rows[0] + 1:,} of the data repeats the header; remove it")


def tidied(
    table: pl.DataFrame, reading: Reading, wanted: Sequence[str], *, at_end: bool = True
) -> pl.DataFrame:
    """Without empty rows, empty unnamed columns and the footer."""
    table = _without_empty_rows(table)
    spare = [c.name for c in table if c.name.startswith("unnamed_") and c.null_count() == len(c)]
    table = table.drop(spare) if table.height else table
    if at_end and reading.skip_footer != 0:
        table = table.head(max(0, table.height - (reading.skip_footer or 0)))
        _check_footer(table, wanted, reading.skip_footer or 0)
    _check_headers(table)
    return table
