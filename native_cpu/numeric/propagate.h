/* From the covariance of the nodes to the variances of what each element measures. */

/* Only Z_ab with a >= b is stored, and its mirror image adds as much to the diagonal again. */
INLINE void propagate_element(element e, const double *by_port, const double *restrict inverse,
                              const kkt_arrays *variance, double *restrict h, const int terms) {
    for (int a = 0; a < terms; a++) block_store(BLOCK(h, a), chain(e, by_port, a));

    double sum[2] = {0}, size[2] = {0}, left[4];
    for (int b = 0; b < terms; b++)
        for (int a = b; a < terms; a++) {
            const block z = block_load(BLOCK(inverse, *e.slot++));
            block_store(left, block_add_product(block_zero(), BLOCK(h, a), z));
            for (int row = 0; row < 2; row++) {
                const double *right = BLOCK(h, b) + row;
                const double term = (left[row] * right[0] + left[row + 2] * right[2]) * (a == b ? 1 : 2);
                sum[row] += term, size[row] += fabs(term);
            }
        }
    pair_store(entry(variance, 0, e.index), pair_load(sum));
    pair_store(entry(variance, 1, e.index), pair_load(size));
}

INLINE void propagate_group(kkt_group group, const kkt_arrays *slope, const double *inverse,
                            const kkt_arrays *variance, double *h, const int dense, const int direct) {
    const int32_t *slot = group.slot;
    double by_port[4 * (dense + direct)];
    for (ptrdiff_t k = 0; k < group.elements; k++) {
        const int terms = group.term_start[k + 1] - group.term_start[k];
        const element e = element_of(group, k, slot, dense, direct);
        gather(e, slope, 0, slope->count / 2, identity, by_port);
        UNROLLED(propagate_element, terms, e, by_port, inverse, variance, h);
        slot += (ptrdiff_t)terms * (terms + 1) / 2;
    }
}

static void propagate(const kkt_group *group, const kkt_arrays *slope, const double *inverse,
                      const kkt_arrays *variance, double *h) {
    if (group->dense == 2 && group->direct == 2) /* The flows at both ends of a branch have these ports. */
        propagate_group(*group, slope, inverse, variance, h, 2, 2);
    else BY_PORTS(propagate_group, group, slope, inverse, variance, h);
}
