"""Chao's procedure (VarOpt): each newcomer joins, and one of the n + 1 units is dropped.

Heavy units wait in a heap under their own weights. Light ones all weigh the level, which only
rises; a unit that turns light is dropped with probability 1 - weight / level.
"""

from libc.math cimport INFINITY

from ..tools.common cimport Sum, accumulate, from_bits, i64, to_bits, value
from ..tools.randomness cimport (
    Bytes, below, bitgen_t, coin_falls, drop_byte, peek_byte, uniform, unwrap,
)
from ..tools.sorting cimport Item, heap_push, heap_replace
from ..tools.workspace cimport Workspace

cdef enum:
    BYTE_BOUND = 257  # a byte above 256 p turns a unit away; the one more allows for rounding


cdef struct State:
    i64 heavy
    i64 light
    i64 free_slot  # the one that the next newcomer takes
    Sum total   # of every unit that has turned light, kept or not
    Bytes digits


cdef class Reservoir:
    cdef Workspace space
    cdef i64 n
    cdef State state
    cdef Item* heap      # weights and slots
    cdef i64* pool       # the slots of the light units
    cdef i64* places     # by slot
    cdef double* sizes   # by slot
    cdef double* turning  # the weights of the units that turn light in one step

    def __init__(self, i64 n):
        self.space, self.n = Workspace(), n
        self.heap = <Item*>self.space.take(n + 1, sizeof(Item))
        self.pool, self.places = self.space.integers(n + 1), self.space.integers(n + 1)
        self.sizes, self.turning = self.space.reals(n + 1), self.space.reals(n + 1)

    @property
    def count(self):
        return self.state.heavy + self.state.light

    cdef bint offer(self, double weight, double size, i64 place, bitgen_t* rng) noexcept nogil:
        """Returns whether the newcomer is kept."""
        cdef State* state = &self.state
        cdef double total = value(state.total)
        cdef double least = from_bits(self.heap[0].key) if state.heavy else INFINITY
        cdef i64 slot
        if weight * state.light < total and total + weight < state.light * least:
            accumulate(&state.total, weight)
            if not coin_falls(rng, &state.digits, weight * state.light / (total + weight)):
                return False
            slot = self.pool[below(rng, state.light)]
            self.places[slot], self.sizes[slot] = place, size
            return True
        slot = state.free_slot
        self.places[slot], self.sizes[slot] = place, size
        heap_push(self.heap, state.heavy, Item(to_bits(weight), slot))
        state.heavy += 1
        state.free_slot = self.drop(rng) if state.heavy + state.light > self.n else slot + 1
        return state.free_slot != slot

    cdef i64 skip(self, const double* sizes, i64 i, i64 end, bitgen_t* rng) noexcept nogil:
        """Do as `offer` would for the light newcomers that a random byte alone turns away."""
        cdef Sum total = self.state.total
        cdef Bytes digits = self.state.digits
        cdef double light = self.state.light, before
        cdef double limit = light * from_bits(self.heap[0].key) if self.state.heavy else INFINITY
        while i < end:
            before = value(total)
            if not (0 < sizes[i] * light < before and before + sizes[i] < limit):
                break
            if peek_byte(rng, &digits) * before <= BYTE_BOUND * light * sizes[i]:
                break
            drop_byte(&digits)
            accumulate(&total, sizes[i])
            i += 1
        self.state.total, self.state.digits = total, digits
        return i

    cdef i64 drop(self, bitgen_t* rng) noexcept nogil:
        """Raise the level until the probabilities add up to n; returns the slot that is freed."""
        cdef State* state = &self.state
        cdef i64 i, older = state.light, victim = -1
        while state.heavy and value(state.total) >= (state.light - 1) * from_bits(self.heap[0].key):
            self.turning[state.light - older] = from_bits(self.heap[0].key)
            accumulate(&state.total, from_bits(self.heap[0].key))
            self.pool[state.light] = self.heap[0].unit
            state.light += 1
            state.heavy -= 1
            heap_replace(self.heap, state.heavy, self.heap[state.heavy])
        cdef double u = uniform(rng)
        for i in range(state.light - older):
            u -= 1 - self.turning[i] * (state.light - 1) / value(state.total)
            if u < 0:
                victim = older + i
                break
        if victim < 0:
            victim = below(rng, older) if older else 0
        state.light -= 1
        i, self.pool[victim] = self.pool[victim], self.pool[state.light]
        return i

    def update(self, bit_generator, const double[::1] sizes, i64 first, i64[::1] admitted):
        """Offer a chunk whose first unit has the place `first`; lists those that got in."""
        cdef bitgen_t* rng = unwrap(bit_generator)
        cdef i64 i = 0, count = 0, size = sizes.shape[0] if self.n else 0
        with bit_generator.lock, nogil:
            while i < size:
                i = self.skip(&sizes[0], i, size, rng)
                if i < size and sizes[i] > 0 and self.offer(sizes[i], sizes[i], first + i, rng):
                    admitted[count] = i
                    count += 1
                i += 1
        return count

    def absorb(
        self, bit_generator, const double[::1] weights, const double[::1] sizes,
        const i64[::1] places,
    ):
        """Offer another reservoir's units, each at the weight that it carries there."""
        cdef bitgen_t* rng = unwrap(bit_generator)
        cdef i64 i
        with bit_generator.lock, nogil:
            for i in range(sizes.shape[0] if self.n else 0):
                self.offer(weights[i], sizes[i], places[i], rng)

    def write(self, i64[::1] places, double[::1] sizes, double[::1] weights):
        """The heavy units in the heap's order, then the light ones."""
        cdef i64 i, slot, heavy = self.state.heavy
        for i in range(places.shape[0]):
            slot = self.heap[i].unit if i < heavy else self.pool[i - heavy]
            places[i], sizes[i] = self.places[slot], self.sizes[slot]
            weights[i] = (
                from_bits(self.heap[i].key) if i < heavy
                else value(self.state.total) / self.state.light
            )

    def snapshot(self):
        """All its state, in plain numbers, as `__setstate__` takes it."""
        cdef i64 i
        heap = [(self.heap[i].key, self.heap[i].unit) for i in range(self.state.heavy)]
        pool = [self.pool[i] for i in range(self.state.light)]
        slots = [(self.places[i], self.sizes[i]) for i in range(self.count + bool(pool))]
        return self.state, heap, pool, slots

    def __setstate__(self, snapshot):
        state, heap, pool, slots = snapshot
        self.state = {"free_slot": state.get("spare")} | state  # as release 1.0.0 called it
        for i, (key, slot) in enumerate(heap):
            self.heap[i] = Item(key, slot)
        for i, slot in enumerate(pool):
            self.pool[i] = slot
        for i, (place, size) in enumerate(slots):
            self.places[i], self.sizes[i] = place, size
