/* Sparse symmetric systems of 2x2 blocks: assemble, factor, solve, invert.
 *
 * A node holds one complex unknown, stored as two doubles. A block is the real 2x2 matrix of a
 * map dz -> a dz + b conj(dz), stored by columns as four doubles. Nodes are numbered in the order
 * of their elimination.
 *
 * Nothing here allocates or keeps state, so any number of threads may call it at once. The index
 * arrays come from jaxcse/kkt/symbolic.py and are trusted. */
#ifndef JAXCSE_KKT_H
#define JAXCSE_KKT_H

#include <stddef.h>
#include <stdint.h>

/* The lower triangle of the factor, by columns. Each column starts with its diagonal block.
 * A panel is a run of up to KKT_PANEL_WIDTH columns that share all their rows below the run.
 * A pattern may also be a view of some of the panels. The routines then do only their columns. */
#define KKT_PANEL_WIDTH 4
typedef struct {
    int32_t nodes, panels;
    int64_t updates;
    const int32_t *column_start; /* [nodes + 1]; the last is the number of blocks */
    const int32_t *row;          /* [blocks] */
    const int32_t *panel_start;  /* [panels + 1] */
    const int32_t *update_slot;  /* [updates] per panel, the block (i, j) for its rows j, then i >= j */
} kkt_pattern;

/* Elements of one kind. An element sees the unknowns x through its ports, y = A x, where A is a
 * small complex matrix with one column, or term, for each node that the element touches. Its rows
 * are dense, except that the last ports may be direct: the unknown of one of those nodes, as it is.
 * A bordering element adds only the blocks in the row and the column of its last port's node. */
#define KKT_MOST_DIRECT 2
typedef struct {
    int32_t elements;
    int32_t dense, direct;     /* the numbers of ports */
    int32_t bordering;         /* if so, it has one slot for each term */
    const int32_t *term_start; /* [elements + 1]; the last is the number of terms */
    const int32_t *node;       /* [terms] ascending within an element */
    const int32_t *slot;       /* per element, the block (a, b) for its terms b, then a >= b */
    const int32_t *own_term;   /* [elements][direct] counted in the element; -1 for a port that is 0 */
    const double *coefficient; /* [terms][dense][2] */
} kkt_group;

/* Some arrays of one complex number for each element, `stride` doubles apart. */
typedef struct {
    int32_t count;
    ptrdiff_t stride;
    double *data;
} kkt_arrays;

/* What a factorisation needs of each node, besides the elements. */
typedef struct {
    kkt_arrays diagonal;     /* the two columns of a block that is added to each node's */
    const int8_t *freedom;   /* [nodes] 2: moves freely; 1: only along `direction`; 0: not at all */
    const double *direction; /* [nodes][2] */
} kkt_nodes;

/* A pivot that is lost in rounding is not perturbed. Its unknown is held still, and reported. */
#define KKT_PIVOT_FLOOR 4e-15
typedef struct {
    int32_t first_failed; /* the node of the first failed pivot, or -1 */
    int32_t failed;       /* real unknowns whose pivot failed */
    int32_t negative;     /* negative eigenvalues of the matrix */
} kkt_report;

typedef struct {
    const char *name;

    /* y = A x, with x [nodes][2], and an array of y for each port. */
    void (*sample)(const kkt_group *group, const double *x, const kkt_arrays *y);

    /* x += A^H y. */
    void (*spread)(const kkt_group *group, const kkt_arrays *y, double *x);

    /* blocks += (S A)^T (S A) + A^T C A for each element. work is [nodes][4].
     * The slopes S are [ports][2] arrays: the columns of each port's block. The last port may have
     * none, which stands for the identity and no curvature. The curvatures C are [ports][ports][2]
     * arrays, or none at all. */
    void (*assemble)(const kkt_group *group, const kkt_arrays *slope, const kkt_arrays *curvature,
                     double *blocks, double *work);

    /* Writes to floor [nodes] the size below which each pivot fails, and adds the nodes' blocks. */
    void (*complete)(const kkt_pattern *pattern, const kkt_nodes *nodes, double *blocks, double *floor);

    /* Overwrites the complete matrix in blocks [blocks][4] with its factor, (D + W) D^-1 (D + W)^T:
     * each diagonal block holds D^-1, and those below it W. */
    kkt_report (*factor)(const kkt_pattern *pattern, const kkt_nodes *nodes, double *blocks,
                         const double *floor);

    /* One after the other, these overwrite the right side x [nodes][2] with the solution. */
    void (*forward)(const kkt_pattern *pattern, const double *factor, double *x);
    void (*back)(const kkt_pattern *pattern, const double *factor, double *x);

    /* The blocks of the inverse that lie in the pattern, [blocks][4]. work is [nodes][4]. */
    void (*invert)(const kkt_pattern *pattern, const double *factor, double *inverse, double *work);

    /* H Z H^T for each element, with H = S A and Z the inverse. The first array of variance has
     * its diagonal, and the second the sums of the sizes of those terms. work is [nodes][4]. */
    void (*propagate)(const kkt_group *group, const kkt_arrays *slope, const double *inverse,
                      const kkt_arrays *variance, double *work);
} kkt_kernel;

const kkt_kernel *kkt_portable(void);

/* NULL unless this processor has AVX2 and FMA. */
const kkt_kernel *kkt_avx2(void);

#endif
