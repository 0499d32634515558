/* The private copy of jemalloc, under the names that meson.build gives it. */
#pragma once

#include <jemalloc/jemalloc.h>

#include "os/base.h"

/* jemalloc defines these as visible. It is this declaration that hides them. */
#pragma GCC visibility push(hidden)

void *jemalloc_own_malloc(size_t bytes);
void *jemalloc_own_calloc(size_t count, size_t bytes);
void *jemalloc_own_realloc(void *block, size_t bytes);
void jemalloc_own_free(void *block);
size_t jemalloc_own_malloc_usable_size(const void *block);
void *jemalloc_own_mallocx(size_t bytes, int flags);
void *jemalloc_own_rallocx(void *block, size_t bytes, int flags);
void jemalloc_own_dallocx(void *block, int flags);
int jemalloc_own_mallctl(const char *name, void *old, size_t *old_bytes, void *value, size_t bytes);
int jemalloc_own_mallctlnametomib(const char *name, size_t *mib, size_t *length);
int jemalloc_own_mallctlbymib(const size_t *mib, size_t length, void *old, size_t *old_bytes,
                              void *value, size_t bytes);

#pragma GCC visibility pop

/*
 * Surround whatever may be the first call into jemalloc, and keep errno. No fork happens in
 * between, so that one can never find jemalloc started but its fork handlers unknown.
 */
void jemalloc_enter(void);
void jemalloc_leave(void);

/* Call this between those two, once and first. If it fails, jemalloc must not be called. */
bool jemalloc_prepare(void);

/* Call this before the program can have a second thread. */
void jemalloc_watch_forks(void);
