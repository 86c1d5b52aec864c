/* Work that is shared among XLA's threads. Who does which step never changes a result. */
#ifndef JAXCSE_THREADS_H
#define JAXCSE_THREADS_H

#include <stdint.h>

#include "xla/ffi/api/c_api.h"

/* Calls step(job, k) for each k below `steps`: on XLA's threads, if there is a frame. */
void threads_share(const XLA_FFI_CallFrame *frame, void (*step)(void *, int64_t), void *job, int64_t steps);

/* Calls step for the two halves of one scenario: on two threads, unless other scenarios have the cores. */
void threads_both(void *frame, void (*step)(void *, int64_t), void *job);

#endif
