"""Compares a saved sample with the one that its frame and record give again."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eus._errors import InputError, listing
from eus._version import __version__
from eus.files import _types
from eus.frames._labels import Key, key_of, repaired, shown, spelling
from eus.selection._stage import Stage
from eus.survey._edited import Edits
from eus.survey._saved_rows import texts_of
from eus.survey._state import SampleState


def check_stage(saved: Stage, again: Stage, source: str) -> None:
    before, now = saved.provenance, again.provenance
    other = f"{source} is not the frame that the sample was drawn from"
    if before.rows != now.rows:
        raise InputError(f"{other}: it gives {now.rows:,} rows, not {before.rows:,}")
    if before.partitions != now.partitions:
        raise InputError(
            f"{source} is cut into other partitions than the sample was drawn from; join it into "
            "one file, which is then cut as recorded"
        )
    if before.fingerprint != now.fingerprint:
        raise InputError(f"{other}: {listing(saved.options.columns)} differ in values or order")
    same_units = np.array_equal(saved.source, again.source)
    if not same_units or not np.allclose(saved.probability, again.probability, 1e-12, 0):
        raise InputError(
            f"the frame is the same, but eus {__version__} draws another sample from it; verify "
            "with the version that the record names"
        )


def check_rows(saved: SampleState, again: SampleState, edits: Edits) -> None:
    """Edits to the sample's own file are allowed, apart from those to its ids."""
    kept, drawn = saved.rows.table.to_native(), again.rows
    # A frame's column has "_frame" added to its name if a response took that name.
    names = {
        name: next((n for n in (f"{name}_frame", name) if n in saved.rows.names), None)
        for name in drawn.names
        if f"{name}_frame" not in edits.dropped
    }
    found = {name: name if new in names else new for name, new in names.items() if new}
    found = {
        name: new for name, new in found.items() if new not in edits.changed or new == edits.id
    }
    if not edits.is_order_known:  # then only the ids, as a set, can be compared
        found = {name: new for name, new in found.items() if new == edits.id}
    types = {name: _types.name_of(kept[new].dtype) for name, new in found.items()}
    fresh = _types.restored(drawn, types)

    def agree(ours: Any, theirs: Any) -> bool:
        if edits.is_order_known:
            return _types.same(ours, theirs)
        return sorted(map(repaired, texts_of(ours))) == sorted(map(repaired, texts_of(theirs)))

    changed = [name for name, new in found.items() if not agree(kept[new], fresh[name])]
    if edits.id in changed and (edits.id in edits.changed or not edits.is_order_known):
        raise InputError(f"the ids in {edits.id!r} are not those of the units that are drawn")
    if changed:
        raise InputError(f"the same rows are drawn, but their values differ in {listing(changed)}")


def why_it_may_differ(stages: Sequence[Stage]) -> str:
    """For a record of format 1, whose release misread some frames."""
    for stage in stages:
        first: dict[Key, tuple[Any, ...]] = {}
        for label in stage.strata.labels:
            if list(map(spelling, first.setdefault(key_of(label), label))) != list(
                map(spelling, label)
            ):
                return (
                    f"release 1.0.0 took {shown(first[key_of(label)])!a} and {shown(label)!a} for "
                    "different strata, and they are now one, so only that release can verify it"
                )
    return (
        "if it is the frame, release 1.0.0 may have misread its labels, header, totals or numbers, "
        "as the changelog lists; that release can still verify it"
    )
