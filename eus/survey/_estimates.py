"""Totals, means, proportions and ratios, with their precision."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eus._checks import real_number
from eus._errors import InputError, counted, unknown
from eus._types import Flags, Floats
from eus.frames._frame import Frame
from eus.frames._groups import key_of, plain, shown
from eus.frames._table import Table, formatted
from eus.selection._options import column_names
from eus.survey._variance import Variance


@dataclass(frozen=True)
class Estimate:
    """An estimate and its precision.

    Attributes
    ----------
    value, se : the estimate and its standard error
    ci : the confidence interval at `level`, from Student's t with `df` degrees of freedom
    variance_method : the estimator of variance that was used
    design_effect : the variance over that of a simple random sample of as many rows
    rows : how many rows it rests on
    notes : how missing values and lone units were handled, if there were any
    """

    value: float
    se: float
    ci: tuple[float, float]
    level: float
    df: int
    variance_method: str
    design_effect: float
    rows: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        low, high = map(formatted, self.ci)
        return "\n".join(
            [
                f"{formatted(self.value)} (SE {formatted(self.se)}; "
                f"{100 * self.level:g}% CI {low} to {high}; {self.variance_method})",
                *self.notes,
            ]
        )


def figures_of(estimates: Sequence[Estimate]) -> dict[str, list[Any]]:
    return {
        "value": [e.value for e in estimates],
        "se": [e.se for e in estimates],
        "ci_low": [e.ci[0] for e in estimates],
        "ci_high": [e.ci[1] for e in estimates],
        "design_effect": [e.design_effect for e in estimates],
        "rows": [e.rows for e in estimates],
    }


class Estimates(Mapping[Any, Estimate]):
    """An `Estimate` for each domain or category, by its label."""

    def __init__(
        self, names: Sequence[str], estimates: dict[tuple[Any, ...], Estimate], backend: str
    ) -> None:
        self._estimates = {shown(label): estimate for label, estimate in estimates.items()}
        self._by_key = {key_of(label): estimate for label, estimate in estimates.items()}
        all_ = list(estimates.values())
        self._table = Table(
            {name: [label[k] for label in estimates] for k, name in enumerate(names)},
            figures_of(all_),
            backend,
            _notes=(
                *(
                    f"{100 * e.level:g}% intervals; variance by {e.variance_method}"
                    for e in all_[:1]
                ),
                *dict.fromkeys(note for e in all_ for note in e.notes),
            ),
        )

    def __getitem__(self, label: Any) -> Estimate:
        if key_of(label) not in self._by_key:
            raise KeyError(label)
        return self._by_key[key_of(label)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def to_frame(self) -> Any:
        """One row for each estimate, in the kind of data frame that the sample is in.

        >>> import eus
        >>> s = eus.sample(eus.datasets.schools("polars"), n=300, rng=1)
        >>> s.mean("score", by="school_type").to_frame().columns[:3]
        ['school_type', 'value', 'se']
        """
        return self._table.to_frame()

    def __repr__(self) -> str:
        return repr(self._table)

    def _repr_html_(self) -> str:
        return self._table._repr_html_()


class Estimator:
    """Estimates from the rows that have all the columns asked about."""

    def __init__(
        self, frame: Frame, weights: Floats, variance: Variance, by: Any, missing: str, level: float
    ) -> None:
        if missing not in ("error", "drop"):
            raise unknown("choice for missing", missing, ["error", "drop"])
        self.level = real_number(level, "level", lambda x: 0 < x < 1, "between 0 and 1")
        self.frame, self.weights, self.variance, self.missing = frame, weights, variance, missing
        self.present: Flags = np.ones(len(frame), bool)
        self.by = column_names(by, "by")
        for name in self.by:
            self._require(name, frame.missing(name))

    def _require(self, name: str, absent: Flags) -> None:
        if self.missing == "error":
            remedy = "fill them in, or pass missing='drop' to estimate for the respondents alone"
            self.frame.refuse(absent, name, "missing", remedy)
        self.present &= ~absent

    def numbers(self, name: str) -> Floats:
        y = self.frame.numbers(name)
        self.frame.refuse(np.isinf(y), name, "infinite", "correct them")
        self._require(name, np.isnan(y))
        return np.nan_to_num(y)

    def _classes(self, names: Sequence[str]) -> Iterator[tuple[tuple[Any, ...], Flags]]:
        """Each combination of these columns' values among the rows present, in sorted order."""
        rows = np.flatnonzero(self.present)
        if not names:
            yield (), self.present
            return
        part = self.frame.take(rows)
        groups = part.groups(names)
        keys = [part.sort_key(name)[groups.firsts] for name in names]
        labels = part.values(names, groups.firsts)
        for code in np.lexsort(keys[::-1]):
            inside = np.zeros(self.present.size, bool)
            inside[rows[groups.codes == code]] = True
            yield tuple(x.strip() if isinstance(x, str) else plain(x) for x in labels[code]), inside

    def result(self, y: Floats, x: Floats | None) -> Estimate | Estimates:
        """The total of y, or its ratio to the total of x."""
        self._check_some_present()
        found = {label: self._one(y, x, inside) for label, inside in self._classes(self.by)}
        return Estimates(self.by, found, self.frame.backend) if self.by else found[()]

    def proportions(self, name: str) -> Estimates:
        if name in self.by:
            raise InputError(f"{name!r} is both the column and one of by=")
        self._require(name, self.frame.missing(name))
        self._check_some_present()
        categories, ones = list(self._classes([name])), np.ones(self.present.size)
        found = {
            domain + category: self._one(ones * is_it, ones, inside, share=True)
            for domain, inside in self._classes(self.by)
            for category, is_it in categories
        }
        return Estimates((*self.by, name), found, self.frame.backend)

    def _check_some_present(self) -> None:
        if self.present.size and not self.present.any():
            raise InputError("every row has a missing value, so there is nothing to estimate from")

    def _one(self, y: Floats, x: Floats | None, inside: Flags, share: bool = False) -> Estimate:
        from scipy.special import expit, logit, stdtrit

        weights = self.weights * inside
        value, scores = float((weights * y).sum()), y * inside
        if x is not None:
            denominator = float((weights * x).sum())
            if not denominator:
                raise InputError(
                    "the estimated total of the denominator is 0, so there is no ratio"
                )
            value /= denominator
            scores = (y - value * x) * inside / denominator
        # Work on a scale near 1, where squares neither overflow nor underflow.
        scale = float(np.abs(scores).max(initial=0)) or 1.0
        scores = scores / scale
        variance = self.variance(scores)
        squares = ((weights * scores) ** 2).sum()
        variance *= abs(variance) > 1e-26 * squares  # below that it is only rounding
        if variance < -1e-12 * squares:
            raise InputError(
                f"variance={self.variance.name!r} came out negative, as it can by chance; "
                "use variance='brewer'"
            )
        se, rows = scale * float(max(variance, 0)) ** 0.5, int(inside.sum())
        margin = float(stdtrit(self.variance.df, (1 + self.level) / 2)) * se
        low, high = value - margin, value + margin
        if share and 0 < value < 1:
            low, high = expit(logit(value) + np.array([-margin, margin]) / (value * (1 - value)))
        notes = list(self.variance.notes)
        if x is not None and self.variance.rests_on_one_unit(inside):
            notes.append("an estimate rests on one sampled unit or cluster, so its SE is too small")
        if dropped := int((~self.present).sum()):
            notes.append(f"{counted(dropped, 'row')} with a missing value left out, not imputed")
        return Estimate(
            value,
            se,
            (float(low), float(high)),
            self.level,
            self.variance.df,
            self.variance.name,
            _design_effect(float(max(variance, 0)), scores, weights, rows),
            rows,
            tuple(notes),
        )


def _design_effect(variance: float, scores: Floats, weights: Floats, rows: int) -> float:
    population = float(weights.sum())
    if rows < 2:
        return np.nan
    spread = np.average((scores - np.average(scores, weights=weights)) ** 2, weights=weights)
    simple = float(spread) * population * (population - rows) / (rows - 1)
    return variance / simple if simple > 0 else np.nan
