#include "threads.h"

#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <time.h>

/* Waking a thread takes as long as a routine's half, and the next routine is never far off. So one
 * helping thread waits for the next routine, for so many seconds. */
#define LINGER 300e-6

/* Calls that overlap belong to different scenarios. After an overlap, a call does both of its
 * halves by itself for so many seconds. */
#define CROWDED 3e-3

/* Steps that are being shared out. Each thread claims steps until none is left. The caller is one
 * of them, so the call ends even if the pool is busy. A helper may start after that, and must still
 * find this record, so the last thread to let go of it frees it. */
typedef struct {
    void (*step)(void *job, int64_t k), *job;
    int64_t steps;
    _Atomic int64_t claimed, finished, holders;
} shares;

/* NULL; or `&waiting` while a helper lingers; or the steps that have just been handed to it. */
static shares waiting;
static shares *_Atomic offer;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (double)t.tv_sec + 1e-9 * (double)t.tv_nsec;
}

static void work(shares *s) {
    for (int64_t k; (k = atomic_fetch_add(&s->claimed, 1)) < s->steps;)
        s->step(s->job, k), atomic_fetch_add(&s->finished, 1);
}

static void release(shares *s) {
    if (atomic_fetch_sub(&s->holders, 1) == 1) free(s);
}

static shares *next_offer(void) {
    shares *s = NULL;
    if (!atomic_compare_exchange_strong(&offer, &s, &waiting)) return NULL;
    for (const double end = now() + LINGER; atomic_load(&offer) == &waiting && now() < end;) sched_yield();
    s = atomic_exchange(&offer, NULL);
    return s == &waiting ? NULL : s;
}

static void help(void *first) {
    for (shares *s = first; s; s = next_offer()) work(s), release(s);
}

/* Without a pool the caller does all the work, so its errors are only discarded. */
static bool succeeded(const XLA_FFI_Api *api, XLA_FFI_Error *error) {
    XLA_FFI_Error_Destroy_Args args = {XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, NULL, error};
    if (error) api->XLA_FFI_Error_Destroy(&args);
    return !error;
}

static void recruit(const XLA_FFI_CallFrame *frame, shares *s) {
    int64_t threads = 1;
    XLA_FFI_ThreadPool_NumThreads_Args count = {XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE,
                                                NULL, frame->ctx, &threads};
    if (!succeeded(frame->api, frame->api->XLA_FFI_ThreadPool_NumThreads(&count))) return;
    for (int64_t k = 1; k < threads && k < s->steps; k++) {
        XLA_FFI_ThreadPool_Schedule_Args task = {XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE,
                                                 NULL, frame->ctx, help, s};
        shares *idle = &waiting;
        atomic_fetch_add(&s->holders, 1);
        if (!atomic_compare_exchange_strong(&offer, &idle, s) &&
            !succeeded(frame->api, frame->api->XLA_FFI_ThreadPool_Schedule(&task)))
            atomic_fetch_sub(&s->holders, 1);
    }
}

void threads_share(const XLA_FFI_CallFrame *frame, void (*step)(void *, int64_t), void *job, int64_t steps) {
    shares *s = frame && steps > 1 ? calloc(1, sizeof *s) : NULL;
    if (!s) {
        for (int64_t k = 0; k < steps; k++) step(job, k);
        return;
    }
    s->step = step, s->job = job, s->steps = steps, s->holders = 1;
    recruit(frame, s), work(s);
    while (atomic_load(&s->finished) < steps) sched_yield();
    release(s);
}

void threads_both(void *frame, void (*step)(void *, int64_t), void *job) {
    static atomic_int running;
    static _Atomic double crowded_until;
    const double time = now();
    if (atomic_fetch_add(&running, 1)) crowded_until = time + CROWDED;
    threads_share(time < crowded_until ? NULL : frame, step, job, 2);
    atomic_fetch_sub(&running, 1);
}
