from eus._types import Floats, Indices

def pair_sums(
    pairs: Floats,
    row: Indices,
    p: Floats,
    unit: Indices,
    ends: Indices,
    z: Floats,
    squares: Floats,
    couplings: Floats,
) -> None: ...
