from ..tools.capping cimport Blocks
from ..tools.common cimport i64
from ..tools.randomness cimport bitgen_t
from ..tools.workspace cimport Workspace
from ..vector.dispatch cimport BLOCK


# Light units laid end to end and cut into n intervals. Lengths are whole ticks, about 2**56 to
# an interval, so no error builds up along the line and the intervals cover it exactly.
cdef struct Line:
    Blocks blocks
    i64* ticks      # of each block
    i64 n
    i64 step        # ticks in an interval
    i64 longer      # the first so many intervals have one more
    double density  # ticks to a unit of scaled magnitude


# A place on the line, which only moves forward.
cdef struct Cursor:
    i64 block
    i64 origin      # the start of the current interval, in ticks from the start of the block
    i64 loaded      # the block whose running sums these are
    double sums[2 * BLOCK]  # followed by the light sizes themselves


cdef int lay_out(Line* line, const Blocks* blocks, i64 n, Workspace space) except -1 nogil
cdef int lay_out_all(Line* line, const double* x, i64 size, i64 n, Workspace space) except -1 nogil
cdef void rewind(Cursor* cursor) noexcept nogil
cdef i64 locate(const Line* line, Cursor* cursor, i64 offset) noexcept nogil
cdef i64 pick_one(const Line* line, bitgen_t* rng) noexcept nogil
cdef void walk_systematic(const Line* line, bitgen_t* rng, i64* out) noexcept nogil
cdef void walk_pivotal(const Line* line, bitgen_t* rng, i64* out) noexcept nogil
