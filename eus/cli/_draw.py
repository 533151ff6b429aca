"""`eus draw`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import narwhals as nw
import numpy as np
import typer

from eus._errors import InputError, counted
from eus.cli import _flags
from eus.cli._flags import flag, switch
from eus.cli._report import emit, progress, say
from eus.designs._methods import METHODS
from eus.distributed._files import is_collection
from eus.files import Reading, _types, read_frame
from eus.files._formats import csv_text
from eus.files._large_text import read_for_drawing
from eus.frames._frame import Frame
from eus.selection._options import ALLOCATIONS, ROUNDINGS, UNLISTED, Options
from eus.selection._stage import recorded_seed
from eus.survey._first_stage import allocation_table, sample_frame
from eus.survey._sample import Sample
from eus.survey._storage import check_output, load, record_path

Columns = list[str] | None
_PASSED_ON = (
    *("size", "strata", "cluster", "method", "per_stratum", "allocation", "power", "size_floor"),
    *("size_ceiling", "sort", "serpentine", "replicates", "prefix", "prn", "balance", "spread"),
    *("landing", "shuffle", "repeats", "rounding"),
)


def draw(
    frame: Annotated[str, typer.Argument(help="A file, or a folder or quoted pattern of files.")],
    n: Annotated[str | None, flag("N", "The total; or north=5,south=9; or a table.", "--n")] = None,
    rate: Annotated[str | None, flag("FRACTION", "The fraction to draw, in place of --n.")] = None,
    rounding: Annotated[str | None, flag("NAME", f"Of a rate: {', '.join(ROUNDINGS)}.")] = None,
    per_stratum: Annotated[int | None, flag("N", "The number to draw from each stratum.")] = None,
    size: Annotated[str | None, flag("COLUMN", "Draw in proportion to this.")] = None,
    strata: Annotated[Columns, flag("COLUMN", "Stratify by this; repeat for more.")] = None,
    cluster: Annotated[Columns, flag("COLUMN", "Draw whole clusters of rows.")] = None,
    method: Annotated[
        str | None, flag("NAME", f"{', '.join(METHODS)}. The first is the default.")
    ] = None,
    seed: _flags.Seed = None,
    output: Annotated[
        Path | None, flag("FILE", "Save the rows and their record.", "--output", "-o")
    ] = None,
    overwrite: _flags.Overwrite = False,
    allocation: Annotated[str | None, flag("NAME", f"{', '.join(ALLOCATIONS)}.")] = None,
    sd: Annotated[str | None, flag("COLUMN", "The variable for Neyman allocation.")] = None,
    cost: Annotated[str | None, flag("COLUMN", "The cost of a unit.")] = None,
    power: Annotated[float | None, flag("NUMBER", "The exponent of power allocation.")] = None,
    minimum: Annotated[str | None, flag("N", "The least that a stratum gets.")] = None,
    allocate_only: Annotated[
        bool, switch("--allocate-only", "Print the allocation and stop.")
    ] = False,
    certainty: Annotated[
        str | None, flag("SIZE|COLUMN", "Take all from this size, or flagged.")
    ] = None,
    size_floor: Annotated[float | None, flag("SIZE", "Smaller sizes count as this.")] = None,
    size_ceiling: Annotated[float | None, flag("SIZE", "Larger sizes count as this.")] = None,
    sort: Annotated[Columns, flag("COLUMN", "Control sorting; repeat for more.")] = None,
    serpentine: Annotated[bool, switch("--serpentine", "Sort back and forth.")] = False,
    replicates: Annotated[int | None, flag("N", "Draw this many independent samples.")] = None,
    prn: Annotated[str | None, flag("COLUMN", "Permanent random numbers.")] = None,
    balance: Annotated[Columns, flag("COLUMN", "For the cube; repeat for more.")] = None,
    landing: Annotated[str | None, flag("NAME", "For the cube: drop, linear_program.")] = None,
    spread: Annotated[Columns, flag("COLUMN", "For local_pivotal; repeat for more.")] = None,
    shuffle: Annotated[bool, switch("--shuffle", "Systematic or pivotal in random order.")] = False,
    repeats: Annotated[bool, switch("--repeats", "Systematic with repeated hits.")] = False,
    fixed_start: Annotated[bool, switch("--fixed-start", "Chromy with no random start.")] = False,
    within: Annotated[Path | None, flag("SAMPLE", "Draw a further stage in this sample.")] = None,
    on: Annotated[Columns, flag("COLUMN", "What links FRAME to that sample.")] = None,
    unlisted: Annotated[
        str | None, flag("CHOICE", f"Units that FRAME lacks: {', '.join(UNLISTED)}; or 7=empty.")
    ] = None,
    prefix: Annotated[str | None, flag("TEXT", "Put before the added columns' names.")] = None,
    scheduler: _flags.Scheduler = None,
    encoding: _flags.Encoding = None,
    separator: _flags.Separator = None,
    decimal: _flags.Decimal = None,
    sheet: _flags.Sheet = None,
    header_row: _flags.HeaderRow = None,
    skip_footer: _flags.SkipFooter = None,
    non_units: _flags.NonUnits = None,
) -> None:
    """Draw a sample from a frame.

    Without --output, the rows go to standard output as CSV and no record is kept.

    \b
    Examples:
      eus draw schools.csv --n 300 --size students --strata school_type -o sample.csv
      eus draw schools.csv --n 40 --size students --cluster district -o districts.csv
      eus draw districts.csv --within districts.csv --n 5 -o two_stages.csv
    """
    arguments = dict(locals())
    how = _flags.reading_flags(arguments)
    reading, chosen_seed = Reading.checked(how), recorded_seed(seed)
    if output is not None:
        _flags.refuse_as_output(output, Path(frame))
        check_output(output, overwrite)
    if on and within is None:
        raise InputError("on= links the frame to an earlier sample; give that as within=")
    own_rows = within is not None and _flags.is_same_file(within, Path(frame))
    earlier = None if within is None else load(within, backend="polars", **how if own_rows else {})
    link = tuple(on or (earlier._stages[-1].options.cluster if earlier is not None else ()))
    options = _options(arguments, link)
    many = scheduler is not None or is_collection(frame)
    if (many or output or within) and allocate_only:
        raise InputError("allocate_only= prints the allocation of one file, in a first stage")
    if many and within:
        raise InputError("within= takes one listing file, and runs on this machine")

    with progress() as report:
        if many:
            from eus.cli._cluster import sample_files

            sample = sample_files(frame, reading, options, chosen_seed, scheduler, report)
        elif within is not None and earlier is not None:
            report(f"Reading {frame}")
            listing = None if own_rows else read_frame(frame, reading, [*options.columns, *link])
            sample = earlier._subsample(options, listing, tuple(on or ()), chosen_seed)
        else:
            report(f"Reading {frame}")
            is_label = size in (*options.strata, *options.cluster, *options.sort)
            numbers = None if is_label else size
            table = read_for_drawing(Path(frame), reading, options.columns, options.strata, numbers)
            if allocate_only:
                _refuse_numbered_columns(arguments, options, table.take(np.arange(0)))
                return emit(csv_text(allocation_table(table, options)))
            report("Drawing")
            sample = sample_frame(table, options, chosen_seed)
        _refuse_numbered_columns(arguments, options, sample._rows)
        sample._stages[-1].frame |= {"file": Path(frame).name, "reading": how}
        if output is not None:
            report(f"Writing {output}")
            _typed(sample, output).save(output, overwrite=overwrite)
    say(sample.summary(stage=len(sample._stages)))
    if output is None:
        emit(csv_text(sample.data))
    else:
        say(
            f"Wrote {counted(len(sample), 'row')} to {output}, "
            f"and the record to {record_path(output)}"
        )


def _options(arguments: dict[str, Any], link: tuple[str, ...]) -> Options:
    given = {name: arguments[name] for name in _PASSED_ON if arguments[name] is not False}
    for name in ("n", "rate", "sd", "cost", "minimum"):
        if arguments[name] is not None:
            given[name] = _flags.by_stratum(
                arguments[name], name, arguments["strata"] or list(link)
            )
    if text := arguments["unlisted"]:
        given["unlisted"] = _flags.by_unit(text, "unlisted") if "=" in text else text
    if (text := arguments["certainty"]) is not None:
        is_column = text.startswith(_flags.COLUMN)
        given["certainty"] = (
            text.removeprefix(_flags.COLUMN) if is_column else _flags.number_or_text(text)
        )
    return Options.checked(
        given | ({"random_start": False} if arguments["fixed_start"] else {}), link
    )


def _refuse_numbered_columns(arguments: dict[str, Any], options: Options, rows: Frame) -> None:
    for name in ("sd", "cost", "certainty"):
        if (text := arguments[name]) in rows.names and isinstance(getattr(options, name), float):
            raise InputError(
                f"{name}={text!r} could be a number or the column of that name; write "
                f"{name}='+{text}' for the number, or {name}='{_flags.COLUMN}{text}' for the column"
            )


def _typed(sample: Sample, output: Path) -> Sample:
    """With the numbers and dates that a text file held as text in types of their own."""
    rows = sample._rows
    if not rows.from_text:
        return sample
    table = _types.inferred(rows, exact=output.suffix.lower() in (".csv", ".tsv", ".gz"))
    return Sample(replace(rows, table=nw.from_native(table)), sample._stages, sample._row_unit)
