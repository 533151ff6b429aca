"""Sen, Yates and Grundy's sum over pairs, for all domains in one pass."""

from .common cimport i64
from .workspace cimport Workspace, tick


def pair_sums(
    const double[::1] pairs,
    const i64[::1] row,
    const double[::1] p,
    const i64[::1] unit,
    const i64[::1] ends,
    const double[::1] z,
    double[::1] squares,
    double[::1] couplings,
):
    """With c = p[i] p[j] / pairs[row[i] + j] - 1, sum over the pairs of cells within each run.

    Cell a is of unit[a] and has the score z[a]; its run, in which units ascend, stops at ends[a].
    Each pair adds c (z[a] - z[b])**2 to the earlier cell's `squares`, and c to both `couplings`.
    """
    cdef Workspace space = Workspace()
    cdef i64 a, b, first
    cdef double c, own_squares, own_couplings, p_a, z_a
    with nogil:
        for a in range(unit.shape[0]):
            first, p_a, z_a = row[unit[a]], p[unit[a]], z[a]
            own_squares = own_couplings = 0
            for b in range(a + 1, ends[a]):
                c = p_a * p[unit[b]] / pairs[first + unit[b]] - 1
                own_squares += c * (z_a - z[b]) * (z_a - z[b])
                own_couplings += c
                couplings[b] += c
            squares[a] = own_squares
            couplings[a] += own_couplings
            tick(space, 2 * (ends[a] - a))
