/* Runs every routine of one kernel path on a system read from standard input, and writes the
 * results to standard output. Each array gets a block of exactly its size, for the sanitizers.
 * tests/test_sanitizers.py writes the input: every array as its length in bytes, then its bytes. */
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
    nodes.diagonal = next(), nodes.freedom = next(), nodes.direction = next();
    double *x = next(), *blocks = fresh(matrix), *work = fresh(2 * vector), *back = fresh(vector);

    for (int32_t groups = *(int32_t *)next(); groups > 0; groups--) {
        kkt_group group;
        group.term_start = next(), group.elements = integers() - 1;
        group.node = next(), group.slot = next(), group.direct = next();
        group.dense = *(int32_t *)next(), group.coefficient = next();
        const double *slope = next();
        double *ports = fresh(bytes / 2);
        kernel->assemble(&group, slope, next(), blocks, work);
        kernel->sample(&group, x, ports);
        kernel->spread(&group, ports, back);
    }
    const kkt_report report = kernel->factor(&pattern, &nodes, blocks, fresh(vector / 2));
    double *inverse = fresh(matrix);
    kernel->solve(&pattern, blocks, x);
    kernel->invert(&pattern, blocks, inverse, work);

    fwrite(x, 1, vector, stdout), fwrite(back, 1, vector, stdout), fwrite(inverse, 1, matrix, stdout);
    while (count) free(owned[--count]);
    return report.failed != 0;
}
