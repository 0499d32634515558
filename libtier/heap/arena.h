/* jemalloc arenas whose blocks lie in managed memory. Their metadata does not. */
#pragma once

#include "os/base.h"
#include "runtime/configure.h"

/* Makes the calling thread's jemalloc_own_malloc() use the default domain. Keeps errno. */
bool arena_bind_thread(void);

/* Every other domain has one arena. Destroying it leaves its memory to runtime_domain_destroy(). */
bool arena_create_for_domain(int domain);
void arena_destroy_for_domain(int domain);

/*
 * The flags for mallocx() and its kin, for an owner other than OWNER_DEFAULT. They bypass the
 * thread's cache, which would hand the block out again as the default domain's.
 */
int arena_flags(unsigned owner);
