/* The routines in this folder are written once, on `pair` and `block`. Each path includes its own
 * arithmetic for those two types, and then routines.h. */
#include <math.h>
#include <stddef.h>

#include "../kkt.h"

#define INLINE static inline __attribute__((always_inline))

#define PAIR(array, k) ((array) + 2 * (ptrdiff_t)(k))
#define BLOCK(array, k) ((array) + 4 * (ptrdiff_t)(k))

/* Calls an INLINE function with its last argument a constant where it is small, so that the
 * compiler unrolls the loops over it. */
#define UNROLLED(function, count, ...)              \
    do {                                            \
        switch (count) {                            \
        case 1: function(__VA_ARGS__, 1); break;    \
        case 2: function(__VA_ARGS__, 2); break;    \
        default: function(__VA_ARGS__, count);      \
        }                                           \
    } while (0)
