/* mremap, with libtier's bookkeeping. It returns as the calls of vm.h do. */
#pragma once

#include "os/base.h"

long vm_remap(void *addr, size_t bytes, size_t new_bytes, int flags, void *new_addr);
