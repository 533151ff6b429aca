"""`eus.sparsify`, which takes an array in memory or on Dask."""

from typing import Any

from eus._extras import is_dask
from eus._types import Seed, Tensor
from eus.sparsification._divergences import Divergence
from eus.sparsification._sparsifier import BorrowingSparsifier


def sparsify(
    p: Tensor,
    m: int,
    *,
    divergence: Divergence | None = None,
    method: str = "pivotal",
    axis: int | None = None,
    default: Tensor = 0,
    rng: Seed = None,
    **options: object,
) -> Tensor:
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
    plan: dict[str, Any] = {"divergence": divergence, "method": method, "axis": axis}
    plan |= {"default": default, **options}
    if is_dask(p):
        from eus.distributed._arrays import sparsify_dask

        return sparsify_dask(p, m, rng, **plan)
    return BorrowingSparsifier(p, m, **plan).draw(rng)
