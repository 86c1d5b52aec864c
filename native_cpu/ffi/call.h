/* One XLA custom call: its operands, checked, and its batch, spread over XLA's threads. */
#ifndef JAXCSE_CALL_H
#define JAXCSE_CALL_H

#include <stdbool.h>
#include <stdint.h>

#include "../halves.h"
#include "xla/ffi/api/c_api.h"

#define EXPORT __attribute__((visibility("default")))

/* Results have the axes of the whole batch in front of their own. An argument has either none of
 * those, or all of them, each with the batch's size or with size 1 if the batch shares it. */
typedef struct {
    XLA_FFI_CallFrame *frame;
    kkt_team team;
    int64_t batch_rank;
    const int64_t *batch;
    int64_t item;    /* the member of the batch at hand */
    int64_t taken[2]; /* the arguments and the results read so far */
    char error[160];  /* the first thing that was wrong, if any */
} call;

/* One item's part of an operand. */
typedef struct {
    void *data;
    int64_t shape[4];
} array;

/* The next argument or result. It must have this type and, after the batch, this shape, where ANY
 * matches every size. If not, the call has failed and `data` is NULL. */
#define ANY (-1)
#define ARGUMENT(c, type, ...) TAKE(c, false, type, __VA_ARGS__)
#define RESULT(c, type, ...) TAKE(c, true, type, __VA_ARGS__)
#define TAKE(c, result, type, ...)                                                   \
    call_take(c, result, XLA_FFI_DataType_##type, (const int64_t[]){__VA_ARGS__},    \
              (int)(sizeof((const int64_t[]){__VA_ARGS__}) / sizeof(int64_t)))
array call_take(call *c, bool result, XLA_FFI_DataType type, const int64_t *shape, int rank);

/* Fails the call unless `holds`. Returns whether the call is still sound. */
bool call_require(call *c, bool holds, const char *what);

static inline bool call_has_arguments(const call *c) {
    return !c->error[0] && c->taken[0] < c->frame->args.size;
}

/* Runs `operation` on each item. `result_rank` is that of the first result without its batch. */
XLA_FFI_Error *call_run(XLA_FFI_CallFrame *frame, void (*operation)(call *), int result_rank);

#endif
