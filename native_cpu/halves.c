#include "halves.h"

#include <string.h>

#include "numeric/common.h"

/* The arguments of any routine, as they are handed to the functions that each do one half. */
typedef struct {
    const kkt_kernel *kernel;
    const kkt_matrix *matrix;
    const kkt_elements *groups;
    int count;
    const kkt_nodes *rules;
    kkt_cuts cuts;
    int32_t nodes;
    const double *given, *factor;
    double *result, *work;
    kkt_report report[2];
} job;

static void in_halves(kkt_team team, void (*step)(void *, int64_t), job *j) {
    j->kernel = team.kernel;
    if (j->cuts.top) team.both(team.context, step, j);
    else step(j, 0);
}

/* These helpers work on the doubles from `first` to `end`. */
static void clear(double *to, ptrdiff_t first, ptrdiff_t end) {
    memset(to + first, 0, (size_t)(end - first) * sizeof *to);
}

static void copy(double *to, const double *from, ptrdiff_t first, ptrdiff_t end) {
    memcpy(to + first, from + first, (size_t)(end - first) * sizeof *to);
}

static void add(double *restrict to, const double *restrict from, ptrdiff_t first, ptrdiff_t end) {
    for (ptrdiff_t k = first; k < end; k++) to[k] += from[k];
}

/* Where a node's column starts, in doubles. */
static ptrdiff_t column(const kkt_matrix *m, int32_t node) { return 4 * (ptrdiff_t)m->top.column_start[node]; }

static ptrdiff_t shadow_offset(const kkt_matrix *m) {
    return m->cuts.top ? column(m, m->top.nodes) - column(m, m->cuts.top) : 0;
}

int64_t kkt_room(const kkt_matrix *m) { return (column(m, m->top.nodes) + shadow_offset(m)) / 4; }

static kkt_elements half_of(kkt_elements all, int64_t half) {
    if (!half) return all.group.elements = all.second, all;
    all.group.elements -= all.second, all.group.term_start += all.second;
    all.group.slot += all.second_slot;
    if (all.group.direct) all.group.own_term += (ptrdiff_t)all.second * all.group.direct;
    kkt_arrays *numbers[] = {&all.ports, &all.slope, &all.curvature};
    for (int k = 0; k < 3; k++)
        if (numbers[k]->count) numbers[k]->data = PAIR(numbers[k]->data, all.second);
    return all;
}

static void sample_half(void *argument, int64_t half) {
    const job *j = argument;
    for (int g = 0; g < j->count; g++) {
        const kkt_elements own = half_of(j->groups[g], half);
        j->kernel->sample(&own.group, j->given, &own.ports);
    }
}

void kkt_sample(kkt_team team, const kkt_elements *groups, int count, const double *x) {
    in_halves(team, sample_half, &(job){.groups = groups, .count = count, .cuts = groups->cuts, .given = x});
}

/* The second half works on a vector of its own, and hands over its nodes when it is done. */
static void spread_half(void *argument, int64_t half) {
    const job *j = argument;
    const ptrdiff_t second = 2 * j->cuts.second, top = 2 * j->cuts.top, end = 2 * (ptrdiff_t)j->nodes;
    double *x = half ? j->work : j->result;
    clear(x, half ? second : 0, half ? top : second), clear(x, top, end);
    for (int g = 0; g < j->count; g++) {
        const kkt_elements own = half_of(j->groups[g], half);
        j->kernel->spread(&own.group, &own.ports, x);
    }
    if (half) copy(j->result, x, second, top);
}

void kkt_spread(kkt_team team, const kkt_elements *groups, int count, int32_t nodes, double *x,
                double *work) {
    job j = {.groups = groups, .count = count, .cuts = groups->cuts, .nodes = nodes, .result = x, .work = work};
    in_halves(team, spread_half, &j);
    if (j.cuts.top) add(x, work, 2 * j.cuts.top, 2 * (ptrdiff_t)nodes);
}

static void forward_half(void *argument, int64_t half) {
    const job *j = argument;
    const ptrdiff_t second = 2 * j->cuts.second, top = 2 * j->cuts.top, end = 2 * (ptrdiff_t)j->nodes;
    double *x = half ? j->work : j->result;
    if (half) copy(x, j->given, second, top), clear(x, top, end);
    else copy(x, j->given, 0, second), copy(x, j->given, top, end);
    j->kernel->forward(j->matrix->half + half, j->factor, x);
    if (half) copy(j->result, x, second, top);
}

static void back_half(void *argument, int64_t half) {
    const job *j = argument;
    j->kernel->back(j->matrix->half + half, j->factor, j->result);
}

void kkt_solve(kkt_team team, const kkt_matrix *m, const double *factor, const double *right,
               double *x, double *work) {
    job j = {.matrix = m, .cuts = m->cuts, .nodes = m->top.nodes, .given = right, .factor = factor,
             .result = x, .work = work};
    in_halves(team, forward_half, &j);
    if (j.cuts.top) add(x, work, 2 * j.cuts.top, 2 * (ptrdiff_t)j.nodes);
    team.kernel->forward(&m->top, factor, x), team.kernel->back(&m->top, factor, x);
    in_halves(team, back_half, &j);
}

static void assemble_half(void *argument, int64_t half) {
    const job *j = argument;
    const kkt_matrix *m = j->matrix;
    const ptrdiff_t second = column(m, j->cuts.second), top = column(m, j->cuts.top);
    clear(j->result, half ? second : 0, half ? top : second);
    clear(j->result + half * shadow_offset(m), top, column(m, j->nodes));
    for (int g = 0; g < j->count; g++) {
        const kkt_elements own = half_of(j->groups[g], half);
        j->kernel->assemble(&own.group, &own.slope, &own.curvature, j->result, BLOCK(j->work, half * j->nodes));
    }
}

static void factor_half(void *argument, int64_t half) {
    job *j = argument;
    j->kernel->complete(j->matrix->half + half, j->rules, j->result, j->work);
    j->report[half] = j->kernel->factor(j->matrix->half + half, j->rules, j->result, j->work);
}

static void empty_shadow(const kkt_matrix *m, double *blocks) {
    if (!m->cuts.top) return;
    const ptrdiff_t top = column(m, m->cuts.top), end = column(m, m->top.nodes);
    add(blocks, blocks + shadow_offset(m), top, end), clear(blocks + shadow_offset(m), top, end);
}

kkt_report kkt_factor(kkt_team team, const kkt_matrix *m, const kkt_elements *groups, int count,
                      const kkt_nodes *rules, double *blocks, double *work) {
    job j = {.matrix = m, .groups = groups, .count = count, .rules = rules, .cuts = m->cuts,
             .nodes = m->top.nodes, .result = blocks, .work = work};
    in_halves(team, assemble_half, &j), empty_shadow(m, blocks);
    team.kernel->complete(&m->top, rules, blocks, work);
    in_halves(team, factor_half, &j), empty_shadow(m, blocks);

    kkt_report report = team.kernel->factor(&m->top, rules, blocks, work);
    for (int half = 1; half >= 0; half--) {
        if (j.report[half].failed) report.first_failed = j.report[half].first_failed;
        report.failed += j.report[half].failed, report.negative += j.report[half].negative;
    }
    return report;
}

static void invert_half(void *argument, int64_t half) {
    const job *j = argument;
    j->kernel->invert(j->matrix->half + half, j->factor, j->result, BLOCK(j->work, half * j->nodes));
}

void kkt_invert(kkt_team team, const kkt_matrix *m, const double *factor, double *inverse,
                double *work) {
    team.kernel->invert(&m->top, factor, inverse, work);
    if (!m->cuts.top) return;
    copy(inverse + shadow_offset(m), inverse, column(m, m->cuts.top), column(m, m->top.nodes));
    job j = {.matrix = m, .cuts = m->cuts, .nodes = m->top.nodes, .factor = factor, .result = inverse, .work = work};
    in_halves(team, invert_half, &j);
}
