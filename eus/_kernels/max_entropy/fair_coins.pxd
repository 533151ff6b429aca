# Conditional Poisson sampling with no table of size probabilities: about 1.4 Poisson draws in a
# large sample, and at most 17, near d = 46.
#
# A working probability p is held as its offset from the nearer of 0 and 1: p, or p - 1, which keeps
# all its digits near 1. The sign bit tells the ends apart, even where the offset is 0. With
# s = |offset|, a Bernoulli(p) unit is a fair coin with probability 2 s, and otherwise stays at that
# end. Find the coins, and flip all but the first m, the closing coins. Those are a Binomial(m, 1/2)
# that must supply the rest of n: accept in proportion to that chance, and place the heads at
# random. In a large sample the closing coins hold nearly half the variance, so few tries fail.
from libc.math cimport copysign, fabs, sqrt

from ..tools.common cimport i64
from ..tools.randomness cimport bitgen_t, uniform


cdef inline double from_nearer_end(double offset) noexcept nogil:
    """The same probability, if the offset was from the farther end."""
    return offset if fabs(offset) <= 0.5 else copysign(1 - fabs(offset), -offset)


cdef inline i64 closing_coins(double expected) noexcept nogil:
    """m, for this expected number of coins."""
    # By Chernoff's bound there are fewer with probability below exp(-9.5**2 / 2) < exp(-45).
    cdef double DEVIATIONS = 9.5
    return <i64>max(0.0, expected - 1 - DEVIATIONS * sqrt(expected))


cdef inline bint accepts(bitgen_t* rng, i64 m, i64 heads) noexcept nogil:
    """True with probability C(m, heads) / C(m, m // 2)."""
    if not 0 <= heads <= m:
        return False
    cdef double u = uniform(rng), ratio = 1
    cdef i64 k
    for k in range(min(heads, m - heads), m // 2):
        ratio *= (k + 1.0) / (m - k)
        if ratio <= u:
            return False
    return True
