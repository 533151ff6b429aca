"""Numbers written as text, with either decimal mark and with thousands separators.

A column's notation is "." or "," if its decimal mark is known, "" if a point can be trusted to be
decimal, and "?" if it cannot, as in files separated by semicolons.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np

from eus._errors import InputError
from eus._types import Floats

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-"}
_EITHER = r"^\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*$"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    gaps = f"[{thousands} \u00a0\u202f\u2009'\u2019]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{gaps}\d{{2,3}})*{gaps}\d{{3}}"
    return re.compile(rf"([+-]?)(?=[{decimal}]?\d)({whole})?(?:[{decimal}](\d*))?([eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _read(text: str, decimal: str) -> float | None:
    match = _PATTERNS[decimal].fullmatch(text)
    if match is None:
        return None
    sign, whole, fraction, exponent = match.groups("")
    return float(f"{sign}0{''.join(filter(str.isdigit, whole))}.{fraction}{exponent}")


def _plainly(column: nw.Series[Any], notation: str) -> Floats | None:
    """The library's own quick conversion, where that cannot be a misreading."""
    if notation in ("?", ","):
        pointed = column.filter(column.str.contains(".", literal=True).fill_null(False))
        if len(pointed) and (notation == "," or pointed.head(1000).str.contains(_EITHER).all()):
            return None
    if column.implementation.is_pandas() and column.str.contains("_", literal=True).any():
        return None  # Python would read 1_000 as a number
    with suppress(Exception):  # each library has an error of its own for text that is no number
        return np.asarray(column.cast(nw.Float64).to_numpy(), np.float64)
    return None


def parsed(column: nw.Series[Any], notation: str, where: Callable[[str], str]) -> Floats:
    """NaN stands for a missing value. `where(text)` says where in the column some text is."""
    if (quick := _plainly(column, notation)) is not None:
        return quick
    column = column.fill_null("")
    texts = column.unique(maintain_order=True).to_list()
    cleaned = {text: text.strip().replace("\u2212", "-") for text in texts}
    present = {text: clean for text, clean in cleaned.items() if clean.lower() not in _MISSING}
    marks = [notation] if notation in _PATTERNS else [".", ","]
    readings = {mark: {t: _read(clean, mark) for t, clean in present.items()} for mark in marks}
    faults = {mark: [t for t, value in readings[mark].items() if value is None] for mark in marks}
    fitting = [mark for mark in marks if not faults[mark]]
    if not fitting:
        text = min(faults.values(), key=len)[0]
        raise InputError(f"{where(text)} is not a number in the column's notation; correct it")
    values = readings[fitting[0]]
    for text, value in readings[fitting[-1]].items():
        if value != values[text] and ("," in text or notation == "?"):
            raise InputError(
                f"{where(text)} could be {values[text]:g} or {value:g}; "
                "name the decimal mark with decimal='.' or decimal=','"
            )
    numbers = [values.get(text, np.nan) for text in texts]
    return np.asarray(column.replace_strict(texts, numbers, return_dtype=nw.Float64).to_numpy())
