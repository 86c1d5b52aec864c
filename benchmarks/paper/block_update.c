/* The inner loop of the factorisation, T -= L R on blocks, in three arithmetics.
 *
 * A block is the map dz -> a dz + b conj(dz). The complex arithmetics store it as (a, b), and the
 * real one as a 2x2 matrix by columns. The latter is the kernel's own code.
 *
 * Usage: block_update SWEEPS. Prints, for each arithmetic, its name, the median nanoseconds of an
 * update, and its largest difference from the other two. Fails if they disagree. */
#define _POSIX_C_SOURCE 200112L
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "numeric/common.h"
#include "numeric/block_avx2.h"

/* Small enough for the first-level cache, so that the arithmetic is what is timed. */
enum { COLUMNS = 8, HEIGHT = 16, SOURCES = COLUMNS * HEIGHT, TARGETS = 256, ROUNDS = 501 };
enum { UPDATES = COLUMNS * HEIGHT * (HEIGHT + 1) / 2 };
#define AGREEMENT 1e-13

typedef struct {
    _Alignas(32) double left[4 * SOURCES], right[4 * SOURCES], target[4 * TARGETS];
} matrix;

static int32_t slots[UPDATES];

/* (a, b) (c, d) = (a c + b conj(d), a d + b conj(c)) */
typedef struct { double c_re, c_im, d_re, d_im; } scalars;

INLINE scalars scalars_load(const double *r) { return (scalars){r[0], r[1], r[2], r[3]}; }

INLINE void scalar_update(double *t, const double *l, scalars r) {
    const double a_re = l[0], a_im = l[1], b_re = l[2], b_im = l[3];
    t[0] = t[0] - a_re * r.c_re + a_im * r.c_im - b_re * r.d_re - b_im * r.d_im;
    t[1] = t[1] - a_re * r.c_im - a_im * r.c_re + b_re * r.d_im - b_im * r.d_re;
    t[2] = t[2] - a_re * r.d_re + a_im * r.d_im - b_re * r.c_re - b_im * r.c_im;
    t[3] = t[3] - a_re * r.d_im - a_im * r.d_re + b_re * r.c_im - b_im * r.c_re;
}

/* The same as a [c, d] + b [conj(d), conj(c)], with two complex numbers to a register. The two
 * products share one fused add-subtract, and every shuffle leaves the inner loop. */
INLINE void complex_update(double *t, const double *l, block r) {
    const block s = _mm256_xor_pd(_mm256_permute2f128_pd(r, r, 1), _mm256_set_pd(-0.0, 0, -0.0, 0));
    block crossed = _mm256_mul_pd(_mm256_broadcast_sd(l + 1), _mm256_permute_pd(r, 5));
    crossed = _mm256_fmadd_pd(_mm256_broadcast_sd(l + 3), _mm256_permute_pd(s, 5), crossed);
    const block most = _mm256_fmaddsub_pd(_mm256_broadcast_sd(l), r, crossed);
    const block rest = _mm256_fnmadd_pd(_mm256_broadcast_sd(l + 2), s, block_load(t));
    block_store(t, _mm256_sub_pd(rest, most));
}

INLINE void real_update(double *t, const double *l, block r) {
    block_store(t, block_sub_product(block_load(t), l, r));
}

/* The loops of a right-looking factorisation, a column at a time. */
#define SWEEP(name, type, load, update)                                    \
    static __attribute__((noinline)) void name(matrix *m) {                \
        const int32_t *slot = slots;                                       \
        for (int end = HEIGHT; end <= SOURCES; end += HEIGHT)              \
            for (int j = end - HEIGHT; j < end; j++) {                     \
                const type right = load(BLOCK(m->right, j));               \
                for (int i = j; i < end; i++)                              \
                    update(BLOCK(m->target, *slot++), BLOCK(m->left, i), right); \
            }                                                              \
    }

SWEEP(scalar_sweep, scalars, scalars_load, scalar_update)
SWEEP(complex_sweep, block, block_load, complex_update)
SWEEP(real_sweep, block, block_load, real_update)

enum { SCALAR, COMPLEX, REAL, ARITHMETICS };
static const char *const names[] = {"scalar", "complex", "real"};
static void (*const sweeps[])(matrix *) = {scalar_sweep, complex_sweep, real_sweep};

/* From (a, b) to the images of 1 and of j, which are a + b and j (a - b). */
static void to_real_basis(double *blocks, int count) {
    for (double *x = blocks; x < BLOCK(blocks, count); x += 4) {
        const double a_re = x[0], a_im = x[1], b_re = x[2], b_im = x[3];
        x[0] = a_re + b_re, x[1] = a_im + b_im, x[2] = b_im - a_im, x[3] = a_re - b_re;
    }
}

static void fill(double *blocks, int count) {
    for (int k = 0; k < 4 * count; k++) blocks[k] = 2.0 * rand() / RAND_MAX - 1;
}

/* One column's targets. As in a factorisation, they ascend and none comes twice. */
static void pick(int32_t *slot) {
    for (int target = 0, wanted = UPDATES / COLUMNS; wanted > 0; target++)
        if (rand() % (TARGETS - target) < wanted) *slot++ = target, wanted--;
}

/* The same random matrix, in each arithmetic's basis. */
static void prepare(matrix m[ARITHMETICS]) {
    srand(1);
    for (int column = 0; column < COLUMNS; column++) pick(slots + column * (UPDATES / COLUMNS));
    fill(m->left, SOURCES), fill(m->right, SOURCES), fill(m->target, TARGETS);
    m[COMPLEX] = m[REAL] = m[SCALAR];
    to_real_basis(m[REAL].left, SOURCES);
    to_real_basis(m[REAL].right, SOURCES);
    to_real_basis(m[REAL].target, TARGETS);
}

/* Sweeps once in each arithmetic, and compares every pair of results. A NaN stays. */
static void compare(matrix m[ARITHMETICS], double difference[ARITHMETICS]) {
    static double result[ARITHMETICS][4 * TARGETS];
    for (int a = 0; a < ARITHMETICS; a++) {
        sweeps[a](&m[a]);
        memcpy(result[a], m[a].target, sizeof result[a]);
        if (a != REAL) to_real_basis(result[a], TARGETS);
    }
    for (int a = 0; a < ARITHMETICS; a++)
        for (int b = 0; b < ARITHMETICS; b++)
            for (int k = 0; k < 4 * TARGETS; k++) {
                const double apart = fabs(result[a][k] - result[b][k]);
                if (apart > difference[a] || isnan(apart)) difference[a] = apart;
            }
}

static double nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return 1e9 * (double)now.tv_sec + (double)now.tv_nsec;
}

static int ascending(const void *a, const void *b) {
    const double x = *(const double *)a, y = *(const double *)b;
    return (x > y) - (x < y);
}

int main(int argc, char **argv) {
    const int count = argc == 2 ? atoi(argv[1]) : 0;
    if (count < 1) return fputs("Usage: block_update SWEEPS\n", stderr), 2;

    static matrix m[ARITHMETICS];
    double difference[ARITHMETICS] = {0}, times[ARITHMETICS][ROUNDS];
    prepare(m);
    compare(m, difference);

    for (int round = 0; round < ROUNDS; round++)
        for (int a = 0; a < ARITHMETICS; a++) {
            const double began = nanoseconds();
            for (int k = 0; k < count; k++) sweeps[a](&m[a]);
            times[a][round] = (nanoseconds() - began) / count / UPDATES;
        }

    int agree = 1;
    for (int a = 0; a < ARITHMETICS; a++) {
        qsort(times[a], ROUNDS, sizeof(double), ascending);
        printf("%s %.4f %.3e\n", names[a], times[a][ROUNDS / 2], difference[a]);
        agree &= difference[a] <= AGREEMENT;
    }
    if (!agree) fputs("The arithmetics disagree.\n", stderr);
    return !agree;
}
