/* The few things that compilers and systems spell differently. */
#ifndef EUS_PLATFORM_H
#define EUS_PLATFORM_H

#include <stdint.h>
#include <stdlib.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#ifdef _MSC_VER
#include <intrin.h>
#define prefetch(address) ((void)(address))
static inline int lowest_bit(uint64_t x) { unsigned long i; _BitScanForward64(&i, x); return i; }
static inline int highest_bit(uint64_t x) { unsigned long i; _BitScanReverse64(&i, x); return i; }
#else
#define prefetch __builtin_prefetch
static inline int lowest_bit(uint64_t x) { return __builtin_ctzll(x); }
static inline int highest_bit(uint64_t x) { return 63 - __builtin_clzll(x); }
#endif

/* Large blocks ask for huge pages: page faults otherwise cost more than the kernels do. */
static inline void *allocate(size_t bytes) {
    char *block = malloc(bytes ? bytes : 1);
#ifdef MADV_HUGEPAGE
    if (block && bytes >= 1 << 22) {
        size_t lead = -(uintptr_t)block & 4095;
        madvise(block + lead, bytes - lead, MADV_HUGEPAGE);
    }
#endif
    return block;
}

#endif
