"""A sample from a data frame, and all that can be done with it."""

import os
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np

from eus._checks import switch, whole_number
from eus._errors import InputError
from eus._public import public, unversioned, versioned
from eus._types import Axes, Columns, DataFrame, MissingValues, Seed
from eus.estimation._estimator import Estimator
from eus.estimation._results import Estimate, Estimates
from eus.frames._frame import Frame
from eus.frames._table import Table
from eus.selection._option_table import Counts, Fates, takes_options
from eus.selection._options import Options, column_names
from eus.selection._stage import Stage, recorded_seed
from eus.survey import _summary
from eus.survey._columns import handover_columns, joined
from eus.survey._handover import Handover, handover
from eus.survey._later_stage import later_stage
from eus.survey._links import Unmatched
from eus.survey._responses import with_responses
from eus.survey._state import SampleState

_PICKLED = ("rows", "stages", "row_unit", "unmatched")


@public
class Sample:
    """Chosen rows with their design. `eus.sample` and `eus.load` make one.

    Store it with `save`, whose files every later release opens. Pickle serves only to pass it to
    another process.

    >>> import eus
    >>> isinstance(eus.sample(eus.datasets.schools("pandas"), n=5), eus.Sample)
    True
    """

    def __init__(self, state: object, /) -> None:
        if not isinstance(state, SampleState):
            raise InputError("a Sample is made by eus.sample or eus.load")
        self._state = state

    @property
    def data(self) -> DataFrame:
        """The chosen rows, with `inclusion_probability`, `weight` and `certainty` added.

        It is a copy, in the caller's kind of frame; `attach` adds columns to the sample itself.

        >>> import eus
        >>> eus.sample(eus.datasets.schools("pandas"), n=5, rng=1).data["weight"].round().tolist()
        [1239.0, 1239.0, 1239.0, 1239.0, 1239.0]
        """
        return self._state.frame.table.clone().to_native()

    @property
    def seed(self) -> int:
        """The seed of the last stage: the one given, or else the one that was made.

        >>> import eus
        >>> eus.sample(eus.datasets.schools("pandas"), n=5, rng=7).seed
        7
        """
        return self._state.stages[-1].seed

    @property
    def unmatched(self) -> Unmatched:
        """The ids that `attach` left over: `.without_response` and `.not_in_sample`.

        >>> import eus
        >>> eus.sample(eus.datasets.schools("pandas"), n=5).unmatched
        Unmatched(without_response=[], not_in_sample=[])
        """
        return self._state.unmatched or Unmatched([], [])

    def __len__(self) -> int:
        return len(self._state.rows)

    @takes_options
    def subsample(
        self,
        n: Counts = None,
        *,
        frame: DataFrame = None,
        on: Columns | None = None,
        unlisted: Fates = "error",
        rng: Seed = None,
        **options: object,
    ) -> "Sample":
        """Draw a further stage within each chosen cluster.

        The options of `eus.sample` now apply within each cluster. One with fewer than `n` members
        is taken whole.

        Parameters
        ----------
        frame : data frame, optional
            A listing of the chosen units' members. By default, the clusters' own rows.
        on : str or list of str, optional
            The columns that link the listing to this sample. By default, its strata and clusters.
        {options}
        rng : None, int or numpy.random.Generator
        **options
            The design's own options.

        Examples
        --------
        >>> import eus
        >>> schools = eus.datasets.schools("pandas")
        >>> districts = eus.sample(schools, n=40, size="students", cluster="district", rng=1)
        >>> int(districts.subsample(n=5, rng=2).data.groupby("district").size().max())
        5
        """
        link = column_names(on, "on") or self._state.stages[-1].options.cluster
        checked = Options.checked({"n": n, "unlisted": unlisted, **options}, link)
        listed = None if frame is None else Frame.of(frame)
        seed = recorded_seed(rng)
        return Sample(later_stage(self._state, checked, listed, column_names(on, "on"), seed))

    def attach(
        self,
        responses: DataFrame | str | os.PathLike[str],
        *,
        on: Columns,
        missing_values: MissingValues = None,
        **reading: str | int | None,
    ) -> "Sample":
        """The sample with the responses joined by id. It warns of ids that do not match.

        A response column takes its own name, and a frame column of that name gets "_frame" added.
        If the design uses that column, the response gets "_response" added instead. Both warn.

        Parameters
        ----------
        responses : data frame or path
            At most one row for each id.
        on : str or list of str
            The id columns.
        missing_values : list or mapping, optional
            Codes that mean a missing answer, such as [-99, "refused"]; or a list for each column.
        **reading
            For a file: `encoding`, `separator`, `decimal`, `sheet`, `header_row`, `skip_footer`
            and `non_units`.

        Examples
        --------
        >>> import eus, pandas as pd
        >>> s = eus.sample(pd.DataFrame({"id": ["01", "02"]}), n=2)
        >>> s.attach(pd.DataFrame({"id": ["02", "01"], "y": [5, 3]}), on="id").total("y").value
        8.0
        """
        return Sample(with_responses(self._state, responses, on, missing_values, reading))

    def _estimator(self, by: Columns | None, options: dict[str, Any]) -> Estimator:
        return Estimator(self._state.weighted, by, **options)

    @overload
    def total(self, column: str, *, by: None = None, **options: object) -> Estimate: ...
    @overload
    def total(self, column: str, *, by: Columns, **options: object) -> Estimates: ...
    def total(
        self, column: str, *, by: Columns | None = None, **options: object
    ) -> Estimate | Estimates:
        """Estimate a column's total over the frame, without bias.

        Parameters
        ----------
        column : str
        by : str or list of str, optional
            Estimate for each domain that these columns form.
        variance : str or list of str, optional
            "sen_yates_grundy", "horvitz_thompson", "brewer", "deville", "successive_differences",
            "with_replacement" or "size_regression"; a list names one for each stage. By default,
            what suits the design, or what the record of a loaded sample names.
        lonely : {"error", "collapse", "adjust", "ignore"}
            What to do about a first-stage stratum in which one unit was drawn at random. One
            member in each cluster needs no choice.
        missing : {"error", "drop"}
            "drop" estimates for the part of the population that would respond.
        missing_values : list or mapping, optional
            Codes that mean missing, such as [-99, "refused"]; or a list for each column.
        level : float
            Of the confidence interval; 0.95 by default.

        Returns
        -------
        Estimate, or a mapping of them by domain
            With `.value`, `.se`, `.cv`, `.ci`, `.df`, `.variance_method`, `.design_effect` and
            `.notes`.

        Examples
        --------
        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, size="students", rng=1)
        >>> round(s.total("students").value)
        3196602
        """
        return self._estimator(by, options).total(column)

    @overload
    def mean(self, column: str, *, by: None = None, **options: object) -> Estimate: ...
    @overload
    def mean(self, column: str, *, by: Columns, **options: object) -> Estimates: ...
    def mean(
        self, column: str, *, by: Columns | None = None, **options: object
    ) -> Estimate | Estimates:
        """Estimate a column's mean, as a weighted average. The options are those of `total`.

        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, rng=1)
        >>> list(s.mean("score", by="school_type"))
        ['elementary', 'high', 'middle']
        """
        return self._estimator(by, options).mean(column)

    @overload
    def ratio(
        self, numerator: str, denominator: str, *, by: None = None, **options: object
    ) -> Estimate: ...
    @overload
    def ratio(
        self, numerator: str, denominator: str, *, by: Columns, **options: object
    ) -> Estimates: ...
    def ratio(
        self, numerator: str, denominator: str, *, by: Columns | None = None, **options: object
    ) -> Estimate | Estimates:
        """Estimate the ratio of two columns' totals. The options are those of `total`.

        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, size="students", rng=1)
        >>> round(s.ratio("meal_students", "students").value, 1)
        0.5
        """
        return self._estimator(by, options).ratio(numerator, denominator)

    def proportion(self, column: str, *, by: Columns | None = None, **options: object) -> Estimates:
        """Estimate the share of each value of a column, with intervals on the logit scale.

        The options are those of `total`. With `by`, each key is the domain and then the value.

        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, strata="school_type", rng=1)
        >>> round(s.proportion("school_type")["high"].value, 4)
        0.1219
        """
        return self._estimator(by, options).proportions(column)

    def _stage(self, number: int) -> Stage:
        if whole_number(number, "stage", least=1) > len(self._state.stages):
            raise InputError(f"stage is {number}, but the sample has {len(self._state.stages)}")
        return self._state.stages[int(number) - 1]

    def summary(self, *, stage: int = 1) -> Table:
        """One stage, stratum by stratum. It prints as a table, and has `.to_frame()`.

        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, strata="school_type", rng=1)
        >>> s.summary().to_frame()["sampled"].tolist()
        [37, 49, 214]
        """
        self._stage(stage)
        return _summary.summary(self._state.stages, int(stage), len(self), self._state.rows.backend)

    def plot(self, *, stage: int = 1, ax: Axes = None) -> Axes:
        """Plot probability against size, with the chosen units and the certainty cut-off.

        Returns the Matplotlib axes. A sample that was loaded, or drawn with Dask, shows the chosen
        units without the frame.

        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, size="students", rng=1)
        >>> s.plot().get_xlabel()
        'students'
        """
        return _summary.plot(self._stage(stage), ax)

    @overload
    def handover(self, *, to: None = None) -> DataFrame: ...
    @overload
    def handover(self, *, to: str) -> Handover: ...
    def handover(self, *, to: str | None = None) -> Handover | DataFrame:
        """The rows and the call that declare this design in R's survey or Python's svy.

        If the library cannot express the design, this is an error; or a warning, if there is a call
        whose standard errors err high.

        Parameters
        ----------
        to : {"r", "svy"}, optional
            Without it, only rows are returned. For each stage k they have `stratum_k`, `unit_k`,
            `probability_k` and `population_k`, with certain units in strata of their own.

        Returns
        -------
        Handover, or a data frame
            With the rows as `.data`, the call as `.code`, and as `.variance` the choice with which
            eus gives the same standard errors.

        Examples
        --------
        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=9)
        >>> s.handover(to="r")
        # its standard errors are those of eus with variance='brewer'
        library(survey)
        design <- svydesign(
          ids = ~unit_1,
          strata = ~stratum_1,
          weights = ~analysis_weight,
          fpc = ~population_1,
          data = rows
        )
        >>> list(s.handover().columns[-4:])
        ['stratum_1', 'unit_1', 'probability_1', 'population_1']
        """
        if to is not None:
            return handover(self._state.weighted, to)
        columns = handover_columns(self._state.stages, self._state.row_unit)
        units = [columns[f"unit_{k}"] for k in range(len(self._state.stages), 0, -1)]
        rows = joined(self._state.frame, columns, "pass to='r' or to='svy', which take free names")
        return rows.take(np.lexsort(units)).table.to_native()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the rows to `path`, and the design record beside them as `path` + ".design.json".

        Parameters
        ----------
        path : path
            Its ending picks the format: .csv, .tsv (or with .gz), .xlsx, .parquet, .dta, .sav.
        overwrite : bool
            Replace files that exist. If writing fails, they are left as they were.

        Examples
        --------
        >>> import eus
        >>> eus.sample(eus.datasets.schools("pandas"), n=9).save("nine.csv")
        >>> len(eus.load("nine.csv"))
        9
        """
        from eus.survey._storage import save

        save(self._state, path, switch(overwrite, "overwrite"))

    def __getstate__(self) -> dict[str, object]:
        return versioned({f"_{name}": getattr(self._state, name) for name in _PICKLED})

    def __setstate__(self, state: dict[str, object]) -> None:
        parts = unversioned(state)
        self._state = SampleState(*(parts[f"_{name}"] for name in _PICKLED))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def load(
    path: str | os.PathLike[str],
    *,
    backend: Literal["pandas", "polars", "pyarrow"] | None = None,
    **reading: str | int | None,
) -> Sample:
    """Open a sample that `save` or `eus draw` wrote.

    A spreadsheet may have saved the file again, sorted it, added columns, or corrected or dropped
    those that the design never read. A warning says what changed. A missing row, or a change to
    what the design rests on, is refused.

    Parameters
    ----------
    path : path
        The file of rows; its design record must be beside it.
    backend : {"pandas", "polars", "pyarrow"}, optional
        The kind of frame for `.data`. By default, the kind that was saved, if it is installed.
    **reading
        For a file that was saved again by another program: `encoding`, `separator`, `decimal`,
        `sheet`, `header_row`, `skip_footer` and `non_units`.

    Examples
    --------
    >>> import eus
    >>> eus.sample(eus.datasets.schools("polars"), n=300, size="students", rng=1).save("s.csv")
    >>> eus.load("s.csv").total("students").variance_method
    'sen_yates_grundy'
    """
    from eus.files import Reading
    from eus.survey._storage import opened

    return Sample(opened(Path(path), backend, Reading.checked(reading))[0])
