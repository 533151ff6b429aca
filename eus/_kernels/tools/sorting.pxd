from .common cimport i64, u64
from .workspace cimport Workspace


cdef struct Item:
    u64 key
    i64 unit


cdef int sort_items(Item* items, i64 size, Workspace space) except -1 nogil
cdef int sort_units(i64* units, i64 size, Workspace space) except -1 nogil
cdef Item* ascending(const double* x, i64 size, Workspace space) except NULL nogil


cdef inline bint precedes(Item a, Item b) noexcept nogil:
    return (a.key < b.key) | ((a.key == b.key) & (a.unit < b.unit))


cdef inline void heap_push(Item* heap, i64 size, Item item) noexcept nogil:
    """Add to a min-heap that held `size` items."""
    while size and precedes(item, heap[(size - 1) // 2]):
        heap[size] = heap[(size - 1) // 2]
        size = (size - 1) // 2
    heap[size] = item


cdef inline void heap_replace(Item* heap, i64 size, Item item) noexcept nogil:
    """Put an item in place of the least. It sinks all the way and then rises: fewer branches."""
    cdef i64 hole = 0, child = 1
    while child < size:
        child += child + 1 < size and precedes(heap[child + 1], heap[child])
        heap[hole] = heap[child]
        hole = child
        child = 2 * hole + 1
    heap_push(heap, hole, item)
