/* Runs every routine of one kernel path on a system read from standard input, and writes the
 * results to standard output. Each array gets a block of exactly its size, for the sanitizers.
 * test_c_routines.py writes the input: every array as its length in bytes, then its bytes. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "kkt.h"

static void *owned[256];
static int count;
static size_t bytes; /* of the array that was read last */

static void *fresh(size_t size) { return owned[count++] = size ? calloc(1, size) : NULL; }

static void *next(void) {
    int64_t size;
    if (fread(&size, sizeof size, 1, stdin) != 1) exit(2);
    void *array = fresh(bytes = (size_t)size);
    if (bytes && fread(array, 1, bytes, stdin) != bytes) exit(2);
    return array;
}

static int32_t integers(void) { return (int32_t)(bytes / sizeof(int32_t)); }

/* Arrays of `rows` complex numbers, from `size` bytes of them end to end. */
static kkt_arrays cut(double *all, size_t size, int32_t rows) {
    return (kkt_arrays){(int32_t)(size / ((size_t)rows * 2 * sizeof(double))), 2 * rows, all};
}

static kkt_arrays next_arrays(int32_t rows) {
    double *all = next();
    return cut(all, bytes, rows);
}

static kkt_arrays fresh_arrays(int32_t arrays, int32_t rows) {
    const size_t size = (size_t)arrays * (size_t)rows * 2 * sizeof(double);
    return cut(fresh(size), size, rows);
}

int main(int argc, char **argv) {
    const kkt_kernel *kernel = argc > 1 && !strcmp(argv[1], "avx2") ? kkt_avx2() : kkt_portable();
    if (!kernel) return 3;

    kkt_pattern pattern;
    pattern.column_start = next(), pattern.nodes = integers() - 1;
    pattern.row = next();
    const size_t matrix = (size_t)integers() * 4 * sizeof(double);
    const size_t vector = (size_t)pattern.nodes * 2 * sizeof(double);
    pattern.panel_start = next(), pattern.panels = integers() - 1;
    pattern.update_slot = next(), pattern.updates = integers();
    kkt_nodes nodes;
    nodes.diagonal = next_arrays(pattern.nodes), nodes.freedom = next(), nodes.direction = next();
    double *x = next(), *blocks = fresh(matrix), *work = fresh(2 * vector), *back = fresh(vector);

    const int32_t n_groups = *(int32_t *)next();
    kkt_group *groups = fresh((size_t)n_groups * sizeof *groups);
    kkt_arrays *slopes = fresh((size_t)n_groups * sizeof *slopes);
    for (int32_t g = 0; g < n_groups; g++) {
        kkt_group *group = groups + g;
        group->term_start = next(), group->elements = integers() - 1;
        group->node = next();
        const size_t port = (size_t)integers() * 2 * sizeof(double);
        group->slot = next();
        group->own_term = next(), group->direct = integers() / group->elements;
        group->coefficient = next(), group->dense = (int32_t)(bytes / port);
        slopes[g] = next_arrays(group->elements);
        const kkt_arrays curvature = next_arrays(group->elements);
        const kkt_arrays ports = fresh_arrays(group->dense + group->direct, group->elements);
        kernel->assemble(group, slopes + g, &curvature, blocks, work);
        kernel->sample(group, x, &ports);
        kernel->spread(group, &ports, back);
    }
    double *floor = fresh(vector / 2), *inverse = fresh(matrix);
    kernel->complete(&pattern, &nodes, blocks, floor);
    const kkt_report report = kernel->factor(&pattern, &nodes, blocks, floor);
    kernel->forward(&pattern, blocks, x), kernel->back(&pattern, blocks, x);
    kernel->invert(&pattern, blocks, inverse, work);

    fwrite(x, 1, vector, stdout), fwrite(back, 1, vector, stdout), fwrite(inverse, 1, matrix, stdout);
    for (int32_t g = 0; g < n_groups; g++) {
        const kkt_arrays variance = fresh_arrays(2, groups[g].elements);
        kernel->propagate(groups + g, slopes + g, inverse, &variance, work);
        fwrite(variance.data, 4 * sizeof(double), (size_t)groups[g].elements, stdout);
    }
    while (count) free(owned[--count]);
    return report.failed != 0;
}
