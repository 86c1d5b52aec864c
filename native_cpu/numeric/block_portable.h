/* Arithmetic on pairs and blocks in plain C. An operand that is a pointer is read from memory;
 * `c` is always a complex number. */

typedef struct { double re, im; } pair;
typedef struct { pair left, right; } block; /* its two columns */

INLINE pair pair_zero(void) { return (pair){0, 0}; }
INLINE pair pair_load(const double *x) { return (pair){x[0], x[1]}; }
INLINE void pair_store(double *to, pair x) { to[0] = x.re, to[1] = x.im; }
INLINE pair pair_add(pair x, pair y) { return (pair){x.re + y.re, x.im + y.im}; }
INLINE pair pair_sub(pair x, pair y) { return (pair){x.re - y.re, x.im - y.im}; }

/* sum + c x */
INLINE pair pair_add_product(pair sum, const double *c, pair x) {
    return pair_add(sum, (pair){c[0] * x.re - c[1] * x.im, c[0] * x.im + c[1] * x.re});
}

/* sum + conj(c) x */
INLINE pair pair_add_conjugate_product(pair sum, const double *c, pair x) {
    return pair_add(sum, (pair){c[0] * x.re + c[1] * x.im, c[0] * x.im - c[1] * x.re});
}

INLINE block block_zero(void) { return (block){{0, 0}, {0, 0}}; }
INLINE block block_load(const double *a) { return (block){pair_load(a), pair_load(a + 2)}; }
INLINE block block_of(pair left, pair right) { return (block){left, right}; }
INLINE void block_store(double *to, block a) { pair_store(to, a.left), pair_store(to + 2, a.right); }

INLINE block block_add(block a, block b) {
    return (block){pair_add(a.left, b.left), pair_add(a.right, b.right)};
}

INLINE block block_transpose(block a) {
    return (block){{a.left.re, a.right.re}, {a.left.im, a.right.im}};
}

INLINE pair times(block a, pair x) {
    return (pair){a.left.re * x.re + a.right.re * x.im, a.left.im * x.re + a.right.im * x.im};
}

/* a x */
INLINE pair block_apply(const double *a, pair x) { return times(block_load(a), x); }

/* sum + a b */
INLINE block block_add_product(block sum, const double *a, block b) {
    return (block){pair_add(sum.left, block_apply(a, b.left)),
                   pair_add(sum.right, block_apply(a, b.right))};
}

/* sum - a b */
INLINE block block_sub_product(block sum, const double *a, block b) {
    return (block){pair_sub(sum.left, block_apply(a, b.left)),
                   pair_sub(sum.right, block_apply(a, b.right))};
}

/* sum + the block of dz -> a (c dz) */
INLINE block block_add_times_complex(block sum, block a, const double *c) {
    return (block){pair_add(sum.left, times(a, (pair){c[0], c[1]})),
                   pair_add(sum.right, times(a, (pair){-c[1], c[0]}))};
}

/* sum + the block of dz -> conj(c) (a dz) */
INLINE block block_add_conjugate_times(block sum, const double *c, block a) {
    return (block){pair_add_conjugate_product(sum.left, c, a.left),
                   pair_add_conjugate_product(sum.right, c, a.right)};
}

/* sum + a diag(x). The row sums of that are a x. */
INLINE block block_add_scaled_columns(block sum, const double *a, pair x) {
    return (block){pair_add(sum.left, (pair){a[0] * x.re, a[1] * x.re}),
                   pair_add(sum.right, (pair){a[2] * x.im, a[3] * x.im})};
}

INLINE pair block_row_sums(block a) { return pair_add(a.left, a.right); }

/* sum + diag(x) a. The column sums of that are a^T x. */
INLINE block block_add_scaled_rows(block sum, const double *a, const double *x) {
    return (block){pair_add(sum.left, (pair){a[0] * x[0], a[1] * x[1]}),
                   pair_add(sum.right, (pair){a[2] * x[0], a[3] * x[1]})};
}

INLINE pair block_column_sums(block a) {
    return (pair){a.left.re + a.left.im, a.right.re + a.right.im};
}
