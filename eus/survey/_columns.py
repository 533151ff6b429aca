"""The columns that describe the design, for each row of a sample."""

from collections.abc import Sequence

import numpy as np

from eus._errors import InputError, warn
from eus._types import Array, Indices
from eus.frames._groups import Groups
from eus.selection._stage import Stage


def lineage(stages: Sequence[Stage], row_unit: Indices) -> list[Indices]:
    """Each row's replicate, and then its unit at every stage."""
    units = [row_unit]
    for stage in reversed(stages):
        units.insert(0, stage.strata.parent[stage.stratum[units[0]]])
    return units


def design_columns(stages: Sequence[Stage], row_unit: Indices) -> dict[str, Array]:
    replicate, *units = lineage(stages, row_unit)
    pairs = list(zip(stages, units, strict=True))
    probability = np.prod([stage.probability[unit] for stage, unit in pairs], axis=0)
    columns = {
        "inclusion_probability": probability,
        "weight": 1 / probability,
        "certainty": np.all([stage.certain[unit] for stage, unit in pairs], axis=0),
    }
    if stages[0].options.replicates > 1:
        columns["replicate"] = replicate + 1
    for number, (stage, unit) in enumerate(pairs, 1):
        lead, stratum = f"stage_{number}_" * (len(stages) > 1), stage.stratum[unit]
        if lead:
            columns[lead + "probability"] = stage.probability[unit]
            columns[lead + "population"] = stage.strata.population[stratum]
            columns[lead + "sampled"] = np.bincount(stage.stratum)[stratum]
        if stage.options.repeats:
            hits = Groups.of(stage.stratum).crossed(Groups.of(stage.source))
            columns[lead + "hit"] = unit - hits.firsts[hits.codes[unit]] + 1
    prefix = next((s.options.prefix for s in reversed(stages) if s.options.prefix), "")
    return {prefix + name: values for name, values in columns.items()}


def handover_columns(stages: Sequence[Stage], row_unit: Indices) -> dict[str, Array]:
    """Each stage's stratum, unit, conditional probability and population, for other tools."""
    if stages[0].options.replicates > 1:
        raise InputError(
            "replicates have no one design to hand over; pass the replicate column as the first-"
            "stage unit, and divide the weights by the number of replicates"
        )
    for stage in stages:
        if not stage.options.row.fixed_size:
            warn(
                "a Poisson sample's size is random, and the usual hand-over understates its "
                "variance; in R, use probs=~probability_1 with pps=poisson_sampling(probability_1)"
            )
        elif stage.options.repeats:
            warn("units can repeat in this sample, so give other tools weights and no fpc")
    columns: dict[str, Array] = {}
    _, *units = lineage(stages, row_unit)
    for number, (stage, unit) in enumerate(zip(stages, units, strict=True), 1):
        # Certain units form a stratum of their own, in which all are taken.
        certain, strata = stage.dispersion == 0, stage.strata
        taken = np.bincount(stage.stratum[certain], minlength=strata.parent.size)[stage.stratum]
        rest = (strata.population - strata.zero_size)[stage.stratum] - taken
        columns[f"stratum_{number}"] = (2 * stage.stratum + certain + 1)[unit]
        columns[f"unit_{number}"] = unit + 1
        columns[f"probability_{number}"] = stage.probability[unit]
        columns[f"population_{number}"] = np.where(certain, taken, rest)[unit]
    return columns
