"""Checked working memory for code that runs without the GIL."""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdlib cimport free

from .common cimport EUS_SANITIZE, allocate


cdef class Workspace:
    """A stack of blocks, freed together. Lowering `used` offers the later ones for reuse."""

    def __dealloc__(self):
        for slot in range(SLOTS):
            free(self.slots[slot])

    cdef void* take(self, i64 count, i64 width) except NULL nogil:
        cdef int slot = self.used
        if slot == SLOTS or count < 0 or <double>count * width > 1e18:
            with gil:
                raise MemoryError(f"cannot hold {count} items of {width} bytes")
        # Under the sanitizers each block has its exact size, so that any overrun shows.
        if self.slots[slot] == NULL or self.capacity[slot] < count * width or EUS_SANITIZE:
            free(self.slots[slot])
            self.slots[slot] = allocate(count * width)
            self.capacity[slot] = count * width
            if self.slots[slot] == NULL:
                with gil:
                    raise MemoryError(f"cannot allocate {count * width:,} bytes")
        self.used += 1
        return self.slots[slot]

    cdef double* reals(self, i64 count) except NULL nogil:
        return <double*>self.take(count, 8)

    cdef i64* integers(self, i64 count) except NULL nogil:
        return <i64*>self.take(count, 8)

    cdef int check_signals(self) except -1 nogil:
        self.work = 0
        with gil:
            return PyErr_CheckSignals()
