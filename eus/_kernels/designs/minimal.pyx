"""The minimal support design: at most N samples, each the n largest of what is left.

Think of time running from 0 to 1. The current sample's units use up their probability, until
one has none left or a unit outside needs all the time that remains. Then the n largest
remainders form the next sample. A draw is the sample at a uniform time. Each time a unit changes
sides its remainder, or its slack, has at least halved, so a draw makes O(N log N) exchanges on
average at worst; N / 2 or fewer are usual.
"""

from libc.string cimport memset

from ..tools.common cimport from_bits, i64, to_bits
from ..tools.randomness cimport bitgen_t, uniform
from ..tools.sorting cimport Item, ascending, heap_push, heap_replace, sort_units
from ..tools.workspace cimport Workspace, tick
from .sampler cimport Pairs, Sampler, add_pair

cdef double END = 1 - 2.0 ** -50  # changes after this time are rounding errors


cdef struct Timeline:
    double now
    Item* inside       # a heap, by the time at which each runs out
    i64 n
    const Item* fresh  # units not yet used, smallest first
    i64 fresh_count
    Item* resting      # a heap, greatest remainder first, of units that have been inside
    i64 resting_count


cdef inline double greatest_outside(const Timeline* line, bint* is_fresh) noexcept nogil:
    cdef double fresh = from_bits(line.fresh[line.fresh_count - 1].key) if line.fresh_count else 0
    cdef double rested = from_bits(~line.resting[0].key) if line.resting_count else 0
    is_fresh[0] = fresh >= rested
    return max(fresh, rested)


cdef inline double next_change(const Timeline* line) noexcept nogil:
    cdef bint is_fresh
    return min(from_bits(line.inside[0].key), 1 - greatest_outside(line, &is_fresh))


cdef inline bint exchange(Timeline* line, i64* left, i64* entered) noexcept nogil:
    """Swap the least remainder inside for the greatest outside, if that is greater."""
    cdef bint is_fresh
    cdef double outside = greatest_outside(line, &is_fresh), end = from_bits(line.inside[0].key)
    if not line.now + outside > end:
        return False
    left[0] = line.inside[0].unit
    if is_fresh:
        line.fresh_count -= 1
        entered[0] = line.fresh[line.fresh_count].unit
    else:
        entered[0] = line.resting[0].unit
        line.resting_count -= 1
        heap_replace(line.resting, line.resting_count, line.resting[line.resting_count])
    if end > line.now:
        heap_push(line.resting, line.resting_count, Item(~to_bits(end - line.now), left[0]))
        line.resting_count += 1
    heap_replace(line.inside, line.n, Item(to_bits(line.now + outside), entered[0]))
    return True


cdef class MinimalSupport(Sampler):
    cdef Item* order

    cdef int setup(self) except -1 nogil:
        self.order = ascending(self.p, self.N, self.memory)
        return 0

    cdef int begin(self, Timeline* line, Workspace space) except -1 nogil:
        cdef i64 i
        line.now, line.n, line.resting_count = 0, self.n, 0
        line.fresh, line.fresh_count = self.order, self.N - self.n
        line.inside = <Item*>space.take(self.N, sizeof(Item))
        line.resting = line.inside + self.n
        for i in range(self.n):
            line.inside[i] = self.order[line.fresh_count + i]
        return 0

    cdef i64 choose(self, bitgen_t* rng, Workspace space, i64* out) except -1 nogil:
        cdef Timeline line
        cdef double time = min(uniform(rng), END)
        cdef i64 i, left, entered
        cdef bint moved = True
        self.begin(&line, space)
        while moved and next_change(&line) <= time:
            line.now, moved = max(line.now, next_change(&line)), False
            while exchange(&line, &left, &entered):
                moved = True
                tick(space, 100)
        for i in range(self.n):
            out[i] = line.inside[i].unit
        sort_units(out, self.n, space)
        return self.n

    cdef int pair(self, const Pairs* pairs, Workspace space) except -1 nogil:
        """When a unit leaves the sample, credit the time it shared with each one still there."""
        cdef Timeline line
        cdef Company company
        cdef i64 i, left, entered
        cdef bint moved = True
        self.begin(&line, space)
        company.number, company.count = space.integers(self.N), 0
        company.present = <Item*>space.take(pairs.size, sizeof(Item))
        memset(company.number, 255, 8 * self.N)
        for i in range(pairs.size):
            company.number[pairs.units[i]] = i
        for i in range(self.n):
            arrive(&company, line.inside[i].unit, 0)
        while moved and next_change(&line) <= END:
            line.now, moved = max(line.now, next_change(&line)), False
            while exchange(&line, &left, &entered):
                moved = True
                depart(&company, company.number[left], line.now, pairs)
                arrive(&company, entered, line.now)
                tick(space, 100 + company.count)
        while company.count:
            depart(&company, company.present[0].unit, 1, pairs)
            tick(space, 10 * company.count)
        return 0


# The units asked about that are in the current sample, each with the time it arrived.
cdef struct Company:
    i64* number  # of each unit among those asked about, or -1
    Item* present
    i64 count


cdef inline void arrive(Company* company, i64 unit, double now) noexcept nogil:
    if company.number[unit] >= 0:
        company.present[company.count] = Item(to_bits(now), company.number[unit])
        company.count += 1


cdef void depart(Company* company, i64 a, double now, const Pairs* pairs) noexcept nogil:
    cdef i64 b, i = 0
    if a < 0:
        return
    while company.present[i].unit != a:
        i += 1
    cdef double since = from_bits(company.present[i].key)
    company.count -= 1
    company.present[i] = company.present[company.count]
    for i in range(company.count):
        b = company.present[i].unit
        add_pair(pairs, min(a, b), max(a, b), now - max(since, from_bits(company.present[i].key)))
