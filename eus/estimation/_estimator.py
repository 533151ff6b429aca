"""From what is asked, by the names of columns, to the results."""

from dataclasses import replace
from typing import Any

import numpy as np

from eus._checks import real_number
from eus._errors import InputError, counted, unknown
from eus._types import Flags, Floats
from eus.estimation._domains import Domains
from eus.estimation._form import Choices, VarianceForm
from eus.estimation._linearised import Linearised, WeightedRows
from eus.estimation._results import Estimate, Estimates, Figures
from eus.selection._lineage import naming_columns
from eus.selection._options import column_names


class Estimator:
    """Reads the columns asked about, and estimates from the rows that have them all."""

    def __init__(
        self,
        sample: WeightedRows,
        by: Any,
        *,
        variance: Any = None,
        lonely: str = "error",
        missing: str = "error",
        level: float = 0.95,
        **others: Any,
    ) -> None:
        for name in others:
            raise unknown("option", name, ["by", "variance", "lonely", "missing", "level"])
        if missing not in ("error", "drop"):
            raise unknown("choice for missing", missing, ["error", "drop"])
        self._level = real_number(level, "level", lambda x: 0 < x < 1, "between 0 and 1")
        self._sample, self._frame, self._missing = sample, sample.frame, missing
        self._by = column_names(by, "by")
        self._choices = Choices(variance, lonely, self._by, sample.frame.orders())
        self._lost = sum(len(stage.unlisted.get("nonresponse", ())) for stage in sample.stages)
        if self._lost and missing == "error":
            lost = counted(self._lost, "chosen unit was", "chosen units were")
            raise InputError(
                f"{lost} lost before listing; pass missing='drop' to estimate for the part of the "
                "population that would be listed"
            )
        self._present: Flags = np.ones(len(self._frame), bool)
        for name in self._by:
            self._require(name, self._frame.missing(name))
        self._domains = Domains.of(self._frame, self._by, self._present)

    def _require(self, name: str, absent: Flags) -> None:
        if self._missing == "error":
            remedy = "fill them in, or pass missing='drop' to estimate for the respondents alone"
            self._frame.refuse(absent, name, "missing", remedy)
        self._present &= ~absent
        if absent.size and not self._present.any():
            raise InputError("every row has a missing value, so there is nothing to estimate from")

    def _numbers(self, name: str) -> Floats:
        y = self._frame.numbers(name)
        self._frame.refuse(np.isinf(y), name, "infinite", "correct them")
        self._require(name, np.isnan(y))
        return y

    def total(self, name: str) -> Estimate | Estimates:
        y = self._numbers(name)[self._present]
        return self._result(self._rows(conditional=False).total(y))

    def mean(self, name: str) -> Estimate | Estimates:
        y = self._numbers(name)[self._present]
        rows = self._rows(conditional=True)
        if y.size and ((y == 0) | (y == 1)).all():
            return self._result(rows.share(y, self._is_fixed(name)))
        return self._result(rows.ratio(y, np.ones(y.size)))

    def ratio(self, numerator: str, denominator: str) -> Estimate | Estimates:
        y, x = self._numbers(numerator), self._numbers(denominator)
        return self._result(self._rows(conditional=True).ratio(y[self._present], x[self._present]))

    def proportions(self, name: str) -> Estimates:
        if name in self._by:
            raise InputError(f"{name!r} is both the column and one of by=")
        self._require(name, self._frame.missing(name))
        categories = Domains.of(self._frame, [name], self._present)
        rows, codes = self._rows(conditional=True), categories.codes[self._present]
        each = [
            rows.share((codes == k).astype(np.float64), self._is_fixed(name))
            for k in range(categories.count)
        ]
        labels = [a + b for a in self._domains.labels for b in categories.labels]
        return Estimates((*self._by, name), labels, rows.interleaved(each), self._frame.backend)

    def _is_fixed(self, name: str) -> bool:
        """Whether the strata alone say what a share is, so that it can truly have no variance."""
        return {name, *self._by} <= set(self._sample.stages[0].options.strata)

    def _rows(self, *, conditional: bool) -> Linearised:
        """A cluster's own mean does not depend on the chance that the cluster was drawn."""
        stages, domains, given = self._sample.stages, self._domains, 0
        while conditional and given < len(stages):
            names = naming_columns(stages, given)
            if not names or not set(names) <= set(self._by):
                break
            given += 1
        form = VarianceForm(stages, replace(self._choices, given=given))
        everywhere, notes = np.ones(domains.count, bool), {}
        if given:
            text = "each estimate rests on one sampled unit or cluster, which is its whole domain"
            notes[f"{text}; the SE is that of sampling within it"] = everywhere
        if (dropped := domains.codes[~self._present]).size:
            text = f"{counted(dropped.size, 'row')} with a missing value left out, not imputed"
            notes[text] = np.isin(np.arange(domains.count), dropped) | (dropped.min() < 0)
        if self._lost:
            text = f"{counted(self._lost, 'unit')} lost before listing left out, not imputed"
            notes[text] = everywhere
        return Linearised(
            self._sample, self._present, domains, form, self._level, notes, bool(self._by)
        )

    def _result(self, figures: Figures) -> Estimate | Estimates:
        if not self._by:
            return figures.estimates()[0]
        return Estimates(self._by, self._domains.labels, figures, self._frame.backend)
