/* The kernel in plain C, for any processor. */
#define PATH_NAME "portable"

#include "numeric/common.h"
#include "numeric/block_portable.h"
#include "numeric/routines.h"

const kkt_kernel *kkt_portable(void) { return &kernel; }
