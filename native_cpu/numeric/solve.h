/* Forward and back substitution with (D + W) D^-1 (D + W)^T. */

static void solve(const kkt_pattern *pattern, const double *factor, double *x) {
    const int32_t *start = pattern->column_start, *row = pattern->row, nodes = pattern->nodes;

    for (int32_t k = 0; k < nodes; k++) {
        const int32_t diagonal = start[k], end = start[k + 1];
        const pair y = block_apply(BLOCK(factor, diagonal), pair_load(PAIR(x, k)));
        for (int32_t p = diagonal + 1; p < end; p++) {
            double *at = PAIR(x, row[p]);
            pair_store(at, pair_sub(pair_load(at), block_apply(BLOCK(factor, p), y)));
        }
    }
    for (int32_t k = nodes - 1; k >= 0; k--) {
        const int32_t diagonal = start[k];
        block sum = block_zero();
        /* The nearest row comes last: its solution is the one that was found a moment ago. */
        for (int32_t p = start[k + 1] - 1; p > diagonal; p--)
            sum = block_add_scaled_rows(sum, BLOCK(factor, p), PAIR(x, row[p]));
        const pair rest = pair_sub(pair_load(PAIR(x, k)), block_column_sums(sum));
        pair_store(PAIR(x, k), block_apply(BLOCK(factor, diagonal), rest));
    }
}
