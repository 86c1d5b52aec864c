/* Arithmetic with a block in one AVX2 register. block_portable.h states what each function does. */
#include <immintrin.h>

typedef __m128d pair;
typedef __m256d block;

INLINE pair pair_zero(void) { return _mm_setzero_pd(); }
INLINE pair pair_load(const double *x) { return _mm_loadu_pd(x); }
INLINE void pair_store(double *to, pair x) { _mm_storeu_pd(to, x); }
INLINE pair pair_add(pair x, pair y) { return _mm_add_pd(x, y); }
INLINE pair pair_sub(pair x, pair y) { return _mm_sub_pd(x, y); }

INLINE pair pair_add_product(pair sum, const double *c, pair x) {
    pair jx = _mm_xor_pd(_mm_permute_pd(x, 1), _mm_set_pd(0.0, -0.0));
    return _mm_fmadd_pd(_mm_loaddup_pd(c + 1), jx, _mm_fmadd_pd(_mm_loaddup_pd(c), x, sum));
}

INLINE pair pair_add_conjugate_product(pair sum, const double *c, pair x) {
    pair jx = _mm_xor_pd(_mm_permute_pd(x, 1), _mm_set_pd(0.0, -0.0));
    return _mm_fnmadd_pd(_mm_loaddup_pd(c + 1), jx, _mm_fmadd_pd(_mm_loaddup_pd(c), x, sum));
}

INLINE pair block_apply(const double *a, pair x) {
    pair first = _mm_mul_pd(_mm_loadu_pd(a), _mm_movedup_pd(x));
    return _mm_fmadd_pd(_mm_loadu_pd(a + 2), _mm_permute_pd(x, 3), first);
}

INLINE block block_zero(void) { return _mm256_setzero_pd(); }
INLINE block block_load(const double *a) { return _mm256_loadu_pd(a); }
INLINE block block_of(pair left, pair right) { return _mm256_set_m128d(right, left); }
INLINE void block_store(double *to, block a) { _mm256_storeu_pd(to, a); }
INLINE block block_add(block a, block b) { return _mm256_add_pd(a, b); }
INLINE block block_transpose(block a) { return _mm256_permute4x64_pd(a, 0xD8); }

/* A pair in both halves of a register. This is a plain load: it needs no shuffle unit. */
INLINE block twice(const double *x) { return _mm256_broadcast_pd((const __m128d *)(const void *)x); }

/* Two FMAs. The shuffles of b leave any loop in which b is constant. */
INLINE block block_add_product(block sum, const double *a, block b) {
    sum = _mm256_fmadd_pd(twice(a), _mm256_movedup_pd(b), sum);
    return _mm256_fmadd_pd(twice(a + 2), _mm256_permute_pd(b, 15), sum);
}

INLINE block block_sub_product(block sum, const double *a, block b) {
    sum = _mm256_fnmadd_pd(twice(a), _mm256_movedup_pd(b), sum);
    return _mm256_fnmadd_pd(twice(a + 2), _mm256_permute_pd(b, 15), sum);
}

INLINE block block_add_times_complex(block sum, block a, const double *c) {
    block aj = _mm256_xor_pd(_mm256_permute2f128_pd(a, a, 1), _mm256_set_pd(-0.0, -0.0, 0.0, 0.0));
    sum = _mm256_fmadd_pd(a, _mm256_broadcast_sd(c), sum);
    return _mm256_fmadd_pd(aj, _mm256_broadcast_sd(c + 1), sum);
}

INLINE block block_add_conjugate_times(block sum, const double *c, block a) {
    block ja = _mm256_xor_pd(_mm256_permute_pd(a, 5), _mm256_set_pd(0.0, -0.0, 0.0, -0.0));
    sum = _mm256_fmadd_pd(a, _mm256_broadcast_sd(c), sum);
    return _mm256_fnmadd_pd(ja, _mm256_broadcast_sd(c + 1), sum);
}

INLINE block block_add_scaled_columns(block sum, const double *a, pair x) {
    block columns = _mm256_permute4x64_pd(_mm256_castpd128_pd256(x), 0x50);
    return _mm256_fmadd_pd(block_load(a), columns, sum);
}

INLINE pair block_row_sums(block a) {
    return _mm_add_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd(a, 1));
}

INLINE block block_add_scaled_rows(block sum, const double *a, const double *x) {
    return _mm256_fmadd_pd(block_load(a), twice(x), sum);
}

INLINE pair block_column_sums(block a) {
    return _mm_hadd_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd(a, 1));
}
