"""Efficient unbiased sparsification: the plan, and draws from it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from eus._checks import bit_generator, frozen, whole_number
from eus._errors import InputError, listing
from eus._kernels.designs.sequential import LineSampler
from eus._kernels.tools.variates import next_uniform
from eus._public import public, unversioned, versioned
from eus._types import Array, Floats, Indices, Seed, Tensor
from eus.designs._methods import METHODS, Method, method_named
from eus.sparsification._allocation import allocate
from eus.sparsification._divergences import Divergence
from eus.sparsification._entries import Entries, Leaf
from eus.sparsification._problem import Problem, checked_divergence
from eus.sparsification._result import Sparse
from eus.sparsification._rounding import rounded


def unbiased_method(name: str) -> Method:
    method = method_named(name)
    if not method.exact or method.replaces:
        usable = (m.name for m in METHODS.values() if m.exact and not m.replaces)
        raise InputError(
            f"method {name!r} does not keep each entry with exactly its probability; "
            f"choose from {listing(usable, 20)}"
        )
    return method


@public
class Sparsifier:
    """The unbiased sparsification of `p` with the least expected divergence, ready to draw.

    It keeps a copy of `p`. The arguments are those of `sparsify`.

    References
    ----------
    Barnes, Cameron, Chow, Cohen, Frankston, Howard, Kochman, Scheinerman and VanderKam (2024),
    Efficient Unbiased Sparsification.

    Examples
    --------
    >>> import eus
    >>> plan = eus.Sparsifier([0.6, 0.3, 0.1], 2)
    >>> plan.probabilities, plan.values, plan.heavy
    (array([1.  , 0.75, 0.25]), array([0.6, 0.4, 0.4]), array([0]))
    """

    _copies = True

    def __init__(
        self,
        p: Tensor,
        m: int,
        *,
        divergence: Divergence | None = None,
        method: str = "pivotal",
        axis: int | None = None,
        default: Tensor = 0,
        **options: object,
    ) -> None:
        self._m, self._divergence = whole_number(m, "m", least=1), checked_divergence(divergence)
        self._method = unbiased_method(method)
        self._options = self._method.options(options)
        self._problem = Problem(Entries(p, "p", copy=self._copies), axis)
        if default is not None and not (isinstance(default, int) and default == 0):
            self._problem.set_default(default, self._m, self._divergence)
        self._prepare()

    def _prepare(self) -> None:
        self._allocation = allocation = allocate(self._problem, self._m, self._divergence)
        self._check_range()
        design, capping = self._method.design, allocation.capping
        self._choose: Callable[[np.random.BitGenerator], Indices]
        if not self._problem.units.count:
            self._choose = lambda _: np.empty(0, np.int64)
        elif all(value is False for value in self._options.values()) and isinstance(
            sampler := design._make_sampler(self._options), LineSampler
        ):
            sampler.adopt(capping)
            self._choose = partial(_walk, sampler, capping.n)
        else:
            chosen = design(allocation.probabilities, **self._options)
            self._options, self._choose = chosen._options, chosen._draw

    def _check_range(self) -> None:
        problem, bound = self._problem, self._allocation.largest_value
        entries = problem.entries
        limits = [float(np.finfo(leaf.dtype).max) for leaf in entries.leaves]
        if bound is not None and bound < 0.999 * min(limits, default=1):
            return
        s = problem.units.spread(self._allocation.probabilities)
        entries.refuse(
            (s < np.finfo(float).tiny) & (problem.offsets != 0),
            "the probability of keeping {} underflows, so it would be lost; raise m, change the "
            "divergence, or set such entries to the default yourself",
        )
        values = self._exact_values(slice(None), s)
        too_large = np.empty(s.size, bool)
        for leaf, limit in zip(entries.leaves, limits, strict=True):
            part = values[leaf.run]
            too_large[leaf.run] = ~(np.abs(part.real) <= limit)
            if problem.is_complex:
                too_large[leaf.run] |= ~(np.abs(part.imag) <= limit)
        entries.refuse(
            too_large,
            "to stay unbiased, {} would be kept as a value that overflows its type; "
            "convert p to a wider type, scale it down or raise m",
        )

    def _exact_values(self, entries: Indices | slice, s: Floats) -> Array:
        problem, common = self._problem, self._allocation.common_value
        p = problem.widened(problem.entries.values[entries])
        light = (s > 0) & (s < 1)
        with np.errstate(all="ignore"):
            if common is not None:
                return np.where(light, np.copysign(common, p), p)
            if problem.default is None:
                return np.where(light, p / s, p)
            return np.where(light, problem.default[entries] + problem.offsets[entries] / s, p)

    def _by_leaf(self, per_entry: Array) -> Any:
        def shaped(leaf: Leaf) -> Any:
            part = frozen(per_entry[leaf.run])
            if leaf.places is None:
                return part
            return Sparse(leaf.places, part, leaf.shape, 0, leaf.places).to_scipy()

        entries = self._problem.entries
        return entries.restore([shaped(leaf) for leaf in entries.leaves])

    @property
    def probabilities(self) -> Tensor:
        """Each flat entry's probability of being kept, or each slice's if there is an axis.

        >>> import eus
        >>> eus.Sparsifier([-9, 1, 2], 1).probabilities * 12
        array([9., 1., 2.])
        """
        s = self._allocation.probabilities
        return s if self._problem.units.sliced else self._by_leaf(s)

    @property
    def values(self) -> Tensor:
        """Each flat entry's value if it is kept, in double precision.

        >>> import eus
        >>> eus.Sparsifier([-9, 1, 2], 1).values
        array([-12.,  12.,  12.])
        """
        s = self._problem.units.spread(self._allocation.probabilities)
        return self._by_leaf(self._exact_values(slice(None), s))

    @property
    def heavy(self) -> Tensor:
        """The flat indices of the entries, or those of the slices, that are always kept unchanged.

        >>> import eus
        >>> eus.Sparsifier([1, 50, 1], 2).heavy
        array([1])
        """
        heavy, entries = np.flatnonzero(self._allocation.probabilities == 1), self._problem.entries
        if self._problem.units.sliced:
            return heavy
        return entries.restore([f.flat_indices(heavy[f.share(heavy)]) for f in entries.leaves])

    def expected_divergence(self, divergence: Divergence | None = None) -> float:
        """The exact mean divergence of a draw from `p`, before rounding into p's type.

        Parameters
        ----------
        divergence : optional
            Any of `eus.divergences`. By default, the one that the plan minimises.

        Examples
        --------
        >>> import eus
        >>> plan = eus.Sparsifier([0.5, 0.2, 0.15, 0.1, 0.05], 3)
        >>> round(plan.expected_divergence(), 9)
        0.05
        >>> round(plan.expected_divergence(eus.divergences.ChiSquared()), 9)
        0.5
        """
        problem = self._problem
        divergence = self._divergence if divergence is None else checked_divergence(divergence)
        problem.check_signs(divergence)
        s = problem.units.spread(self._allocation.probabilities)
        dropped = problem.at_default(divergence._term, divergence)
        kept = problem.evaluate(divergence._term, self._exact_values(slice(None), s))
        problem.entries.refuse(
            ~np.isfinite(kept),
            f"{divergence!r} is undefined or overflows at the kept value of {{}}",
        )
        roots = problem.root_weights(divergence)
        return float((((1 - s) * dropped + s * kept) * (1 if roots is None else roots**2)).sum())

    def draw(self, rng: Seed = None) -> Tensor:
        """Draw one sparsification, as `sparsify` returns it.

        >>> import eus
        >>> eus.Sparsifier([0.3, 0.3, 0.4], 2).draw(rng=1).values
        array([0.5, 0.5])
        """
        source, problem = bit_generator(rng), self._problem
        units = self._choose(source)
        chosen, owner = problem.units.entries(units)
        u, common, results = next_uniform(source), self._allocation.common_value, []
        if common is None:
            exact = self._exact_values(chosen, self._allocation.at(units)[owner])
        for leaf in problem.entries.leaves:
            share = leaf.share(chosen)
            if common is None:
                values = rounded(exact[share], leaf.dtype, u)
            else:
                p = problem.entries.values[chosen[share]].astype(leaf.dtype, copy=False)
                level = rounded(np.array([min(common, float(np.finfo(p.dtype).max))]), p.dtype, u)
                values = np.copysign(np.maximum(np.abs(p), level), p)
            indices = leaf.flat_indices(chosen[share])
            kept = units if problem.units.sliced else indices
            results.append(Sparse(indices, values, leaf.shape, self._default_of(leaf), kept))
        return problem.entries.restore(results)

    def _default_of(self, leaf: Leaf) -> Any:
        default = self._problem.default
        if default is None or leaf.run.start == leaf.run.stop:
            return leaf.dtype.type(0)
        part = rounded(default[leaf.run], leaf.dtype, 0)
        return part[0] if (part == part[0]).all() else part.reshape(leaf.shape)

    def __getstate__(self) -> dict[str, object]:
        state = {k: v for k, v in vars(self).items() if k not in ("_allocation", "_choose")}
        return versioned(state | {"_method": self._method.name})

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(unversioned(state))
        # Release 1.0.0 stored the method's whole row.
        self._method = method_named(getattr(self._method, "name", self._method))
        self._prepare()

    def __repr__(self) -> str:
        return (
            f"Sparsifier(N={self._problem.units.count}, m={self._m}, "
            f"divergence={self._divergence!r}, method={self._method.name!r})"
        )


class BorrowingSparsifier(Sparsifier):
    """A plan that is gone before the caller can change `p`."""

    _copies = False


def _walk(sampler: LineSampler, n: int, source: np.random.BitGenerator) -> Indices:
    out = np.empty(n, np.int64)
    sampler.draw(source, out, 1)
    return out
