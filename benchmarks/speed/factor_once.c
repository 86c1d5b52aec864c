/* One factorisation by the path that the macro KERNEL names, callable through ctypes. */
#include "kkt.h"

int factor_once(int32_t nodes, int32_t panels, const int32_t *column_start, const int32_t *row,
                const int32_t *panel_start, const int32_t *update_slot, double *diagonal,
                const int8_t *freedom, const double *direction, double *blocks, double *work) {
    const kkt_pattern pattern = {nodes, panels, 0, column_start, row, panel_start, update_slot};
    const kkt_arrays columns = {2, 2 * nodes, diagonal};
    const kkt_nodes rules = {columns, freedom, direction};
    if (!KERNEL()) return -1;
    KERNEL()->complete(&pattern, &rules, blocks, work);
    return KERNEL()->factor(&pattern, &rules, blocks, work).failed;
}
