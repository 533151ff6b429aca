"""The functions that take data either in memory or on Dask, and hand it to the right layer."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from eus._types import Seed

if TYPE_CHECKING:
    from eus.sparsification._divergences import Divergence
    from eus.survey._sample import Sample


def _is_dask(data: Any) -> bool:
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "to_delayed")


def sample(
    frame: Any,
    n: Any = None,
    *,
    size: str | None = None,
    strata: str | Sequence[str] | None = None,
    cluster: str | Sequence[str] | None = None,
    method: str = "max_entropy",
    rate: Any = None,
    rounding: str | None = None,
    per_stratum: int | None = None,
    allocation: str = "proportional",
    sd: Any = None,
    cost: Any = None,
    power: float | None = None,
    minimum: Any = None,
    certainty: float | str | None = None,
    size_floor: float | None = None,
    size_ceiling: float | None = None,
    sort: str | Sequence[str] | None = None,
    serpentine: bool = False,
    replicates: int = 1,
    prefix: str = "",
    rng: Seed = None,
    **options: Any,
) -> "Sample":
    """Draw rows, or clusters of rows, from a data frame.

    Parameters
    ----------
    frame : pandas, Polars, Arrow or Dask data frame
    n : int, mapping or table
        The total sample size, certainty units included. Or each stratum's: a mapping by label,
        or a table with the strata's columns and a column "n".
    size : str, optional
        The column that probabilities are proportional to. Without it they are equal.
    strata : str or list of str, optional
    cluster : str or list of str, optional
        Draw whole clusters. A cluster's size is the sum of its rows'.
    method : str
        The design, as for `eus.draw`.
    rate : float, mapping or table
        In place of `n`: the fraction of each stratum to draw.
    rounding : {"up", "nearest", "none"}, optional
        How a rate becomes a stratum's sample size. By default up, with a warning if that adds much.
        "nearest" still takes at least 1; "none" is for Poisson sampling.
    per_stratum : int
        In place of `n`: the same number from each stratum, or all of a smaller one.
    allocation : str
        How a total is shared among strata: "proportional" (to count), "proportional_to_size",
        "equal", "neyman", "cost_optimal" or "power".
    sd, cost : str, mapping or table
        For Neyman and cost-optimal allocation: a column whose standard deviation, or mean cost, is
        taken in each stratum; or those figures by stratum.
    power : float
        For power allocation: the exponent of each stratum's total size or count; 0.5 by default.
    minimum : int, mapping or table
        The least that a stratum is allocated; 1 by default.
    certainty : float or str, optional
        Take every unit of at least this size, or every unit that this column flags.
    size_floor, size_ceiling : float, optional
        Smaller and larger sizes count as these.
    sort : str or list of str, optional
        Control sorting within strata, for the systematic, pivotal and Chromy designs.
    serpentine : bool
        Reverse each sorting column's direction in every other group of those before it.
    replicates : int
        Draw this many independent samples.
    prefix : str
        Put before the names of the added columns, if the frame uses those names.
    rng : None, int or numpy.random.Generator
        A seed is always recorded: this one, or one that is made.
    **options
        The design's own options. `prn`, `balance` and `spread` name columns.

    Returns
    -------
    Sample
        With `.data`; `total`, `mean`, `proportion` and `ratio`; `subsample`, `summary`, `plot`,
        `save`, `attach` and `handover`.

    Examples
    --------
    >>> import eus
    >>> schools = eus.datasets.schools("pandas")
    >>> eus.sample(schools, n=300, size="students", strata="school_type", rng=1).data.shape
    (300, 12)
    """
    given = {k: v for k, v in locals().items() if k not in ("frame", "rng", "options")}
    from eus.selection._options import Options
    from eus.selection._stage import recorded_seed

    checked, seed = Options.checked(given | options), recorded_seed(rng)
    if _is_dask(frame):
        from eus.distributed._frames import sample_dask

        return sample_dask(frame, checked, seed)
    from eus.survey._first_stage import sample_frame

    return sample_frame(frame, checked, seed)


def sparsify(
    p: Any,
    m: int,
    *,
    divergence: "Divergence | None" = None,
    method: str = "pivotal",
    axis: int | None = None,
    default: Any = 0,
    rng: Seed = None,
    **options: Any,
) -> Any:
    """Keep at most `m` entries of `p`, so that the mean is `p` and the divergence is least.

    Parameters
    ----------
    p : array_like, tensor, SciPy sparse array, a dict or list of them, or a Dask array
        Real or complex entries, in any shape. A dict or list shares one budget.
    m : int
        How many entries survive.
    divergence : optional
        One of `eus.divergences`. By default, squared Euclidean distance, for which the sum of
        magnitudes is kept too.
    method : str
        The design that chooses the survivors. With "poisson", `m` survive on average.
    axis : int, optional
        Keep `m` whole slices along this axis: rows for 0, columns for 1.
    default : number, array_like or "best"
        What a dropped entry becomes. "best" finds the constant with the least squared error.
    rng : None, int or numpy.random.Generator
    **options
        The design's own options, such as `shuffle`.

    Returns
    -------
    Sparse, or a dict or list of them
        Flat `.indices`, `.values` in p's type, `.shape`, `.default` and `.kept`, with
        `.toarray()` and `.to_scipy()`.

    Examples
    --------
    >>> import eus
    >>> eus.sparsify([0.6, 0.3, 0.1], 2, rng=1).toarray()
    array([0.6, 0. , 0.4])
    """
    options |= {"divergence": divergence, "method": method, "axis": axis, "default": default}
    if _is_dask(p):
        from eus.distributed._arrays import sparsify_dask

        return sparsify_dask(p, m, rng, **options)
    from eus.sparsification._sparsifier import BorrowingSparsifier

    return BorrowingSparsifier(p, m, **options).draw(rng)
