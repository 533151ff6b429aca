"""Workbooks: read with calamine, written with XlsxWriter."""

import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from eus._errors import InputError, counted, listing, unknown, warn
from eus._extras import optional
from eus.files import _layout, _types
from eus.files._layout import Reading
from eus.files._rows import tidied
from eus.frames._groups import plain

_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 1_048_576, 16_384, 32_767


def _text(cell: Any) -> str:
    return str(plain(cell))


def _sheets(path: Path, only: str | None) -> dict[str, list[list[Any]]]:
    calamine = optional("python_calamine", "cli")
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        if only is not None and only not in book.sheet_names:
            raise unknown("sheet", only, book.sheet_names)
        names = book.sheet_names if only is None else [only]
        return {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except calamine.CalamineError as error:
        raise InputError(f"it is not a workbook that can be read ({error})") from None


def _column(name: str, cells: list[Any]) -> pl.Series:
    values = [None if cell == "" else cell for cell in cells]
    kinds = {type(value) for value in values} - {type(None)}
    if kinds and kinds <= {int, float}:
        whole = all(isinstance(plain(value), int | None) for value in values)
        typed = [
            None if value is None else int(value) if whole else float(value) for value in values
        ]
        return pl.Series(name, typed, pl.Int64 if whole else pl.Float64)
    if kinds == {datetime.date, datetime.datetime}:
        midnight = datetime.time()
        values = [
            datetime.datetime.combine(v, midnight) if type(v) is datetime.date else v
            for v in values
        ]
    elif len(kinds) != 1:
        return pl.Series(name, [None if v is None else _text(v) for v in values], pl.String)
    return pl.Series(name, values)


def _table(rows: list[list[Any]], names: list[str]) -> pl.DataFrame:
    return pl.DataFrame([_column(name, [row[k] for row in rows]) for k, name in enumerate(names)])


def read(path: Path, reading: Reading, wanted: Sequence[str]) -> tuple[pl.DataFrame, str]:
    reading.refuse("workbook", "encoding", "separator")
    sheets = _sheets(path, reading.sheet)
    reach = 300 + (reading.header_row or 0)
    heads = {name: [list(map(_text, row)) for row in rows[:reach]] for name, rows in sheets.items()}
    heads = {name: rows for name, rows in heads.items() if any(map(_layout.filled, rows))}
    fitting = [n for n, rows in heads.items() if any(_layout.names_all(r, wanted) for r in rows)]
    if len(choices := fitting or list(heads)) != 1:
        raise InputError(
            f"the workbook has tables on the sheets {listing(choices)}; name one with sheet="
            if choices
            else "the workbook is empty"
        )
    head = heads[choices[0]]
    index = _layout.header_index(head, reading, wanted)
    if reading.header_row is None and (titles := sum(map(any, head[:index]))):
        warn(f"skipped {counted(titles, 'title row')}; the header is in row {index + 1}")
    table = _table(sheets[choices[0]][index + 1 :], _layout.column_headings(head[index]))
    return tidied(table, reading, wanted), reading.decimal or ""


def read_own(path: Path) -> pl.DataFrame:
    header, *rows = next(iter(_sheets(path, None).values()))
    return _table(rows, header)


def _is_native(column: pl.Series) -> bool:
    """Whether Excel's own cell types hold the column; it has 15 digits and no dates before 1900."""
    if column.dtype.is_integer():
        return _types.within(column, 10**15)
    if column.dtype == pl.Date or _types.is_whole_seconds(column):
        return bool(column.dt.year().is_between(1901, 9999).all())
    if column.dtype.is_float():
        return not column.is_infinite().any()
    return column.dtype == pl.Boolean


def write(table: pl.DataFrame, path: Path, labels: dict[str, Any]) -> None:
    if table.height >= _MOST_ROWS or table.width > _MOST_COLUMNS:
        raise InputError(
            f"a sheet holds {_MOST_ROWS - 1:,} rows of {_MOST_COLUMNS:,} columns, and this table "
            f"is {table.height:,} by {table.width:,}; use .csv or .parquet"
        )
    xlsxwriter = optional("xlsxwriter", "cli")
    with path.open("wb") as file, xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        sheet, bold = book.add_worksheet("sample"), book.add_format({"bold": True})
        formats = {
            pl.Date: book.add_format({"num_format": "yyyy-mm-dd"}),
            pl.Datetime: book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"}),
            pl.String: book.add_format({"num_format": "@"}),
            pl.Int64: book.add_format({"num_format": "0"}),
        }
        sheet.freeze_panes(1, 0)
        for k, column in enumerate(table):
            if not _is_native(column):
                column = _types.as_text(column)
                if (column.str.len_chars() > _MOST_CHARACTERS).any():
                    raise InputError(
                        f"column {column.name!r} has text beyond the {_MOST_CHARACTERS:,} "
                        "characters that a cell holds; use .csv or .parquet"
                    )
            # write_string never takes text for a formula, a number or a link.
            put = sheet.write_string if column.dtype == pl.String else sheet.write
            style = formats.get(column.dtype.base_type())
            sheet.write_string(0, k, column.name, bold)
            sheet.set_column(k, k, max(len(column.name) + 2, 20 if style else 12))
            for row, value in enumerate(column.to_list(), 1):
                if value is not None and value == value:
                    put(row, k, value, style)
