"""The one value that says what each row of a sample weighs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from eus._types import Floats, Indices
from eus.selection._lineage import lineage
from eus.selection._stage import Stage


@dataclass(frozen=True)
class Weights:
    probability: Floats  # or the expected hits, over all the stages
    replicates: int

    @classmethod
    def of(cls, stages: Sequence[Stage], row_unit: Indices) -> Self:
        pairs = zip(stages, lineage(stages, row_unit)[1:], strict=True)
        product = np.prod([stage.probability[unit] for stage, unit in pairs], axis=0)
        return cls(np.asarray(product), stages[0].options.replicates)

    @property
    def design(self) -> Floats:
        """With these, each replicate stands for the whole population."""
        return 1 / self.probability

    @property
    def analysis(self) -> Floats:
        """With these, all the rows together do."""
        return self.design / self.replicates
