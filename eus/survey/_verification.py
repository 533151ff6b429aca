"""Compares a saved sample with the one that its frame and record give again."""

import numpy as np

from eus._errors import InputError, listing
from eus._version import __version__
from eus.files import _types
from eus.selection._stage import Stage
from eus.survey._sample import Sample


def check_stage(saved: Stage, again: Stage, source: str) -> None:
    before, now = saved.frame, again.frame
    other = f"{source} is not the frame that the sample was drawn from"
    if before["rows"] != now["rows"]:
        raise InputError(f"{other}: it gives {now['rows']:,} rows, not {before['rows']:,}")
    if before.get("partitions") != now.get("partitions"):
        raise InputError(
            f"{source} is cut into other partitions than the sample was drawn from; join it into "
            "one file, which is then cut as recorded"
        )
    if before["fingerprint"] != now["fingerprint"]:
        raise InputError(f"{other}: {listing(saved.options.columns)} differ in values or order")
    same_units = np.array_equal(saved.source, again.source)
    if not same_units or not np.allclose(saved.probability, again.probability, 1e-12, 0):
        raise InputError(
            f"the frame is the same, but eus {__version__} draws another sample from it; verify "
            "with the version that the record names"
        )


def check_rows(saved: Sample, again: Sample) -> None:
    kept = saved._rows.table.to_native()
    # A frame's column has "_frame" added to its name if a response took that name.
    names = {
        name: next((n for n in (f"{name}_frame", name) if n in kept.columns), None)
        for name in again._rows.table.columns
    }
    names = {name: name if new in names else new for name, new in names.items() if new}
    types = {name: _types.name_of(kept[new].dtype) for name, new in names.items()}
    fresh = _types.restored(again._rows, types)
    if changed := [name for name, new in names.items() if not _types.same(kept[new], fresh[name])]:
        raise InputError(f"the same rows are drawn, but their values differ in {listing(changed)}")
