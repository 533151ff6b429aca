from ..designs.sampler cimport Sampler
from ..tools.common cimport i64
from ..tools.randomness cimport bitgen_t


cdef class Conditional(Sampler):
    cdef double* offsets  # of the working probabilities from their nearer end
    cdef i64* high  # the units that stay in unless they are coins
    cdef i64 high_count
    cdef i64 m  # the number of closing coins

    cdef i64 forced_unit(self, bitgen_t* rng) noexcept nogil
    cdef int prepare_tosses(self) except -1 nogil
    cdef void gather(self, const i64* tossed, const char* heads, i64* out) noexcept nogil
