"""A sample from a data frame, and all that can be done with it."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np

from eus._checks import switch, whole_number
from eus._errors import InputError, listing, unknown, warn
from eus._types import Array, Indices, Seed
from eus.frames._frame import Frame
from eus.frames._table import Table
from eus.selection._options import Options, column_names
from eus.selection._selection import draw_stage
from eus.selection._stage import Stage, recorded_seed
from eus.survey import _summary
from eus.survey._columns import design_columns, handover_columns
from eus.survey._estimates import Estimate, Estimates, Estimator
from eus.survey._links import Unmatched, attached, listed_rows
from eus.survey._variance import Variance

Columns = str | Sequence[str]


def _joined(frame: Frame, columns: dict[str, Array], remedy: str) -> Frame:
    # Stata, SPSS and Excel users take names that differ only by case as the same.
    clashes = [
        name for name in frame.table.columns if str(name).casefold() in map(str.casefold, columns)
    ]
    if clashes:
        raise InputError(f"the frame has a column {listing(clashes)} already; {remedy}")
    return frame.with_columns(columns)


class Sample:
    """Chosen rows with their design. `eus.sample` and `eus.load` make one."""

    def __init__(
        self,
        rows: Frame,
        stages: Sequence[Stage],
        row_unit: Indices,
        unmatched: Unmatched | None = None,
    ) -> None:
        self._rows = replace(rows, origin=None, context="the sample's ")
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

    @property
    def _hierarchy(self) -> tuple[str, ...]:
        """The columns that together name a unit of the last stage."""
        last = self._stages[-1]
        return tuple(dict.fromkeys((*last.strata.columns, *last.options.cluster)))

    def subsample(
        self,
        n: Any = None,
        *,
        frame: Any = None,
        on: Columns | None = None,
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
        checked = Options.checked({"n": n, **options}, link)
        return self._subsample(checked, frame, column_names(on, "on"), recorded_seed(rng))

    def _subsample(self, options: Options, frame: Any, on: tuple[str, ...], seed: int) -> "Sample":
        last, hierarchy = self._stages[-1], self._hierarchy
        if not len(self):
            raise InputError("the last stage drew no unit, so there is nothing to draw from")
        if options.replicates > 1:
            raise InputError("replicates= belongs to the first stage, and covers the later ones")
        if not last.options.cluster and (frame is None or not on):
            raise InputError(
                "the last stage drew single rows; give it cluster=, or give a listing of each "
                "row's members as frame= with the linking column as on="
            )
        if frame is None and on:
            raise InputError("on= links a listing to the sample; give the listing as frame=")
        rows, parents = self._rows, self._row_unit
        if frame is not None:
            rows, parents = self._linked(Frame.of(frame), on)
        link = on or last.options.cluster
        stage, chosen, row_unit = draw_stage(
            rows,
            options,
            seed,
            depth=len(self._stages),
            parents=np.unique(parents, return_inverse=True)[1],
            parent_columns=(*(name for name in hierarchy if name not in link), *link),
            parent_keys=len(link),
            notes={"listing": frame is not None, "on": list(on)},
        )
        stage.strata = replace(stage.strata, parent=np.unique(parents)[stage.strata.parent])
        return Sample(rows.take(chosen), [*self._stages, stage], row_unit)

    def _linked(self, frame: Frame, on: tuple[str, ...]) -> tuple[Frame, Indices]:
        """A listing's rows in the chosen units, with the columns that describe those units."""
        last, hierarchy, listed = self._stages[-1], self._hierarchy, frame.table.columns
        if not on:
            on = hierarchy if last.frame["labels_repeat"] else last.options.cluster
            if absent := [name for name in on if name not in listed]:
                raise InputError(f"the listing needs the column {listing(absent)} to name clusters")
        # A unit that was drawn again, by a replicate or a second hit, is listed only once.
        redrawn = any(s.options.repeats or s.options.replicates > 1 for s in self._stages[:-1])
        source = 0 * last.source if redrawn else last.source
        rows, parents, firsts = listed_rows(self._rows, self._row_unit, source, frame, on)
        one_row_each = np.unique(self._row_unit).size == len(self)
        carried = self._rows.table.columns if one_row_each else hierarchy
        above = self._rows.select([name for name in carried if name not in listed]).take(firsts)
        return frame.take(rows).beside(above), parents

    def attach(self, responses: Any, *, on: Columns, **reading: Any) -> "Sample":
        """The sample with the responses joined by id. It warns of ids that do not match.

        A response column takes its own name, and a frame column of that name gets "_frame" added.
        If the design uses that column, the response gets "_response" added instead. Both warn.

        Parameters
        ----------
        responses : data frame or path
            At most one row for each id.
        on : str or list of str
            The id columns.
        **reading
            For a file: `encoding`, `separator`, `decimal`, `sheet`, `header_row`, `skip_footer`.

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

            responses = read_frame(responses, Reading.checked(reading), names)
        elif reading:
            raise InputError(f"{listing(reading)} can only apply to responses in a file")
        used = [name for stage in self._stages for name in stage.options.columns]
        answers = Frame.of(responses, "responses")
        for name in [name for name in answers.table.columns if name in self._added]:
            warn(f"the design has a column {name!r}; the responses are in '{name}_response'")
            answers = answers.renamed(name, f"{name}_response")
        rows, unmatched = attached(self._rows, answers, names, [*used, *self._hierarchy])
        return Sample(rows, self._stages, self._row_unit, unmatched)

    def _estimator(
        self,
        by: Columns | None,
        *,
        variance: Columns | None = None,
        lonely: str = "error",
        missing: str = "error",
        level: float = 0.95,
        **others: Any,
    ) -> Estimator:
        for name in others:
            raise unknown("option", name, ["by", "variance", "lonely", "missing", "level"])
        weights = list(self._added.values())[1] / self._stages[0].options.replicates
        form = Variance(self._stages, self._row_unit, variance, lonely)
        return Estimator(self._frame, weights, form, by, missing, level)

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
            "sen_yates_grundy", "horvitz_thompson", "brewer", "deville", "successive_differences" or
            "with_replacement"; a list names one for each stage. By default, what suits the design.
        lonely : {"error", "collapse", "adjust", "ignore"}
            What to do about a stratum in which one unit was drawn at random.
        missing : {"error", "drop"}
            "drop" estimates for the part of the population that would respond.
        level : float
            Of the confidence interval; 0.95 by default.

        Returns
        -------
        Estimate, or a mapping of them by domain
            With `.value`, `.se`, `.ci`, `.variance_method` and `.design_effect`.

        Examples
        --------
        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, size="students", rng=1)
        >>> round(s.total("students").value)
        3196602
        """
        estimator = self._estimator(by, **options)
        return estimator.result(estimator.numbers(column), None)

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
        estimator = self._estimator(by, **options)
        return estimator.result(estimator.numbers(column), np.ones(len(self)))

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
        estimator = self._estimator(by, **options)
        return estimator.result(estimator.numbers(numerator), estimator.numbers(denominator))

    def proportion(self, column: str, *, by: Columns | None = None, **options: Any) -> Estimates:
        """Estimate the share of each value of a column, with intervals on the logit scale.

        The options are those of `total`. With `by`, each key is the domain and then the value.

        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("pandas"), n=300, strata="school_type", rng=1)
        >>> round(s.proportion("school_type")["high"].value, 4)
        0.1219
        """
        return self._estimator(by, **options).proportions(column)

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
        title = _summary.headline(self._stages, len(self))
        return _summary.summary(self._stage(stage), title, self._rows.backend)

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

    def handover(self) -> Any:
        """The rows with the design as R's survey and Python's svy take it.

        For each stage k it adds `stratum_k`, `unit_k`, `probability_k` and `population_k`. Certain
        units are in strata of their own, and rows are sorted by unit.

        >>> import eus
        >>> list(eus.sample(eus.datasets.schools("pandas"), n=9).handover().columns[-4:])
        ['stratum_1', 'unit_1', 'probability_1', 'population_1']
        """
        columns = handover_columns(self._stages, self._row_unit)
        units = [columns[f"unit_{k}"] for k in range(len(self._stages), 0, -1)]
        return _joined(self._frame, columns, "rename it").take(np.lexsort(units)).table.to_native()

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
