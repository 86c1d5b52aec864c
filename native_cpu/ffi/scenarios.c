/* A program's loop over scenarios: see jaxcse/programs/hosted.py, whose table is trusted. */
#include <stdatomic.h>
#include <string.h>

#include "call.h"

/* An array in Python's memory, with a row for each scenario. */
typedef struct {
    int64_t address; /* A result's counts from that of the records */
    int64_t stride;  /* 0 for an argument that all the scenarios share */
    int64_t bytes;   /* Of a row; 0 for a result that is not wanted */
} place;

typedef struct {
    int64_t scenarios, records;
    int64_t claimed; /* The address of the count of scenarios that threads have taken; 0 for one thread */
    place places[];  /* Of the arguments, and then of the results */
} table;

static void *data_of(void *buffer) { return ((XLA_FFI_Buffer *)buffer)->data; }

static void *row_of(const place *p, int64_t origin, int64_t scenario) {
    return (void *)(intptr_t)(origin + p->address + scenario * p->stride);
}

/* The loop's state is a scenario's number, whether there is such a one, and its arguments. */
static void advance(const table *t, int64_t last, const XLA_FFI_Rets *state) {
    const int64_t next = t->claimed ? atomic_fetch_add((_Atomic int64_t *)(intptr_t)t->claimed, 1) : last + 1;
    *(int64_t *)data_of(state->rets[0]) = next;
    *(bool *)data_of(state->rets[1]) = next < t->scenarios;
    for (int64_t k = 2; k < state->size && next < t->scenarios; k++) {
        const place *p = &t->places[k - 2];
        if (p->bytes && (p->stride || last < 0))
            memcpy(data_of(state->rets[k]), row_of(p, 0, next), (size_t)p->bytes);
    }
}

/* Takes the table, and gives the first state. */
EXPORT XLA_FFI_Error *jaxcse_first_scenario(XLA_FFI_CallFrame *frame) {
    if (!call_answered_version(frame)) advance(data_of(frame->args.args[0]), -1, &frame->rets);
    return NULL;
}

/* Takes the state, the table and the results. Delivers those, and changes the state in place. */
EXPORT XLA_FFI_Error *jaxcse_next_scenario(XLA_FFI_CallFrame *frame) {
    if (call_answered_version(frame)) return NULL;
    const int64_t scenario = *(int64_t *)data_of(frame->args.args[0]), state = frame->rets.size;
    const table *t = data_of(frame->args.args[state]);
    for (int64_t k = state + 1; k < frame->args.size; k++) {
        const place *p = &t->places[k - 3];
        if (p->bytes) memcpy(row_of(p, t->records, scenario), data_of(frame->args.args[k]), (size_t)p->bytes);
    }
    advance(t, scenario, &frame->rets);
    return NULL;
}
