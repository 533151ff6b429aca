"""A user's data frame, read column by column into checked arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import narwhals as nw
import numpy as np

from eus._errors import InputError, counted, listing, unknown, warn
from eus._extras import optional
from eus._types import Array, Flags, Floats, Indices
from eus.frames._groups import Groups, Key, key_of, plain
from eus.frames._numbers import parsed

_YES, _NO = {"1", "true", "t", "yes", "y", "x"}, {"0", "false", "f", "no", "n"}


def is_text(column: nw.Series[Any]) -> bool:
    return column.dtype in (nw.String, nw.Categorical, nw.Enum, nw.Object)


def converted(table: nw.DataFrame[Any], backend: str) -> nw.DataFrame[Any]:
    if table.implementation.value == backend:
        return table
    try:
        convert = {"polars": table.to_polars, "pandas": table.to_pandas, "pyarrow": table.to_arrow}
        native = convert[backend]()
        if backend == "pandas":
            make_nullable(
                native, (column for column in table.iter_columns() if column.null_count())
            )
        return nw.from_native(native, eager_only=True)
    except ImportError:  # without pyarrow, cell by cell
        cells = {column.name: cells_of(column) for column in table.iter_columns()}
        return nw.from_dict(cells, backend=nw.Implementation.from_string(backend))  # type: ignore[arg-type]


def make_nullable(target: Any, columns: Iterable[nw.Series[Any]]) -> None:
    """Put the integer and boolean ones in a pandas frame, in types that can miss a value.

    NumPy's integers cannot, and its floats would lose digits.
    """
    for column in columns:
        if column.dtype.is_integer() or column.dtype == nw.Boolean:
            whole = "UInt64" if column.dtype == nw.UInt64 else "Int64"
            kind = "boolean" if column.dtype == nw.Boolean else whole
            target[column.name] = optional("pandas").array(column.to_list(), dtype=kind)


def _without_views(table: Any) -> Any:
    """Arrow cannot take rows from its view types, which Polars hands it."""
    arrow = optional("pyarrow")
    plain = {"string_view": arrow.large_string(), "binary_view": arrow.large_binary()}
    for k, column in enumerate(table.schema):
        values = getattr(column.type, "value_type", None)
        if arrow.types.is_dictionary(column.type) and str(values) in plain:
            cells = arrow.array(table[k].to_pylist(), plain[str(values)])
            table = table.set_column(k, column.name, cells.dictionary_encode())
        elif str(column.type) in plain:
            table = table.set_column(k, column.name, table[k].cast(plain[str(column.type)]))
    return table


def cells_of(column: nw.Series[Any]) -> list[Any]:
    return [None if null else x for x, null in zip(column.to_list(), column.is_null(), strict=True)]


@dataclass(frozen=True)
class Frame:
    table: nw.DataFrame[Any]
    notations: dict[str, str] = field(default_factory=dict)  # of text columns; see _numbers
    labels: dict[str, Any] = field(default_factory=dict)  # Stata's and SPSS's, by column
    first_row: int = 0  # rows of a file count from 1
    origin: Indices | None = None  # each row's place in what the user gave, if it has moved
    context: str = ""
    from_text: bool = False  # read from CSV, so every column is text whatever it holds

    @classmethod
    def of(cls, data: Any, name: str = "frame") -> "Frame":
        if isinstance(data, Frame):
            return data
        if type(data).__module__ == "pyarrow.lib" and hasattr(data, "columns"):
            data = _without_views(optional("pyarrow").table(data))
        try:
            return cls(nw.from_native(data, eager_only=True))
        except TypeError:
            hint = "collect it first" if hasattr(data, "collect") else "build one from it"
            raise InputError(
                f"{name} must be a pandas, Polars or Arrow data frame, not a "
                f"{type(data).__name__}; {hint}"
            ) from None
        except nw.exceptions.DuplicateError as error:
            raise InputError(f"{name} has columns of the same name; rename them: {error}") from None

    def __len__(self) -> int:
        return len(self.table)

    @property
    def backend(self) -> str:
        return str(self.table.implementation.value)

    def take(self, rows: Indices) -> Self:
        origin = rows if self.origin is None else self.origin[rows]
        return replace(
            self, table=self.table[rows] if rows.size else self.table.head(0), origin=origin
        )

    def with_columns(self, columns: dict[str, Array]) -> Self:
        backend = self.table.implementation
        series = [nw.new_series(name, x, backend=backend) for name, x in columns.items()]
        return replace(self, table=self.table.with_columns(series))

    def gathered(self, rows: list[int | None], backend: str) -> Self:
        """These rows, with missing values in place of None."""
        if not self.table.columns:
            return self
        table = converted(self.table, backend)
        native = table.to_native()
        if backend == "pandas":
            native = native.reset_index(drop=True)
            if None in rows:
                make_nullable(native, table.iter_columns())
            native = native.reindex([-1 if row is None else row for row in rows])
        elif backend == "polars":
            polars = optional("polars")
            native = native.select(polars.all().gather(polars.Series(rows, dtype=polars.Int64)))
        else:
            native = native.take(optional("pyarrow").array(rows, "int64"))
        return replace(self, table=nw.from_native(native, eager_only=True), origin=None)

    def beside(self, other: "Frame") -> Self:
        """With the columns of another frame of as many rows."""
        if not other.table.columns:
            return self
        table = self.table.with_columns(list(converted(other.table, self.backend).iter_columns()))
        names = other.table.columns
        notations = self.notations | {k: v for k, v in other.notations.items() if k in names}
        labels = self.labels | {k: v for k, v in other.labels.items() if k in names}
        return replace(self, table=table, notations=notations, labels=labels)

    def select(self, names: Sequence[str]) -> Self:
        return replace(
            self, table=self.table.drop([c for c in self.table.columns if c not in names])
        )

    def renamed(self, old: str, new: str) -> Self:
        def moved(notes: dict[str, Any]) -> dict[str, Any]:
            return {new if name == old else name: note for name, note in notes.items()}

        table = self.table.rename({old: new})
        return replace(
            self, table=table, notations=moved(self.notations), labels=moved(self.labels)
        )

    def column(self, name: str) -> nw.Series[Any]:
        if name not in self.table.columns:
            if self.backend == "pandas" and name in self.table.to_native().index.names:
                raise InputError(f"{name!r} is the frame's index; call reset_index() on it first")
            if all(part.strip() in self.table.columns for part in str(name).split(",")):
                raise InputError(f"unknown column {name!r}; name each column separately")
            raise unknown("column", name, self.table.columns)
        return self.table.get_column(name)

    def places(self, rows: Indices) -> str:
        rows = rows if self.origin is None else np.unique(self.origin[rows])
        more = f" and {rows.size - 5:,} more" if rows.size > 5 else ""
        noun = "row" if rows.size == 1 else "rows"
        shown = listing((rows[:5] + self.first_row).tolist())
        return f"{self.context}{noun} {shown}{more}, counting from {self.first_row}"

    def refuse(self, bad: Flags, name: str, fault: str, remedy: str) -> None:
        if bad.any():
            rows = np.flatnonzero(bad)
            count = counted(rows.size, f"{fault} value")
            value = "" if fault == "missing" else f", such as {self.column(name)[int(rows[0])]}"
            raise InputError(f"column {name!r} has {count}{value} ({self.places(rows)}); {remedy}")

    def numbers(self, name: str) -> Floats:
        """NaN where a value is missing. The array may be the frame's own memory."""
        column = self.column(name)
        if is_text(column):
            text = self._text(column)

            def where(cell: str) -> str:
                rows = np.flatnonzero((text == cell).fill_null(False).to_numpy())[:1]
                return f"{cell!r:.60} in column {name!r} ({self.places(rows)})"

            return parsed(text, self.notations.get(name, ""), where)
        if not (column.dtype.is_numeric() or column.dtype == nw.Boolean):
            if column.null_count() == len(column):
                return np.full(len(column), np.nan)
            raise InputError(f"column {name!r} must hold numbers, not {column.dtype}")
        if not (self.backend == "pyarrow" and column.dtype.is_integer()):  # it refuses to round
            column = column.cast(nw.Float64)
        return np.ascontiguousarray(column.to_numpy(), np.float64)

    def finite(self, name: str, *, least: float = -np.inf) -> Floats:
        values = self.numbers(name)
        if values.size and not (-np.inf < values.min() >= least and values.max() < np.inf):
            self.refuse(np.isnan(values), name, "missing", "fill them in, or remove those rows")
            self.refuse(np.isinf(values), name, "infinite", "correct or remove those rows")
            self.refuse(values < least, name, "negative", "correct or remove those rows")
        return values

    def flags(self, name: str) -> Flags:
        groups = self.groups([name])
        words = np.array([key[0].lower() for key in self.keys([name], groups.firsts)], dtype=object)
        yes, no = (np.isin(words, list(known)) for known in (_YES, _NO))
        remedy = "a flag is true or false, yes or no, 1 or 0"
        self.refuse(~(yes | no)[groups.codes], name, "unclear", remedy)
        return yes[groups.codes]

    @staticmethod
    def _text(column: nw.Series[Any]) -> nw.Series[Any]:
        return column if column.dtype == nw.String else column.cast(nw.String)

    def missing(self, name: str) -> Flags:
        column = self.column(name)
        if column.dtype.is_float():
            return np.isnan(self.numbers(name))
        return np.asarray(column.is_null().to_numpy(), bool)

    def groups(self, names: Sequence[str], *, allow_missing: bool = False) -> Groups:
        result = Groups.single(len(self))
        for name in names:
            column = self.column(name)
            if not allow_missing and (column.null_count() or column.dtype.is_float()):
                self.refuse(
                    self.missing(name), name, "missing", "fill them in, or remove those rows"
                )
            result = result.crossed(self._groups(column, allow_missing))
        return result

    def _groups(self, column: nw.Series[Any], allow_missing: bool) -> Groups:
        if column.dtype.is_nested():
            raise InputError(
                f"column {column.name!r} holds {column.dtype}, which cannot be a label"
            )
        if column.dtype.is_float():
            return Groups.of((self.numbers(column.name) + 0.0).view(np.int64))
        if column.dtype.is_integer() and "128" not in str(column.dtype) and not column.null_count():
            return Groups.of(column.to_numpy().astype(np.int64, copy=False))
        if not len(column):
            return Groups.of(np.empty(0))
        distinct, groups = self._coded(column)
        codes = groups.codes
        # Spaces around a label are never meant; a difference of case may be.
        stripped = ["" if label is None else key_of((label,))[0] for label in distinct]
        numbering = {label: k for k, label in enumerate(stripped)}
        if len(numbering) < len(stripped):
            codes = np.array([numbering[label] for label in stripped])[codes]
        if "" in numbering and not allow_missing:
            remedy = "fill them in, or remove those rows"
            self.refuse(codes == numbering[""], column.name, "missing", remedy)
        folded = {label.casefold(): label for label in numbering}
        if len(folded) < len(numbering) and not allow_missing:
            twin = next(label for label in numbering if folded[label.casefold()] != label)
            warn(
                f"column {column.name!r} has the labels {twin!r} and {folded[twin.casefold()]!r}, "
                "which count as different"
            )
        return groups if codes is groups.codes else Groups.of(codes)

    def _coded(self, column: nw.Series[Any]) -> tuple[list[Any], Groups]:
        """The distinct values, as they first appear, and their groups."""
        native, is_polars = column.to_native(), self.backend == "polars"
        if self.backend == "pandas":
            try:
                codes = native.factorize()[0]
            except TypeError as error:
                raise InputError(f"column {column.name!r} cannot be a label: {error}") from None
        elif is_polars and column.dtype in (nw.Categorical, nw.Enum) and not column.null_count():
            codes = native.to_physical().to_numpy()
        elif column.dtype in (nw.String, nw.Categorical, nw.Boolean, nw.Date, nw.Datetime):
            text = self._text(column)
            text = text.fill_null("") if text.null_count() else text
            if is_polars:
                codes = text.cast(nw.Enum(text.unique().to_list())).to_native().to_physical()
            else:
                codes = text.to_native().dictionary_encode().combine_chunks().indices
        else:
            numbers: dict[Key, int] = {}
            codes = [numbers.setdefault(key_of((x,)), len(numbers)) for x in column.to_list()]
        groups = Groups.of(np.asarray(codes))
        return cells_of(column[groups.firsts]), groups

    def values(self, names: Sequence[str], rows: Indices) -> list[tuple[Any, ...]]:
        if not names or not rows.size:
            return [()] * rows.size
        columns = [cells_of(self.column(name)[rows]) for name in names]
        return list(zip(*columns, strict=True))

    def keys(self, names: Sequence[str], rows: Indices) -> list[Key]:
        return [key_of(label) for label in self.values(names, rows)]

    def plain_values(self, names: Sequence[str], rows: Indices) -> list[tuple[Any, ...]]:
        return [tuple(map(plain, label)) for label in self.values(names, rows)]

    def orders(self) -> dict[str, list[Any]]:
        """The categories of each column in which they are ordered."""
        types = self.table.schema.items()
        return {name: list(dtype.categories) for name, dtype in types if isinstance(dtype, nw.Enum)}

    def sort_key(self, name: str) -> Array:
        """Numbers that order the rows as the column does. Text of numbers counts as numbers."""
        column = self.column(name)
        if column.dtype.is_float():
            return self.finite(name)
        groups = self.groups([name])
        distinct = replace(self, table=self.table[groups.firsts].select(nw.col(name)))
        labels = [label for (label,) in self.values([name], groups.firsts)]
        if column.dtype == nw.Enum:
            labels = [column.dtype.categories.index(label) for label in labels]  # type: ignore[attr-defined]
        elif is_text(column):
            try:
                labels = distinct.finite(name).tolist()
            except InputError:
                labels = [str(label).strip() for label in labels]
        order = sorted(range(groups.count), key=labels.__getitem__)
        return np.argsort(order)[groups.codes]
