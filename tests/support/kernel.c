/*
 * Hides UFFDIO_MOVE, or userfaultfd from the mprotect engine, as TEST_HIDE says. That runs the
 * paths for Linux 6.1 and for containers on any machine.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#include <linux/userfaultfd.h>

#include "support/kernel.h"

#define FEATURE_MOVE (1ULL << 16)

long real_call(long number, long a, long b, long c, long d, long e,
               long f) __asm__("__real_sys_call");
long wrapped_call(long number, long a, long b, long c, long d, long e,
                  long f) __asm__("__wrap_sys_call");

long (*intercept_call)(long number, long request, const void *caller);

static bool hides(const char *what)
{
    const char *hidden = getenv("TEST_HIDE");

    return hidden && strcmp(hidden, what) == 0;
}

long wrapped_call(long number, long a, long b, long c, long d, long e, long f)
{
    long result = intercept_call ? intercept_call(number, b, __builtin_return_address(0)) : 0;

    if (result)
        return result;
    if (number == SYS_userfaultfd && hides("userfaultfd"))
        return -EPERM;
    result = real_call(number, a, b, c, d, e, f);
    if (number == SYS_ioctl && (unsigned long)b == UFFDIO_API && result == 0 && hides("move"))
        ((struct uffdio_api *)c)->features &= ~FEATURE_MOVE;
    return result;
}
