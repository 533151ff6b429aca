"""Finds other units to compare with the only random unit of a stratum."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

import numpy as np

from eus._types import Flags, Floats, Indices
from eus.estimation._terms import Centred, sums
from eus.frames._groups import Groups
from eus.selection._stage import Stage

Orders = Mapping[str, Sequence[Any]]  # the categories of the columns that are ordered


def _codes(stage: Stage, replicate: Indices, columns: Sequence[str]) -> Indices:
    """Numbers the strata by their replicate, and by their labels in these columns."""
    places = [k for k, name in enumerate(stage.strata.columns) if name in columns]
    numbers: dict[tuple[Any, ...], int] = {}
    keys = zip(replicate.tolist(), stage.strata.labels, strict=True)
    return np.array(
        [numbers.setdefault((r, *(x[k] for k in places)), len(numbers)) for r, x in keys], np.int64
    )


def _rank(cell: Any, order: Sequence[Any]) -> tuple[Any, ...]:
    """Ordered categories keep their order, and numbers theirs, also within text: S2, S10."""
    if cell in order:
        return (0, order.index(cell))
    with suppress(TypeError, ValueError):
        if np.isfinite(number := float(cell)):
            return (1, number, str(cell))
    pieces = re.split(r"(\d{1,99})", str(cell).strip())
    return (2, [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)], str(cell))


def _partners(labels: Sequence[tuple[Any, ...]], lone: Sequence[bool]) -> list[tuple[int, int]]:
    """Links between adjacent strata. Lone ones that differ only in the last column form pairs."""

    def shared(a: int, b: int) -> int:
        alike = [x == y for x, y in zip(labels[a], labels[b], strict=True)]
        return [*alike, False].index(False)

    links = []
    for (is_lone, _), members in groupby(range(len(lone)), lambda h: (lone[h], labels[h][:-1])):
        run = list(members)
        if is_lone and len(run) > 1:
            links += list(zip(run[::2], run[1::2], strict=False))
            links += [(run[-2], run[-1])] * (len(run) % 2)
        elif is_lone and len(lone) > 1:
            beside = [h for h in (run[0] - 1, run[0] + 1) if 0 <= h < len(lone)]
            links.append((run[0], max(beside, key=lambda h: shared(run[0], h))))
    return links


def neighbours(
    stage: Stage, lone: Flags, replicate: Indices, by: Sequence[str], orders: Orders
) -> Indices:
    """A team for each stratum of a first stage: lone strata join their neighbours by label.

    No team crosses a replicate, or a domain that `by` makes of whole strata.
    """
    labels, block = stage.strata.labels, _codes(stage, replicate, by).tolist()
    ranks = [
        {cell: _rank(cell, orders.get(name, ())) for cell in set(cells)}
        for name, cells in zip(stage.strata.columns, zip(*labels, strict=True), strict=True)
    ]
    candidates = sorted(
        np.flatnonzero(stage.random_counts).tolist(),
        key=lambda h: (block[h], *map(dict.get, ranks, labels[h])),
    )
    team = np.arange(lone.size)
    for _, members in groupby(candidates, block.__getitem__):
        strata = list(members)
        for link in sorted(
            map(sorted, _partners([labels[h] for h in strata], lone[strata].tolist()))
        ):
            team[strata[link[1]]] = team[strata[link[0]]]
    return team


def counterparts(stage: Stage, lone: Flags, replicate: Indices, by: Sequence[str]) -> Indices:
    """A team for each stratum of a later stage: those of its own label in all the clusters."""
    team = _codes(stage, replicate, [*by, *stage.options.strata])
    if (lone & (sums(team, stage.random_units)[team] < 2)).any():
        return _codes(stage, replicate, by)
    return team


def collapsed(team: Indices, lone: Flags, x: Floats) -> Centred:
    """Each lone unit's x**2 (r - m)**2, where r = z / x, and x is the size that it stands for.

    m is the mean r of the team's lone units; of its others, if it has only one. The sum is scaled
    so that it holds all of each lone unit's own variance, however the units differ in spread.
    """
    team = Groups.of(team).codes
    k = sums(team, lone)[team]
    centre = np.where(k > 1, lone, ~lone)
    largest = np.zeros(team.max() + 1)
    np.maximum.at(largest, team, x * lone)
    x = (x / np.where(largest > 0, largest, 1)[team]).clip(min=1e-100)
    # The part of the largest unit's variance that the sum would hold.
    held = ((k - 1) ** 2 + sums(team, lone * x**2)[team] - 1) / np.maximum(k, 1) ** 2
    c = lone * x**2 / np.where(k > 1, held, 1)
    return Centred(team, c, centre / np.maximum(sums(team, centre), 1)[team], x)
