/* Right-looking block LDL^T with static pivots, a panel at a time. */

/* Overwrites a pivot with its inverse on the directions in which its node may move. A direction
 * whose pivot is below `floor` gets an inverse of 0, which holds it still. */
INLINE void invert_pivot(double *d, const kkt_nodes *nodes, int32_t k, double floor,
                         kkt_report *report) {
    const double a = d[0], b = d[1], c = d[3], determinant = a * c - b * b;
    int missing = nodes->freedom[k];

    if (missing == 2 && fabs(determinant) > floor * (fabs(a) + fabs(b) + fabs(c))) {
        const double scale = 1 / determinant;
        d[0] = c * scale, d[1] = d[2] = -b * scale, d[3] = a * scale;
        report->negative += determinant < 0 ? 1 : 2 * (a < 0);
        return;
    }

    /* One direction t is left at most: the permitted one, or else the stronger axis. */
    const double *permitted = PAIR(nodes->direction, k);
    const double t0 = missing == 1 ? permitted[0] : fabs(a) >= fabs(c);
    const double t1 = missing == 1 ? permitted[1] : 1 - t0;
    const double pivot = a * t0 * t0 + 2 * b * t0 * t1 + c * t1 * t1;
    d[0] = d[1] = d[2] = d[3] = 0;
    if (missing > 0 && fabs(pivot) > floor) {
        d[0] = t0 * t0 / pivot, d[1] = d[2] = t0 * t1 / pivot, d[3] = t1 * t1 / pivot;
        report->negative += pivot < 0;
        missing--;
    }
    if (missing > 0 && report->failed == 0) report->first_failed = k;
    report->failed += missing;
}

/* D^-1 W^T: the right factor of every update that the block W takes part in. */
INLINE block scaled(const double *inverse_pivot, const double *w) {
    return block_add_product(block_zero(), inverse_pivot, block_transpose(block_load(w)));
}

/* Block (i, j), at `target`, loses the sum over a panel's columns k of W_ik right_k. */
INLINE void update(double *target, const double *tail[], int i, const block right[],
                   const int width) {
    block sum = block_load(target);
    for (int k = 0; k < width; k++) sum = block_sub_product(sum, BLOCK(tail[k], i), right[k]);
    block_store(target, sum);
}

/* Factors columns first .. first + width - 1, and returns the next panel's update slots. */
INLINE const int32_t *factor_panel(const int32_t *column_start, const int32_t *slot,
                                   const kkt_nodes *nodes, const double *floor, double *blocks,
                                   kkt_report *report, int32_t first, const int width) {
    const int below = column_start[first + 1] - column_start[first] - width;
    double *column[KKT_PANEL_WIDTH];
    const double *tail[KKT_PANEL_WIDTH];

    /* Within the panel, each column first takes the updates of those before it. */
    for (int j = 0; j < width; j++) {
        column[j] = BLOCK(blocks, column_start[first + j]);
        tail[j] = BLOCK(column[j], width - j);
        block right[KKT_PANEL_WIDTH];
        for (int k = 0; k < j; k++) right[k] = scaled(column[k], BLOCK(column[k], j - k));
        for (int i = 0; j > 0 && i < width - j + below; i++) {
            block sum = block_load(BLOCK(column[j], i));
            for (int k = 0; k < j; k++)
                sum = block_sub_product(sum, BLOCK(column[k], j - k + i), right[k]);
            block_store(BLOCK(column[j], i), sum);
        }
        invert_pivot(column[j], nodes, first + j, floor[first + j], report);
    }

    /* Below the panel, right_k is D_k^-1 W_jk^T. Two columns j at a time make half as many short loops. */
    for (int j = 0; j < below; j += 2) {
        block right[KKT_PANEL_WIDTH], next[KKT_PANEL_WIDTH];
        for (int k = 0; k < width; k++) right[k] = scaled(column[k], BLOCK(tail[k], j));
        update(BLOCK(blocks, *slot++), tail, j, right, width);
        const ptrdiff_t rest = below - j - 1;
        if (rest == 0) break;
        for (int k = 0; k < width; k++) next[k] = scaled(column[k], BLOCK(tail[k], j + 1));
        for (int i = j + 1; i < below; i++, slot++) {
            update(BLOCK(blocks, slot[0]), tail, i, right, width);
            update(BLOCK(blocks, slot[rest]), tail, i, next, width);
        }
        slot += rest;
    }
    return slot;
}

static void complete(const kkt_pattern *pattern, const kkt_nodes *nodes, double *blocks, double *floor) {
    for (int32_t k = pattern->panel_start[0]; k < pattern->panel_start[pattern->panels]; k++) {
        double *d = BLOCK(blocks, pattern->column_start[k]);
        floor[k] = KKT_PIVOT_FLOOR * (fabs(d[0]) + fabs(d[3]));
        block_store(d, block_add(block_load(d), block_at(&nodes->diagonal, 0, k)));
    }
}

static kkt_report factor(const kkt_pattern *pattern, const kkt_nodes *nodes, double *blocks,
                         const double *floor) {
    const int32_t *start = pattern->column_start, *slot = pattern->update_slot;
    kkt_report report = {-1, 0, 0};
    for (int32_t p = 0; p < pattern->panels; p++) {
        const int32_t first = pattern->panel_start[p], width = pattern->panel_start[p + 1] - first;
        BY_WIDTH(slot = factor_panel, width, start, slot, nodes, floor, blocks, &report, first);
    }
    return report;
}
