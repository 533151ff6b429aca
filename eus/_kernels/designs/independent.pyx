"""Designs driven by one uniform for each unit: Poisson and order sampling."""

from libc.math cimport INFINITY, sqrt

from ..tools.bernoulli cimport bernoulli
from ..tools.common cimport i64, to_bits
from ..tools.randomness cimport bitgen_t, uniform
from ..tools.sorting cimport Item, sort_items, sort_units
from ..tools.workspace cimport Workspace, tick
from .sampler cimport EVERYTHING, Pairs, Sampler, add_pair, row_of


cdef class Coordinated(Sampler):
    cdef object numbers
    cdef const double* prn

    def __init__(self, prn=None):
        cdef const double[::1] numbers
        if prn is not None and len(prn):
            self.numbers = numbers = prn
            self.prn = &numbers[0]


cdef class Poisson(Coordinated):
    def __cinit__(self):
        self.needs, self.random_size = EVERYTHING, True

    cdef i64 choose(self, bitgen_t* rng, Workspace space, i64* out) except -1 nogil:
        cdef i64 unit, count = 0
        if self.prn == NULL:
            return bernoulli(self.p, 1, self.N, rng, out)
        for unit in range(self.N):
            out[count] = unit
            count += self.prn[self.first_row + unit] < self.p[unit]
        return count

    cdef int pair(self, const Pairs* pairs, Workspace space) except -1 nogil:
        cdef i64 a, b
        for a in range(pairs.size):
            for b in range(a + 1, pairs.size):
                add_pair(pairs, a, b, self.p[pairs.units[a]] * self.p[pairs.units[b]])
        return 0


cdef class Order(Coordinated):
    """Takes the n units of lowest rank; ties go to the earlier unit."""

    cdef void rank(self, double* u) noexcept nogil:
        """Turn uniforms into ranks, scaled so that about n fall below 1."""

    cdef i64 choose(self, bitgen_t* rng, Workspace space, i64* out) except -1 nogil:
        cdef double* ranks = space.reals(self.N)
        cdef Item* items = <Item*>space.take(self.N, sizeof(Item))
        cdef double cut = 1 + 4 / sqrt(self.n)  # four standard deviations of the count above n
        cdef i64 unit, count = 0
        for unit in range(self.N):
            ranks[unit] = uniform(rng) if self.prn == NULL else self.prn[row_of(self, unit)]
        self.rank(ranks)
        while count < self.n:
            count = 0
            for unit in range(self.N):
                if ranks[unit] <= cut:
                    items[count] = Item(to_bits(ranks[unit] + 0.0), unit)
                    count += 1
            cut = cut * 4 if cut < 64 else INFINITY
            tick(space, self.N)
        sort_items(items, count, space)
        for unit in range(self.n):
            out[unit] = items[unit].unit
        sort_units(out, self.n, space)
        return self.n


cdef class Pareto(Order):
    cdef void rank(self, double* u) noexcept nogil:
        cdef const double* p = self.p
        cdef i64 unit
        for unit in range(self.N):
            u[unit] = u[unit] * (1 - p[unit]) / (1 - u[unit]) / p[unit]


cdef class SequentialPoisson(Order):
    cdef void rank(self, double* u) noexcept nogil:
        cdef const double* p = self.p
        cdef i64 unit
        for unit in range(self.N):
            u[unit] /= p[unit]
