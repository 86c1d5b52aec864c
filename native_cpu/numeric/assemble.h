/* Adds a group's elements to the matrix. The derivatives come from the caller; all that happens
 * here is the chain rule through the linear ports. */

typedef struct {
    const double *coefficient;
    const int32_t *slot;
    int dense, direct_term; /* -1 if there is no direct port */
} element;

/* A derivative by the ports, one block for each, becomes the derivative by the node of term t. */
INLINE block chain(element e, const double *by_port, ptrdiff_t t) {
    static const double nothing[4];
    block sum = block_load(t == e.direct_term ? BLOCK(by_port, e.dense) : nothing);
    for (int p = 0; p < e.dense; p++)
        sum = block_add_times_complex(sum, block_load(BLOCK(by_port, p)),
                                      PAIR(e.coefficient, t * e.dense + p));
    return sum;
}

/* Block (a, b) gains H_a^T H_b, where H = S A. */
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

/* Block (a, b) gains the sum over the ports p and q of conj(A_pa) C_pq A_qb. */
static void add_curvature(element e, const double *curvature, double *blocks, int ports, int terms) {
    for (ptrdiff_t b = 0; b < terms; e.slot += terms - b, b++)
        for (ptrdiff_t p = 0; p < ports; p++) {
            const block half = chain(e, BLOCK(curvature, p * ports), b);
            for (ptrdiff_t a = b; a < terms; a++) {
                double *at = BLOCK(blocks, e.slot[a - b]);
                if (p < e.dense) {
                    const double *c = PAIR(e.coefficient, a * e.dense + p);
                    block_store(at, block_add_conjugate_times(block_load(at), c, half));
                } else if (a == e.direct_term)
                    block_store(at, block_add(block_load(at), half));
            }
        }
}

INLINE void assemble_group(kkt_group group, const double *slope, const double *curvature,
                           double *blocks, double *work, const int dense, const int direct) {
    const int32_t *slot = group.slot, ports = dense + direct;
    for (ptrdiff_t k = 0; k < group.elements; k++) {
        const ptrdiff_t first = group.term_start[k];
        const int terms = (int)(group.term_start[k + 1] - first);
        const element e = {PAIR(group.coefficient, first * dense), slot, dense,
                           direct ? group.direct[k] : -1};
        if (k + 27 < group.elements) /* Each has a slot at least, so these exist */
            for (int s = 24; s < 27; s++) PREFETCH(blocks, 32 * (ptrdiff_t)slot[s]);
        PREFETCH(BLOCK(slope, k * ports), AHEAD), PREFETCH(e.coefficient, AHEAD);
        UNROLLED(add_gain, terms, e, BLOCK(slope, k * ports), blocks, work);
        if (curvature) add_curvature(e, BLOCK(curvature, k * ports * ports), blocks, ports, terms);
        slot += (ptrdiff_t)terms * (terms + 1) / 2;
    }
}

static void assemble(const kkt_group *group, const double *slope, const double *curvature,
                     double *blocks, double *work) {
    BY_PORTS(assemble_group, group, slope, curvature, blocks, work);
}
