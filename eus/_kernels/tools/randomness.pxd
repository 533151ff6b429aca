# Variates made from raw 64-bit words, which numpy keeps stable across its versions.
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport fabs

from .common cimport highest_bit, i64, u64


cdef extern from "numpy/random/bitgen.h":
    ctypedef struct bitgen_t:
        void* state
        u64 (*next_uint64)(void* state) noexcept nogil


cdef inline bitgen_t* unwrap(object bit_generator) except NULL:
    return <bitgen_t*>PyCapsule_GetPointer(bit_generator.capsule, "BitGenerator")


cdef inline u64 word(bitgen_t* rng) noexcept nogil:
    return rng.next_uint64(rng.state)


cdef inline double uniform(bitgen_t* rng) noexcept nogil:
    """A multiple of 2**-53 in [0, 1)."""
    return <i64>(word(rng) >> 11) * (1.0 / 9007199254740992.0)


cdef inline bint chance(bitgen_t* rng, double p) noexcept nogil:
    """True with probability exactly p, however small: a tie reads further digits."""
    while 0 < p < 1:
        p = p * 9007199254740992.0 - <i64>(word(rng) >> 11)
    return p >= 1


# The unused bytes of a random word. A byte settles most chances, so eight share one word.
cdef struct Bytes:
    u64 word
    int count


cdef inline int peek_byte(bitgen_t* rng, Bytes* digits) noexcept nogil:
    if not digits.count:
        digits.word, digits.count = word(rng), 8
    return digits.word & 255


cdef inline void drop_byte(Bytes* digits) noexcept nogil:
    digits.word >>= 8
    digits.count -= 1


cdef inline bint coin_falls(bitgen_t* rng, Bytes* digits, double p) noexcept nogil:
    """As `chance`, but the first digits are a byte."""
    p = 256 * p - peek_byte(rng, digits)
    drop_byte(digits)
    return chance(rng, p) if fabs(p - 0.5) <= 0.5 else p > 1


cdef inline i64 below(bitgen_t* rng, i64 bound) noexcept nogil:
    """An exactly uniform integer in [0, bound); Lemire's method where 32 bits suffice."""
    cdef u64 x, limit = bound, half = <u64>1 << 32
    if limit <= half:
        while True:
            x = (word(rng) >> 32) * limit
            if x % half >= limit or x % half >= half % limit:
                return x >> 32
    while True:
        x = word(rng) >> (63 - highest_bit(limit - 1))
        if x < limit:
            return x
