/* Four lanes in AVX2, and the run-time choice between this copy and the baseline. */
#include <math.h>
#include <string.h>

#include "loops.h"

#if EUS_HAS_AVX2
#include <immintrin.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#elif defined(__GNUC__)
#pragma GCC push_options
#pragma GCC target("avx2")
#endif

typedef __m256d V;

#define splat _mm256_set1_pd
#define load _mm256_loadu_pd
#define load_floats(x) _mm256_cvtps_pd(_mm_loadu_ps(x))
#define load_bytes(x) _mm256_cvtepi32_pd(_mm_cvtepu8_epi32(_mm_cvtsi32_si128((int)(x))))
#define store _mm256_storeu_pd
#define add _mm256_add_pd
#define sub _mm256_sub_pd
#define mul _mm256_mul_pd
#define over _mm256_div_pd
#define lesser _mm256_min_pd
#define greater _mm256_max_pd
#define magnitude(a) _mm256_andnot_pd(splat(-0.0), a)
#define below(a, b) _mm256_cmp_pd(a, b, _CMP_LT_OQ)
#define where _mm256_and_pd
#define unless _mm256_andnot_pd
#define pick(mask, a, b) _mm256_blendv_pd(b, a, mask)
#define shift_one(a) _mm256_blend_pd(_mm256_permute4x64_pd(a, 0x90), splat(0), 1)
#define shift_two(a) _mm256_permute2f128_pd(a, a, 0x08)
#define last_lane(a) _mm256_permute4x64_pd(a, 0xff)
#define root _mm256_sqrt_pd
#define lanes _mm256_setr_pd
#define both _mm256_and_pd
#define either _mm256_or_pd
#define bits(a) ((unsigned)_mm256_movemask_pd(a))

extern const Loops eus_avx2_loops;
#define LOOPS eus_avx2_loops
#include "loops_body.h"

#if defined(__clang__)
#pragma clang attribute pop
#elif defined(__GNUC__)
#pragma GCC pop_options
#endif

#ifdef _MSC_VER
#include <intrin.h>

static int processor_has_avx2(void) {
    int registers[4];
    __cpuid(registers, 0);
    if (registers[0] < 7) return 0;
    __cpuid(registers, 1);
    /* The operating system must save the wide registers too. */
    if (!(registers[2] & (1 << 27)) || (_xgetbv(0) & 6) != 6) return 0;
    __cpuidex(registers, 7, 0);
    return registers[1] & (1 << 5);
}
#else
static int processor_has_avx2(void) { return __builtin_cpu_supports("avx2"); }
#endif
#endif

const Loops *eus_widest_loops(void) {
#if EUS_HAS_AVX2
    if (processor_has_avx2()) return &eus_avx2_loops;
#endif
    return &eus_baseline_loops;
}
