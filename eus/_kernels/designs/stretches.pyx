"""Systematic and pivotal selection along one cell's stretch of a line that runs through many."""

from libc.math cimport floor

from ..tools.common cimport Sum, accumulate, i64, value
from ..tools.randomness cimport bitgen_t, unwrap
from ..tools.rounding cimport duel

cdef enum:
    INCOMING = -1  # the undecided unit that earlier cells hand on
    NOBODY = -2


def place_cells(
    const double[::1] lengths, const i64[::1] starts, const i64[::1] n, double[::1] fractions,
    i64[::1] counts,
):
    """How far into an interval each cell starts, and how many intervals end in it."""
    cdef Sum position
    cdef i64 h, c, done
    with nogil:
        for h in range(n.shape[0]):
            position, done = Sum(0, 0), 0
            for c in range(starts[h], starts[h + 1]):
                fractions[c] = max(0.0, value(position))
                accumulate(&position, lengths[c])
                counts[c] = min(<i64>max(0.0, floor(value(position))), n[h] - done)
                if c == starts[h + 1] - 1:
                    counts[c] = n[h] - done
                accumulate(&position, -counts[c])
                done += counts[c]


def step_through(const double[::1] p, const i64[::1] starts, const double[::1] gaps, i64[::1] out):
    """`gaps` is the distance from each cell's start to its first point. Returns the count."""
    cdef Sum gap
    cdef i64 c, unit, count = 0
    with nogil:
        for c in range(gaps.shape[0]):
            gap = Sum(gaps[c], 0)
            for unit in range(starts[c], starts[c + 1]):
                accumulate(&gap, -p[unit])
                if p[unit] >= 1 or (p[unit] > 0 and value(gap) < 0):
                    accumulate(&gap, 1)
                    out[count] = unit
                    count += 1
    return count


def duel_through(
    bit_generator, const double[::1] p, const i64[::1] starts, const double[::1] fractions,
    const i64[::1] counts, i64[::1] out, unsigned char[::1] takes_incoming, i64[::1] carried,
):
    """The incoming unit duels as a stand-in: its fate does not depend on which unit it is.

    Writes the units taken and each cell's own undecided unit, and returns how many were taken.
    """
    cdef bitgen_t* rng = unwrap(bit_generator)
    cdef i64 c, i, unit, holder, first, last, count = 0
    cdef double held, other
    cdef Sum position  # what the holder has, free of the error that many sums would build up
    with bit_generator.lock, nogil:
        for c in range(fractions.shape[0]):
            holder, position, first, last = INCOMING, Sum(fractions[c], 0), count, -1
            for unit in range(starts[c], starts[c + 1]):
                if p[unit] >= 1:
                    out[count], last = unit, count if last < 0 else last
                    count += 1
                elif p[unit] > 0:
                    held, other = max(0.0, min(value(position), 1.0)), p[unit]
                    accumulate(&position, other)
                    duel(rng, &held, &other)
                    if max(held, other) >= 1:
                        accumulate(&position, -1)
                        out[count], last = holder if held >= 1 else unit, count
                        count += 1
                    holder = unit if held >= 1 or (0 < other < 1 and held == 0) else holder
            # A cell that ends a rounding error from a whole number may be one unit off its count.
            # The unit that it takes early, or hands on, is then all but certain.
            if count - first < counts[c]:
                out[count], holder = holder, NOBODY
                count += 1
            elif count - first > counts[c] and last >= 0:
                count -= 1
                holder, out[last] = out[last], out[count]
            carried[c], takes_incoming[c] = holder, False
            for i in range(first, count):
                if out[i] == INCOMING:
                    count -= 1
                    out[i], takes_incoming[c] = out[count], True
                    break
    return count
