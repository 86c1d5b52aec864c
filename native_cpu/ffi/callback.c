/* A custom call that hands its buffers to Python: see jaxcse/programs/callback.py. */
#include "call.h"

/* Takes the address of each argument and then of each result. It writes to `error` if it fails. */
typedef void python_function(void *const *data, char *error, size_t room);

static python_function *python;

EXPORT void jaxcse_call_back_to(python_function *function) { python = function; }

EXPORT XLA_FFI_Error *jaxcse_callback(XLA_FFI_CallFrame *frame) {
    if (call_answered_version(frame)) return NULL;
    const int64_t arguments = frame->args.size, count = arguments + frame->rets.size;
    void *data[count];
    for (int64_t k = 0; k < count; k++)
        data[k] = ((XLA_FFI_Buffer *)(k < arguments ? frame->args.args[k] : frame->rets.rets[k - arguments]))->data;
    char error[512] = "";
    python(data, error, sizeof error);
    return error[0] ? call_refuse(frame->api, error) : NULL;
}
