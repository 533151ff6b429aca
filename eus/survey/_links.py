"""Joins other tables to a sample by label: a later listing, or the responses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np

from eus._errors import InputError, counted, listing, warn
from eus._extras import optional
from eus._types import Indices
from eus.frames._frame import Frame, converted, make_nullable
from eus.frames._groups import Key, members, shown


def _refuse_lost_zeros(unmatched: Sequence[Key], others: Sequence[Key], on: Sequence[str]) -> None:
    def bare(key: Key) -> Key:
        return tuple(part.lstrip("0") for part in key)

    twins = {bare(key): key for key in others} if unmatched else {}
    for key in unmatched:
        if bare(key) in twins:
            raise InputError(
                f"{shown(key)!r} and {shown(twins[bare(key)])!r} in {listing(on)} differ only by "
                "leading zeros; read both columns as text"
            )


def listed_rows(
    sample: Frame, row_unit: Indices, source: Indices, frame: Frame, on: Sequence[str]
) -> tuple[Indices, Indices, Indices]:
    """The listing's rows for each chosen unit, each one's unit, and that unit's first row."""
    units, firsts = np.unique(row_unit, return_index=True)
    keys = sample.keys(on, firsts)
    owners: dict[Key, int] = {}
    for key, owner in zip(keys, source[units].tolist(), strict=True):
        if owners.setdefault(key, owner) != owner:
            raise InputError(
                f"several chosen units are labelled {shown(key)!r} in {listing(on)}; "
                "give on= the columns that tell them apart"
            )
    groups = frame.groups(on)
    codes = {key: code for code, key in enumerate(frame.keys(on, groups.firsts))}
    if absent := [key for key in owners if key not in codes]:
        _refuse_lost_zeros(absent, list(codes.keys() - owners.keys()), on)
        raise InputError(
            f"the listing has no rows for {counted(len(absent), 'chosen unit')}: "
            f"{listing(map(shown, absent))}; list every one, and give one that is empty a single "
            "row of zeros"
        )
    rows, places = members(groups.codes, groups.count, np.array([codes[k] for k in keys], np.int64))
    order = np.argsort(rows, kind="stable")
    return rows[order], units[places[order]], firsts[places[order]]


@dataclass(frozen=True)
class Unmatched:
    """The ids that `attach` could not match."""

    without_response: list[Any]
    not_in_sample: list[Any]


def attached(
    sample: Frame, responses: Frame, on: Sequence[str], protected: Sequence[str]
) -> tuple[Frame, Unmatched]:
    groups = responses.groups(on)
    repeated = np.bincount(groups.codes)[groups.codes] > 1
    responses.refuse(repeated, on[0], "repeated", "keep one response for each id")
    sample.groups(on)
    keys = sample.keys(on, np.arange(len(sample)))
    places = {key: row for row, key in enumerate(responses.keys(on, groups.firsts))}
    silent = [key for key in dict.fromkeys(keys) if key not in places]
    sampled = set(keys)
    strangers = [key for key in places if key not in sampled]
    _refuse_lost_zeros(silent, strangers, on)
    if keys and len(strangers) == len(places):
        raise InputError(
            f"no response matches the sample on {listing(on)}, where the sample has "
            f"{listing(map(shown, silent), 2)} and the responses "
            f"{listing(map(shown, strangers), 2)}"
        )
    unmatched = Unmatched(list(map(shown, silent)), list(map(shown, strangers)))
    for ids, one, many in (
        (unmatched.without_response, "sampled id has no response", "sampled ids have no response"),
        (
            unmatched.not_in_sample,
            "response is not in the sample",
            "responses are not in the sample",
        ),
    ):
        if ids:
            warn(f"{counted(len(ids), one, many)}: {listing(ids)}")

    answers = responses.select([name for name in responses.table.columns if name not in on])
    answers = _gathered(answers, [places.get(key) for key in keys], sample.backend)
    for name in [name for name in answers.table.columns if name in sample.table.columns]:
        # The response takes the name, unless the design rests on that column.
        keeps_name = name in protected
        new = f"{name}_{'response' if keeps_name else 'frame'}"
        if new in (*sample.table.columns, *answers.table.columns):
            raise InputError(f"the columns {name!r} and {new!r} both exist already; rename one")
        warn(
            f"the sample has a column {name!r} already; "
            + (f"the responses are in {new!r}" if keeps_name else f"it is now {new!r}")
        )
        if keeps_name:
            answers = answers.renamed(name, new)
        else:
            sample = sample.renamed(name, new)
    return sample.beside(answers), unmatched


def _gathered(answers: Frame, rows: list[int | None], backend: str) -> Frame:
    """These rows, with missing values in place of None."""
    if not answers.table.columns:
        return answers
    table = converted(answers.table, backend)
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
    return replace(answers, table=nw.from_native(native, eager_only=True))
