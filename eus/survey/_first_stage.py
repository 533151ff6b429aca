"""What can be asked of a frame in memory: a sample, or only its allocation."""

from typing import Any

from eus._errors import InputError
from eus.frames._frame import Frame
from eus.frames._table import Table
from eus.selection._allocation import sample_sizes
from eus.selection._options import Options
from eus.selection._selection import draw_stage, units_of
from eus.survey._sample import Sample, first_sample


def sample_frame(data: Any, options: Options, seed: int) -> Sample:
    frame = Frame.of(data)
    stage, rows, row_unit = draw_stage(frame, options, seed)
    return first_sample(frame.take(rows), stage, row_unit)


def allocate(frame: Any, n: Any = None, **options: Any) -> Any:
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
    census = units_of(frame, options).census()
    labels = {name: [x[k] for x in census.labels] for k, name in enumerate(options.strata)}
    figures = {
        "population": census.population.tolist(),
        "n": sample_sizes(census, options).tolist(),
    }
    return Table(labels, figures, frame.backend).to_frame()
