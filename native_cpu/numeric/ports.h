/* From the nodes to the ports of a group, and back. */

/* The block whose columns are element e's numbers in the arrays 2k and 2k + 1. */
INLINE block block_at(const kkt_arrays *arrays, ptrdiff_t k, ptrdiff_t e) {
    return block_of(pair_load(entry(arrays, 2 * k, e)), pair_load(entry(arrays, 2 * k + 1, e)));
}

INLINE void sample_port(const double *coefficient, const int32_t *node, const double *x, double *y,
                        const int dense, const int terms) {
    pair sum = pair_zero();
    for (ptrdiff_t t = 0; t < terms; t++)
        sum = pair_add_product(sum, PAIR(coefficient, t * dense), pair_load(PAIR(x, node[t])));
    pair_store(y, sum);
}

INLINE void spread_port(const double *coefficient, const int32_t *node, double *x, const double *y,
                        const int dense, const int terms) {
    const pair port = pair_load(y);
    for (ptrdiff_t t = 0; t < terms; t++) {
        double *at = PAIR(x, node[t]);
        pair_store(at, pair_add_conjugate_product(pair_load(at), PAIR(coefficient, t * dense), port));
    }
}

/* Moves from x to y, or back if it `spreads`, for the elements from e on that have so many terms. Returns the
 * first that does not. */
INLINE ptrdiff_t move_run(kkt_group group, ptrdiff_t e, double *x, const kkt_arrays *y,
                          const int spreads, const int dense, const int direct, const int terms) {
    ptrdiff_t first = group.term_start[e];
    for (; e < group.elements && group.term_start[e + 1] == first + terms; e++, first += terms) {
        const int32_t *node = group.node + first;
        for (int p = 0; p < dense; p++) {
            const double *coefficient = PAIR(group.coefficient, first * dense + p);
            if (spreads) spread_port(coefficient, node, x, entry(y, p, e), dense, terms);
            else sample_port(coefficient, node, x, entry(y, p, e), dense, terms);
        }
        for (int d = 0; d < direct; d++) {
            const int32_t term = group.own_term[e * direct + d];
            double *port = entry(y, dense + d, e), *own = PAIR(x, node[term < 0 ? 0 : term]);
            if (!spreads) pair_store(port, term < 0 ? pair_zero() : pair_load(own));
            else if (term >= 0) pair_store(own, pair_add(pair_load(own), pair_load(port)));
        }
    }
    return e;
}

INLINE void move(kkt_group group, double *x, const kkt_arrays y, const int spreads, const int dense,
                 const int direct) {
    for (ptrdiff_t e = 0; e < group.elements;)
        UNROLLED(e = move_run, group.term_start[e + 1] - group.term_start[e], group, e, x, &y, spreads,
                 dense, direct);
}

static void sample(const kkt_group *group, const double *x, const kkt_arrays *y) {
    BY_PORTS(move, group, (double *)x, *y, 0);
}

static void spread(const kkt_group *group, const kkt_arrays *y, double *x) {
    BY_PORTS(move, group, x, *y, 1);
}
