"""What a sample is. `Sample` is its front; storage, the command and Dask work on this."""

from dataclasses import dataclass, field

from eus._types import Array, Indices
from eus.estimation._linearised import WeightedRows
from eus.frames._frame import Frame
from eus.selection._stage import Stage
from eus.survey._columns import design_columns, joined
from eus.survey._links import Unmatched
from eus.weighting._weights import Weights


@dataclass
class SampleState:
    rows: Frame  # the user's own columns
    stages: tuple[Stage, ...]
    row_unit: Indices  # each row's unit in the last stage
    unmatched: Unmatched | None = None
    weights: Weights = field(init=False)
    added: dict[str, Array] = field(init=False)  # the design's columns
    frame: Frame = field(init=False)  # both together

    def __post_init__(self) -> None:
        self.weights = Weights.of(self.stages, self.row_unit)
        self.added = design_columns(self.stages, self.row_unit, self.weights)
        self.frame = joined(self.rows, self.added, "rename it, or set prefix= for those added")

    @property
    def weighted(self) -> WeightedRows:
        return WeightedRows(self.frame, self.weights.analysis, self.stages, self.row_unit)
