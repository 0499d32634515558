/*
 * Preloaded into a server that cannot be compiled again. It shows the slow memory the keys and
 * values that the server copies, compares and sends. Its other accesses, such as those to its hash
 * table, are not seen. libtier's memcpy ends in the memmove here.
 */
#include <dlfcn.h>
#include <string.h>
#include <sys/socket.h>

#include "slow_memory/slow_memory.h"

/* Other names of libc's own two, which need no look-up. */
void *libc_memmove(void *to, const void *from, size_t bytes, size_t room) __asm__("__memmove_chk");
int libc_memcmp(const void *left, const void *right, size_t bytes) __asm__("bcmp");

void *memmove(void *to, const void *from, size_t bytes)
{
    slow_touch_range(from, bytes, false);
    slow_touch_range(to, bytes, true);
    return libc_memmove(to, from, bytes, bytes);
}

int memcmp(const void *left, const void *right, size_t bytes)
{
    slow_touch_range(left, bytes, false);
    slow_touch_range(right, bytes, false);
    return libc_memcmp(left, right, bytes);
}

ssize_t sendmsg(int fd, const struct msghdr *message, int flags)
{
    static ssize_t (*_Atomic next)(int, const struct msghdr *, int);

    if (!next)
        next = (ssize_t(*)(int, const struct msghdr *, int))dlsym(RTLD_NEXT, "sendmsg");
    for (size_t at = 0; at < message->msg_iovlen; at++)
        slow_touch_range(message->msg_iov[at].iov_base, message->msg_iov[at].iov_len, false);
    return next(fd, message, flags);
}
