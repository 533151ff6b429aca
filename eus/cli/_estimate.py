"""`eus estimate`."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

import polars as pl
import typer

from eus._errors import InputError, listing, unknown
from eus.cli import _flags
from eus.cli._flags import flag
from eus.cli._report import emit, in_flags, progress, say
from eus.estimation._form import LONELY
from eus.estimation._methods import METHODS
from eus.estimation._results import (
    EXTRA,
    Estimate,
    checked_extra,
    columns_of,
    method_line,
    note_lines,
)
from eus.files import matching_column
from eus.files._formats import csv_text
from eus.frames._table import Table, free_name
from eus.survey._sample import load

Columns = list[str] | None


def estimate(
    sample: Annotated[Path, typer.Argument(help="A sample with its record beside it.")],
    total: Annotated[Columns, flag("COLUMN", "Estimate its total; repeat for more.")] = None,
    mean: Annotated[Columns, flag("COLUMN", "Estimate its mean.")] = None,
    proportion: Annotated[Columns, flag("COLUMN", "Estimate the share of each value.")] = None,
    ratio: Annotated[Columns, flag("COLUMN/COLUMN", "Estimate the ratio of two totals.")] = None,
    by: Annotated[Columns, flag("COLUMN", "Estimate by domain; repeat for more.")] = None,
    responses: Annotated[Path | None, flag("FILE", "Join these responses first.")] = None,
    on: Annotated[Columns, flag("COLUMN", "The id that joins them.")] = None,
    variance: Annotated[
        Columns, flag("NAME", f"{', '.join(METHODS)}. Once, or for each stage.")
    ] = None,
    lonely: Annotated[
        str, flag("CHOICE", f"For a stratum's lone unit: {', '.join(LONELY)}.")
    ] = "error",
    missing: Annotated[str, flag("CHOICE", "For missing values: error, drop.")] = "error",
    missing_values: Annotated[
        Columns, flag("CODE", "It means missing, such as -99; or age=99. Repeat for more.")
    ] = None,
    level: Annotated[float, flag("FRACTION", "The confidence level; 0.95 by default.")] = 0.95,
    format: Annotated[str, flag("NAME", "table, or csv or json with every digit.")] = "table",
    extra: Annotated[Columns, flag("NAME", f"Add a column: {', '.join(EXTRA)}.")] = None,
    *,
    how: _flags.ReadingFlags,
) -> None:
    """Estimate totals, means, proportions and ratios, with their standard errors.

    The flags for reading a file apply to the responses if there are any, else to the sample.

    \b
    Examples:
      eus estimate sample.csv --total meal_students --mean score --by school_type
      eus estimate sample.csv --ratio meal_students/students --format csv
    """
    asked = {"total": total, "mean": mean, "proportion": proportion, "ratio": ratio}
    if not any(asked.values()):
        raise InputError("say what to estimate, with total=, mean=, proportion= or ratio=")
    if bool(responses) != bool(on):
        raise InputError("responses= and on= go together")
    if format not in ("table", "csv", "json"):
        raise unknown("format", format, ["table", "csv", "json"])
    added = checked_extra(extra)
    with progress() as report:
        report(f"Reading {sample}")
        drawn = load(sample, backend="polars", **({} if responses else how))
        present = drawn.data.columns

        def column(name: str) -> str:
            return matching_column(name, present) or name

        if responses and on:
            drawn = drawn.attach(responses, on=list(map(column, on)), **how)
            present = drawn.data.columns
        report("Estimating")
        domains = list(map(column, by or []))
        named = variance[0] if variance and len(variance) == 1 else variance
        options = {
            "by": domains,
            "variance": named,
            "lonely": lonely,
            "missing": missing,
            "missing_values": _codes(missing_values or [], present),
            "level": level,
        }
        rows: list[tuple[str, tuple[Any, ...], Estimate]] = []
        for kind, names in asked.items():
            for name in names or []:
                columns = _sides(name, present) if kind == "ratio" else [column(name)]
                found = getattr(drawn, kind)(*columns, **options)
                for key, one in [((), found)] if isinstance(found, Estimate) else found.items():
                    label = key if isinstance(key, tuple) else (key,)
                    what = f"{kind} {'/'.join(columns)}" + "".join(
                        f" = {x}" for x in label[len(domains) :]
                    )
                    rows.append((what, label[: len(domains)], one))
    _show(rows, domains, format, added)


def _codes(texts: list[str], columns: Collection[str]) -> dict[str | None, list[str]]:
    codes: dict[str | None, list[str]] = {}
    for text in texts:
        name, _, code = text.rpartition("=")
        codes.setdefault(matching_column(name, columns) or name if name else None, []).append(code)
    return codes


def _sides(text: str, columns: Collection[str]) -> list[str]:
    """A ratio's two columns, whose own names may have slashes."""
    spaced = [text.split(" / ")] * (text.count(" / ") == 1)
    every = [[text[:k], text[k + 1 :]] for k, mark in enumerate(text) if mark == "/"]
    for splits in (spaced, every):
        found = [[matching_column(name, columns) or "" for name in pair] for pair in splits]
        found = [pair for pair in found if all(pair)]
        if len(found) == 1:
            return found[0]
        if found:
            choices = listing(" / ".join(pair) for pair in found)
            raise InputError(f"ratio= could be any of {choices}; write it so, with the spaces")
    if len(every) != 1:
        raise InputError(f"ratio= takes two columns with a slash between, not {text!r}")
    return [matching_column(name, columns) or name for name in every[0]]


def _show(
    rows: list[tuple[str, tuple[Any, ...], Estimate]],
    domains: list[str],
    format: str,
    extra: tuple[str, ...],
) -> None:
    if not rows:
        raise InputError("the sample has no rows, so it has no domains or categories")
    estimates = [one for *_, one in rows]
    labels = {free_name("estimate", domains): [what for what, *_ in rows]}
    labels |= {name: [label[k] for _, label, _ in rows] for k, name in enumerate(domains)}
    if format == "table":
        emit(f"{Table(labels, columns_of(estimates, extra), 'polars')._text(len(rows))}\n")
        say(method_line(estimates))
    else:
        figures = columns_of(estimates, ("level", "df", "variance_method", *extra))
        table: pl.DataFrame = Table(labels, figures, "polars").to_frame().fill_nan(None)
        emit(csv_text(table) if format == "csv" else json.dumps(table.to_dicts(), indent=1) + "\n")
    places = [", ".join(map(str, (what, *label))) for what, label, _ in rows]
    for note in note_lines(places, estimates):
        say(f"note: {in_flags(note)}")
