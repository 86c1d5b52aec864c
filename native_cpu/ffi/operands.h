/* A call's operands, as the kernel's types. They are padded to standard sizes, and the index arrays
 * give their true lengths. If an operand does not fit, the call has failed. */
#ifndef JAXCSE_OPERANDS_H
#define JAXCSE_OPERANDS_H

#include "call.h"

bool take_flag(call *c);

/* These take the index arrays. With `narrow`, they take the narrow pattern's if there is one. */
kkt_matrix take_matrix(call *c, bool narrow);
kkt_elements take_elements(call *c, bool narrow, int64_t nodes);

/* Takes `count` arrays, each of at least `rows` numbers. Results come with their padding cleared. */
kkt_arrays take_arrays(call *c, bool result, int64_t count, int64_t rows);
void take_ports(call *c, bool result, kkt_elements *elements);
void take_slopes(call *c, kkt_elements *elements);
void take_curvatures(call *c, kkt_elements *elements);

/* Returns the operand, and fails the call unless its first axis has at least `rows` entries. */
array at_least(call *c, int64_t rows, array operand);

/* Writes zeros from `first` on, in an array of complex numbers. */
void clear_padding(array result, int64_t first);

#endif
