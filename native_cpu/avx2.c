/* The kernel in AVX2 and FMA. Only the routines are compiled for those extensions, so the library
 * still loads on a processor without them. */
#define PATH_NAME "avx2"

#include "numeric/common.h"

#if defined(__x86_64__)

#include <immintrin.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

#include "numeric/block_avx2.h"
#include "numeric/routines.h"

#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

const kkt_kernel *kkt_avx2(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? &kernel : NULL;
}

#else

const kkt_kernel *kkt_avx2(void) { return NULL; }

#endif
