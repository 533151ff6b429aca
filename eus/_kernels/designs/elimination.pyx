"""Tille's elimination, and its complement, the generalised Midzuno design.

Going from size k + 1 to k removes a unit with probability 1 - pi(k) / pi(k + 1), where pi(k) is
the capping at size k. A unit is safe until the step at which it turns light, its entry. After
that it shares one rate with all light units, so they are a pool to draw from uniformly.
"""

from libc.math cimport exp, expm1, log1p
from libc.string cimport memset

from ..tools.common cimport Sum, accumulate, from_bits, i64, value
from ..tools.randomness cimport below, bitgen_t, uniform
from ..tools.sorting cimport Item, ascending
from ..tools.workspace cimport Workspace, tick
from .sampler cimport Pairs, Sampler, add_pair


cdef inline double odds(double rate) noexcept nogil:
    return rate / (1 - rate) if rate < 1 else 1e300


cdef inline double log_ratio(double first, double second) noexcept nogil:
    """log P(both survive a step) / (P(one survives) P(the other does)), from their odds."""
    return log1p(-first * second) if first * second < 1 - 1e-14 else -1e3


cdef class Tille(Sampler):
    cdef bint complement
    cdef i64 kept       # the size at which elimination stops
    cdef Item* order    # the units, smallest first
    cdef i64* entry     # in that order: the size that the unit's first step leads to
    cdef double* level  # of the capping at each size from `kept` up

    cdef int setup(self) except -1 nogil:
        cdef const double* x = self.p
        cdef double* flipped
        cdef i64 m, k, steps, N = self.N
        cdef double size, ratio
        cdef Sum total = Sum(0, 0)
        if self.complement:
            x = flipped = self.memory.reals(N)
            for m in range(N):
                flipped[m] = 1 - self.p[m]
        self.kept = N - self.n if self.complement else self.n
        self.order = ascending(x, N, self.memory)
        self.entry, self.level = self.memory.integers(N), self.memory.reals(N)
        k = N - 1
        for m in range(N):
            size = from_bits(self.order[m].key)
            ratio = value(total) / size
            steps = <i64>ratio + (<i64>ratio < ratio)  # without SSE4, ceil is a slow call
            self.entry[m] = min(k, max(self.kept, N - m - 1 + max(1, steps)))
            while k > self.entry[m]:
                self.level[k] = value(total) / (k - (N - m))
                k -= 1
            accumulate(&total, size)
        for k in range(self.kept, k + 1):
            self.level[k] = value(total) / k
        return 0

    cdef inline double first_rate(self, i64 m) noexcept nogil:
        return max(0.0, 1 - from_bits(self.order[m].key) / max(self.level[self.entry[m]], 5e-324))

    cdef i64 choose(self, bitgen_t* rng, Workspace space, i64* out) except -1 nogil:
        cdef i64* pool = space.integers(self.N)
        cdef char* stays = <char*>space.take(self.N, 1)
        cdef i64 k, older, victim, size = 0, m = 0
        cdef double u
        for k in range(self.N - 1, self.kept - 1, -1):
            older, victim = size, -1
            u = uniform(rng) if m < self.N and self.entry[m] == k else 1
            while m < self.N and self.entry[m] == k:
                if victim < 0:
                    u -= self.first_rate(m)
                    victim = size if u < 0 else -1
                pool[size] = self.order[m].unit
                size += 1
                m += 1
            if victim < 0:
                victim = below(rng, older) if older else 0
            size -= 1
            pool[victim] = pool[size]
            tick(space, 10)
        memset(stays, 0, self.N)
        for k in range(size):
            stays[pool[k]] = True
        k = size = 0
        while size < self.n:
            out[size] = k
            size += stays[k] != self.complement
            k += 1
        return self.n

    cdef int pair(self, const Pairs* pairs, Workspace space) except -1 nogil:
        """Through log(pi_ij / (pi_i pi_j)), a sum over steps that serves the complement too."""
        cdef i64* rank = space.integers(self.N)
        cdef double* pooled = space.reals(self.N)  # the sum over the steps below each size
        cdef i64* entry = space.integers(pairs.size)
        cdef double* own = space.reals(2 * pairs.size)
        cdef double* change = own + pairs.size     # for a pair with a unit that entered earlier
        cdef Sum total = Sum(0, 0)
        cdef i64 k, a, b
        cdef double rate, p, q, excess
        for k in range(self.N):
            rank[self.order[k].unit] = k
        for k in range(self.kept, self.N):
            pooled[k] = value(total)
            accumulate(&total, log_ratio(self.pool_odds(k), self.pool_odds(k)))
        for a in range(pairs.size):
            k = rank[pairs.units[a]]
            entry[a], own[a] = self.entry[k], odds(self.first_rate(k))
            rate = pooled[entry[a]] + log_ratio(own[a], self.pool_odds(entry[a]))
            change[a] = expm1(rate) if self.complement else exp(rate)
        for a in range(pairs.size):
            p = self.p[pairs.units[a]]
            for b in range(a + 1, pairs.size):
                q = self.p[pairs.units[b]]
                if entry[a] == entry[b]:
                    rate = pooled[entry[a]] + log_ratio(own[a], own[b])
                    excess = expm1(rate) if self.complement else exp(rate)
                else:
                    excess = change[a if entry[a] < entry[b] else b]
                add_pair(
                    pairs, a, b,
                    p * q + (1 - p) * (1 - q) * excess if self.complement else p * q * excess,
                )
            tick(space, 10 * pairs.size)
        return 0

    cdef inline double pool_odds(self, i64 k) noexcept nogil:
        if k == self.N - 1 or self.level[k + 1] == 0:
            return 0
        return max(0.0, self.level[k] - self.level[k + 1]) / self.level[k + 1]


cdef class Midzuno(Tille):
    def __cinit__(self):
        self.complement = True
