from numpy.random import BitGenerator

from eus._kernels.max_entropy.conditional import Conditional
from eus._types import Array, Floats, Indices

CELL_BYTES: int
INSTRUCTION_BYTES: int
CHARACTERISTIC_BYTES: int

def summarise_cells(
    p: Floats, starts: Indices, out: Array, counts: Indices, listed: Indices
) -> None: ...
def share_out(
    bit_generator: BitGenerator,
    cells: Array,
    starts: Indices,
    n: Indices,
    listed: Floats,
    listed_starts: Indices,
    instructions: Array,
    characteristics: Array,
) -> None: ...

class CellSampler(Conditional):
    def draw_cells(
        self,
        bit_generator: BitGenerator,
        p: Floats,
        starts: Indices,
        instructions: Array,
        listed: Floats,
        listed_starts: Indices,
        out: Indices,
        offsets: Floats,
    ) -> int: ...

def pair_strata(characteristics: Array, offsets: Floats, starts: Indices, out: Floats) -> None: ...
