/* Forward and back substitution with (D + W) D^-1 (D + W)^T, a panel at a time. */

/* x_i loses W_ik D_k^-1 x_k, for the columns k of a panel. */
INLINE void forward_panel(const int32_t *start, const int32_t *row, const double *factor, double *x,
                          int32_t first, const int width) {
    const double *tail[KKT_PANEL_WIDTH];
    pair y[KKT_PANEL_WIDTH];
    for (int j = 0; j < width; j++) {
        tail[j] = BLOCK(factor, start[first + j] + width - j);
        pair rest = pair_load(PAIR(x, first + j));
        for (int k = 0; k < j; k++) rest = pair_sub(rest, block_apply(BLOCK(tail[k], j - width), y[k]));
        pair_store(PAIR(x, first + j), rest);
        y[j] = block_apply(BLOCK(tail[j], j - width), rest);
    }
    const int below = start[first + 1] - start[first] - width;
    row += start[first] + width;
    for (int i = 0; i < below; i++) {
        block sum = block_zero();
        for (int k = 0; k < width; k += 2) PREFETCH(tail[0], AHEAD + 32 * (i * width + k));
        for (int k = 0; k < width; k++) sum = block_add_scaled_columns(sum, BLOCK(tail[k], i), y[k]);
        double *at = PAIR(x, row[i]);
        pair_store(at, pair_sub(pair_load(at), block_row_sums(sum)));
    }
}

/* x_k becomes D_k^-1 (x_k - the sum of W_ik^T x_i). */
INLINE void back_panel(const int32_t *start, const int32_t *row, const double *factor, double *x,
                       int32_t first, const int width) {
    const double *tail[KKT_PANEL_WIDTH];
    block sum[KKT_PANEL_WIDTH];
    for (int k = 0; k < width; k++)
        tail[k] = BLOCK(factor, start[first + k] + width - k), sum[k] = block_zero();

    /* The nearest row comes last: its solution is the one that was found a moment ago. */
    row += start[first] + width;
    for (int i = start[first + 1] - start[first] - width - 1; i >= 0; i--) {
        for (int k = 0; k < width; k += 2) PREFETCH(tail[0], 32 * (i * width + k) - AHEAD);
        for (int k = 0; k < width; k++)
            sum[k] = block_add_scaled_rows(sum[k], BLOCK(tail[k], i), PAIR(x, row[i]));
    }
    for (int j = width - 1; j >= 0; j--) {
        double *at = PAIR(x, first + j);
        const pair rest = pair_sub(pair_load(at), block_column_sums(sum[j]));
        pair_store(at, block_apply(BLOCK(tail[j], j - width), rest));
        for (int k = 0; k < j; k++) sum[k] = block_add_scaled_rows(sum[k], BLOCK(tail[k], j - width), at);
    }
}

static void forward(const kkt_pattern *pattern, const double *factor, double *x) {
    const int32_t *start = pattern->column_start, *row = pattern->row, *panel = pattern->panel_start;
    for (int32_t p = 0, end = pattern->panels; p < end; p++)
        BY_WIDTH(forward_panel, panel[p + 1] - panel[p], start, row, factor, x, panel[p]);
}

static void back(const kkt_pattern *pattern, const double *factor, double *x) {
    const int32_t *start = pattern->column_start, *row = pattern->row, *panel = pattern->panel_start;
    for (int32_t p = pattern->panels - 1; p >= 0; p--)
        BY_WIDTH(back_panel, panel[p + 1] - panel[p], start, row, factor, x, panel[p]);
}
