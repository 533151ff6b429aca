"""A sample from a data frame, and all that can be done with it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np

from eus._checks import switch, whole_number
from eus._errors import InputError, listing, warn
from eus._types import Array, Indices, Seed
from eus.estimation._estimator import Estimator
from eus.estimation._linearised import WeightedRows
from eus.estimation._results import Estimate, Estimates
from eus.frames._frame import Frame
from eus.frames._missing import checked_codes
from eus.frames._table import Table
from eus.selection._lineage import probabilities
from eus.selection._options import Options, column_names
from eus.selection._stage import Stage, recorded_seed
from eus.survey import _summary
from eus.survey._columns import design_columns, earlier_prefixes, handover_columns
from eus.survey._handover import Handover, handover
from eus.survey._later_stage import check_permanent_numbers, hierarchy, later_stage
from eus.survey._links import Unmatched, attached, warn_of_shared_ids

Columns = str | Sequence[str]


def _joined(frame: Frame, columns: dict[str, Array], remedy: str) -> Frame:
    # Stata, SPSS and Excel users take names that differ only by case as the same.
    taken = set(map(str.casefold, columns))
    clashes = [name for name in frame.names if str(name).casefold() in taken]
    if clashes:
        raise InputError(f"the frame has a column {listing(clashes)} already; {remedy}")
    return frame.with_columns(columns)


def first_sample(rows: Frame, stage: Stage, row_unit: Indices) -> "Sample":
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
    return Sample(rows.renumbered(), [stage], row_unit)


class Sample:
    """Chosen rows with their design. `eus.sample` and `eus.load` make one."""

    def __init__(
        self,
        rows: Frame,
        stages: Sequence[Stage],
        row_unit: Indices,
        unmatched: Unmatched | None = None,
    ) -> None:
        self._rows = rows
        self._stages, self._row_unit, self._unmatched = tuple(stages), row_unit, unmatched
        self._added = design_columns(stages, row_unit)
        self._frame = _joined(self._rows, self._added, "rename it, or set prefix= for those added")

    @property
    def data(self) -> Any:
        """The chosen rows, with `inclusion_probability`, `weight` and `certainty` added.

        It is a copy, in the caller's kind of frame; `attach` adds columns to the sample itself.

        >>> import eus
        >>> eus.sample(eus.datasets.schools("pandas"), n=5, rng=1).data["weight"].round().tolist()
        [1239.0, 1239.0, 1239.0, 1239.0, 1239.0]
        """
        return self._frame.table.clone().to_native()

    @property
    def seed(self) -> int:
        """The seed of the last stage: the one given, or else the one that was made.

        >>> import eus
        >>> eus.sample(eus.datasets.schools("pandas"), n=5, rng=7).seed
        7
        """
        return self._stages[-1].seed

    @property
    def unmatched(self) -> Unmatched:
        """The ids that `attach` left over: `.without_response` and `.not_in_sample`.

        >>> import eus
        >>> eus.sample(eus.datasets.schools("pandas"), n=5).unmatched
        Unmatched(without_response=[], not_in_sample=[])
        """
        return self._unmatched or Unmatched([], [])

    def __len__(self) -> int:
        return len(self._rows)

    def subsample(
        self,
        n: Any = None,
        *,
        frame: Any = None,
        on: Columns | None = None,
        unlisted: str | Mapping[Any, str] = "error",
        rng: Seed = None,
        **options: Any,
    ) -> "Sample":
        """Draw a further stage within each chosen cluster.

        Parameters
        ----------
        n : int or mapping
            How many in each cluster. A cluster with fewer is taken whole.
        frame : data frame, optional
            A listing of the chosen units' members. By default, the clusters' own rows.
        on : str or list of str, optional
            The columns that link the listing to this sample. By default, its strata and clusters.
        unlisted : {"error", "empty", "whole", "nonresponse"} or mapping
            What a chosen unit with no row in the listing is: one with no members, one that was not
            divided and is its own member, or one that was lost. A mapping says it for each.
        rng : None, int or numpy.random.Generator
        **options
            Those of `eus.sample`, which now apply within each cluster.

        Examples
        --------
        >>> import eus
        >>> schools = eus.datasets.schools("pandas")
        >>> districts = eus.sample(schools, n=40, size="students", cluster="district", rng=1)
        >>> int(districts.subsample(n=5, rng=2).data.groupby("district").size().max())
        5
        """
        link = column_names(on, "on") or self._stages[-1].options.cluster
        checked = Options.checked({"n": n, "unlisted": unlisted, **options}, link)
        listed = None if frame is None else Frame.of(frame)
        return self._subsample(checked, listed, column_names(on, "on"), recorded_seed(rng))

    def _subsample(
        self,
        options: Options,
        frame: Frame | None,
        on: tuple[str, ...],
        seed: int,
        *,
        again: bool = False,
    ) -> "Sample":
        """A stage that is drawn `again`, to verify it, was allowed when it was first drawn."""
        if not again:
            check_permanent_numbers(self._stages, options, frame.table.columns if frame else [])
        rows, stage, row_unit = later_stage(
            self._rows, self._stages, self._row_unit, options, frame, on, seed
        )
        return Sample(rows.renumbered(), [*self._stages, stage], row_unit)

    def attach(
        self, responses: Any, *, on: Columns, missing_values: Any = None, **reading: Any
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
        names = column_names(on, "on")
        if not names:
            raise InputError("on= must name the id column")
        if isinstance(responses, str | os.PathLike):
            from eus.files import Reading, read_frame

            read = read_frame(responses, Reading.checked(reading), names)
            responses = replace(read, context=f"{os.path.basename(responses)}, ")
        elif reading:
            raise InputError(f"{listing(reading)} can only apply to responses in a file")
        used = [name for stage in self._stages for name in stage.options.columns]
        answers = Frame.of(responses, "responses")
        codes = dict(checked_codes(missing_values, answers.names))
        added = {name.casefold() for name in self._added}
        for name in [name for name in answers.names if str(name).casefold() in added]:
            warn(f"the design has a column {name!r}; the responses are in '{name}_response'")
            answers = answers.renamed(name, f"{name}_response")
            codes[f"{name}_response"] = codes.get(name, ())
        used += hierarchy(self._stages[-1])
        rows, unmatched = attached(self._rows, answers, names, used, codes)
        warn_of_shared_ids(rows, self._stages, self._row_unit, names, unmatched.without_response)
        return Sample(rows, self._stages, self._row_unit, unmatched)

    @property
    def _weighted(self) -> WeightedRows:
        weights = 1 / probabilities(self._stages, self._row_unit)
        copies = self._stages[0].options.replicates
        return WeightedRows(self._frame, weights / copies, self._stages, self._row_unit)

    @overload
    def total(self, column: str, *, by: None = None, **options: Any) -> Estimate: ...
    @overload
    def total(self, column: str, *, by: Columns, **options: Any) -> Estimates: ...
    def total(self, column: str, *, by: Columns | None = None, **options: Any) -> Any:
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
        return Estimator(self._weighted, by, **options).total(column)

    @overload
    def mean(self, column: str, *, by: None = None, **options: Any) -> Estimate: ...
    @overload
    def mean(self, column: str, *, by: Columns, **options: Any) -> Estimates: ...
    def mean(self, column: str, *, by: Columns | None = None, **options: Any) -> Any:
        """Estimate a column's mean, as a weighted average. The options are those of `total`.

        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, rng=1)
        >>> list(s.mean("score", by="school_type"))
        ['elementary', 'high', 'middle']
        """
        return Estimator(self._weighted, by, **options).mean(column)

    @overload
    def ratio(
        self, numerator: str, denominator: str, *, by: None = None, **options: Any
    ) -> Estimate: ...
    @overload
    def ratio(
        self, numerator: str, denominator: str, *, by: Columns, **options: Any
    ) -> Estimates: ...
    def ratio(
        self, numerator: str, denominator: str, *, by: Columns | None = None, **options: Any
    ) -> Any:
        """Estimate the ratio of two columns' totals. The options are those of `total`.

        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, size="students", rng=1)
        >>> round(s.ratio("meal_students", "students").value, 1)
        0.5
        """
        return Estimator(self._weighted, by, **options).ratio(numerator, denominator)

    def proportion(self, column: str, *, by: Columns | None = None, **options: Any) -> Estimates:
        """Estimate the share of each value of a column, with intervals on the logit scale.

        The options are those of `total`. With `by`, each key is the domain and then the value.

        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, strata="school_type", rng=1)
        >>> round(s.proportion("school_type")["high"].value, 4)
        0.1219
        """
        return Estimator(self._weighted, by, **options).proportions(column)

    def _stage(self, number: int) -> Stage:
        if whole_number(number, "stage", least=1) > len(self._stages):
            raise InputError(f"stage is {number}, but the sample has {len(self._stages)}")
        return self._stages[int(number) - 1]

    def summary(self, *, stage: int = 1) -> Table:
        """One stage, stratum by stratum. It prints as a table, and has `.to_frame()`.

        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, strata="school_type", rng=1)
        >>> s.summary().to_frame()["sampled"].tolist()
        [37, 49, 214]
        """
        self._stage(stage)
        return _summary.summary(self._stages, int(stage), len(self), self._rows.backend)

    def plot(self, *, stage: int = 1, ax: Any = None) -> Any:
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
    def handover(self, *, to: None = None) -> Any: ...
    @overload
    def handover(self, *, to: str) -> Handover: ...
    def handover(self, *, to: str | None = None) -> Any:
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
            return handover(self._weighted, to)
        columns = handover_columns(self._stages, self._row_unit)
        units = [columns[f"unit_{k}"] for k in range(len(self._stages), 0, -1)]
        rows = _joined(self._frame, columns, "pass to='r' or to='svy', which take free names")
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

        save(self, path, switch(overwrite, "overwrite"))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
