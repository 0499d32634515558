/* madvise, with libtier's bookkeeping. It returns as the calls of vm.h do. */
#pragma once

#include "os/base.h"

long vm_advise(void *addr, size_t bytes, int advice);
