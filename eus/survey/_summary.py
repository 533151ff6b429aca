"""A stage at a glance: a table by stratum, and a plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eus._errors import InputError, counted
from eus._extras import optional
from eus.frames._table import Table
from eus.selection._stage import Stage

_WIDE_RANGE = 100  # beyond it, linear axes would crowd most units into a corner


def headline(stages: Sequence[Stage], rows: int) -> str:
    lines = [f"Sample of {counted(rows, 'row')}"]
    for number, stage in enumerate(stages, 1):
        options, copies = stage.options, stage.options.replicates
        kind = f"clusters by {', '.join(options.cluster)}" if options.cluster else "units"
        population = stage.strata.population.sum() // copies
        parts = [f"{stage.stratum.size:,} of {population:,} {kind}", options.method]
        parts += [f"proportional to {options.size}"] * options.proportional
        parts += [f"{copies} replicates"] * (copies > 1)
        lines.append(f"Stage {number}: {', '.join(parts)}, seed {stage.seed}")
    return "\n".join(lines)


def summary(stage: Stage, title: str, backend: str) -> Table:
    strata, count = stage.strata, stage.strata.parent.size
    lowest, highest = np.full(count, np.nan), np.full(count, np.nan)
    np.fmin.at(lowest, stage.stratum, stage.probability)
    np.fmax.at(highest, stage.stratum, stage.probability)
    labels = {name: [label[k] for label in strata.labels] for k, name in enumerate(strata.columns)}
    figures = {
        "replicate": strata.parent + 1,
        "population": strata.population,
        "zero_size": strata.zero_size,
        "sampled": np.bincount(stage.stratum, minlength=count),
        "certain": np.bincount(stage.stratum[stage.certain], minlength=count),
        "min_prob": lowest,
        "max_prob": highest,
    }
    if stage.options.replicates == 1:
        del figures["replicate"]
    notes = []
    if zero := strata.zero_size.sum() // stage.options.replicates:
        notes.append(f"{counted(zero, 'unit')} of size 0 could never be drawn.")
    if stage.options.row.fixed_size and (lone := int((stage.random_counts == 1).sum())):
        notes.append(f"{counted(lone, 'stratum has', 'strata have')} only one random unit.")
    if not stage.options.row.exact:
        notes.append("This method only approximates the stated probabilities.")
    return Table(labels, {k: v.tolist() for k, v in figures.items()}, backend, title, tuple(notes))


def plot(stage: Stage, ax: Any) -> Any:
    options = stage.options
    if not options.proportional:
        raise InputError("this stage has equal probabilities, so there is no size to plot against")
    if ax is None:
        ax = optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    if stage.backdrop is not None:
        ax.scatter(*stage.backdrop, s=60, color="0.82", linewidths=0, label="frame")
    for units, colour, label in (
        (~stage.certain, "C0", "chosen"),
        (stage.certain, "C3", "certain"),
    ):
        if units.any():
            points = stage.size[units], stage.probability[units]
            ax.scatter(*points, s=14, color=colour, linewidths=0, label=label)
    # The size at which a stratum's probabilities reach 1, where some unit's did.
    random = ~stage.certain & np.isin(stage.stratum, stage.stratum[stage.certain & ~stage.forced])
    firsts = np.unique(stage.stratum[random], return_index=True)[1]
    cutoffs = (stage.size[random] / stage.probability[random])[firsts].tolist()
    cutoffs += [options.certainty] if isinstance(options.certainty, float) else []
    if cutoffs:
        style = {"colors": "C3", "linestyles": "--", "linewidths": 0.8}
        ax.vlines(
            cutoffs, 0, 1, transform=ax.get_xaxis_transform(), label="certainty cut-off", **style
        )
    ax.set_xlabel(options.size, parse_math=False)
    ax.set_ylabel("expected hits" if options.repeats else "inclusion probability")
    if stage.size.size and stage.size.max() > _WIDE_RANGE * stage.size.min() > 0:
        ax.set(xscale="log", yscale="log")
    else:
        ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend(loc="lower right", frameon=False)
    return ax
