"""What one stage of sampling leaves behind: all that estimation needs, without the frame."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from eus._checks import bit_generator
from eus._errors import counted, warn
from eus._kernels.variates import next_words
from eus._types import Flags, Floats, Indices, Seed
from eus.frames._groups import plain
from eus.selection._allocation import Census
from eus.selection._options import Options

# The record keeps a number for each pair of a stratum's units: here 21 MB, or 2,000 units in one
# stratum. Approximations err by about one part in the sample size, so little is lost beyond it.
MOST_PAIRS = 2_000_000


def recorded_seed(rng: Seed) -> int:
    """The seed itself, or one made from the generator or from the system's entropy."""
    if rng is None:
        return secrets.randbits(53)
    source = bit_generator(rng)
    return int(rng) if isinstance(rng, int | np.integer) else next_words(source, 1)[0] >> 11


def stream(seed: int, *place: int) -> np.random.PCG64:
    """Stages and partitions have streams of their own, even when they are given one seed."""
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=place))


@dataclass(frozen=True)
class Strata:
    """A stratum appears once for each replicate, or each unit of the previous stage."""

    columns: tuple[str, ...]
    labels: list[tuple[Any, ...]]
    parent: Indices
    population: Indices
    zero_size: Indices

    @classmethod
    def of(cls, census: Census, columns: tuple[str, ...], options: Options) -> "Strata":
        zero = census.population - census.forced - census.open
        if zero.any():
            warn(
                f"{counted(zero.sum(), 'unit has', 'units have')} a size of 0 and can never be "
                "drawn, so estimates leave that part of the frame out; "
                "size_floor= gives each a chance"
            )
        copies = options.replicates
        return cls(
            columns,
            [tuple(map(plain, label)) for label in census.labels] * copies,
            np.repeat(np.arange(copies), zero.size) if copies > 1 else census.parent,
            np.tile(census.population, copies),
            np.tile(zero, copies),
        )


@dataclass
class Stage:
    options: Options
    seed: int
    frame: dict[str, Any]  # its number of rows, its fingerprint, and how to read it again
    strata: Strata
    # One entry for each unit drawn, or each hit, in the design's order.
    stratum: Indices
    source: Indices  # the same for every hit of one unit
    size: Floats
    probability: Floats  # given the previous stages
    forced: Flags
    # The pair probabilities of each stratum's random units, as packed upper triangles.
    pair_source: Callable[[], Floats] | Floats | None = None
    backdrop: tuple[Floats, Floats] | None = field(default=None, repr=False)  # frame sizes and pi

    @cached_property
    def dispersion(self) -> Floats:
        """The variance of a unit's hits over their mean: 1 - pi without repeats, 0 if certain."""
        fraction = self.probability % 1
        spread = 1 if self.options.row.replaces else (1 - fraction) * (fraction / self.probability)
        return np.where(self.forced, 0.0, spread)

    @property
    def certain(self) -> Flags:
        return self.forced | ((self.probability >= 1) & (not self.options.row.replaces))

    @cached_property
    def random_counts(self) -> Indices:
        return np.bincount(self.stratum[self.dispersion > 0], minlength=self.strata.parent.size)

    @property
    def pair_count(self) -> int:
        return int((self.random_counts * (self.random_counts - 1) // 2).sum())

    @property
    def is_simple(self) -> bool:
        """With equal probabilities, each design that has exact variances is simple random."""
        return self.options.row.variance == "sen_yates_grundy" and not self.options.proportional

    @property
    def wants_pairs(self) -> bool:
        exact = self.options.row.variance == "sen_yates_grundy"
        return exact and not self.is_simple and self.pair_count <= MOST_PAIRS

    @property
    def pairs(self) -> Floats | None:
        if callable(self.pair_source):
            self.pair_source = self.pair_source()
        return self.pair_source

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"pair_source": self.pairs}
