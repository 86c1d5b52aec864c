/* From the covariance of the nodes to the variances of what each element measures. */

/* Only Z_ab with a >= b is stored, and its mirror image adds as much to the diagonal again. */
static void propagate(const kkt_group *group, const kkt_arrays *slope, const double *inverse,
                      const kkt_arrays *variance, double *h) {
    const int32_t *slot = group->slot;
    double by_port[4 * (group->dense + group->direct)];
    for (ptrdiff_t k = 0; k < group->elements; k++) {
        const int terms = group->term_start[k + 1] - group->term_start[k];
        const element e = element_of(*group, k, slot, group->dense, group->direct);
        gather(e, slope, 0, slope->count / 2, identity, by_port);
        for (int a = 0; a < terms; a++) block_store(BLOCK(h, a), chain(e, by_port, a));

        double sum[4] = {0}, left[4];
        for (int b = 0; b < terms; b++)
            for (int a = b; a < terms; a++) {
                const block z = block_load(BLOCK(inverse, *slot++));
                block_store(left, block_add_product(block_zero(), BLOCK(h, a), z));
                for (int row = 0; row < 2; row++) {
                    const double *right = BLOCK(h, b) + row;
                    const double term = (left[row] * right[0] + left[row + 2] * right[2]) * (a == b ? 1 : 2);
                    sum[row] += term, sum[row + 2] += fabs(term);
                }
            }
        for (int part = 0; part < 2; part++) pair_store(entry(variance, part, k), pair_load(PAIR(sum, part)));
    }
}
