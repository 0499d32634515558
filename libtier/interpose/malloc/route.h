/*
 * Which allocator serves a call of the malloc family. There are up to three:
 *
 * - our heap, which is managed;
 * - the next malloc in the loader's order, which the program would use without us;
 * - the plain heap, which is never managed.
 *
 * Where the next malloc is glibc's, our heap replaces it. Any other stays in charge, so that its
 * own calls, such as mallctl and nallocx, remain right; the wrapper of mmap manages its memory.
 *
 * The plain heap serves libtier itself, and libc and the loader: they hand their blocks to the
 * kernel behind our wrappers, and touch them in a forked child before any handler has run. Beside
 * another allocator, inside_libc.c sends libc to that one instead.
 */
#pragma once

#include <stdatomic.h>

#include "interpose/start_image.h"

struct allocator {
    void *(*malloc)(size_t bytes);
    void *(*calloc)(size_t count, size_t bytes);
    void *(*realloc)(void *block, size_t bytes);
    void (*free)(void *block);
    void *(*memalign)(size_t alignment, size_t bytes);
    void *(*aligned_alloc)(size_t alignment, size_t bytes);
    int (*posix_memalign)(void **block, size_t alignment, size_t bytes);
    size_t (*usable_size)(void *block);
};

struct route {
    atomic_bool known;
    atomic_bool heap_open; /* from our constructor on, so that those of libraries start no heap */
    bool manages_heap;
    bool next_is_glibc;
    uintptr_t system_start; /* the lower of libc and the loader; most callers lie below it */
    struct image libc, loader, next_image;
    struct allocator next, glibc;
};

/* Written by route_find(), and by the constructor in start.c. */
extern struct route route __attribute__((visibility("hidden")));

/* Fills in all of `route` but heap_open, for good. Keeps errno. */
void route_find(void);

static inline void route_need(void)
{
    if (!atomic_load_explicit(&route.known, memory_order_acquire))
        route_find();
}

static inline bool route_caller_is_system(const void *caller)
{
    return __builtin_expect((uintptr_t)caller >= route.system_start, 0) &&
           (image_holds(&route.libc, caller) || image_holds(&route.loader, caller));
}
