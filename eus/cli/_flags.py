"""Flags that several commands take, and the reading of their values."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer

from eus._errors import InputError
from eus.files import Reading, read_frame

COLUMN = "column:"  # before a name that would be taken for a number or for pairs


def flag(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


def switch(name: str, help: str) -> Any:
    return typer.Option(name, help=help, show_default=False)


Encoding = Annotated[str | None, flag("NAME", "The file's encoding, such as cp1252.")]
Separator = Annotated[str | None, flag("CHAR", "The character between cells, or 'tab'.")]
Decimal = Annotated[str | None, flag("MARK", "The decimal mark: '.' or ','.")]
Sheet = Annotated[str | None, flag("NAME", "The workbook's sheet.")]
HeaderRow = Annotated[int | None, flag("ROW", "The row of column names; 0 if there is none.")]
SkipFooter = Annotated[int | None, flag("ROWS", "How many rows at the end to leave out.")]
NonUnits = Annotated[str | None, flag("CHOICE", "Rows like totals or labels: drop, keep.")]
Seed = Annotated[int | None, flag("INT", "The seed. If none is given, one is made and shown.")]
Overwrite = Annotated[bool, switch("--overwrite", "Replace the output if it exists.")]
Scheduler = Annotated[str | None, flag("ADDRESS", "Run on this Dask cluster.")]


def reading_flags(arguments: dict[str, Any]) -> dict[str, Any]:
    names = (field.name for field in fields(Reading))
    return {name: arguments[name] for name in names if arguments[name] is not None}


def number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def by_stratum(text: str, name: str, strata: list[str]) -> Any:
    """A number, a column's name, pairs such as north=5,south=9, or a file with a table."""
    if name in ("sd", "cost") and text.startswith(COLUMN):
        return text.removeprefix(COLUMN)
    if Path(text).suffix and Path(text).is_file():
        return read_frame(text, Reading(), [*strata, name])
    if "=" not in text:
        value = number_or_text(text)
        if isinstance(value, str) and name not in ("sd", "cost"):
            raise InputError(
                f"{name}= takes a number, pairs such as 'north=5,south=9', or a file, and there is "
                f"no file {text!r}"
            )
        return value
    pairs = [pair.rpartition("=") for pair in text.split(",")]
    mapping = {label.strip(): number_or_text(value) for label, _, value in pairs}
    if len(mapping) < len(pairs) or len(strata) > 1:
        raise InputError(f"{name}= names each stratum of one column once; for more, give a file")
    return mapping


def by_unit(text: str, name: str) -> dict[tuple[str, ...], str]:
    """Pairs such as 7=empty,9=whole. A colon parts the labels of several columns."""
    pairs = [pair.rpartition("=") for pair in text.split(",")]
    mapping = {tuple(label.split(":")): value.strip() for label, _, value in pairs}
    if len(mapping) < len(pairs):
        raise InputError(f"{name}= names a unit twice")
    return mapping


def is_same_file(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)


def refuse_as_output(output: Path | None, *inputs: Path | None) -> None:
    for source in inputs:
        if output and source and is_same_file(output, source):
            raise InputError(f"{output} is an input too; write to another file")
