"""A sparsified array, and the average of many."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from eus._checks import refuse_bad_sizes, vector
from eus._errors import InputError
from eus._memory import require_memory
from eus._public import Versioned, public
from eus._types import Array, Indices, Tensor
from eus.sparsification._entries import rebuilder, walk


@public
@dataclass(frozen=True, eq=False)
class Sparse(Versioned):
    """The entries that survived.

    Attributes
    ----------
    indices : ascending flat (C-order) indices of the survivors
    values : their values, in p's floating type
    shape : p's shape
    default : what every other entry holds: a number, or an array of p's shape
    kept : the indices along `axis` of the slices that survived; without an axis, `indices`

    Examples
    --------
    >>> import eus
    >>> eus.sparsify([0, 5, 0, 2], 2).indices
    array([1, 3])
    """

    indices: Indices
    values: Array
    shape: tuple[int, ...]
    default: Array | np.generic | float = field(repr=False)
    kept: Indices = field(repr=False)

    def toarray(self) -> Array:
        """The dense array.

        >>> import eus
        >>> eus.sparsify([0, 5, 0, 2], 3).toarray()
        array([0., 5., 0., 2.])
        """
        size = math.prod(self.shape) * self.values.itemsize
        require_memory(size, f"a dense array of shape {self.shape}", "use to_scipy()")
        dense = np.zeros(self.shape, self.values.dtype)
        if np.any(self.default):
            dense[...] = self.default
        dense.reshape(-1)[self.indices] = self.values
        return dense

    def to_scipy(self) -> Tensor:
        """A `scipy.sparse.coo_array`. SciPy has no float16, which becomes float32.

        >>> import eus
        >>> eus.sparsify([[0, 5], [0, 2]], 3).to_scipy().nnz
        2
        """
        from scipy.sparse import coo_array

        if np.any(self.default):
            raise InputError("a SciPy sparse array cannot have a default other than 0; use toarray")
        shape = self.shape or (1,)
        values = self.values.astype(np.promote_types(self.values.dtype, np.float32))
        places: Any = np.unravel_index(self.indices, shape)
        return coo_array((values, places), shape=shape)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a sparsified array cannot be made dense without a copy")
        return np.asarray(self.toarray(), dtype)


def _leaves(result: Any, name: str) -> dict[str, Sparse]:
    leaves = {path[len(name) :]: leaf for path, leaf in walk(result, name)}
    for path, leaf in leaves.items():
        if not isinstance(leaf, Sparse):
            raise InputError(f"{name}{path} is a {type(leaf).__name__}, not a result of sparsify")
    return leaves


def average(results: Iterable[Tensor], *, weights: ArrayLike | None = None) -> Tensor:
    """The mean of sparsified arrays, in double precision, without making any of them dense.

    Parameters
    ----------
    results : iterable
        Results of `sparsify` or `Sparsifier.draw`, all of one shape or structure.
    weights : array_like, optional
        A non-negative weight for each, such as a client's number of examples.

    Returns
    -------
    Sparse, or a nest of them

    Examples
    --------
    >>> import eus
    >>> eus.average([eus.sparsify([4, 0, 0], 1), eus.sparsify([0, 0, 2], 1)]).toarray()
    array([2., 0., 1.])
    """
    if isinstance(results, Sparse | dict) or not (results := list(results)):
        raise InputError("results must be a list that holds at least one result of sparsify")
    shares = np.ones(len(results)) if weights is None else vector(weights, "weights").astype(float)
    refuse_bad_sizes(shares, "weights")
    if shares.size != len(results) or not shares.any():
        raise InputError(f"weights needs {len(results)} numbers, and one at least above 0")
    shares /= shares.max()
    nests = [_leaves(result, f"results[{k}]") for k, result in enumerate(results)]
    forms = [{path: leaf.shape for path, leaf in nest.items()} for nest in nests]
    for k, form in enumerate(forms):
        if form != forms[0]:
            raise InputError(f"results[{k}] differs in shape or structure from results[0]")
    means = [_mean([nest[path] for nest in nests], shares / shares.sum()) for path in nests[0]]
    return rebuilder(results[0])(means)


def _mean(parts: list[Sparse], shares: Array) -> Sparse:
    def default_at(default: Any, indices: Indices) -> Any:
        return default.flat[indices] if np.ndim(default) else default

    indices = np.unique(np.concatenate([part.indices for part in parts]))
    dtype = np.result_type(np.float64, *{part.values.dtype for part in parts})
    default = sum(s * np.asarray(p.default, dtype) for s, p in zip(shares, parts, strict=True))
    values = np.zeros(indices.size, dtype) + default_at(default, indices)
    for share, part in zip(shares, parts, strict=True):
        offsets = part.values.astype(dtype) - default_at(part.default, part.indices)
        values[indices.searchsorted(part.indices)] += share * offsets
    return Sparse(indices, values, parts[0].shape, default, indices)
