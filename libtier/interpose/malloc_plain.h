/*
 * The plain heap is glibc's own. Its mappings pass no wrapper, and fork locks it after every
 * handler and frees it before any, so libtier may use it under any lock and within another malloc.
 *
 * Beside another allocator, free() must tell the two apart. This is the form for that case.
 */
#pragma once

#include "interpose/malloc_route.h"

extern const struct allocator plain_beside_next;

bool plain_owns(const void *block);
