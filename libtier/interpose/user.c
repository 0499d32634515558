#include "interpose/user.h"

#include <errno.h>
#include <signal.h>
#include <string.h>

#include "engine/signals/signals.h"
#include "interpose/stacks.h"
#include "os/sys.h"

/* Access rights never change within this much, whatever the size of a page. */
#define GRAIN_BYTES (4 * KIB)

#define NO_SUCH_HOW (-1)

static uintptr_t grain_of(const void *address)
{
    return align_down((uintptr_t)address, GRAIN_BYTES);
}

HOT_CODE void user_begin(struct user *user)
{
    stacks_keep((uintptr_t)user);
    user->readable_page = grain_of(user);
    hold_begin(&user->hold);
}

/* The cheapest call that reads memory: it fetches the mask first, and then refuses the request. */
static bool kernel_can_read(uintptr_t page)
{
    return sys_certain(SYS_rt_sigprocmask, NO_SUCH_HOW, page, NULL, sizeof(long)) != -EFAULT;
}

static bool is_readable(struct user *user, uintptr_t page)
{
    if (page == user->readable_page)
        return true;
    if (!page || !(signals_installed() ? signals_can_read((void *)page) : kernel_can_read(page)))
        return false;
    user->readable_page = page;
    return true;
}

HOT_CODE bool user_open(struct user *user, const void *start, size_t bytes, enum hold_access access)
{
    uintptr_t end;

    if (__builtin_add_overflow((uintptr_t)start, bytes, &end))
        return false;
    user_hold(user, start, bytes, access);
    for (uintptr_t page = grain_of(start); bytes && page < end; page += GRAIN_BYTES)
        if (!is_readable(user, page))
            return false;
    return true;
}

void user_hold_string(struct user *user, const char *string)
{
    for (;;) {
        size_t bytes = grain_of(string) + GRAIN_BYTES - (uintptr_t)string;

        if (!user_open(user, string, bytes, HOLD_READ) || strnlen(string, bytes) < bytes)
            return;
        string += bytes;
    }
}

bool user_read(void *to, const void *from, size_t bytes)
{
    struct user user;
    bool readable;

    user_begin(&user);
    readable = user_open(&user, from, bytes, HOLD_READ);
    if (readable)
        memcpy(to, from, bytes);
    user_end(&user);
    return readable;
}

/* Overwrites the word. */
static bool is_writable(const struct user *user, char *word)
{
    return (grain_of(word) == grain_of(user) &&
            grain_of(word + sizeof(long) - 1) == grain_of(user)) ||
           sys_certain(SYS_rt_sigprocmask, SIG_BLOCK, NULL, word, sizeof(long)) == 0;
}

bool user_write(void *to, const void *from, size_t bytes)
{
    struct user user;
    bool writable;

    user_begin(&user);
    user_hold(&user, to, bytes, HOLD_WRITE);
    writable = to && is_writable(&user, to) &&
               (bytes == sizeof(long) || is_writable(&user, (char *)to + bytes - sizeof(long)));
    if (writable)
        memcpy(to, from, bytes);
    user_end(&user);
    return writable;
}
