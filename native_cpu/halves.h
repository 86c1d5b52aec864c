/* The kernel's routines on two threads.
 *
 * The nodes of a large matrix come in three runs: two halves that no element joins, and a short
 * top that separates them. Both halves write to the top, so the second has a shadow of the top's
 * blocks, which follows the factor's own, and its slots point there. The sums are then formed in
 * one order, whichever thread does what and when. A small matrix is all top. */
#ifndef JAXCSE_HALVES_H
#define JAXCSE_HALVES_H

#include "kkt.h"

/* The kernel and the threads that do the work. `both` calls step(job, 0) and step(job, 1),
 * at the same time if it can. */
typedef struct {
    const kkt_kernel *kernel;
    void (*both)(void *context, void (*step)(void *job, int64_t half), void *job);
    void *context;
} kkt_team;

/* The first node of the second half, and that of the top. */
typedef struct {
    int32_t second, top;
} kkt_cuts;

typedef struct {
    kkt_cuts cuts;
    kkt_pattern half[2], top;
} kkt_matrix;

/* A group's elements, those of the second half last, and their numbers. */
typedef struct {
    kkt_cuts cuts;
    kkt_group group;
    int32_t second, second_slot; /* the second half's first element, and its first slot */
    kkt_arrays ports, slope, curvature;
} kkt_elements;

/* The number of blocks that a factor or an inverse needs, with the shadow. */
int64_t kkt_room(const kkt_matrix *matrix);

void kkt_sample(kkt_team team, const kkt_elements *groups, int count, const double *x);

/* x [nodes][2] is overwritten, and work is as large. */
void kkt_spread(kkt_team team, const kkt_elements *groups, int count, int32_t nodes, double *x,
                double *work);
void kkt_solve(kkt_team team, const kkt_matrix *matrix, const double *factor, const double *right,
               double *x, double *work);

/* work is [2][nodes][4]. */
kkt_report kkt_factor(kkt_team team, const kkt_matrix *matrix, const kkt_elements *groups, int count,
                      const kkt_nodes *nodes, double *blocks, double *work);
void kkt_invert(kkt_team team, const kkt_matrix *matrix, const double *factor, double *inverse,
                double *work);

#endif
