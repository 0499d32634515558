/*
 * What differs between CPUs. All of libtier's assembly and register access is in this folder, with
 * a folder for each CPU.
 *
 * An emulator does not reorder accesses as arm64 does, so memory order rests on argument. Atomic
 * operations are sequentially consistent, and other shared data is under a lock, except for these:
 *
 * - The table of mappings has a sequence lock, with fences on both sides (space/mapping.c).
 * - A thread that holds a buffer publishes its range, passes a full fence, and reads the chunk's
 *   lock. A mover takes that lock and then reads the ranges (vm/hold.c).
 * - A page's state is stored with release order under that lock. Only a hold relies on it without
 *   the lock, after seeing the lock free. For other readers it is a hint.
 * - A fence puts a range event before the count that a forked child may see (engine/uffd/events.c).
 * - A byte map's leaf is published with release order, and is zero until set. A byte about a block
 *   is read only by a thread to which the program has handed the block.
 * - Every thread finds the same addresses for libc's functions, whose code was there before.
 * - A stale sample, mean, count or time changes a choice, and never a byte.
 * - A page's contents are copied after one system call has protected it, and installed by another.
 *   The kernel orders both against every CPU.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Returns the kernel's own result. */
static inline long cpu_system_call(long number, long a, long b, long c, long d, long e, long f);

/* For each turn of a loop that spins. */
static inline void cpu_relax(void);

/* Copies bytes that another thread may be writing. Unlike memcpy, no sanitizer checks it. */
static inline void cpu_copy(void *to, const void *from, size_t bytes);

/* Masks all floating-point traps and rounds to nearest. Returns the state to restore. */
static inline uint64_t cpu_reset_floats(void);
static inline void cpu_restore_floats(uint64_t saved);

/*
 * Fences, which also order plain accesses. They stand in for atomic_thread_fence(), which a build
 * with ThreadSanitizer refuses. The last follows an atomic exchange, and orders all accesses.
 */
static inline void cpu_order_loads(void);
static inline void cpu_order_stores(void);
static inline void cpu_order_after_exchange(void);

/* A pointer without the bits that the CPU ignores. */
static inline uintptr_t cpu_untag(const void *pointer);

/* Asks the resolver of an indirect function for its choice, as the loader would. */
static inline void *cpu_resolve_indirect(uintptr_t resolver);

/* Calls function(call) with the stack pointer at `top`. */
struct call;
long call_on_stack(const struct call *call, long (*function)(const struct call *), void *top);

#if defined(__x86_64__)
#include "arch/x86_64/cpu.h"
#elif defined(__aarch64__)
#include "arch/aarch64/cpu.h"
#else
#error "libtier supports x86-64 and arm64 only"
#endif
