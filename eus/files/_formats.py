"""Chooses the reader or the writer by a file's ending."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from eus._errors import InputError
from eus.files import _delimited, _excel, _own_text, _statistical, _types
from eus.files._layout import Reading, matching_column
from eus.frames._frame import Frame

TEXT = (".csv", ".tsv", ".txt", ".tab", ".psv", ".dat", ".gz")
PARQUET = (".parquet", ".parq", ".pq")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
Writer = Callable[[pl.DataFrame, Path, dict[str, Any]], None]


def check_source(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file" if path.is_dir() else f"no file {path}")


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Puts the file's name before the errors that reading it raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"{path} cannot be read: {str(error).splitlines()[0]}") from None


def in_one_piece(column: pl.Series) -> pl.Series:
    """Joins its chunks once, not at every use. NumPy gets fresh memory faster, in huge pages."""
    if column.dtype not in (pl.Int64, pl.Float64) or column.has_nulls() or column.n_chunks() < 2:
        return column.rechunk()
    return pl.Series(column.name, np.concatenate([c.to_numpy() for c in column.get_chunks()]))


def framed(
    table: pl.DataFrame, notation: str, wanted: Sequence[str], labels: dict[str, Any] | None = None
) -> Frame:
    """The table, with the wanted columns spelled as they were asked for."""
    notations = dict.fromkeys(table.columns, notation)
    from_text = set(table.dtypes) == {pl.String}
    wrapped = nw.from_native(table, eager_only=True)
    frame = Frame(wrapped, notations, labels or {}, first_row=1, from_text=from_text)
    for name in wanted:
        found = matching_column(name, frame.table.columns)
        if found not in (None, *wanted):
            frame = frame.renamed(str(found), name)
    return frame


def read_frame(path: str | os.PathLike[str], reading: Reading, wanted: Sequence[str]) -> Frame:
    """`wanted` columns help to find the header, and are matched whatever their case or spacing."""
    path = Path(path)
    check_source(path)
    suffix, notation, labels = path.suffix.lower(), reading.decimal or "", None
    with about(path):
        if suffix in TEXT:
            table, notation = _delimited.read(path, reading, wanted)
        elif suffix in _WORKBOOKS:
            table, notation = _excel.read(path, reading, wanted)
        elif suffix in _statistical.READERS:
            table, labels = _statistical.read(path, reading)
        elif suffix in PARQUET:
            reading.refuse("Parquet", "encoding", "separator", "sheet", "header_row", "skip_footer")
            table = pl.read_parquet(path, glob=False)
            table = pl.DataFrame([in_one_piece(c) if c.name in wanted else c for c in table])
        else:
            raise InputError(
                "its ending names no format that can be read: .csv, .tsv, .txt (or with .gz), "
                ".xlsx, .xls, .ods, .parquet, .dta, .sav, .sas7bdat or .xpt"
            )
        return framed(table, notation, wanted, labels)


def read_own(path: Path) -> Frame:
    """A file exactly as one of the writers left it, so that nothing is guessed."""
    suffix = path.suffix.lower()
    if suffix not in (*TEXT, *_WORKBOOKS):
        return read_frame(path, Reading(), ())
    with about(path):
        frame = framed((_own_text if suffix in TEXT else _excel).read_own(path), ".", ())
    return replace(frame, from_text=False)


def csv_text(table: pl.DataFrame) -> str:
    _own_text.warn_of_formulas(table)
    return _flat(table).write_csv()


def _flat(table: pl.DataFrame) -> pl.DataFrame:
    """With as text whatever CSV has no notation for."""
    plain = (pl.Boolean, pl.Date, pl.String)
    return pl.DataFrame(
        [c if c.dtype in plain or c.dtype.is_numeric() else _types.as_text(c) for c in table]
    )


def writer_for(path: Path) -> Writer:
    name = path.name.lower()
    if name.removesuffix(".gz").endswith((".csv", ".tsv")):
        return lambda table, target, labels: _own_text.write(_flat(table), target, labels)
    if name.endswith(PARQUET):
        return lambda table, target, _: table.write_parquet(target)
    if name.endswith((".xlsx", ".dta", ".sav")):
        return _excel.write if name.endswith(".xlsx") else _statistical.write
    raise InputError(
        f"{path}: its ending names no format that can be written: .csv, .tsv (or with .gz), .xlsx, "
        ".parquet, .dta or .sav"
    )
