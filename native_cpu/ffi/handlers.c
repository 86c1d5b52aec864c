/* The kernel's routines as XLA custom calls. jaxcse/kkt/native.py passes the operands in the order
 * in which they are taken here.
 *
 * A result's padding is 0, except that of a factor or an inverse, which holds anything. */
#include <string.h>

#include "operands.h"

/* An upper bound on the number of a call's groups, each of which has two arguments or more. */
#define MOST_GROUPS(c) ((c)->frame->args.size / 2 + 1)

/* This record comes with a factor's blocks. The blocks hold nothing while the cached factor stands in. */
typedef struct {
    kkt_report report;
    int32_t is_cached;
} status;

static double *take_work(call *c, int64_t nodes) {
    return at_least(c, 2 * nodes, RESULT(c, F64, ANY, 4)).data;
}

static void sample(call *c) {
    const array x = ARGUMENT(c, C128, ANY);
    kkt_elements groups[MOST_GROUPS(c)];
    int count = 0;
    for (; call_has_arguments(c); count++)
        groups[count] = take_elements(c, false, x.shape[0]), take_ports(c, true, groups + count);
    if (count && !c->error[0]) kkt_sample(c->team, groups, count, x.data);
}

static void spread(call *c) {
    const array x = RESULT(c, C128, ANY), work = RESULT(c, C128, x.shape[0]);
    kkt_elements groups[MOST_GROUPS(c)];
    int count = 0;
    for (; call_has_arguments(c); count++)
        groups[count] = take_elements(c, false, x.shape[0]), take_ports(c, false, groups + count);
    if (call_require(c, count, "too few operands"))
        kkt_spread(c->team, groups, count, (int32_t)x.shape[0], x.data, work.data);
}

/* Assembles and factors in the place of an earlier factor, for the items that want it. The others
 * keep the earlier one. */
static void factor(call *c) {
    const array old_blocks = ARGUMENT(c, F64, ANY, 4), old_report = ARGUMENT(c, S32, 4);
    const bool wanted = take_flag(c), narrow = take_flag(c);
    const kkt_matrix matrix = take_matrix(c, narrow);
    const array blocks = at_least(c, kkt_room(&matrix), RESULT(c, F64, ANY, 4)), report = RESULT(c, S32, 4);
    double *work = take_work(c, matrix.top.nodes);
    call_require(c, old_blocks.data == blocks.data && old_report.data == report.data,
                 "the earlier factor is not an alias of the result");
    kkt_nodes nodes;
    nodes.diagonal = take_arrays(c, false, 2, matrix.top.nodes);
    nodes.freedom = at_least(c, matrix.top.nodes, ARGUMENT(c, S8, ANY)).data;
    nodes.direction = at_least(c, matrix.top.nodes, ARGUMENT(c, C128, ANY)).data;

    kkt_elements groups[MOST_GROUPS(c)];
    int count = 0;
    for (; call_has_arguments(c); count++) {
        groups[count] = take_elements(c, narrow, matrix.top.nodes);
        take_slopes(c, groups + count), take_curvatures(c, groups + count);
    }
    if (wanted && !c->error[0])
        *(status *)report.data =
            (status){kkt_factor(c->team, &matrix, groups, count, &nodes, blocks.data, work), false};
}

static void solve(call *c) {
    const kkt_matrix matrix = take_matrix(c, take_flag(c));
    const status *report = ARGUMENT(c, S32, 4).data;
    const array own = ARGUMENT(c, F64, ANY, 4), cached = ARGUMENT(c, F64, ANY, 4);
    const array blocks = at_least(c, kkt_room(&matrix), report && report->is_cached && cached.data ? cached : own);
    const array right = at_least(c, matrix.top.nodes, ARGUMENT(c, C128, ANY));
    const array x = RESULT(c, C128, right.shape[0]), work = RESULT(c, C128, right.shape[0]);
    if (c->error[0]) return;
    clear_padding(x, matrix.top.nodes);
    kkt_solve(c->team, &matrix, blocks.data, right.data, x.data, work.data);
}

/* Memory to factor into, which XLA would otherwise fill with zeros first. The arguments are not
 * read: they give the result the batch's axes, and keep XLA from sharing it between scenarios. */
static void reserve(call *c) {
    c->taken[0] = c->frame->args.size;
    RESULT(c, F64, ANY, 4);
    status *report = RESULT(c, S32, 4).data;
    if (report) *report = (status){{-1, 0, 0}, true};
}

static void invert(call *c) {
    const kkt_matrix matrix = take_matrix(c, false);
    const array blocks = at_least(c, kkt_room(&matrix), ARGUMENT(c, F64, ANY, 4));
    const array inverse = RESULT(c, F64, blocks.shape[0], 4);
    double *work = take_work(c, matrix.top.nodes);
    if (!c->error[0]) kkt_invert(c->team, &matrix, blocks.data, inverse.data, work);
}

static void propagate(call *c) {
    const kkt_matrix matrix = take_matrix(c, false);
    const array inverse = at_least(c, kkt_room(&matrix), ARGUMENT(c, F64, ANY, 4));
    kkt_elements e = take_elements(c, false, matrix.top.nodes);
    take_slopes(c, &e);
    const kkt_arrays variance = take_arrays(c, true, 2, e.group.elements);
    double *work = take_work(c, matrix.top.nodes);
    if (!c->error[0]) c->team.kernel->propagate(&e.group, &e.slope, inverse.data, &variance, work);
}

EXPORT XLA_FFI_Error *jaxcse_sample(XLA_FFI_CallFrame *f) { return call_run(f, sample, 2); }
EXPORT XLA_FFI_Error *jaxcse_spread(XLA_FFI_CallFrame *f) { return call_run(f, spread, 1); }
EXPORT XLA_FFI_Error *jaxcse_factor(XLA_FFI_CallFrame *f) { return call_run(f, factor, 2); }
EXPORT XLA_FFI_Error *jaxcse_reserve(XLA_FFI_CallFrame *f) { return call_run(f, reserve, 2); }
EXPORT XLA_FFI_Error *jaxcse_solve(XLA_FFI_CallFrame *f) { return call_run(f, solve, 1); }
EXPORT XLA_FFI_Error *jaxcse_invert(XLA_FFI_CallFrame *f) { return call_run(f, invert, 2); }
EXPORT XLA_FFI_Error *jaxcse_propagate(XLA_FFI_CallFrame *f) { return call_run(f, propagate, 2); }

EXPORT int jaxcse_has_avx2(void) { return kkt_avx2() != NULL; }
