#include "call.h"

#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

#include "threads.h"

bool call_require(call *c, bool holds, const char *what) {
    if (!holds && !c->error[0])
        snprintf(c->error, sizeof c->error, "jaxcse kernel, after %d arguments and %d results: %s",
                 (int)c->taken[0], (int)c->taken[1], what);
    return !c->error[0];
}

static int64_t bytes_of(XLA_FFI_DataType type) {
    switch (type) {
    case XLA_FFI_DataType_C128: return 16;
    case XLA_FFI_DataType_F64: return 8;
    case XLA_FFI_DataType_S32: return 4;
    default: return 1;
    }
}

array call_take(call *c, bool result, XLA_FFI_DataType type, const int64_t *shape, int rank) {
    array taken = {NULL, {0}};
    const int64_t count = result ? c->frame->rets.size : c->frame->args.size;
    if (!call_require(c, c->taken[result] < count, "too few operands")) return taken;
    void **buffers = result ? c->frame->rets.rets : c->frame->args.args;
    const XLA_FFI_Buffer *buffer = buffers[c->taken[result]++];

    const int64_t leading = buffer->rank - rank;
    call_require(c, buffer->dtype == type, "wrong type");
    if (!call_require(c, leading == c->batch_rank || (leading == 0 && !result), "wrong rank"))
        return taken;

    int64_t stride = bytes_of(type), offset = 0, item = c->item;
    for (int axis = 0; axis < rank; axis++) {
        stride *= taken.shape[axis] = buffer->dims[leading + axis];
        call_require(c, shape[axis] == ANY || shape[axis] == taken.shape[axis], "wrong shape");
    }
    for (int64_t axis = leading - 1; axis >= 0; item /= c->batch[axis--]) {
        const int64_t size = buffer->dims[axis];
        call_require(c, size == c->batch[axis] || (size == 1 && !result), "wrong batch shape");
        if (size > 1) offset += item % c->batch[axis] * stride;
        stride *= size;
    }
    if (!c->error[0] && stride > 0) taken.data = (char *)buffer->data + offset;
    return taken;
}

static XLA_FFI_Error *refuse(const XLA_FFI_Api *api, const char *message) {
    XLA_FFI_Error_Create_Args args = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, NULL, message,
                                      XLA_FFI_Error_Code_INVALID_ARGUMENT};
    return api->XLA_FFI_Error_Create(&args);
}

typedef struct {
    call first;
    void (*operation)(call *);
    atomic_bool failed;
    char error[sizeof((call *)0)->error];
} batch;

static void run_item(void *argument, int64_t item) {
    batch *b = argument;
    call c = b->first;
    c.item = item;
    b->operation(&c);
    call_require(&c, c.taken[0] == c.frame->args.size && c.taken[1] == c.frame->rets.size,
                 "too many operands");
    if (c.error[0] && !atomic_exchange(&b->failed, true)) strcpy(b->error, c.error);
}

/* When it registers a handler, XLA calls it once to ask which version of the API it speaks. */
static bool answered_version(const XLA_FFI_CallFrame *frame) {
    /* The type of an extension's first member has another name in newer versions of jaxlib. */
    const XLA_FFI_Metadata_Extension *extension = (const void *)frame->extension_start;
    if (!extension || extension->extension_base.type != XLA_FFI_Extension_Metadata) return false;
    XLA_FFI_Metadata *metadata = extension->metadata;
    metadata->api_version = (XLA_FFI_Api_Version){XLA_FFI_Api_Version_STRUCT_SIZE, NULL,
                                                  XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    metadata->traits = 0;
    return true;
}

/* The call's one attribute is the name of the kernel's path. */
static const kkt_kernel *chosen_kernel(const XLA_FFI_Attrs *attributes) {
    if (attributes->size != 1 || attributes->types[0] != XLA_FFI_AttrType_STRING) return NULL;
    const XLA_FFI_ByteSpan *name = attributes->attrs[0];
    const kkt_kernel *paths[] = {kkt_avx2(), kkt_portable()};
    for (int k = 0; k < 2; k++)
        if (paths[k] && strlen(paths[k]->name) == name->len &&
            !memcmp(paths[k]->name, name->ptr, name->len))
            return paths[k];
    return NULL;
}

XLA_FFI_Error *call_run(XLA_FFI_CallFrame *frame, void (*operation)(call *), int result_rank) {
    if (answered_version(frame)) return NULL;
    const kkt_kernel *kernel = chosen_kernel(&frame->attrs);
    if (!kernel) return refuse(frame->api, "jaxcse kernel: no such path on this processor");
    const XLA_FFI_Buffer *result = frame->rets.size ? frame->rets.rets[0] : NULL;
    if (!result || result->rank < result_rank) return refuse(frame->api, "jaxcse kernel: wrong rank");

    int64_t items = 1, batch_rank = result->rank - result_rank;
    for (int64_t axis = 0; axis < batch_rank; axis++) items *= result->dims[axis];
    /* A batch uses the threads for its items, and not for the halves. */
    const kkt_team team = {kernel, threads_both, items > 1 ? NULL : frame};
    batch b = {{frame, team, batch_rank, result->dims, 0, {0, 0}, ""}, operation, false, ""};
    threads_share(frame, run_item, &b, items);
    return atomic_load(&b.failed) ? refuse(frame->api, b.error) : NULL;
}
