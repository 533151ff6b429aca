"""The variance of an estimated total, across strata and stages.

A stage's estimator is a quadratic form in z = (a unit's estimated total) / pi, within each stratum
and over the units that are not certain. The variance within each unit is then added with the
share that the form does not already carry (Rao 1975).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from eus._errors import InputError, counted, listing, unknown
from eus._types import Array, Flags, Floats, Indices
from eus.frames._groups import shown
from eus.selection._stage import MOST_PAIRS, Stage
from eus.survey._columns import lineage

EXACT = ("sen_yates_grundy", "horvitz_thompson")
METHODS = (*EXACT, "brewer", "deville", "successive_differences", "with_replacement")
LONELY = ("error", "collapse", "adjust", "ignore")


def suited_method(stage: Stage) -> str:
    if stage.options.design.get("shuffle"):
        return "brewer"
    name = stage.options.row.variance
    lacking = name == "sen_yates_grundy" and not stage.is_simple and stage.pair_source is None
    return "deville" if lacking else name


class _StageForm:
    def __init__(self, stage: Stage, method: str, lonely: str, counts: Flags) -> None:
        """`counts` marks the strata whose variance reaches the estimate."""
        self.stage, self.method, self.lonely = stage, method, lonely
        self.units = np.flatnonzero(stage.dispersion > 0)
        self.stratum, self.c = stage.stratum[self.units], stage.dispersion[self.units]
        self.k = stage.random_counts
        self.independent = not stage.options.row.fixed_size
        if self.independent and method != "horvitz_thompson":
            raise InputError(
                f"variance={method!r} would leave out that a Poisson sample's size is random; "
                "use variance='horvitz_thompson'"
            )
        self.lone = np.flatnonzero(((self.k == 1) & counts & (not self.independent))[self.stratum])
        if self.lone.size and lonely == "error":
            labels = [shown(stage.strata.labels[h]) for h in self.stratum[self.lone]]
            where = "the sample" if labels == [()] else f"each of {listing(labels)}"
            raise InputError(
                f"only one unit was drawn at random in {where}, which shows no variance; choose "
                "lonely='collapse' (pair such strata), lonely='adjust' (conservative) or "
                "lonely='ignore'"
            )
        self.form: Callable[[Floats], Floats] = getattr(self, f"_{method}", self._pairwise)
        if method in EXACT:
            self._prepare_exact()
        # How much of the variance within a unit is still to be added.
        carried = stage.dispersion > 0 if method == "with_replacement" else stage.dispersion.copy()
        if lonely == "ignore":
            carried[self.units[self.lone]] = 0
        self.within: Floats = (1 - carried) / stage.probability / stage.probability

    def _prepare_exact(self) -> None:
        stage = self.stage
        if self.independent:
            self.form = lambda z: self._sum(self.c * z * z)
        elif stage.is_simple:
            self.form = self._brewer  # for a simple random sample, all three are the same
        elif (pairs := stage.pairs) is None:
            reason = (
                f"the sample has over {MOST_PAIRS:,} pairs"
                if stage.options.row.variance == "sen_yates_grundy"
                else f"it does not suit method={stage.options.method!r}"
            )
            raise InputError(
                f"variance={self.method!r} is not available, as {reason}; "
                f"use variance={suited_method(stage)!r}"
            )
        else:
            later = self.k.cumsum()[self.stratum] - np.arange(self.units.size) - 1
            self.first = np.repeat(np.arange(self.units.size), later)
            self.second = (
                np.arange(pairs.size) - (later.cumsum() - later)[self.first] + self.first + 1
            )
            p = stage.probability[self.units]
            self.coupling = p[self.first] * p[self.second] / pairs - 1

    def _sum(self, values: Floats, units: Indices | slice = slice(None)) -> Floats:
        return np.bincount(self.stratum[units], values, self.k.size).astype(np.float64)

    def _pairwise(self, z: Floats) -> Floats:
        a, b = z[self.first], z[self.second]
        if self.method == "sen_yates_grundy":
            return self._sum(self.coupling * (a - b) ** 2, self.first)
        return self._sum(self.c * z * z) - 2 * self._sum(self.coupling * a * b, self.first)

    def _about_mean(self, z: Floats, factor: Floats | float) -> Floats:
        mean = self._sum(z) / np.maximum(self.k, 1)
        return (
            self._sum(factor * (z - mean[self.stratum]) ** 2) * self.k / np.maximum(self.k - 1, 1)
        )

    def _brewer(self, z: Floats) -> Floats:
        return self._about_mean(z, self.c)

    def _with_replacement(self, z: Floats) -> Floats:
        return self._about_mean(z, 1.0)

    def _deville(self, z: Floats) -> Floats:
        share = self.c / self._sum(self.c)[self.stratum]
        squares = self._sum(self.c * (z - self._sum(share * z)[self.stratum]) ** 2)
        return squares / np.maximum(self._sum(share * (1 - share)), 1e-300)

    def _successive_differences(self, z: Floats) -> Floats:
        terms = (self.c[1:] + self.c[:-1]) / 2 * np.diff(z) ** 2 * (np.diff(self.stratum) == 0)
        scale: Floats = self.k / (2 * np.maximum(self.k - 1, 1))
        return self._sum(terms, slice(1, None)) * scale

    def __call__(self, z: Floats) -> Floats:
        z = z[self.units]
        result = self.form(z)
        if not self.independent:
            result[self.k < 2] = 0
        if self.lone.size and self.lonely != "ignore":
            result[self.stratum[self.lone]] = self._lone_terms(z[self.lone])
        return result

    def _lone_terms(self, z: Floats) -> Floats:
        """About zero; or, collapsed, about the mean of two or three neighbouring strata."""
        if self.lonely == "adjust":
            return z * z
        parent = self.stage.strata.parent[self.stratum[self.lone]]
        order = np.argsort(parent, kind="stable")
        start = np.empty_like(order)
        start[order] = np.searchsorted(parent[order], parent[order])
        rank, siblings = np.argsort(order) - start, np.bincount(parent)[parent]
        team = start + np.minimum(rank // 2, np.maximum(siblings // 2 - 1, 0))
        size = np.bincount(team)[team]
        mean = np.where(size > 1, np.bincount(team, z)[team] / size, 0)
        terms: Floats = (z - mean) ** 2 * size / np.maximum(size - 1, 1)
        return terms


class Variance:
    def __init__(
        self, stages: Sequence[Stage], row_unit: Indices, method: Any, lonely: str
    ) -> None:
        if lonely not in LONELY:
            raise unknown("choice for lonely", lonely, LONELY)
        self.stages, self.row_unit, self.replicates = stages, row_unit, stages[0].options.replicates
        self.forms: list[_StageForm] = []
        self.notes: list[str] = []
        self._first_units = lineage(stages, row_unit)[1]
        if self.replicates > 1 and method in (None, "replicates"):
            self.name, self.df = "replicates", self.replicates - 1
            return
        names = list(method) if isinstance(method, list | tuple) else [method] * len(stages)
        if len(names) != len(stages):
            raise InputError(f"variance needs one name, or one for each of {len(stages)} stages")
        counts = np.ones(self.replicates, bool)
        for stage, name in zip(stages, names, strict=True):
            if name is not None and name not in METHODS:
                raise unknown("variance method", name, METHODS)
            counts = counts[stage.strata.parent]
            self.forms.append(
                form := _StageForm(stage, name or suited_method(stage), lonely, counts)
            )
            counts = counts[stage.stratum] & (form.within > 0)
            if form.lone.size:
                strata = counted(form.lone.size, "stratum has", "strata have")
                self.notes.append(f"{strata} one random unit, handled by lonely={lonely!r}")
            if not counts.any():
                break
        used = [form.method for form in self.forms]
        self.name = used[0] if len(set(used)) == 1 else ", then ".join(used)
        self.df = next(filter(None, map(self._freedom, self.forms)), 1)

    def rests_on_one_unit(self, rows: Flags) -> bool:
        """Whether these rows all come from one unit that the first stage drew at random."""
        units = self._first_units[rows]
        return bool(units.size and np.ptp(units) == 0 and self.stages[0].dispersion[units[0]])

    @staticmethod
    def _freedom(form: _StageForm) -> int:
        if form.independent:
            return int(form.units.size)
        return int(
            np.maximum(form.k - 1, 0).sum() + form.lone.size // 2 * (form.lonely == "collapse")
        )

    def __call__(self, y: Floats) -> float:
        """The variance of the estimated total of y."""
        totals = np.bincount(self.row_unit, y, self.stages[-1].stratum.size)
        variances: Array = np.zeros(totals.size)
        for depth in reversed(range(len(self.stages))):
            stage = self.stages[depth]
            parents = self.stages[depth - 1].stratum.size if depth else self.replicates
            z, parent = totals / stage.probability, stage.strata.parent
            totals = np.bincount(parent[stage.stratum], z, parents)
            if depth >= len(self.forms):
                variances = np.zeros(parents)
                continue
            form = self.forms[depth]
            within = np.bincount(parent[stage.stratum], form.within * variances, parents)
            variances = within + np.bincount(parent, form(z), parents)
        spread = variances.mean() if self.forms else totals.var(ddof=1)
        return float(spread / self.replicates)
