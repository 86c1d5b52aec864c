/* Every routine, as the kernel of the path that includes this file. */
#include "ports.h"
#include "assemble.h"
#include "factor.h"
#include "solve.h"
#include "invert.h"
#include "propagate.h"

static const kkt_kernel kernel = {
    PATH_NAME, sample, spread, assemble, complete, factor, forward, back, invert, propagate};
