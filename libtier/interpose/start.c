/* The library's constructor: finds out what kind of program this is, and starts the runtime. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "heap/jemalloc.h"
#include "interpose/malloc/route.h"
#include "interpose/next.h"
#include "interpose/start_image.h"
#include "runtime/start.h"

static const char *why_unfit_for_signals(void)
{
    const char *name = program_invocation_short_name;

    if (strncmp(name, "qemu-", strlen("qemu-")) == 0 && !strstr(name, "-system-"))
        return "QEMU's user mode makes its system calls without libc";
    return image_any_has_note("Go") ? "Go programs make their system calls without libc" : NULL;
}

static bool is_known_server(void)
{
    static const char *const names[] = {"redis-server", "valkey-server", "memcached"};

    for (size_t at = 0; at < ARRAY_SIZE(names); at++)
        if (strcmp(program_invocation_short_name, names[at]) == 0)
            return true;
    return false;
}

/* What an allocator maps while we start a thread is not managed, so that is not to be its first
 * use. */
static void start_own_malloc(void)
{
    void *volatile block = malloc(1);

    free(block);
}

/* Early, for a program that links us statically and has constructors of its own. */
__attribute__((constructor(101))) static void start(void)
{
    int saved_errno = errno;
    struct host_program host = {.unfit_for_signals = why_unfit_for_signals(),
                                .is_known_server = is_known_server()};

    /* No allocator or sanitizer replaces this one, so only libc can come before us. */
    host.wrapped = !next_overriding("mlock2");
    host.own_malloc = host.wrapped && next_overriding("malloc");
    if (host.own_malloc)
        start_own_malloc();
    jemalloc_watch_forks();
    runtime_start(&host);
    route.heap_open = true;
    errno = saved_errno;
}

#ifndef __SANITIZE_ADDRESS__
/* AddressSanitizer refuses to start behind a preloaded library, unless this allows it. */
EXPORT const char *asan_options(void) __asm__("__asan_default_options");

const char *asan_options(void)
{
    return "verify_asan_link_order=0";
}
#endif
