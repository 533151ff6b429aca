"""The divergences that a sparsifier can minimise. Each is a sum over entries of f(q, p)."""

from eus._public import public as _public
from eus.sparsification._divergences import (
    Alpha,
    Bregman,
    ChiSquared,
    FDivergence,
    Hellinger,
    JensenShannon,
    KullbackLeibler,
    Separable,
    SquaredEuclidean,
)

__all__ = [
    "Alpha",
    "Bregman",
    "ChiSquared",
    "FDivergence",
    "Hellinger",
    "JensenShannon",
    "KullbackLeibler",
    "Separable",
    "SquaredEuclidean",
]

for _name in __all__:
    _public(globals()[_name], __name__)
