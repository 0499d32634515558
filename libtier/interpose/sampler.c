/* Shows the sampler what the program copies. The calls that send data do so from calls.def. */
#include <string.h>

#include "background/samples.h"
#include "interpose/wrap.h"

/* memmove is as fast, and needs no look-up, which could itself copy. */
HOT_CODE WRAPPER(void *, memcpy, void *to, const void *from, size_t bytes)
{
    void *(*volatile copy)(void *, const void *, size_t) = memmove;

    sample_range(from, bytes);
    return copy(to, from, bytes);
}
