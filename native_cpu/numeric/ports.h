/* From the nodes to the ports of a group, and back. */

INLINE void sample_element(const double *coefficient, const int32_t *node, const double *x,
                           double *y, const int dense, const int terms) {
    for (int p = 0; p < dense; p++) {
        pair sum = pair_zero();
        for (ptrdiff_t t = 0; t < terms; t++)
            sum = pair_add_product(sum, PAIR(coefficient, t * dense + p), pair_load(PAIR(x, node[t])));
        pair_store(PAIR(y, p), sum);
    }
}

INLINE void sample_group(kkt_group group, const double *x, double *y, const int dense,
                         const int direct) {
    for (int32_t e = 0; e < group.elements; e++, y = PAIR(y, dense + direct)) {
        const ptrdiff_t first = group.term_start[e];
        const int terms = (int)(group.term_start[e + 1] - first);
        const int32_t *node = group.node + first;
        UNROLLED(sample_element, terms, PAIR(group.coefficient, first * dense), node, x, y, dense);
        if (direct) pair_store(PAIR(y, dense), pair_load(PAIR(x, node[group.direct[e]])));
    }
}

static void sample(const kkt_group *group, const double *x, double *y) {
    BY_PORTS(sample_group, group, x, y);
}

INLINE void spread_element(const double *coefficient, const int32_t *node, const double *y,
                           double *x, const int dense, const int terms) {
    for (int p = 0; p < dense; p++) {
        const pair port = pair_load(PAIR(y, p));
        for (ptrdiff_t t = 0; t < terms; t++) {
            double *at = PAIR(x, node[t]);
            const double *c = PAIR(coefficient, t * dense + p);
            pair_store(at, pair_add(pair_load(at), pair_add_conjugate_product(pair_zero(), c, port)));
        }
    }
}

INLINE void spread_group(kkt_group group, const double *y, double *x, const int dense,
                         const int direct) {
    for (int32_t e = 0; e < group.elements; e++, y = PAIR(y, dense + direct)) {
        const ptrdiff_t first = group.term_start[e];
        const int terms = (int)(group.term_start[e + 1] - first);
        const int32_t *node = group.node + first;
        UNROLLED(spread_element, terms, PAIR(group.coefficient, first * dense), node, y, x, dense);
        if (direct) {
            double *at = PAIR(x, node[group.direct[e]]);
            pair_store(at, pair_add(pair_load(at), pair_load(PAIR(y, dense))));
        }
    }
}

static void spread(const kkt_group *group, const double *y, double *x) {
    BY_PORTS(spread_group, group, y, x);
}
