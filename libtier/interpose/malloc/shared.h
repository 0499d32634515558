/*
 * The blocks of libc itself, where the program's allocator is a shared library other than glibc.
 *
 * They must be that allocator's, since libc hands some to the program, which may pass them to calls
 * such as dallocx. And they must stay in memory. jemalloc gets an arena for them that is never
 * managed. The blocks of any other allocator are left for the caller to pin.
 */
#pragma once

#include "interpose/malloc/route.h"

/* Only its malloc, calloc, realloc and free are set. Call this once, after route_need(). */
struct allocator shared_allocator_for_libc(void);

/* How the program resizes and frees a block of the next allocator, which may be one of libc's. */
const struct allocator *shared_origin(const void *block);
