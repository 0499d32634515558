/* dlopen looks at its caller's address to find the search path, so it gets no frame of ours. */
#include <dlfcn.h>

#include "arch/trampoline.h"
#include "interpose/next.h"

WRAP_BEFORE(dlopen, void)
{
    next_redirect_libc();
    return NEXT(dlopen);
}

WRAP_BEFORE(dlmopen, void)
{
    next_redirect_libc();
    return NEXT(dlmopen);
}
