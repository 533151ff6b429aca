"""A stable radix sort, linear in the worst case."""

from libc.string cimport memset

from .common cimport highest_bit, to_bits
from .workspace cimport tick

cdef enum:
    SHORT = 12  # up to here, insertion is quicker than another pass
    DIGIT = 11  # bits in a pass, so that the counts fit the first-level cache


cdef inline void insertion_sort(const Item* items, Item* out, i64 size) noexcept nogil:
    cdef i64 i, j
    cdef Item item
    for i in range(size):
        item, j = items[i], i
        while j and out[j - 1].key > item.key:
            out[j] = out[j - 1]
            j -= 1
        out[j] = item


cdef int radix_sort(Item* items, Item* scratch, i64 size, Workspace space) except -1 nogil:
    cdef i64 ends[(1 << DIGIT) + 1]
    cdef i64 i, start = 0
    cdef u64 low = items[0].key, high = low
    for i in range(size):
        low, high = min(low, items[i].key), max(high, items[i].key)
    if low == high:
        return 0
    tick(space, 4 * size)
    cdef int shift = max(0, highest_bit(high - low) + 1 - min(<int>DIGIT, highest_bit(size) + 2))
    cdef i64 buckets = ((high - low) >> shift) + 1
    memset(ends, 0, (buckets + 1) * 8)
    for i in range(size):
        ends[((items[i].key - low) >> shift) + 1] += 1
    for i in range(buckets):
        ends[i + 1] += ends[i]
    for i in range(size):
        scratch[ends[(items[i].key - low) >> shift]] = items[i]
        ends[(items[i].key - low) >> shift] += 1
    for i in range(buckets):
        if ends[i] - start > SHORT:
            radix_sort(scratch + start, items + start, ends[i] - start, space)
        start = ends[i]
    # Only the short buckets are still out of order.
    insertion_sort(scratch, items, size)
    return 0


cdef int sort_items(Item* items, i64 size, Workspace space) except -1 nogil:
    if size <= SHORT:
        insertion_sort(items, items, size)
        return 0
    radix_sort(items, <Item*>space.take(size, sizeof(Item)), size, space)
    space.used -= 1
    return 0


cdef int sort_units(i64* units, i64 size, Workspace space) except -1 nogil:
    cdef Item* items = <Item*>space.take(size, sizeof(Item))
    cdef i64 i
    for i in range(size):
        items[i] = Item(units[i], 0)
    sort_items(items, size, space)
    for i in range(size):
        units[i] = items[i].key
    space.used -= 1
    return 0


cdef Item* ascending(const double* x, i64 size, Workspace space) except NULL nogil:
    """Non-negative numbers in order, as their bit patterns beside their places."""
    cdef Item* items = <Item*>space.take(size, sizeof(Item))
    cdef i64 i
    for i in range(size):
        items[i] = Item(to_bits(x[i]), i)
    sort_items(items, size, space)
    return items
