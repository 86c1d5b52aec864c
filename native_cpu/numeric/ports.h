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

INLINE void spread_element(const double *coefficient, const int32_t *node, const double *y,
                           double *x, const int dense, const int terms) {
    for (int p = 0; p < dense; p++) {
        const pair port = pair_load(PAIR(y, p));
        for (ptrdiff_t t = 0; t < terms; t++) {
            double *at = PAIR(x, node[t]);
            const double *c = PAIR(coefficient, t * dense + p);
            pair_store(at, pair_add_conjugate_product(pair_load(at), c, port));
        }
    }
}

/* Moves from x to y, or `back`, for the elements from e on that have so many terms. Returns the
 * first that does not. */
INLINE ptrdiff_t move_run(kkt_group group, ptrdiff_t e, const double *from, double *to,
                          const int back, const int dense, const int direct, const int terms) {
    ptrdiff_t first = group.term_start[e];
    for (; e < group.elements && group.term_start[e + 1] == first + terms; e++, first += terms) {
        const double *coefficient = PAIR(group.coefficient, first * dense);
        const int32_t *node = group.node + first;
        const ptrdiff_t port = e * (dense + direct);
        if (back) spread_element(coefficient, node, PAIR(from, port), to, dense, terms);
        else sample_element(coefficient, node, from, PAIR(to, port), dense, terms);
        if (!direct) continue;
        const ptrdiff_t own = node[group.direct[e]];
        double *at = PAIR(to, back ? own : port + dense);
        if (back) pair_store(at, pair_add(pair_load(at), pair_load(PAIR(from, port + dense))));
        else pair_store(at, pair_load(PAIR(from, own)));
    }
    return e;
}

INLINE void move(kkt_group group, const double *from, double *to, const int back, const int dense,
                 const int direct) {
    for (ptrdiff_t e = 0; e < group.elements;)
        UNROLLED(e = move_run, group.term_start[e + 1] - group.term_start[e], group, e, from, to,
                 back, dense, direct);
}

static void sample(const kkt_group *group, const double *x, double *y) {
    BY_PORTS(move, group, x, y, 0);
}

static void spread(const kkt_group *group, const double *y, double *x) {
    BY_PORTS(move, group, y, x, 1);
}
