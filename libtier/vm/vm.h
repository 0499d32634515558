/*
 * The memory-mapping system calls, with libtier's bookkeeping. Each returns what the kernel would:
 * a result or a negative errno. Any thread may call them, for managed memory or any other.
 */
#pragma once

#include <sys/syscall.h>

#include "os/base.h"

#ifndef SYS_mseal
#define SYS_mseal 462 /* Linux 6.10; newer than the headers of Debian 12 */
#endif

#define VM_UNMANAGED (-1)

/* A private anonymous mapping becomes managed memory of `domain`, unless that is VM_UNMANAGED. */
long vm_map(void *addr, size_t bytes, int prot, int flags, int fd, long offset, int domain);

/* Managed read-write memory. `alignment` is a power of two; a chunk's size is the least used. */
long vm_map_aligned(size_t bytes, size_t alignment, int domain);

/* shmat(), which with SHM_REMAP replaces whatever was mapped there. */
long vm_attach(int id, void *addr, int flags);

long vm_unmap(void *addr, size_t bytes);
long vm_protect(void *addr, size_t bytes, int prot, int pkey); /* pkey -1 for plain mprotect */
long vm_seal(void *addr, size_t bytes, long flags);

/*
 * Keeps the managed pages of the range mapped and unprotected until they are discarded or unmapped.
 * For memory that the kernel uses at times that no wrapper sees: stacks, buffers of AIO.
 */
void vm_pin(const void *addr, size_t bytes);

/* Forgets what a child does not inherit. Needs the map lock, and makes no call to the engine. */
void vm_after_fork_child(void);
