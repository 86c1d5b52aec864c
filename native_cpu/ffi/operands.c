#include "operands.h"

#include <string.h>

/* Index arrays come joined into one operand, because XLA spends about a microsecond on each. It
 * holds their lengths, and then the arrays. The operand has a row of those for each pattern. */
typedef struct {
    const int32_t *data;
    int32_t length;
} indices;

static bool take_indices(call *c, indices *arrays, int count, bool narrow) {
    const array joined = ARGUMENT(c, S32, ANY, ANY);
    if (!call_require(c, joined.shape[0] && joined.shape[1] >= count, "too few indices")) return false;
    const int32_t *lengths = (int32_t *)joined.data + narrow * (joined.shape[0] - 1) * joined.shape[1];
    int64_t used = count;
    for (int k = 0; k < count; used += lengths[k++]) {
        if (!call_require(c, lengths[k] >= 0 && used + lengths[k] <= joined.shape[1], "too few indices"))
            return false;
        arrays[k] = (indices){lengths + used, lengths[k]};
    }
    return true;
}

/* Whether `offsets` delimits runs of this total length. */
static bool spans(indices offsets, int32_t total) {
    return offsets.length > 0 && offsets.data[offsets.length - 1] == total;
}

bool take_flag(call *c) {
    const bool *flag = ARGUMENT(c, PRED, 1).data;
    return flag && *flag;
}

kkt_matrix take_matrix(call *c, bool narrow) {
    enum { COLUMNS, ROW, PANELS, SLOT, PANEL_CUTS, SLOT_CUTS, COUNT };
    static const int32_t nothing[1];
    indices a[COUNT] = {0};
    kkt_matrix found = {.top.column_start = nothing};
    if (!take_indices(c, a, COUNT, narrow) ||
        !call_require(c, spans(a[COLUMNS], a[ROW].length) && spans(a[PANELS], a[COLUMNS].length - 1) &&
                             a[PANEL_CUTS].length == 4 && spans(a[PANEL_CUTS], a[PANELS].length - 1) &&
                             a[SLOT_CUTS].length == 4 && spans(a[SLOT_CUTS], a[SLOT].length),
                      "the pattern's arrays do not fit each other"))
        return found;
    const int32_t *panel = a[PANEL_CUTS].data, *slot = a[SLOT_CUTS].data;
    for (int k = 0; k < 3; k++)
        *(k < 2 ? found.half + k : &found.top) = (kkt_pattern){
            a[COLUMNS].length - 1, panel[k + 1] - panel[k], slot[k + 1] - slot[k], a[COLUMNS].data,
            a[ROW].data, a[PANELS].data + panel[k], a[SLOT].data + slot[k]};
    found.cuts = (kkt_cuts){found.half[1].panel_start[0], found.top.panel_start[0]};
    return found;
}

kkt_elements take_elements(call *c, bool narrow, int64_t nodes) {
    enum { TERMS, NODE, SLOT, OWN_TERM, SIZES, COUNT };
    enum { MADE_FOR, DIRECT, BORDERING, SECOND_NODE, TOP_NODE, SECOND, SECOND_SLOT, N_SIZES };
    indices a[COUNT] = {0};
    if (!take_indices(c, a, COUNT, narrow) || !call_require(c, a[SIZES].length == N_SIZES, "too few indices"))
        return (kkt_elements){0};
    const int32_t *size = a[SIZES].data, elements = a[TERMS].length - 1;
    call_require(c, spans(a[TERMS], a[NODE].length) && size[DIRECT] <= KKT_MOST_DIRECT &&
                        a[OWN_TERM].length == (int64_t)elements * size[DIRECT],
                 "the group's arrays do not fit each other");
    call_require(c, size[MADE_FOR] <= nodes, "the group was made for more nodes");
    const array coefficient = at_least(c, a[NODE].length, ARGUMENT(c, C128, ANY, ANY));
    return (kkt_elements){
        .cuts = {size[SECOND_NODE], size[TOP_NODE]}, .second = size[SECOND], .second_slot = size[SECOND_SLOT],
        .group = {elements, (int32_t)coefficient.shape[1], size[DIRECT], size[BORDERING], a[TERMS].data,
                  a[NODE].data, a[SLOT].data, a[OWN_TERM].data, coefficient.data}};
}

kkt_arrays take_arrays(call *c, bool result, int64_t count, int64_t rows) {
    const array all = TAKE(c, result, C128, count, ANY);
    const kkt_arrays found = {(int32_t)all.shape[0], 2 * all.shape[1], all.data};
    if (call_require(c, !all.shape[0] || all.shape[1] >= rows, "wrong shape") && result)
        for (int64_t k = 0; k < count; k++)
            clear_padding((array){found.data + k * found.stride, {all.shape[1]}}, rows);
    return found;
}

void take_ports(call *c, bool result, kkt_elements *e) {
    e->ports = take_arrays(c, result, e->group.dense + e->group.direct, e->group.elements);
}

void take_slopes(call *c, kkt_elements *e) {
    e->slope = take_arrays(c, false, ANY, e->group.elements);
    const int64_t missing = 2 * (e->group.dense + e->group.direct) - e->slope.count;
    call_require(c, missing == 0 || (e->group.direct && missing == 2), "wrong shape");
}

void take_curvatures(call *c, kkt_elements *e) {
    e->curvature = take_arrays(c, false, ANY, e->group.elements);
    const int32_t count = e->curvature.count;
    call_require(c, !count || 2 * count == e->slope.count * e->slope.count, "wrong shape");
}

array at_least(call *c, int64_t rows, array operand) {
    call_require(c, operand.shape[0] >= rows, "wrong shape");
    return operand;
}

void clear_padding(array result, int64_t first) {
    if (result.shape[0] > first)
        memset((double *)result.data + 2 * first, 0, (size_t)(result.shape[0] - first) * 2 * sizeof(double));
}
