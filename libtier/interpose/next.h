/*
 * The definition that a wrapper hides: usually libc's, or that of another preloaded library.
 *
 *     return NEXT(listen)(fd, backlog);
 *
 * A name is looked up at its first use. That takes no lock, allocates nothing and keeps errno and
 * dlerror(), none of which is true of dlsym. So it is safe before any constructor has run, in a
 * signal handler and in the child of a vfork.
 */
#pragma once

#include <stdatomic.h>

#include "os/base.h"

struct next {
    const char *name;
    _Atomic(void *) address;
};

/* The default version of a function of libc. One that this libc lacks fails with ENOSYS. */
void *next_resolve(struct next *next);

static inline void *next_address(struct next *next)
{
    void *address = atomic_load_explicit(&next->address, memory_order_relaxed);

    return address ? address : next_resolve(next);
}

#define NEXT(function)                                                                             \
    ({                                                                                             \
        static struct next next_ = {.name = #function};                                            \
        (__typeof__(&(function)))next_address(&next_);                                             \
    })

/* A function of a library that dlopen may load and unload, or NULL. Takes the loader's lock. */
void *next_in_any_library(const char *name);

/* The definition that the program's calls reach, if that comes before ours; otherwise NULL. */
void *next_overriding(const char *name);

/* Where the object that is loaded at `base` keeps the address of a function that it imports. */
void **next_import(uintptr_t base, const char *name);

/*
 * A look-up that starts at libc passes our wrappers by: one through libc's handle, or one by a
 * library that is loaded with RTLD_DEEPBIND. Its free() would then get a block of our heap. This
 * points the entries of libc's own symbol table at the wrappers. It acts once.
 */
void next_redirect_libc(void);
