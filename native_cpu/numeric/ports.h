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

INLINE void spread_port(const double *coefficient, const int32_t *node, double *x, pair port,
                        const int dense, const int terms) {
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
            if (spreads) spread_port(coefficient, node, x, pair_load(entry(y, p, e)), dense, terms);
            else pair_store(entry(y, p, e), sample_port(coefficient, node, x, dense, terms));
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

/* As `move_run`, there and back. */
INLINE ptrdiff_t linear_run(kkt_group group, ptrdiff_t e, kkt_linear linear, double *sum, const int direct,
                            const int terms) {
    ptrdiff_t first = group.term_start[e];
    for (; e < group.elements && group.term_start[e + 1] == first + terms; e++, first += terms) {
        const int32_t *node = group.node + first;
        const double *coefficient = PAIR(group.coefficient, first);
        const pair weight = pair_load(PAIR(linear.weight, e));
        pair h = sample_port(coefficient, node, linear.x, 1, terms);
        if (linear.gain) h = pair_add_product(pair_zero(), PAIR(linear.gain, e), h);
        pair force = pair_by_part(weight, pair_sub(h, pair_load(PAIR(linear.target, e))));
        if (direct && group.own_term[e] >= 0) {
            const int32_t own = node[group.own_term[e]];
            const pair l = pair_load(PAIR(linear.x, own));
            const pair violation = pair_sub(force, pair_by_part(pair_load(PAIR(linear.softness, e)), l));
            pair_store(PAIR(sum, own), pair_add(pair_load(PAIR(sum, own)), violation));
            force = pair_add(force, l);
        }
        force = pair_by_part(weight, force);
        if (linear.gain) force = pair_add_conjugate_product(pair_zero(), PAIR(linear.gain, e), force);
        spread_port(coefficient, node, sum, force, 1, terms);
    }
    return e;
}

static void spread_linear(const kkt_group *group, const kkt_linear *linear, double *sum) {
    for (ptrdiff_t e = 0; e < group->elements;) {
        const int terms = group->term_start[e + 1] - group->term_start[e];
        if (group->direct) UNROLLED(e = linear_run, terms, *group, e, *linear, sum, 1);
        else UNROLLED(e = linear_run, terms, *group, e, *linear, sum, 0);
    }
}
