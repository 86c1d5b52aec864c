/* From the nodes to the ports of a group, and back. */

/* The block whose columns are element e's numbers in the arrays 2k and 2k + 1. */
INLINE block block_at(const kkt_arrays *arrays, ptrdiff_t k, ptrdiff_t e) {
    return block_of(pair_load(entry(arrays, 2 * k, e)), pair_load(entry(arrays, 2 * k + 1, e)));
}

INLINE pair sample_port(const double *coefficient, const int32_t *node, const double *x, const int dense,
                        const int terms) {
    pair sum = pair_zero();
    for (ptrdiff_t t = 0; t < terms; t++)
        sum = pair_add_product(sum, PAIR(coefficient, t * dense), pair_load(PAIR(x, node[t])));
    return sum;
}

/* Neighbouring elements share nodes, and each waits for the last one's sum. So an element adds to
 * a node only once, when its share is ready. */
INLINE void add_to(double *sum, pair share) { pair_store(sum, pair_add(pair_load(sum), share)); }

static const double nothing[4];

/* The next two functions work on element e, whose first term is `first`. */
INLINE void sample_element(kkt_group group, ptrdiff_t e, ptrdiff_t first, const double *x, const kkt_arrays *y,
                           const int dense, const int direct, const int terms) {
    const int32_t *node = group.node + first;
    for (int p = 0; p < dense; p++)
        pair_store(entry(y, p, e), sample_port(PAIR(group.coefficient, first * dense + p), node, x, dense, terms));
    for (int d = 0; d < direct; d++) {
        const int32_t term = group.own_term[e * direct + d];
        pair_store(entry(y, dense + d, e), term < 0 ? pair_zero() : pair_load(PAIR(x, node[term])));
    }
}

INLINE void spread_element(kkt_group group, ptrdiff_t e, ptrdiff_t first, double *x, const kkt_arrays *y,
                           const int dense, const int direct, const int terms) {
    const pair leading = pair_load(entry(y, 0, e));
    int32_t own_term[KKT_MOST_DIRECT];
    for (int d = 0; d < direct; d++) own_term[d] = group.own_term[e * direct + d];
    for (ptrdiff_t t = 0; t < terms; t++) {
        const double *coefficient = PAIR(group.coefficient, (first + t) * dense);
        pair share = pair_zero();
        for (int d = 0; d < direct; d++) {
            const double *port[] = {nothing, entry(y, dense + d, e)}; /* An `if` would be mispredicted. */
            const pair own = pair_load(port[t == own_term[d]]);
            share = d ? pair_add(share, own) : own;
        }
        for (int p = 0; p < dense; p++)
            share = pair_add_conjugate_product(share, PAIR(coefficient, p), p ? pair_load(entry(y, p, e)) : leading);
        add_to(PAIR(x, group.node[first + t]), share);
    }
}

/* Moves from x to y, or back if it `spreads`, for the elements from e on that have so many terms. Returns the
 * first that does not. */
INLINE ptrdiff_t move_run(kkt_group group, ptrdiff_t e, double *x, const kkt_arrays *y,
                          const int spreads, const int dense, const int direct, const int terms) {
    ptrdiff_t first = group.term_start[e];
    for (; e < group.elements && group.term_start[e + 1] == first + terms; e++, first += terms)
        if (spreads) spread_element(group, e, first, x, y, dense, direct, terms);
        else sample_element(group, e, first, x, y, dense, direct, terms);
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
