from numpy.random import BitGenerator

from eus._types import Array, Floats, Indices

def place_cells(
    lengths: Floats, starts: Indices, n: Indices, fractions: Floats, counts: Indices
) -> None: ...
def step_through(p: Floats, starts: Indices, gaps: Floats, out: Indices) -> int: ...
def duel_through(
    bit_generator: BitGenerator,
    p: Floats,
    starts: Indices,
    fractions: Floats,
    counts: Indices,
    out: Indices,
    takes_incoming: Array,
    carried: Indices,
) -> int: ...
