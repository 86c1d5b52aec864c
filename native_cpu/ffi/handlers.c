/* The kernel's routines as XLA custom calls. jaxcse/kkt/native.py passes the operands in the order
 * in which they are taken here. */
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
    return call_require(c, used == joined.shape[0], "too many indices");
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

static kkt_group take_group(call *c, int64_t nodes) {
    enum { TERMS, NODE, SLOT, DIRECT, MADE_FOR, COUNT };
    indices a[COUNT] = {0};
    if (take_indices(c, a, COUNT)) {
        const bool direct_fits = a[DIRECT].length == 0 || a[DIRECT].length == a[TERMS].length - 1;
        call_require(c, spans(a[TERMS], a[NODE].length) && direct_fits,
                     "the group's arrays do not fit each other");
        call_require(c, a[MADE_FOR].length == 1 && a[MADE_FOR].data[0] == nodes,
                     "the group was made for another number of nodes");
    }
    const array coefficient = ARGUMENT(c, C128, a[NODE].length, ANY);
    return (kkt_group){a[TERMS].length - 1, (int32_t)coefficient.shape[1], a[TERMS].data, a[NODE].data,
                       a[SLOT].data,        a[DIRECT].data,                coefficient.data};
}

static int64_t ports(const kkt_group *group) { return group->dense + (group->direct != NULL); }

static void sample(call *c) {
    const array x = ARGUMENT(c, C128, ANY);
    while (call_has_arguments(c)) {
        const kkt_group group = take_group(c, x.shape[0]);
        const array y = RESULT(c, C128, group.elements, ports(&group));
        if (!c->error[0]) c->kernel->sample(&group, x.data, y.data);
    }
}

static void spread(call *c) {
    const array x = RESULT(c, C128, ANY);
    if (x.data) memset(x.data, 0, (size_t)x.shape[0] * 2 * sizeof(double));
    while (call_has_arguments(c)) {
        const kkt_group group = take_group(c, x.shape[0]);
        const array y = ARGUMENT(c, C128, group.elements, ports(&group));
        if (!c->error[0]) c->kernel->spread(&group, y.data, x.data);
    }
}

/* Assembles and factors, for the items that want it. The others keep the results as they are:
 * those must then be aliases of the arguments that hold an earlier factor. */
static void factor_if(call *c, bool in_place) {
    int64_t size;
    const kkt_pattern pattern = take_pattern(c, &size);
    const array blocks = RESULT(c, F64, size, 4), report = RESULT(c, S32, 3);
    const array work = RESULT(c, F64, pattern.nodes, 4);
    bool wanted = true;
    if (in_place) {
        const array old_blocks = ARGUMENT(c, F64, size, 4), old_report = ARGUMENT(c, S32, 3);
        const bool *flag = ARGUMENT(c, PRED, 1).data;
        call_require(c, old_blocks.data == blocks.data && old_report.data == report.data,
                     "the earlier factor is not an alias of the result");
        wanted = flag && *flag;
    }
    kkt_nodes nodes;
    nodes.diagonal = ARGUMENT(c, C128, pattern.nodes).data;
    nodes.freedom = ARGUMENT(c, S8, pattern.nodes).data;
    nodes.direction = ARGUMENT(c, C128, pattern.nodes).data;

    if (wanted && !c->error[0]) memset(blocks.data, 0, (size_t)size * 4 * sizeof(double));
    while (call_has_arguments(c)) {
        const kkt_group group = take_group(c, pattern.nodes);
        const array slope = ARGUMENT(c, C128, group.elements, ports(&group), 2);
        const array curvature = ARGUMENT(c, C128, ANY, ports(&group), ports(&group), 2);
        call_require(c, !curvature.data || curvature.shape[0] == group.elements, "wrong shape");
        if (wanted && !c->error[0])
            c->kernel->assemble(&group, slope.data, curvature.data, blocks.data, work.data);
    }
    if (wanted && !c->error[0])
        *(kkt_report *)report.data = c->kernel->factor(&pattern, &nodes, blocks.data, work.data);
}

static void factor(call *c) { factor_if(c, false); }
static void refactor(call *c) { factor_if(c, true); }

static void solve(call *c) {
    int64_t size;
    const kkt_pattern pattern = take_pattern(c, &size);
    const array blocks = ARGUMENT(c, F64, size, 4), right = ARGUMENT(c, C128, pattern.nodes);
    const array x = RESULT(c, C128, pattern.nodes);
    if (c->error[0]) return;
    memcpy(x.data, right.data, (size_t)pattern.nodes * 2 * sizeof(double));
    c->kernel->solve(&pattern, blocks.data, x.data);
}

/* Memory for a loop to factor into, which XLA would otherwise fill with zeros first. */
static void reserve(call *c) {
    ARGUMENT(c, C128, ANY); /* gives the batch its shape */
    RESULT(c, F64, ANY, 4);
    kkt_report *report = RESULT(c, S32, 3).data;
    if (report) *report = (kkt_report){-1, 0, 0};
}

static void invert(call *c) {
    int64_t size;
    const kkt_pattern pattern = take_pattern(c, &size);
    const array blocks = ARGUMENT(c, F64, size, 4), inverse = RESULT(c, F64, size, 4);
    const array work = RESULT(c, F64, pattern.nodes, 4);
    if (!c->error[0]) c->kernel->invert(&pattern, blocks.data, inverse.data, work.data);
}

EXPORT XLA_FFI_Error *jaxcse_sample(XLA_FFI_CallFrame *f) { return call_run(f, sample, 2); }
EXPORT XLA_FFI_Error *jaxcse_spread(XLA_FFI_CallFrame *f) { return call_run(f, spread, 1); }
EXPORT XLA_FFI_Error *jaxcse_factor(XLA_FFI_CallFrame *f) { return call_run(f, factor, 2); }
EXPORT XLA_FFI_Error *jaxcse_refactor(XLA_FFI_CallFrame *f) { return call_run(f, refactor, 2); }
EXPORT XLA_FFI_Error *jaxcse_reserve(XLA_FFI_CallFrame *f) { return call_run(f, reserve, 2); }
EXPORT XLA_FFI_Error *jaxcse_solve(XLA_FFI_CallFrame *f) { return call_run(f, solve, 1); }
EXPORT XLA_FFI_Error *jaxcse_invert(XLA_FFI_CallFrame *f) { return call_run(f, invert, 2); }

EXPORT int jaxcse_has_avx2(void) { return kkt_avx2() != NULL; }
