"""Maximum entropy and Sampford's design, which are both conditioned Poisson samples."""

from libc.math cimport INFINITY, fabs, log, log1p, signbit

from ..designs.line cimport Line, lay_out_all, pick_one
from ..designs.sampler cimport Pairs, Sampler
from ..tools.bernoulli cimport bernoulli
from ..tools.common cimport Sum, accumulate, i64, lower_bound, u64, value
from ..tools.randomness cimport Bytes, below, bitgen_t, coin_falls, word
from ..tools.workspace cimport Workspace, tick
from ..vector.dispatch cimport loops
from .characteristic cimport Characteristic, pair_by_angles, characteristic_of
from .fair_coins cimport accepts, from_nearer_end, closing_coins
from .fit cimport Series, Summary, fit, list_beyond, summarise_targets

cdef enum:
    SMALL_FRAME = 96  # up to here it was measured quicker to fit each unit, and draw from a table


cdef void flip(bitgen_t* rng, char* heads, i64 count) noexcept nogil:
    cdef u64 bits = 0
    cdef i64 i
    for i in range(count):
        bits = bits >> 1 if i % 64 else word(rng)
        heads[i] = bits & 1


cdef void flip_exactly(bitgen_t* rng, char* heads, i64 count, i64 wanted) noexcept nogil:
    """Turn fair flips over at random until `wanted` are heads; by symmetry that is uniform."""
    cdef i64 i, excess = -wanted
    for i in range(count):
        excess += heads[i]
    while excess:
        i = below(rng, count)
        if heads[i] == (excess > 0):
            heads[i] = excess < 0
            excess += 1 if excess < 0 else -1


cdef class Conditional(Sampler):
    cdef i64 forced_unit(self, bitgen_t* rng) noexcept nogil:
        """A unit that this try must hold, as a coin that has come up heads; -1 for none."""
        return -1

    cdef int prepare_tosses(self) except -1 nogil:
        """Take every offset from its nearer end, list the high units, and fix m."""
        cdef double* offsets = self.offsets
        cdef i64* high = self.memory.integers(self.N)
        cdef double offset, expected = 0
        cdef i64 unit, count = 0
        for unit in range(self.N):
            offsets[unit] = offset = from_nearer_end(offsets[unit])
            expected += fabs(offset)
            high[count] = unit
            count += signbit(offset) != 0
        self.high, self.high_count, self.m = high, count, closing_coins(2 * expected)
        return 0

    cdef i64 choose(self, bitgen_t* rng, Workspace space, i64* out) except -1 nogil:
        cdef i64* coins = space.integers(self.N + 1)
        cdef char* heads = <char*>space.take(self.N + 1, 1)
        cdef i64 i, count, wanted, forced
        while True:
            tick(space, 50 + self.N)
            forced = self.forced_unit(rng)
            count = bernoulli(self.offsets, 2, self.N, rng, coins)
            if forced >= 0:
                count = to_end(coins, count, forced)
            flip(rng, heads, count)
            if forced >= 0:
                heads[count - 1] = 1
            if count - (forced >= 0) < self.m:
                continue
            # The heads that the closing coins must give. A high unit that is no coin stays in.
            wanted = self.n - self.high_count
            for i in range(count if self.high_count else 0):
                wanted += signbit(self.offsets[coins[i]]) != 0
            for i in range(self.m, count):
                wanted -= heads[i]
            if accepts(rng, self.m, wanted):
                break
        flip_exactly(rng, heads, self.m, wanted)
        i = count - 1  # put the forced unit back in its place
        while i > 0 and coins[i - 1] > forced >= 0:
            coins[i], heads[i] = coins[i - 1], heads[i - 1]
            i -= 1
            coins[i], heads[i] = forced, 1
        coins[count], heads[count] = self.N, 0
        self.gather(coins, heads, out)
        return self.n

    cdef void gather(self, const i64* coins, const char* heads, i64* out) noexcept nogil:
        """Merge the coins that came up heads with the high units that were no coins."""
        cdef i64 i = 0, j = 0, count = 0, high, coin
        while count < self.n:
            high, coin = self.high[j] if j < self.high_count else self.N, coins[i]
            out[count] = min(high, coin)
            count += (high < coin) | heads[i]
            i += coin <= high
            j += high <= coin


cdef i64 to_end(i64* units, i64 count, i64 unit) noexcept nogil:
    """Make `unit` the last of a list that is otherwise ascending; returns the new length."""
    cdef i64 i, at = lower_bound(units, count, unit)
    if at < count and units[at] == unit:
        count -= 1
        for i in range(at, count):
            units[i] = units[i + 1]
    units[count] = unit
    return count + 1


cdef class MaxEntropy(Conditional):
    cdef double* chances

    cdef int setup(self) except -1 nogil:
        cdef Summary summary
        cdef Series series
        cdef i64 i
        summarise_targets(&summary, self.p, self.N, self.N <= SMALL_FRAME)
        cdef i64 count = list_beyond(self.p, self.N, summary.cutoff, NULL)
        cdef i64* units = self.memory.integers(count)
        cdef double* listed = self.memory.reals(count)
        if count:
            list_beyond(self.p, self.N, summary.cutoff, units)
        for i in range(count):
            listed[i] = self.p[units[i]]
        fit(&summary, self.n, listed, count, &series, self.memory)
        self.offsets = self.memory.reals(self.N)
        if summary.cutoff:
            loops.chebyshev_series(
                self.p, self.N, summary.cutoff, series.coefficients, series.terms, self.offsets
            )
        for i in range(count):
            self.offsets[units[i]] = listed[i]
        self.prepare_tosses()
        return self.tabulate() if self.N <= SMALL_FRAME else 0

    cdef int tabulate(self) except -1 nogil:
        """chances[unit, k]: of taking the unit, when k are wanted from it and those after it."""
        cdef double* sizes = self.memory.reals(self.n + 1)  # of a Poisson sample of those units
        cdef double taken, p, q
        cdef i64 unit, k
        self.chances = self.memory.reals(self.N * (self.n + 1))
        for k in range(self.n + 1):
            sizes[k] = k == 0
        for unit in range(self.N - 1, -1, -1):
            p, q = fabs(self.offsets[unit]), 1 - fabs(self.offsets[unit])
            if signbit(self.offsets[unit]):
                p, q = q, p
            for k in range(min(self.n, self.N - unit), max(0, self.n - unit - 1), -1):
                taken = p * sizes[k - 1]
                sizes[k] = taken + q * sizes[k]
                self.chances[unit * (self.n + 1) + k] = taken / sizes[k] if sizes[k] else 1
            sizes[0] *= q
        return 0

    cdef i64 choose(self, bitgen_t* rng, Workspace space, i64* out) except -1 nogil:
        if self.N > SMALL_FRAME:
            return Conditional.choose(self, rng, space, out)
        cdef Bytes digits = Bytes(0, 0)
        cdef i64 unit = 0, wanted = self.n
        while wanted:
            out[self.n - wanted] = unit
            wanted -= coin_falls(rng, &digits, self.chances[unit * (self.n + 1) + wanted])
            unit += 1
        return self.n

    cdef int pair(self, const Pairs* pairs, Workspace space) except -1 nogil:
        cdef Characteristic phi
        characteristic_of(&phi, self.offsets, self.N, self.n, space)
        return pair_by_angles(&phi, self.offsets, 0, pairs, space)

    def mean_log_probability(self, const double[::1] presence):
        """E log P(sample), over samples that hold each unit of the frame with this chance."""
        cdef Workspace space = Workspace()
        cdef Characteristic phi
        cdef Sum total = Sum(0, 0)
        cdef double s, away, size_chance = 0
        cdef i64 i
        if self.settled:
            return 0.0
        with nogil:
            characteristic_of(&phi, self.offsets, self.N, self.n, space)
            for i in range(phi.count):
                size_chance += phi.real[i]
            for i in range(self.N):
                s, away = fabs(self.offsets[i]), presence[self.place[i] if self.place else i]
                away = 1 - away if signbit(self.offsets[i]) else away
                if away and s == 0:
                    with gil:
                        return -INFINITY
                accumulate(&total, (away * log(s) if away else 0) + (1 - away) * log1p(-s))
                tick(space, 20)
        return value(total) - log(size_chance)


cdef class Sampford(Conditional):
    """Force in one unit, in proportion to pi (1 - pi), and Poisson-sample the rest at pi."""

    cdef Line variances

    cdef int setup(self) except -1 nogil:
        cdef double* variances = self.memory.reals(self.N)
        cdef i64 unit
        self.offsets = self.memory.reals(self.N)
        for unit in range(self.N):
            self.offsets[unit], variances[unit] = self.p[unit], self.p[unit] * (1 - self.p[unit])
        lay_out_all(&self.variances, variances, self.N, 1, self.memory)
        return self.prepare_tosses()

    cdef i64 forced_unit(self, bitgen_t* rng) noexcept nogil:
        return pick_one(&self.variances, rng)

    cdef int pair(self, const Pairs* pairs, Workspace space) except -1 nogil:
        cdef Characteristic phi
        characteristic_of(&phi, self.offsets, self.N, self.n, space)
        return pair_by_angles(&phi, self.offsets, self.N, pairs, space)
