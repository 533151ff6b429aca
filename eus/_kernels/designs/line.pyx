"""Systematic and pivotal selection along a line of blocks."""

from libc.math cimport INFINITY

from ..tools.capping cimport set_ceiling, summarise
from ..tools.common cimport prefetch, u64
from ..tools.randomness cimport uniform
from ..vector.dispatch cimport doubles, loops

cdef i64 INTERVAL = <i64>1 << 56  # ticks: finer than a double, and a block of 32 fits 63 bits


cdef int lay_out(Line* line, const Blocks* blocks, i64 n, Workspace space) except -1 nogil:
    """Needs n == 1, or no light unit much longer than an interval: a block must fit 63 bits."""
    cdef i64* ticks = space.integers(blocks.count)
    cdef double density = <double>INTERVAL * n / blocks.total
    cdef u64 length = 0
    cdef i64 block
    for block in range(blocks.count):
        ticks[block] = <i64>(blocks.sums[block] * density)
        length += ticks[block]
    # Both terms wrap around 2**64, and their small difference survives.
    cdef i64 excess = <i64>(length - <u64>INTERVAL * <u64>n)
    line.blocks, line.ticks, line.n, line.density = blocks[0], ticks, n, density
    line.longer = (excess % n + n) % n
    line.step = INTERVAL + (excess - line.longer) // n
    return 0


cdef int lay_out_all(Line* line, const double* x, i64 size, i64 n, Workspace space) except -1 nogil:
    cdef Blocks blocks
    summarise(&blocks, doubles(x, size), space)
    set_ceiling(&blocks, INFINITY)
    return lay_out(line, &blocks, n, space)


cdef void rewind(Cursor* cursor) noexcept nogil:
    cursor.block, cursor.origin, cursor.loaded = 0, 0, -1


cdef bint is_light(const Blocks* blocks, i64 unit) noexcept nogil:
    cdef double sums[2 * BLOCK]
    loops.prefix(blocks.x, unit // BLOCK, blocks.ceiling, blocks.scale, sums)
    return sums[BLOCK + unit % BLOCK] > 0


cdef i64 nearest_light(const Blocks* blocks, i64 first, i64 unit) noexcept nogil:
    """Rounding in the running sums can point just beside the unit that is meant."""
    cdef i64 other, end = min(first + BLOCK, blocks.x.size)
    for other in range(unit, end):
        if is_light(blocks, other):
            return other
    other = min(unit, end - 1)
    while other > first and not is_light(blocks, other):
        other -= 1
    return other


cdef inline void fetch_early(const char* start) noexcept nogil:
    cdef int row
    for row in range(4):
        prefetch(start + 64 * row)


cdef inline i64 seek(const Line* line, Cursor* cursor, i64 offset) noexcept nogil:
    """Move to the block that holds an offset; returns the offset from the block's start."""
    cdef i64 block = cursor.block, position = cursor.origin + offset
    while position >= line.ticks[block]:
        position -= line.ticks[block]
        block += 1
    cursor.block, cursor.origin = block, position - offset
    return position


cdef inline i64 find(const Line* line, Cursor* cursor, i64 offset) noexcept nogil:
    cdef const Blocks* blocks = &line.blocks
    cdef i64 position = seek(line, cursor, offset), block = cursor.block
    cdef i64 first = block * BLOCK, ahead = first + 16 * BLOCK
    if cursor.loaded != block:
        if ahead + 2 * BLOCK < blocks.x.size:
            fetch_early(<const char*>blocks.x.data + ahead * blocks.x.width)
            if blocks.x.factors != NULL:
                fetch_early(<const char*>(blocks.x.factors + ahead))
        loops.prefix(blocks.x, block, blocks.ceiling, blocks.scale, cursor.sums)
        cursor.loaded = block
    cdef int rank = loops.rank(cursor.sums, position / line.density)
    if rank < BLOCK and cursor.sums[BLOCK + rank] > 0:
        return first + rank
    return nearest_light(blocks, first, first + rank)


cdef i64 locate(const Line* line, Cursor* cursor, i64 offset) noexcept nogil:
    """The unit `offset` ticks into the current interval."""
    return find(line, cursor, offset)


cdef inline i64 between(i64 start, i64 end, double u) noexcept nogil:
    return min(start + <i64>(u * (end - start)), end - 1)


cdef i64 pick_one(const Line* line, bitgen_t* rng) noexcept nogil:
    """One unit, in proportion to its length, from a line of one interval."""
    cdef Cursor cursor
    rewind(&cursor)
    return find(line, &cursor, between(0, line.step, uniform(rng)))


cdef void separate(const Line* line, i64* out) noexcept nogil:
    """Rounding can hit a unit twice, about once in 1e15. Move the repeat to a neighbour."""
    cdef i64 k, size = line.blocks.x.size
    for k in range(1, line.n):
        if out[k] <= out[k - 1]:
            out[k] = out[k - 1] + 1
            while out[k] < size and not is_light(&line.blocks, out[k]):
                out[k] += 1
    for k in range(line.n - 1, -1, -1):
        if out[k] < size:
            break
        size -= 1
        while size > k and not is_light(&line.blocks, size):
            size -= 1
        out[k] = size


cdef void walk_systematic(const Line* line, bitgen_t* rng, i64* out) noexcept nogil:
    cdef Cursor cursor
    cdef i64 k, offset = between(0, line.step, uniform(rng))
    rewind(&cursor)
    for k in range(line.n):
        out[k] = find(line, &cursor, offset)
        cursor.origin += line.step + (k < line.longer)
    separate(line, out)


cdef void walk_pivotal(const Line* line, bitgen_t* rng, i64* out) noexcept nogil:
    """The ordered pivotal design, drawn as Deville's systematic sampling (Chauvet 2012).

    One unit is taken from each interval. The unit that straddles its start, with a before and
    b after, is taken with probability b / (1 - a) unless it was taken already; otherwise the
    point is uniform on the rest of the interval. Neither b nor b / (1 - a) exceeds the longest
    unit in its block, so most intervals are settled without finding the straddling unit.
    """
    cdef Cursor cursor
    cdef i64 k, unit, length, point, after, previous = -1
    cdef double u, before, ticks_per_size = line.blocks.scale * line.density * (1 + 1e-9)
    rewind(&cursor)
    for k in range(line.n):
        length = line.step + (k < line.longer)
        point, u = between(0, length, uniform(rng)), uniform(rng)
        seek(line, &cursor, 0)
        if min(<double>point, u * length) > line.blocks.peaks[cursor.block] * ticks_per_size:
            unit = find(line, &cursor, point)
        else:
            unit = find(line, &cursor, 0)
            after = <i64>(cursor.sums[unit % BLOCK] * line.density) - cursor.origin
            after = max(0, min(after, length - 1))
            before = cursor.sums[BLOCK + unit % BLOCK] * line.density - after
            if unit == previous or u * (length - before) >= after:
                point = point if point >= after else between(after, length, uniform(rng))
                unit = find(line, &cursor, point)
        out[k] = previous = unit
        cursor.origin += length
    separate(line, out)
