"""The options of one stage of sampling: checked, and in a form that JSON can hold."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

import numpy as np

from eus._checks import real_number, switch, whole_number
from eus._errors import InputError, brief, unknown
from eus.designs._methods import Method, method_named
from eus.frames._frame import Frame
from eus.frames._labels import Key, key_of, shown

ALLOCATIONS = ("proportional", "proportional_to_size", "equal", "neyman", "cost_optimal", "power")
ROUNDINGS = ("up", "nearest", "none")
UNLISTED = ("error", "empty", "whole", "nonresponse")
COLUMN_OPTIONS = ("prn", "balance", "spread")  # the designs' own options that name columns
ByStratum = dict[Key, float]


class _Stored(ByStratum):
    """A mapping from a record."""


def column_names(value: Any, name: str) -> tuple[str, ...]:
    names = () if value is None else (value,) if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(item, str) for item in names):
        raise InputError(f"{name} must be a column's name or a list of names, not {brief(value)}")
    if len(set(names)) < len(names):
        raise InputError(f"{name} names a column twice: {list(names)}")
    return tuple(names)


def _column_name(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be a column's name, not {brief(value)}")
    return value


def _checked_number(value: Any, name: str, where: str = "") -> float:
    if name == "n" and isinstance(value, float) and 0 < value < 1:
        raise InputError(f"n{where} must be a whole number, not {value}; rate= takes a fraction")
    if name in ("n", "per_stratum", "minimum"):
        return whole_number(value, name + where, least=1)
    if name == "rate":
        return real_number(value, name + where, lambda x: 0 < x <= 1, "above 0 and at most 1")
    if name in ("sd", "power"):
        return real_number(value, name + where, lambda x: x >= 0, "a number from 0 up")
    wanted = "a number above 0" + ", or a column's name" * (name in ("certainty", "cost"))
    return real_number(value, name + where, lambda x: x > 0, wanted)


def _by_stratum(value: Any, name: str, key_columns: tuple[str, ...]) -> Any:
    """A number; or a mapping, a pandas Series or a table, as a dict by the strata's text."""
    if value is None or isinstance(value, str | int | float | np.generic):
        return None if value is None else _checked_number(value, name)
    if isinstance(value, Mapping) or (hasattr(value, "items") and not hasattr(value, "columns")):
        items = list(value.items())
    elif isinstance(value, Frame) or hasattr(value, "columns"):
        table = Frame.of(value, name)
        for column in (*key_columns, name):
            if column not in table.table.columns:
                raise InputError(f"the table for {name} needs the columns {[*key_columns, name]}")
        keys = table.values(key_columns, np.arange(len(table)))
        items = list(zip(keys, table.finite(name).tolist(), strict=True))
    else:
        raise InputError(
            f"{name} must be a number, or a mapping or table by stratum: {brief(value)}"
        )
    if not key_columns:
        raise InputError(f"{name} is given by stratum, but there are no strata; pass strata=")
    result: ByStratum = {}
    for label, number in items:
        key = key_of(label)
        if key in result and isinstance(value, _Stored):  # an earlier release told them apart
            key = label
        elif key in result:
            raise InputError(f"{name} names the stratum {shown(key)!r} twice")
        # Counts by category list the unused ones too. For a real stratum, the gap is an error.
        if not (name == "n" and isinstance(number, Real) and number == 0):
            result[key] = _checked_number(number, name, f" for {shown(key)!r}")
    return result


def _checked_unlisted(value: Any) -> Any:
    is_mapping = isinstance(value, Mapping)
    for choice in value.values() if is_mapping else [value]:
        if not isinstance(choice, str) or choice not in UNLISTED:
            raise unknown("choice for unlisted", choice, UNLISTED)
    return {key_of(label): choice for label, choice in value.items()} if is_mapping else value


@dataclass(frozen=True)
class Options:
    """`eus.sample` describes each of these."""

    n: Any = None
    rate: Any = None
    rounding: str | None = None
    per_stratum: int | None = None
    size: str | None = None
    strata: tuple[str, ...] = ()
    cluster: tuple[str, ...] = ()
    method: str = "max_entropy"
    allocation: str = "proportional"
    sd: Any = None
    cost: Any = None
    power: float | None = None
    minimum: Any = None
    certainty: float | str | None = None
    size_floor: float | None = None
    size_ceiling: float | None = None
    sort: tuple[str, ...] = ()
    serpentine: bool = False
    replicates: int = 1
    prefix: str = ""
    unlisted: Any = "error"  # only in a later stage
    design: Any = None  # the method's own options

    @classmethod
    def checked(cls, given: dict[str, Any], parents: tuple[str, ...] = ()) -> Self:
        """`parents` are the columns that name the previous stage's clusters."""
        own = [f.name for f in fields(cls) if f.name != "design"]
        values = {k: v for k, v in given.items() if k in own and v is not None}
        design = {k: v for k, v in given.items() if k not in own and v is not None}
        for name in design:
            if name not in (*COLUMN_OPTIONS, "shuffle", "repeats", "random_start", "landing"):
                raise unknown("option", name, [*own, *COLUMN_OPTIONS, "shuffle", "rng"])
        for name in ("strata", "cluster", "sort"):
            values[name] = column_names(values.get(name), name)
        for name, value in values.items():
            if name == "size" or (name in ("sd", "cost", "certainty") and isinstance(value, str)):
                values[name] = _column_name(value, name)
            elif name in ("n", "rate", "sd", "cost", "minimum"):
                values[name] = _by_stratum(value, name, values["strata"] or parents)
            elif name in ("per_stratum", "power", "certainty", "size_floor", "size_ceiling"):
                values[name] = _checked_number(value, name)
        values["unlisted"] = _checked_unlisted(values.get("unlisted", "error"))
        if values["unlisted"] != "error" and not parents:
            raise InputError("unlisted= belongs to a later stage, drawn from a listing")
        values["replicates"] = whole_number(values.get("replicates", 1), "replicates", least=1)
        values["serpentine"] = switch(values.get("serpentine", False), "serpentine")
        if not isinstance(values.get("prefix", ""), str):
            raise InputError(f"prefix must be text, not {values['prefix']!r}")
        if isinstance(values.get("method"), str) and values["method"] in ALLOCATIONS:
            raise InputError(f"{values['method']!r} is no method; pass it as allocation=")
        design = method_named(values.get("method", cls.method)).options(design)
        for name, value in design.items():
            if name == "prn" and value is not None:
                _column_name(value, name)
            elif name in ("balance", "spread"):
                design[name] = column_names(value, name)
            elif name not in ("prn", "landing"):
                design[name] = switch(value, name)
        options = cls(**values, design=design)
        options._check_allocation()
        options._check_selection()
        return options

    @property
    def row(self) -> Method:
        return method_named(self.method)

    @property
    def repeats(self) -> bool:
        return self.row.design._repeats(self.design)

    @property
    def proportional(self) -> bool:
        """Whether probabilities follow a size, rather than being equal within each stratum."""
        return self.size is not None and self.method != "simple_random"

    @property
    def columns(self) -> list[str]:
        """Every column that the design reads."""
        named = [self.size, self.sd, self.cost, self.certainty, self.design.get("prn")]
        lists = [self.strata, self.cluster, self.sort, *map(self.design.get, ("balance", "spread"))]
        names = [name for name in named if isinstance(name, str)]
        return list(dict.fromkeys(names + [name for names in lists for name in names or ()]))

    def _check_allocation(self) -> None:
        if sum(value is not None for value in (self.n, self.rate, self.per_stratum)) != 1:
            raise InputError("give the sample size by exactly one of n=, rate= and per_stratum=")
        if self.rounding is not None:
            if self.rounding not in ROUNDINGS:
                raise unknown("rounding", self.rounding, ROUNDINGS)
            if self.rate is None:
                raise InputError("rounding= applies to rate=; give that, or leave it out")
            if self.rounding == "none" and self.row.fixed_size:
                raise InputError(
                    f"method={self.method!r} draws a whole number of units; rounding='none' needs "
                    "method='poisson'"
                )
        if self.allocation not in ALLOCATIONS:
            raise unknown("allocation", self.allocation, ALLOCATIONS)
        if self.allocation != "proportional" and not (isinstance(self.n, int) and self.strata):
            raise InputError("allocation= shares one total n= among strata=; give both, or drop it")
        if self.minimum is not None and (self.per_stratum or isinstance(self.n, dict)):
            raise InputError("minimum= bounds a total or a rate, not sample sizes given by stratum")
        needs = {"sd": ("neyman", "cost_optimal"), "cost": ("cost_optimal",), "power": ("power",)}
        for name, allocations in needs.items():
            given, wanted = getattr(self, name) is not None, self.allocation in allocations
            if given and not wanted:
                raise InputError(f"{name}= belongs to allocation={allocations[0]!r}")
            if wanted and not given and name != "power":
                raise InputError(f"allocation={self.allocation!r} needs {name}=, such as a column")

    def _check_selection(self) -> None:
        on_size = self.allocation == "proportional_to_size" or isinstance(self.certainty, float)
        if self.size is None and (on_size or self.size_floor or self.size_ceiling):
            raise InputError("a cut-off, floor, ceiling or allocation by size needs size=")
        if self.size and not self.proportional and not (on_size or self.allocation == "power"):
            raise InputError("method='simple_random' gives equal probabilities; leave out size=")
        if (self.size_floor or 0) > (self.size_ceiling or np.inf):
            raise InputError("size_floor= is above size_ceiling=")
        ordered = self.row.variance == "successive_differences" and not self.design.get("shuffle")
        if self.sort and not ordered:
            raise InputError(
                "sort= has no effect on this design; use method='systematic', 'pivotal' or "
                "'chromy', without shuffling"
            )
        if self.serpentine and len(self.sort) < 2:
            raise InputError("serpentine= needs at least two columns in sort=")
        if self.replicates > 1 and self.design.get("prn"):
            raise InputError("prn= fixes the sample, so all replicates= would be the same")

    def to_json(self) -> dict[str, Any]:
        """The arguments that give these options, without those at their defaults."""
        given = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "design"}
        given = {k: v for k, v in given.items() if v != getattr(Options, k) or k == "method"}
        return {
            name: [[list(k), x] for k, x in value.items()] if isinstance(value, dict) else value
            for name, value in (given | self.design).items()
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any], parents: tuple[str, ...]) -> Self:
        given = dict(stored)
        for name in ("n", "rate", "sd", "cost", "minimum", "unlisted"):
            if isinstance(given.get(name), list):
                given[name] = _Stored((tuple(key), value) for key, value in given[name])
        return cls.checked(given, parents)
