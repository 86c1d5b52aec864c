/* The routines in this folder are written once, on `pair` and `block`. Each path includes its own
 * arithmetic for those two types, and then routines.h. */
#include <math.h>
#include <stddef.h>

#include "../kkt.h"

#define INLINE static inline __attribute__((always_inline))

#define PAIR(array, k) ((array) + 2 * (ptrdiff_t)(k))
#define BLOCK(array, k) ((array) + 4 * (ptrdiff_t)(k))

/* Element e's number in array k. */
INLINE double *entry(const kkt_arrays *arrays, ptrdiff_t k, ptrdiff_t e) {
    return PAIR(arrays->data + k * arrays->stride, e);
}

/* These macros call an INLINE function with its last arguments constant in the common cases, so that the
 * compiler unrolls the loops over them: a group's dense and direct ports, or a count. */
#define BY_PORTS(function, group, ...)                                                       \
    do {                                                                                     \
        if ((group)->dense != 1) function(*(group), __VA_ARGS__, (group)->dense, (group)->direct); \
        else if ((group)->direct == 0) function(*(group), __VA_ARGS__, 1, 0);                \
        else if ((group)->direct == 1) function(*(group), __VA_ARGS__, 1, 1);                \
        else function(*(group), __VA_ARGS__, 1, 2);                                          \
    } while (0)

#define UNROLLED(function, count, ...)              \
    do {                                            \
        switch (count) {                            \
        case 1: function(__VA_ARGS__, 1); break;    \
        case 2: function(__VA_ARGS__, 2); break;    \
        case 3: function(__VA_ARGS__, 3); break;    \
        case 4: function(__VA_ARGS__, 4); break;    \
        default: function(__VA_ARGS__, count);      \
        }                                           \
    } while (0)

/* Calls an INLINE function with the width of a panel as a constant. */
#define BY_WIDTH(function, width, ...)              \
    do {                                            \
        switch (width) {                            \
        case 1: function(__VA_ARGS__, 1); break;    \
        case 2: function(__VA_ARGS__, 2); break;    \
        case 3: function(__VA_ARGS__, 3); break;    \
        default: function(__VA_ARGS__, 4);          \
        }                                           \
    } while (0)

/* The factor is larger than a core's own cache, and the loops are too short for the processor to
 * run ahead by itself. So ask for memory early. The address need not be valid, so it is worked out
 * as an integer. */
#define PREFETCH(pointer, bytes) __builtin_prefetch((const void *)((uintptr_t)(pointer) + (uintptr_t)(bytes)))
#define AHEAD 2048 /* bytes */
