"""What can be asked of a frame in memory: a sample, or only its allocation."""

from typing import Any

from eus._errors import InputError, warn
from eus._types import DataFrame, Indices
from eus.frames._frame import Frame
from eus.frames._table import Table
from eus.selection._allocation import sample_sizes
from eus.selection._option_table import Counts, takes_options
from eus.selection._options import Options
from eus.selection._selection import draw_stage, units_of
from eus.selection._stage import Stage
from eus.survey._columns import earlier_prefixes
from eus.survey._state import SampleState


def first_sample(rows: Frame, stage: Stage, row_unit: Indices) -> SampleState:
    """The sample of one stage. Its frame must be the population, not the rows of another sample."""
    if prefixes := earlier_prefixes(rows):
        fault = (
            "the frame is itself a sample, and its weights would play no part, so estimates would "
            "be for its rows and not for the population; to draw within its clusters, call "
            "subsample() on that sample (in the command, --within), or else draw the smaller "
            "sample from the first frame"
        )
        if stage.options.prefix in prefixes:
            raise InputError(fault)
        warn(fault)
    return SampleState(rows.renumbered(), (stage,), row_unit)


def sample_frame(data: Any, options: Options, seed: int) -> SampleState:
    frame = Frame.of(data)
    stage, rows, row_unit = draw_stage(frame, options, seed)
    return first_sample(frame.take(rows), stage, row_unit)


@takes_options
def allocate(frame: DataFrame, n: Counts = None, **options: object) -> DataFrame:
    """The sample size that `eus.sample` would give each stratum, without drawing.

    It takes the same options, and returns a data frame of the strata with `population` and `n`.
    That table, edited or not, can be passed to `eus.sample` as `n`.

    Examples
    --------
    >>> import eus
    >>> schools = eus.datasets.schools("pandas")
    >>> eus.allocate(schools, 300, strata="school_type", allocation="neyman", sd="students")
      school_type  population    n
    0        high         755   88
    1      middle        1018   80
    2  elementary        4421  132
    """
    options.pop("rng", None)
    return allocation_table(Frame.of(frame), Options.checked({"n": n, **options}))


def allocation_table(frame: Frame, options: Options) -> Any:
    if "n" in options.strata:
        raise InputError(
            "a column of strata named 'n' would clash with the sample sizes; rename it"
        )
    summary = units_of(frame, options).summary()
    labels = {name: [x[k] for x in summary.labels] for k, name in enumerate(options.strata)}
    figures = {
        "population": summary.population.tolist(),
        "n": sample_sizes(summary, options).tolist(),
    }
    return Table(labels, figures, frame.backend).to_frame()
