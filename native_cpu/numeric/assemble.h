/* Adds a group's elements to the matrix. The derivatives come from the caller; all that happens
 * here is the chain rule through the linear ports. */

/* The sum over the ports of a_p c_p: a derivative by the ports becomes one by a node. */
INLINE block chain(const double *a, const double *c, const int ports) {
    block sum = block_zero();
    for (int p = 0; p < ports; p++)
        sum = block_add_times_complex(sum, block_load(BLOCK(a, p)), PAIR(c, p));
    return sum;
}

/* Block (a, b) gains H_a^T H_b, where H = S A. */
INLINE void add_gain(const double *slope, const double *coefficient, const int32_t *slot,
                     double *blocks, double *transposed, const int ports, const int terms) {
    for (int a = 0; a < terms; a++) {
        block h = chain(slope, PAIR(coefficient, (ptrdiff_t)a * ports), ports);
        block_store(BLOCK(transposed, a), block_transpose(h));
    }
    for (int b = 0; b < terms; b++) {
        const block h = block_transpose(block_load(BLOCK(transposed, b)));
        for (int a = b; a < terms; a++) {
            double *at = BLOCK(blocks, *slot++);
            block_store(at, block_add_product(block_load(at), BLOCK(transposed, a), h));
        }
    }
}

/* Block (a, b) gains the sum over the ports p and q of conj(A_pa) C_pq A_qb. */
INLINE void add_curvature(const double *curvature, const double *coefficient, const int32_t *slot,
                          double *blocks, const int ports, const int terms) {
    for (ptrdiff_t b = 0; b < terms; slot += terms - b, b++)
        for (ptrdiff_t p = 0; p < ports; p++) {
            const block half = chain(BLOCK(curvature, p * ports), PAIR(coefficient, b * ports), ports);
            for (ptrdiff_t a = b; a < terms; a++) {
                double *at = BLOCK(blocks, slot[a - b]);
                const double *c = PAIR(coefficient, a * ports + p);
                block_store(at, block_add_conjugate_times(block_load(at), c, half));
            }
        }
}

INLINE void assemble_ports(kkt_group group, const double *slope, const double *curvature,
                           double *blocks, double *work, const int ports) {
    const int32_t *slot = group.slot;
    for (ptrdiff_t e = 0; e < group.elements; e++) {
        const int terms = group.term_start[e + 1] - group.term_start[e];
        const double *coefficient = PAIR(group.coefficient, (ptrdiff_t)group.term_start[e] * ports);
        UNROLLED(add_gain, terms, BLOCK(slope, e * ports), coefficient, slot, blocks, work, ports);
        if (curvature)
            add_curvature(BLOCK(curvature, e * ports * ports), coefficient, slot, blocks, ports, terms);
        slot += (ptrdiff_t)terms * (terms + 1) / 2;
    }
}

static void assemble(const kkt_group *group, const double *slope, const double *curvature,
                     double *blocks, double *work) {
    UNROLLED(assemble_ports, group->ports, *group, slope, curvature, blocks, work);
}
