/* From the nodes to the ports of a group, and back. */

INLINE void sample_ports(kkt_group group, const double *x, double *y, const int ports) {
    for (int32_t e = 0; e < group.elements; e++) {
        const int32_t first = group.term_start[e], end = group.term_start[e + 1];
        for (int p = 0; p < ports; p++, y += 2) {
            pair sum = pair_zero();
            for (ptrdiff_t t = first; t < end; t++)
                sum = pair_add_product(sum, PAIR(group.coefficient, t * ports + p),
                                       pair_load(PAIR(x, group.node[t])));
            pair_store(y, sum);
        }
    }
}

static void sample(const kkt_group *group, const double *x, double *y) {
    UNROLLED(sample_ports, group->ports, *group, x, y);
}

INLINE void spread_ports(kkt_group group, const double *y, double *x, const int ports) {
    for (int32_t e = 0; e < group.elements; e++, y = PAIR(y, ports)) {
        const int32_t first = group.term_start[e], end = group.term_start[e + 1];
        for (ptrdiff_t t = first; t < end; t++) {
            double *at = PAIR(x, group.node[t]);
            pair sum = pair_load(at);
            for (int p = 0; p < ports; p++)
                sum = pair_add_conjugate_product(sum, PAIR(group.coefficient, t * ports + p),
                                                 pair_load(PAIR(y, p)));
            pair_store(at, sum);
        }
    }
}

static void spread(const kkt_group *group, const double *y, double *x) {
    UNROLLED(spread_ports, group->ports, *group, y, x);
}
