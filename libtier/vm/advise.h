/* madvise, with libtier's bookkeeping. It returns as the calls of vm.h do. */
#pragma once

#include "os/base.h"

#define ADVICE_COLLAPSE 25 /* newer than the headers of Debian 12 */

long vm_advise(void *addr, size_t bytes, int advice);
