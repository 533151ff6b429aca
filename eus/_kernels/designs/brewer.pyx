"""Brewer's draw-by-draw design, in time linear in the frame plus the sample.

With m draws to go and D the sum of 1 - pi over those made, a unit's weight is
pi (D + m - pi) / (D + m (1 - pi)), which rises with pi. Units are classed by the binary exponent
of pi, or of 1 - pi above one half, so weights in a class differ by a small factor. A draw
proposes from the classes' greatest weights, and rejects the difference.
"""

from libc.string cimport memcpy, memset

from ..tools.common cimport Sum, accumulate, i64, to_bits, value
from ..tools.randomness cimport below, bitgen_t, uniform
from ..tools.sorting cimport sort_units
from ..tools.workspace cimport Workspace, tick
from .sampler cimport Sampler

cdef enum:
    DEPTH = 64  # classes on each side of one half; the last low one takes all that is smaller


cdef struct Class:
    i64 start
    i64 count
    double top


cdef inline int class_of(double p) noexcept nogil:
    """By the exponent of min(p, 1 - p), which is 1022 with its bias at one half."""
    cdef int depth = 1022 - <int>(to_bits(min(p, 1 - p)) >> 52)
    return DEPTH - 1 - depth if p > 0.5 else DEPTH + min(depth, DEPTH - 1)


cdef inline double weight(double p, double slack, double draws) noexcept nogil:
    return p * (slack + (draws - p)) / (slack + draws * (1 - p))


cdef class Brewer(Sampler):
    cdef Class classes[2 * DEPTH]
    cdef int class_count
    cdef i64* members

    cdef int setup(self) except -1 nogil:
        cdef Class every[2 * DEPTH]
        cdef Class* group
        cdef i64 unit, start = 0
        cdef int c
        memset(every, 0, sizeof(every))
        for unit in range(self.N):
            group = &every[class_of(self.p[unit])]
            group.count += 1
            group.top = max(group.top, self.p[unit])
        self.class_count = 0
        for c in range(2 * DEPTH):
            if every[c].count:
                every[c].start = start
                start += every[c].count
                self.classes[self.class_count] = every[c]
                self.class_count += 1
        self.members = self.memory.integers(self.N)
        for unit in range(self.N):
            group = &every[class_of(self.p[unit])]
            self.members[group.start] = unit
            group.start += 1
        return 0

    cdef i64 choose(self, bitgen_t* rng, Workspace space, i64* out) except -1 nogil:
        cdef Class classes[2 * DEPTH]
        cdef double bound[2 * DEPTH]
        cdef double cumulated[2 * DEPTH]
        cdef i64* members = space.integers(self.N)
        cdef Sum slack = Sum(0, 0)
        cdef double total, u, draws
        cdef i64 k, at
        cdef int c
        memcpy(members, self.members, 8 * self.N)
        memcpy(classes, self.classes, self.class_count * sizeof(Class))
        for k in range(self.n):
            total, draws = 0, self.n - k
            for c in range(self.class_count):
                bound[c] = weight(classes[c].top, value(slack), draws)
                cumulated[c] = total = total + bound[c] * classes[c].count
            while True:
                tick(space, 100)
                u, c = uniform(rng) * total, 0
                while c < self.class_count and cumulated[c] <= u:
                    c += 1
                if c < self.class_count:
                    at = classes[c].start + below(rng, classes[c].count)
                    if uniform(rng) < weight(self.p[members[at]], value(slack), draws) / bound[c]:
                        break
            out[k] = members[at]
            accumulate(&slack, 1 - self.p[out[k]])
            classes[c].count -= 1
            members[at] = members[classes[c].start + classes[c].count]
        sort_units(out, self.n, space)
        return self.n
