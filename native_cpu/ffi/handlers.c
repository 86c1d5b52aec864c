/* The kernel's routines as XLA custom calls. jaxcse/kkt/native.py passes the operands in the order
 * in which they are taken here. */
#include <string.h>

#include "call.h"

#define EXPORT __attribute__((visibility("default")))

/* An array of ascending offsets: how many runs it delimits, and their total length. */
typedef struct {
    const int32_t *start;
    int32_t runs, total;
} offsets;

static offsets take_offsets(call *c) {
    const array start = ARGUMENT(c, S32, ANY);
    offsets taken = {start.data, (int32_t)start.shape[0] - 1, 0};
    if (call_require(c, taken.runs >= 0, "empty offsets")) taken.total = taken.start[taken.runs];
    return taken;
}

static kkt_pattern take_pattern(call *c, int64_t *blocks) {
    const offsets columns = take_offsets(c);
    const array row = ARGUMENT(c, S32, columns.total);
    const offsets panels = take_offsets(c);
    const array slot = ARGUMENT(c, S32, ANY);
    call_require(c, panels.total == columns.runs, "the panels do not cover the columns");
    *blocks = columns.total;
    return (kkt_pattern){columns.runs, panels.runs, slot.shape[0],
                         columns.start, row.data,   panels.start, slot.data};
}

static kkt_group take_group(call *c, int64_t nodes) {
    const offsets terms = take_offsets(c);
    const array node = ARGUMENT(c, S32, terms.total), slot = ARGUMENT(c, S32, ANY);
    const array direct = ARGUMENT(c, S32, ANY);
    call_require(c, !direct.data || direct.shape[0] == terms.runs, "wrong shape");
    const array extent = ARGUMENT(c, S32, 2); /* the nodes and the slots that it was made for */
    const array coefficient = ARGUMENT(c, C128, terms.total, ANY);
    const int32_t *made_for = extent.data;
    call_require(c, made_for && made_for[0] == nodes && made_for[1] == slot.shape[0],
                 "the group belongs to another pattern");
    return (kkt_group){terms.runs, (int32_t)coefficient.shape[1], terms.start, node.data,
                       slot.data,  direct.data, coefficient.data};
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
EXPORT XLA_FFI_Error *jaxcse_solve(XLA_FFI_CallFrame *f) { return call_run(f, solve, 1); }
EXPORT XLA_FFI_Error *jaxcse_invert(XLA_FFI_CallFrame *f) { return call_run(f, invert, 2); }

EXPORT int jaxcse_has_avx2(void) { return kkt_avx2() != NULL; }
