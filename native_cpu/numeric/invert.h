/* Selected inversion by Takahashi's recurrences. With L = W D^-1, from the last column k back:
 *
 *     Z_ik = -sum_j Z_ij L_jk        Z_kk = D_k^-1 - sum_j L_jk^T Z_jk
 *
 * where i and j run over the rows of column k. Every Z_ij that they need lies in the pattern. */

static void invert_column(const kkt_pattern *pattern, const double *factor, double *inverse,
                          double *lt, int32_t k, int32_t panel_end, const int32_t *slot) {
    const int32_t *start = pattern->column_start;
    const int rows = start[k + 1] - start[k] - 1, in_panel = panel_end - k - 1;
    const double *pivot = BLOCK(factor, start[k]);
    double *z = BLOCK(inverse, start[k] + 1);

    for (int j = 0; j < rows; j++) {
        block_store(BLOCK(lt, j), scaled(pivot, BLOCK(pivot, j + 1)));
        block_store(BLOCK(z, j), block_zero());
    }
    block diagonal = block_load(pivot);
    for (int j = 0; j < rows; j++) {
        /* Only Z_ij with i >= j is stored, so each one serves both Z_ik and Z_jk. */
        const block l = block_transpose(block_load(BLOCK(lt, j)));
        block transposed = block_transpose(block_load(BLOCK(z, j)));
        for (int i = j; i < rows; i++) {
            const double *zij = BLOCK(inverse, j < in_panel ? start[k + 1 + j] + i - j : *slot++);
            transposed = block_sub_product(transposed, BLOCK(lt, i), block_load(zij));
            block_store(BLOCK(z, i), block_sub_product(block_load(BLOCK(z, i)), zij, l));
        }
        block_store(BLOCK(z, j), block_transpose(transposed));
        diagonal = block_sub_product(diagonal, BLOCK(lt, j), block_transpose(transposed));
    }
    double *zkk = BLOCK(inverse, start[k]);
    block_store(zkk, diagonal);
    zkk[1] = zkk[2] = (zkk[1] + zkk[2]) / 2;
}

static void invert(const kkt_pattern *pattern, const double *factor, double *inverse, double *work) {
    const int32_t *slot = pattern->update_slot + pattern->updates;
    for (int32_t p = pattern->panels - 1; p >= 0; p--) {
        const int32_t end = pattern->panel_start[p + 1];
        const ptrdiff_t below = pattern->column_start[end] - pattern->column_start[end - 1] - 1;
        slot -= below * (below + 1) / 2;
        for (int32_t k = end - 1; k >= pattern->panel_start[p]; k--)
            invert_column(pattern, factor, inverse, work, k, end, slot);
    }
}
