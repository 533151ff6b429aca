"""Saves a sample as its rows and their design record, and loads them back."""

import hashlib
import os
from contextlib import suppress
from dataclasses import asdict, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import narwhals as nw
import numpy as np

from eus import files
from eus._atomic import check_target, replacing
from eus._errors import InputError, listing, unknown
from eus._extras import optional
from eus.files import _types
from eus.frames._frame import Frame, converted
from eus.survey import _record
from eus.survey._columns import design_columns
from eus.survey._links import Unmatched
from eus.survey._sample import Sample

pl = optional("polars", "cli")
_BACKENDS = ("pandas", "polars", "pyarrow")


def record_path(path: Path) -> Path:
    return path.with_name(path.name + ".design.json")


def _file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_output(path: Path, overwrite: bool) -> None:
    files.writer_for(path)
    for target in (path, record_path(path)):
        check_target(target, overwrite)


def _order_of(dtype: Any) -> dict[str, list[str]]:
    return {"categories": dtype.categories.to_list()} if dtype == pl.Enum else {}


def save(sample: Sample, path: str | os.PathLike[str], overwrite: bool) -> None:
    path = Path(path)
    check_output(path, overwrite)
    frame = sample._frame
    table = _types.storable(frame.table)
    types = {name: _types.name_of(dtype) for name, dtype in table.schema.items()}
    with replacing(path, record_path(path)) as (rows, record):
        files.writer_for(path)(table, rows, frame.labels)
        # What is recorded is what can be read back, and that must be all that was written.
        written = _types.restored(files.read_own(rows), types)
        if lost := [name for name in types if not _types.same(table[name], written[name])]:
            raise InputError(
                f"{path.suffix} files cannot hold the values of {listing(lost)}; use .parquet"
            )
        columns = [
            {"name": name, "type": kind, "digest": _types.digest(written[name])}
            | ({"notation": frame.notations[name]} if frame.notations.get(name) else {})
            | _order_of(table[name].dtype)
            for name, kind in types.items()
            if name not in sample._added
        ]
        described: dict[str, Any] = {"sha256": _file_hash(rows), "backend": frame.backend}
        described["columns"] = columns
        described |= {"unmatched": asdict(sample._unmatched)} if sample._unmatched else {}
        text = _record.encoded(sample._stages, sample._row_unit, described)
        record.write_text(text, encoding="utf-8")


def _read_record(path: Path) -> tuple[Any, Any, dict[str, Any]]:
    beside = record_path(path)
    # A save that was killed between its two renames leaves the new record under a hidden name.
    for pending in path.parent.glob(".eus-*"):
        if pending.name.endswith("-" + beside.name):
            with suppress(InputError, OSError):
                found = _record.decoded(pending.read_bytes(), beside.name)
                if found[2]["rows"]["sha256"] == _file_hash(path):
                    return found
    if not beside.is_file():
        raise InputError(
            f"{path} has no design record; it is saved as {beside.name}, and must stay beside it"
        )
    return _record.decoded(beside.read_bytes(), str(beside))


def load(
    path: str | os.PathLike[str],
    *,
    backend: Literal["pandas", "polars", "pyarrow"] | None = None,
    **reading: Any,
) -> Sample:
    """Open a sample that `save` or `eus draw` wrote.

    Columns may have been added to the file since. Any other change to its rows is refused.

    Parameters
    ----------
    path : path
        The file of rows; its design record must be beside it.
    backend : {"pandas", "polars", "pyarrow"}, optional
        The kind of frame for `.data`. By default, the kind that was saved, if it is installed.
    **reading
        For a file that was saved again by another program: `encoding`, `separator`, `decimal`,
        `sheet`, `header_row` and `skip_footer`.

    Examples
    --------
    >>> import eus
    >>> eus.sample(eus.datasets.schools("polars"), n=300, size="students", rng=1).save("s.csv")
    >>> eus.load("s.csv").total("students").variance_method
    'sen_yates_grundy'
    """
    path, how = Path(path), files.Reading.checked(reading)
    if backend is not None and backend not in _BACKENDS:
        raise unknown("backend", backend, _BACKENDS)
    files.check_source(path)
    stages, row_unit, record = _read_record(path)
    try:
        described = record["rows"]
        columns = {str(column["name"]): column for column in described["columns"]}
        types = {name: _types.checked_name(column["type"]) for name, column in columns.items()}
        digests = {name: column["digest"] for name, column in columns.items()}
        notations = {name: str(column.get("notation", "")) for name, column in columns.items()}
        orders = {
            name: pl.Enum(column["categories"])
            for name, column in columns.items()
            if "categories" in column
        }
        unmatched = Unmatched(**described["unmatched"]) if "unmatched" in described else None
        untouched, saved = described["sha256"] == _file_hash(path), described["backend"]
    except (LookupError, TypeError, ValueError, AttributeError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{record_path(path)} is damaged: {error!r}") from None

    added = design_columns(stages, row_unit)
    frame = files.read_own(path) if untouched else files.read_frame(path, how, [*types, *added])
    mismatch = f"{path} no longer matches its design record"
    if len(frame) != row_unit.size:
        raise InputError(f"{mismatch}: it has {len(frame):,} rows, not {row_unit.size:,}")
    if absent := [name for name in (*types, *added) if name not in frame.table.columns]:
        raise InputError(f"{mismatch}: it lacks {listing(absent)}")
    try:
        table = _types.restored(frame, types)
    except InputError as error:
        raise InputError(f"{mismatch}: {error}") from None
    if not untouched:
        changed = [name for name in types if _types.digest(table[name]) != digests[name]]
        changed += [name for name in added if not _still_holds(frame, name, added[name])]
        if changed:
            raise InputError(
                f"{mismatch}: values or their order changed in {listing(changed)}; restore the "
                "file, and join new data to it by id"
            )
    table = table.with_columns(table[name].cast(pl.String).cast(x) for name, x in orders.items())
    if backend is None:
        backend = saved if saved in _BACKENDS and find_spec(saved) else "polars"
    rows = converted(nw.from_native(table.drop(list(added)), eager_only=True), backend)
    notations = frame.notations | notations
    return Sample(replace(frame, table=rows, notations=notations), stages, row_unit, unmatched)


def _still_holds(frame: Frame, name: str, values: Any) -> bool:
    """To the digits that a spreadsheet keeps; the record has them all."""
    found = frame.flags(name) if values.dtype == bool else frame.numbers(name)
    return bool(np.allclose(found, values, rtol=1e-6, atol=0))
