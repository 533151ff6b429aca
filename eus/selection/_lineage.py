"""How a sample's rows descend from the units of its stages."""

from collections.abc import Sequence

import numpy as np

from eus._types import Indices
from eus.frames._groups import Groups
from eus.selection._stage import Stage


def lineage(stages: Sequence[Stage], row_unit: Indices) -> list[Indices]:
    """Each row's replicate, and then its unit at every stage."""
    units = [row_unit]
    for stage in reversed(stages):
        units.insert(0, stage.parent[units[0]])
    return units


def naming_columns(stages: Sequence[Stage], depth: int) -> tuple[str, ...]:
    """The columns that tell a stage's units apart; none if they are rows that nothing links to."""
    stage = stages[depth]
    if stage.options.cluster:
        above = stage.strata.columns if stage.provenance.labels_repeat else ()
        return tuple(dict.fromkeys((*above, *stage.options.cluster)))
    return stages[depth + 1].provenance.on if depth + 1 < len(stages) else ()


def shared_keys(stages: Sequence[Stage], unit: Indices, key: Indices) -> Indices:
    """The keys that several different units have. `unit` holds hits of the last of these stages.

    A unit that comes again, by a replicate or another hit, is not a different one.
    """
    replicate, *hits = lineage(stages, unit)
    occasion = Groups.of(replicate)
    for stage, hit in zip(stages, hits, strict=True):
        occasion = occasion.crossed(Groups.of(stage.hit_number[hit]))
    keys = Groups.of(key)
    at_once = keys.crossed(occasion)
    twice = np.bincount(at_once.codes)[at_once.codes] > 1
    source = stages[0].source[hits[0]]
    return np.unique(key[twice | (source != source[keys.firsts][keys.codes])])
