"""`eus sparsify`."""

from pathlib import Path
from tokenize import TokenError
from typing import Annotated, Any

import numpy as np
import polars as pl
import typer

from eus import divergences
from eus._atomic import check_target, replacing
from eus._errors import InputError, counted, unknown
from eus._sparsifying import sparsify as sparsified
from eus.cli import _flags
from eus.cli._flags import flag
from eus.cli._report import emit, progress, say
from eus.files import Reading, check_source, read_frame, writer_for
from eus.files._formats import csv_text
from eus.frames._table import free_name
from eus.selection._stage import recorded_seed

_DIVERGENCES = {
    "squared_euclidean": divergences.SquaredEuclidean,
    "kullback_leibler": divergences.KullbackLeibler,
    "chi_squared": divergences.ChiSquared,
    "hellinger": divergences.Hellinger,
    "jensen_shannon": divergences.JensenShannon,
}


def sparsify(
    source: Annotated[Path, typer.Argument(help="An .npy array, or a table with --column.")],
    m: Annotated[int, flag("M", "How many entries survive.", "--m")],
    column: Annotated[str | None, flag("COLUMN", "The table's column to sparsify.")] = None,
    divergence: Annotated[
        str | None, flag("NAME", f"{', '.join(_DIVERGENCES)}; or alpha's number.")
    ] = None,
    method: Annotated[str, flag("NAME", "The design; pivotal by default.")] = "pivotal",
    axis: Annotated[int | None, flag("INT", "Keep whole slices along this axis.")] = None,
    default: Annotated[
        str, flag("NUMBER|best", "What dropped entries become; 0 by default.")
    ] = "0",
    seed: _flags.Seed = None,
    output: Annotated[
        Path | None, flag("FILE", "A table, a dense .npy or a sparse .npz.", "--output", "-o")
    ] = None,
    overwrite: _flags.Overwrite = False,
    *,
    how: _flags.ReadingFlags,
) -> None:
    """Keep m entries of an array or a column, without bias and with the least divergence.

    An array gives its survivors' flat indices and values. A table gives the surviving rows, with
    their new values in an added column.

    \b
    Examples:
      eus sparsify gradient.npy --m 100 --seed 1 --output sparse.npz
      eus sparsify schools.csv --column students --m 100
    """
    reading, chosen_seed = Reading.checked(how), recorded_seed(seed)
    suffix = output.suffix.lower() if output else ""
    if output is not None:
        _flags.refuse_as_output(output, source)
        check_target(output, overwrite)
        write = None if suffix in (".npy", ".npz") else writer_for(output)
    with progress() as report:
        report(f"Reading {source}")
        if (source.suffix.lower() == ".npy") == (column is not None):
            raise InputError("give an .npy file alone, or a table with column=")
        frame = None if column is None else read_frame(source, reading, [column])
        p = _array(source) if frame is None else frame.finite(str(column))
        report("Sparsifying")
        options = {"method": method, "axis": axis, "default": _flags.number_or_text(default)}
        q = sparsified(p, m, divergence=_divergence(divergence), rng=chosen_seed, **options)  # type: ignore[arg-type]
        if frame is None:
            values = q.values.astype(np.promote_types(q.values.dtype, np.float64))
            parts = {"real": values.real, "imaginary": values.imag}
            table = pl.DataFrame(
                {"index": q.indices} | (parts if np.iscomplexobj(values) else {"value": values})
            )
        else:
            name = free_name(f"{column}_sparsified", frame.table.columns)
            table = frame.take(q.indices).with_columns({name: q.values}).table.to_native()
        if output is not None:
            with replacing(output) as (draft,):
                if write:
                    write(table, draft, frame.labels if frame else {})
                else:
                    _save_array(q, draft)
    if output is None:
        emit(csv_text(table))
    say(
        f"Kept {q.indices.size:,} of {counted(p.size, 'entry', 'entries')}; "
        f"the others are {q.default}; seed {chosen_seed}"
    )


def _save_array(q: Any, path: Path) -> None:
    with path.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, q.toarray())
        else:
            np.savez(file, indices=q.indices, values=q.values, shape=q.shape, default=q.default)


def _array(path: Path) -> Any:
    check_source(path)
    try:
        return np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        raise InputError(f"{path} is not an .npy file of numbers ({error})") from None


def _divergence(name: str | None) -> Any:
    if name is None or name in _DIVERGENCES:
        return name and _DIVERGENCES[name]()
    alpha = _flags.number_or_text(name)
    if isinstance(alpha, str):
        raise unknown("divergence", name, _DIVERGENCES)
    return divergences.Alpha(alpha)
