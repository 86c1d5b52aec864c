/* Adds a group's elements to the matrix. The derivatives come from the caller; all that happens
 * here is the chain rule through the linear ports. */

typedef struct {
    ptrdiff_t index;
    const double *coefficient;
    const int32_t *slot;
    int dense, direct, own_term[KKT_MOST_DIRECT];
} element;

INLINE element element_of(kkt_group group, ptrdiff_t k, const int32_t *slot, const int dense,
                          const int direct) {
    const double *coefficient = PAIR(group.coefficient, (ptrdiff_t)group.term_start[k] * dense);
    element e = {k, coefficient, slot, dense, direct, {-1, -1}};
    for (int d = 0; d < direct; d++) e.own_term[d] = group.own_term[k * direct + d];
    return e;
}

static const double identity[4] = {1, 0, 0, 1};

/* Copies the element's blocks for so many `ports`, from block `first` of the arrays on. A direct
 * port beyond them gets the block `otherwise`. */
INLINE void gather(element e, const kkt_arrays *arrays, ptrdiff_t first, int ports,
                   const double *otherwise, double *by_port) {
    for (int p = 0; p < e.dense + e.direct; p++)
        block_store(BLOCK(by_port, p), p < ports ? block_at(arrays, first + p, e.index) : block_load(otherwise));
}

/* A derivative by the ports, one block for each, becomes the derivative by the node of term t. */
INLINE block chain(element e, const double *by_port, ptrdiff_t t) {
    block sum = block_load(t == e.own_term[0] ? BLOCK(by_port, e.dense) : nothing);
    if (e.direct > 1)
        sum = block_add(sum, block_load(t == e.own_term[1] ? BLOCK(by_port, e.dense + 1) : nothing));
    for (int p = 0; p < e.dense; p++)
        sum = block_add_times_complex(sum, block_load(BLOCK(by_port, p)),
                                      PAIR(e.coefficient, t * e.dense + p));
    return sum;
}

/* Adds H_a^T H_b to the block (a, b), for each pair of terms, where H = S A. */
INLINE void add_gain(element e, const double *slope, double *blocks, double *transposed,
                     const int terms) {
    for (int a = 0; a < terms; a++)
        block_store(BLOCK(transposed, a), block_transpose(chain(e, slope, a)));
    for (int b = 0; b < terms; b++) {
        const block h = block_transpose(block_load(BLOCK(transposed, b)));
        for (int a = b; a < terms; a++) {
            double *at = BLOCK(blocks, *e.slot++);
            block_store(at, block_add_product(block_load(at), BLOCK(transposed, a), h));
        }
    }
}

/* As add_gain, but only for the blocks of the last port's node m, whose H is the identity. */
INLINE void add_border(element e, const double *slope, double *blocks, int terms) {
    for (int a = 0, m = e.own_term[e.direct - 1]; a < terms; a++) {
        const block h = chain(e, slope, a);
        double *at = BLOCK(blocks, e.slot[a]);
        block_store(at, block_add(block_load(at), a > m ? block_transpose(h) : h));
    }
}

/* Adds to the block (a, b) the sum over the ports p and q of conj(A_pa) C_pq A_qb. */
static void add_curvature(element e, const kkt_arrays *curvature, double *blocks, int ports, int terms) {
    double by_port[4 * (e.dense + e.direct)];
    for (ptrdiff_t p = 0; p < ports; p++) {
        const int32_t *slot = e.slot;
        gather(e, curvature, p * ports, ports, nothing, by_port);
        for (ptrdiff_t b = 0; b < terms; b++) {
            const block half = chain(e, by_port, b);
            for (ptrdiff_t a = b; a < terms; a++) {
                double *at = BLOCK(blocks, *slot++);
                if (p < e.dense) {
                    const double *c = PAIR(e.coefficient, a * e.dense + p);
                    block_store(at, block_add_conjugate_times(block_load(at), c, half));
                } else if (a == e.own_term[p - e.dense])
                    block_store(at, block_add(block_load(at), half));
            }
        }
    }
}

INLINE void assemble_group(kkt_group group, const kkt_arrays slope, const kkt_arrays *curvature,
                           double *blocks, double *work, const int dense, const int direct) {
    const int32_t *slot = group.slot, curved = curvature->count;
    double by_port[4 * (dense + direct)];
    for (ptrdiff_t k = 0; k < group.elements; k++) {
        const int terms = group.term_start[k + 1] - group.term_start[k];
        const element e = element_of(group, k, slot, dense, direct);
        if (k + 27 < group.elements) /* Each element has a slot at least, so these slots exist. */
            for (int s = 24; s < 27; s++) PREFETCH(blocks, 32 * (ptrdiff_t)slot[s]);
        PREFETCH(e.coefficient, AHEAD);
        gather(e, &slope, 0, slope.count / 2, identity, by_port);
        if (direct && group.bordering) {
            add_border(e, by_port, blocks, terms);
            slot += terms;
            continue;
        }
        UNROLLED(add_gain, terms, e, by_port, blocks, work);
        if (curved) add_curvature(e, curvature, blocks, slope.count / 2, terms);
        slot += (ptrdiff_t)terms * (terms + 1) / 2;
    }
}

static void assemble(const kkt_group *group, const kkt_arrays *slope, const kkt_arrays *curvature,
                     double *blocks, double *work) {
    BY_PORTS(assemble_group, group, *slope, curvature, blocks, work);
}
