"""CSV and TSV: finds the encoding, the separator and the header, and reads every cell as text."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from eus._errors import InputError, counted, listing, warn
from eus.files import _layout, _quotes
from eus.files._layout import Reading
from eus.files._rows import tidied

_HEAD_BYTES, _HEAD_ROWS = 2**20, 300
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_GZIP, _CONTAINERS = b"\x1f\x8b", (b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0")


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > min(len(head), 400) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; cp1252 and utf-16 are examples") from None
    except UnicodeDecodeError as error:
        near = data[max(0, error.start - 12) : error.end + 12].splitlines() or [b""]
        sample = max(near, key=lambda part: not part.isascii()).decode("cp1252", "replace")
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line:,} is not {encoding} text; name its encoding, such as encoding='cp1252' "
            f"(Western European Windows), in which it reads {sample!r}"
        ) from None
    except UnicodeError as error:
        raise InputError(f"the file is not {encoding} text: {error}") from None


def _encoding(head: bytes, reading: Reading) -> str | None:
    """None for UTF-8."""
    if head.startswith(codecs.BOM_UTF8):
        return None
    stated = None if (reading.encoding or "").lower() in ("utf-8", "utf8") else reading.encoding
    return _marked_encoding(head) or stated


def _has_mac_line_ends(head: bytes) -> bool:
    return head[:4096].count(b"\r") > 2 * head[:4096].count(b"\n")


def is_utf8(path: Path, reading: Reading) -> bool:
    """Whether the file can be read in place."""
    head = _leading(path, _HEAD_BYTES)
    packed = head.startswith((_GZIP, *_CONTAINERS)) or b"\0" in head
    return not (packed or _encoding(head, reading) or _has_mac_line_ends(head))


def as_utf8(path: Path, reading: Reading) -> Path | bytes:
    """The file itself if it can be read in place, or else its text as UTF-8."""
    if is_utf8(path, reading):
        return path
    data = path.read_bytes()
    if data.startswith(_GZIP):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the gzip file is damaged ({error})") from None
    if data.startswith(_CONTAINERS):
        raise InputError("this is a workbook, an archive or Parquet, not text; correct its ending")
    if encoding := _encoding(data, reading):
        data = _decoded(data, encoding).encode(errors="replace")
    if b"\0" in data[:_HEAD_BYTES]:
        raise InputError("it holds zero bytes, so it is not a text table")
    return re.sub(rb"\r+\n|\r", b"\n", data) if _has_mac_line_ends(data) else data


@dataclass(frozen=True)
class Dialect:
    separator: str
    names: list[str]
    start: int  # the byte at which the data begins

    def notation(self, reading: Reading) -> str:
        return reading.decimal or ("" if self.separator == "," else "?")


def _records(lines: Sequence[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Each record, and how many lines have been read by its end."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    try:
        for record in reader:
            yield record, reader.line_num
    except csv.Error:  # a cell beyond the module's limit; the records before it are enough
        return


def sniffed(source: Path | bytes, reading: Reading, wanted: Sequence[str]) -> Dialect:
    head = _leading(source, _HEAD_BYTES)
    if len(head) == _HEAD_BYTES:
        head = head[: head.rfind(b"\n") + 1]
    text = _decoded(head, "utf-8")
    lines = re.findall(r"[^\n]*\n|[^\n]+", text)[: 10 * _HEAD_ROWS + (reading.header_row or 0)]
    clean = [lines[0].lstrip("\ufeff"), *lines[1:]] if lines else []
    declared = re.fullmatch(r'"?sep=(.)"?\s*', clean[0], re.IGNORECASE) if clean else None
    if declared:
        clean[0] = "\n"
    stated = reading.separator or (declared[1] if declared and declared[1].isascii() else None)

    found = {}
    for separator in [stated] if stated else [",", ";", "\t", "|"]:
        records = list(islice(_records(clean, separator), _HEAD_ROWS + (reading.header_row or 0)))
        rows = [row for row, _ in records]
        if any(map(_layout.filled, rows)):
            index = _layout.header_index(rows, reading, wanted)
            found[separator] = _merit(rows, index, wanted), rows, index, records[index][1]
    if not found:
        raise InputError("the file is empty")
    best = max(merit for merit, *_ in found.values())
    tied = [separator for separator, (merit, *_) in found.items() if merit == best]
    _, rows, index, end = found[tied[0]]
    if len(tied) > 1 and len(rows[index]) > 1:
        raise InputError(f"the separator could be any of {listing(tied)}; name it with separator=")
    # A file of one column is not split at all, so its commas can be decimal marks.
    separator = tied[0] if len(rows[index]) > 1 or stated else "\x1f"
    if reading.header_row is None:
        if _layout.is_numbers(rows[index]) and not _layout.names_all(rows[index], wanted):
            raise InputError(
                "the first row holds numbers, not the names of columns; add a header, or pass "
                f"header_row={index + 1} if these are the names"
            )
        if titles := sum(map(any, rows[:index])):
            warn(f"skipped {counted(titles, 'title row')}; the header is on line {end}")
    start = len("".join(lines[:end]).encode())
    return Dialect(separator, _layout.column_headings(rows[index]), start)


def _merit(rows: list[list[str]], index: int, wanted: Sequence[str]) -> tuple[Any, ...]:
    """How well a separator fits: it splits a header of names, and the data into as many."""
    header, data = rows[index], [row for row in rows[index + 1 :] if _layout.filled(row)]
    plausible = not _layout.is_numbers(header) or _layout.names_all(header, wanted)
    usual = Counter(map(len, data or [header])).most_common(1)[0][0]
    return (
        _layout.names_all(header, wanted),
        plausible,
        len(header) > 1 and usual > 1,
        -sum(map(any, rows[:index])) if len(header) > 1 else 0,
        sum(len(row) == len(header) for row in data),
        len(header),
    )


def _leading(source: Path | bytes, size: int) -> bytes:
    if isinstance(source, bytes):
        return source[:size]
    with source.open("rb") as file:
        return file.read(size)


def scanned(source: Path | bytes, dialect: Dialect, start: int) -> pl.LazyFrame:
    return pl.scan_csv(
        source,
        has_header=False,
        separator=dialect.separator,
        skip_lines=_leading(source, start).count(b"\n"),
        schema=dict.fromkeys(dialect.names, pl.String),
        glob=False,
    )


def parsed(
    source: Path | bytes, dialect: Dialect, start: int, lines_before: int = 0
) -> pl.DataFrame:
    """The records from byte `start` on."""
    head = _leading(source, start + 4096)[start:]
    if not head.strip() and len(head) < 4096:
        return pl.DataFrame(schema=dict.fromkeys(dialect.names, pl.String))
    quotes, table = _quotes.quoting(source, start, dialect.separator), None
    if quotes != "stray":
        with suppress(pl.exceptions.PolarsError):
            table = scanned(source, dialect, start).collect()
    if table is None:
        data = source.read_bytes() if isinstance(source, Path) else source
        table = _parsed_slowly(data[start:], dialect, data.count(b"\n", 0, start) + lines_before)
    if quotes != "none":
        odd = table.select(_quotes.swallows_rows(table.width, dialect.separator)).to_series()
        if odd.any():
            warn(
                f"row {odd.arg_true()[0] + 1:,} of the data has a quoted cell that looks like "
                "several rows; if its quotation marks are stray, remove them"
            )
    return table


def _parsed_slowly(data: bytes, dialect: Dialect, lines_before: int) -> pl.DataFrame:
    """Forgives trailing separators and stray quotation marks, and names the line of any fault."""
    text, separator = _decoded(b"\n" * lines_before + data, "utf-8"), dialect.separator
    padded = separator != " " and bool(re.search(f'{re.escape(separator)} +"', text))
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, strict=True, skipinitialspace=padded
    )
    width, rows, line = len(dialect.names), [], 0
    limit = csv.field_size_limit(2**31 - 1)
    try:
        for row in reader:
            if _layout.filled(row[width:]):
                raise InputError(
                    f"line {reader.line_num:,} has {len(row)} cells, and the header has {width}; "
                    "quote the cell that holds the separator, or correct separator= or header_row="
                )
            if row:
                rows.append(row[:width] + [""] * (width - len(row)))
            line = reader.line_num
    except csv.Error as error:
        # A file separated by tabs often quotes nothing, and then its marks are plain text.
        rows = [row.split(separator) for row in re.split(r"\r?\n", text) if row]
        if separator != "\t" or any(len(row) != width for row in rows):
            message = f"line {line + 1:,} has a quotation mark out of place ({error})"
            raise InputError(message) from None
    finally:
        csv.field_size_limit(limit)
    cells = [[cell or None for cell in row] for row in rows]
    return pl.DataFrame(cells, schema=dict.fromkeys(dialect.names, pl.String), orient="row")


def read(path: Path, reading: Reading, wanted: Sequence[str]) -> tuple[pl.DataFrame, str]:
    reading.refuse("text", "sheet")
    source = as_utf8(path, reading)
    dialect = sniffed(source, reading, wanted)
    table = tidied(parsed(source, dialect, dialect.start), reading, wanted)
    return table, dialect.notation(reading)
