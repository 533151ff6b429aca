"""Raw variates for the Python layers, from the same stable words as the kernels use."""

from .common cimport u64
from .randomness cimport bitgen_t, uniform, unwrap, word


def next_words(bit_generator, int count):
    cdef bitgen_t* rng = unwrap(bit_generator)
    with bit_generator.lock:
        return [<u64>word(rng) for _ in range(count)]


def next_uniform(bit_generator):
    cdef bitgen_t* rng = unwrap(bit_generator)
    with bit_generator.lock:
        return uniform(rng)
