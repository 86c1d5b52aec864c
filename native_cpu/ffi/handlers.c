/* The kernel's routines as XLA custom calls. jaxcse/kkt/native.py passes the operands in the order
 * in which they are taken here.
 *
 * Operands are padded to standard sizes, and the index arrays give their true lengths. A result's
 * padding is 0, except that of a factor or an inverse, which holds anything. */
#include <string.h>

#include "call.h"

#define EXPORT __attribute__((visibility("default")))

/* Index arrays come joined into one operand, because XLA spends about a microsecond on each. It
 * holds their lengths, and then the arrays. */
typedef struct {
    const int32_t *data;
    int32_t length;
} indices;

static bool take_indices(call *c, indices *arrays, int count) {
    const array joined = ARGUMENT(c, S32, ANY);
    if (!call_require(c, joined.shape[0] >= count, "too few indices")) return false;
    const int32_t *lengths = joined.data;
    int64_t used = count;
    for (int k = 0; k < count; used += lengths[k++]) {
        if (!call_require(c, lengths[k] >= 0 && used + lengths[k] <= joined.shape[0], "too few indices"))
            return false;
        arrays[k] = (indices){lengths[k] ? lengths + used : NULL, lengths[k]};
    }
    return true;
}

/* Whether `offsets` delimits runs of this total length. */
static bool spans(indices offsets, int32_t total) {
    return offsets.length > 0 && offsets.data[offsets.length - 1] == total;
}

static kkt_pattern take_pattern(call *c, int64_t *blocks) {
    enum { COLUMNS, ROW, PANELS, SLOT, COUNT };
    indices a[COUNT] = {0};
    if (take_indices(c, a, COUNT))
        call_require(c, spans(a[COLUMNS], a[ROW].length) && spans(a[PANELS], a[COLUMNS].length - 1),
                     "the pattern's arrays do not fit each other");
    *blocks = a[ROW].length;
    return (kkt_pattern){a[COLUMNS].length - 1, a[PANELS].length - 1, a[SLOT].length,
                         a[COLUMNS].data,       a[ROW].data,          a[PANELS].data, a[SLOT].data};
}

/* An operand whose first axis has at least `rows` entries. */
static array at_least(call *c, int64_t rows, array operand) {
    call_require(c, operand.shape[0] >= rows, "wrong shape");
    return operand;
}

/* Zeros from row `first` on. Each row holds so many doubles. */
static void clear(array result, int64_t first, int64_t doubles) {
    if (result.shape[0] > first)
        memset((double *)result.data + first * doubles, 0,
               (size_t)((result.shape[0] - first) * doubles) * sizeof(double));
}

static kkt_group take_group(call *c, int64_t nodes) {
    enum { TERMS, NODE, SLOT, OWN_TERM, SIZES, COUNT };
    enum { MADE_FOR, DIRECT };
    indices a[COUNT] = {0};
    if (!take_indices(c, a, COUNT) || !call_require(c, a[SIZES].length == 2, "too few indices"))
        return (kkt_group){0};
    const int32_t elements = a[TERMS].length - 1, direct = a[SIZES].data[DIRECT];
    call_require(c, spans(a[TERMS], a[NODE].length) && direct <= KKT_MOST_DIRECT &&
                        a[OWN_TERM].length == (int64_t)elements * direct,
                 "the group's arrays do not fit each other");
    call_require(c, a[SIZES].data[MADE_FOR] <= nodes, "the group was made for more nodes");
    const array coefficient = at_least(c, a[NODE].length, ARGUMENT(c, C128, ANY, ANY));
    return (kkt_group){elements,     (int32_t)coefficient.shape[1], direct,           a[TERMS].data,
                       a[NODE].data, a[SLOT].data,                  a[OWN_TERM].data, coefficient.data};
}

static int64_t ports(const kkt_group *group) { return group->dense + group->direct; }

/* So many arrays, of at least `rows` numbers: in one operand, or in one each. Results come with
 * their padding cleared. */
static kkt_arrays take_arrays(call *c, bool result, int64_t count, int64_t rows) {
    kkt_arrays found = {(int32_t)count, 0, {0}};
    for (int64_t k = 0; k < count && !c->error[0];) {
        const array some = TAKE(c, result, C128, ANY, ANY);
        const bool all = k == 0 && some.shape[0] == count, one_each = some.shape[0] == 1 && count <= KKT_APART;
        if (!call_require(c, (all || one_each) && some.shape[1] >= rows, "wrong shape")) break;
        found.stride = 2 * some.shape[1];
        for (int64_t own = 0; own < some.shape[0]; own++, k++) {
            const array one = {(double *)some.data + own * found.stride, {some.shape[1]}};
            if (k < KKT_APART) found.at[k] = one.data;
            if (result) clear(one, rows, 2);
        }
    }
    return found;
}

/* Slopes and curvatures follow an operand whose length is the number of ports that they are for. */
static kkt_arrays take_slopes(call *c, const kkt_group *group) {
    const int64_t sloped = ARGUMENT(c, S8, ANY).shape[0];
    call_require(c, sloped == ports(group) || (group->direct && sloped == ports(group) - 1), "wrong shape");
    return take_arrays(c, false, 2 * sloped, group->elements);
}

static kkt_arrays take_curvatures(call *c, const kkt_group *group, const kkt_arrays *slope) {
    const int64_t curved = ARGUMENT(c, S8, ANY).shape[0];
    call_require(c, curved == 0 || 2 * curved == slope->count, "wrong shape");
    return take_arrays(c, false, 2 * curved * curved, group->elements);
}

static void sample(call *c) {
    const array x = ARGUMENT(c, C128, ANY);
    while (call_has_arguments(c)) {
        const kkt_group group = take_group(c, x.shape[0]);
        const kkt_arrays y = take_arrays(c, true, ports(&group), group.elements);
        if (!c->error[0]) c->kernel->sample(&group, x.data, &y);
    }
}

static void spread(call *c) {
    const array x = RESULT(c, C128, ANY);
    if (x.data) clear(x, 0, 2);
    while (call_has_arguments(c)) {
        const kkt_group group = take_group(c, x.shape[0]);
        const kkt_arrays y = take_arrays(c, false, ports(&group), group.elements);
        if (!c->error[0]) c->kernel->spread(&group, &y, x.data);
    }
}

/* Assembles and factors in the place of an earlier factor, for the items that want it. The others
 * keep the earlier one. */
static void factor(call *c) {
    int64_t size;
    const array old_blocks = ARGUMENT(c, F64, ANY, 4), old_report = ARGUMENT(c, S32, 3);
    const kkt_pattern pattern = take_pattern(c, &size);
    const array blocks = at_least(c, size, RESULT(c, F64, ANY, 4)), report = RESULT(c, S32, 3);
    const array work = at_least(c, pattern.nodes, RESULT(c, F64, ANY, 4));
    call_require(c, old_blocks.data == blocks.data && old_report.data == report.data,
                 "the earlier factor is not an alias of the result");
    const bool *flag = ARGUMENT(c, PRED, 1).data, wanted = flag && *flag;
    kkt_nodes nodes;
    nodes.diagonal = take_arrays(c, false, 2, pattern.nodes);
    nodes.freedom = ARGUMENT(c, S8, work.shape[0]).data;
    nodes.direction = ARGUMENT(c, C128, work.shape[0]).data;

    if (wanted && !c->error[0]) memset(blocks.data, 0, (size_t)size * 4 * sizeof(double));
    while (call_has_arguments(c)) {
        const kkt_group group = take_group(c, pattern.nodes);
        const kkt_arrays slope = take_slopes(c, &group), curvature = take_curvatures(c, &group, &slope);
        if (wanted && !c->error[0])
            c->kernel->assemble(&group, &slope, &curvature, blocks.data, work.data);
    }
    if (wanted && !c->error[0])
        *(kkt_report *)report.data = c->kernel->factor(&pattern, &nodes, blocks.data, work.data);
}

static void solve(call *c) {
    int64_t size;
    const kkt_pattern pattern = take_pattern(c, &size);
    const array blocks = at_least(c, size, ARGUMENT(c, F64, ANY, 4));
    const array right = at_least(c, pattern.nodes, ARGUMENT(c, C128, ANY));
    const array x = RESULT(c, C128, right.shape[0]);
    if (c->error[0]) return;
    memcpy(x.data, right.data, (size_t)pattern.nodes * 2 * sizeof(double));
    clear(x, pattern.nodes, 2);
    c->kernel->solve(&pattern, blocks.data, x.data);
}

/* Memory to factor into, which XLA would otherwise fill with zeros first. The arguments only give
 * the batch its shape. */
static void reserve(call *c) {
    c->taken[0] = c->frame->args.size;
    RESULT(c, F64, ANY, 4);
    kkt_report *report = RESULT(c, S32, 3).data;
    if (report) *report = (kkt_report){-1, 0, 0};
}

static void invert(call *c) {
    int64_t size;
    const kkt_pattern pattern = take_pattern(c, &size);
    const array blocks = at_least(c, size, ARGUMENT(c, F64, ANY, 4));
    const array inverse = RESULT(c, F64, blocks.shape[0], 4);
    const array work = at_least(c, pattern.nodes, RESULT(c, F64, ANY, 4));
    if (!c->error[0]) c->kernel->invert(&pattern, blocks.data, inverse.data, work.data);
}

static void propagate(call *c) {
    int64_t size;
    const kkt_pattern pattern = take_pattern(c, &size);
    const array inverse = at_least(c, size, ARGUMENT(c, F64, ANY, 4));
    const kkt_group group = take_group(c, pattern.nodes);
    const kkt_arrays slope = take_slopes(c, &group), variance = take_arrays(c, true, 2, group.elements);
    const array work = at_least(c, pattern.nodes, RESULT(c, F64, ANY, 4));
    if (!c->error[0]) c->kernel->propagate(&group, &slope, inverse.data, &variance, work.data);
}

EXPORT XLA_FFI_Error *jaxcse_sample(XLA_FFI_CallFrame *f) { return call_run(f, sample, 2); }
EXPORT XLA_FFI_Error *jaxcse_spread(XLA_FFI_CallFrame *f) { return call_run(f, spread, 1); }
EXPORT XLA_FFI_Error *jaxcse_factor(XLA_FFI_CallFrame *f) { return call_run(f, factor, 2); }
EXPORT XLA_FFI_Error *jaxcse_reserve(XLA_FFI_CallFrame *f) { return call_run(f, reserve, 2); }
EXPORT XLA_FFI_Error *jaxcse_solve(XLA_FFI_CallFrame *f) { return call_run(f, solve, 1); }
EXPORT XLA_FFI_Error *jaxcse_invert(XLA_FFI_CallFrame *f) { return call_run(f, invert, 2); }
EXPORT XLA_FFI_Error *jaxcse_propagate(XLA_FFI_CallFrame *f) { return call_run(f, propagate, 2); }

EXPORT int jaxcse_has_avx2(void) { return kkt_avx2() != NULL; }
