/*
 * libtier: tiered memory in userspace. See tier(3).
 *
 * There is no init call, and every function is thread-safe. Functions that return int give a
 * negative errno on failure; those that return a pointer give NULL and set errno.
 */
#ifndef TIER_H
#define TIER_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

/* As their namesakes in libc, on managed memory. */
void *tier_malloc(size_t size);
void *tier_calloc(size_t count, size_t size);
void *tier_realloc(void *ptr, size_t size);
void *tier_aligned_alloc(size_t alignment, size_t size);
void tier_free(void *ptr);

/* Managed memory that is page-aligned and zero-filled. */
void *tier_map(size_t length);
int tier_unmap(void *addr, size_t length);

/* Advice never changes contents. */
enum {
    TIER_NORMAL = 0,   /* undoes any of the others */
    TIER_HOT = 1,      /* prefer tier 0 */
    TIER_COLD = 2,     /* leave tier 0 first */
    TIER_WILLNEED = 3, /* fetch in the background, and end TIER_COLD */
    TIER_PIN = 4       /* bring to tier 0 and keep there, fit for any system call or device */
};

/*
 * Ranges need no alignment: a call acts on every page that the range overlaps. Memory that libtier
 * does not manage gives -EINVAL.
 */
int tier_advise(void *addr, size_t length, int advice);

/* Moves the range to `tier` (0 is the fastest). Returns how many pages stayed behind. */
int tier_move(void *addr, size_t length, int tier);

/* The tier of the page at `addr`. Does not touch the page or count as an access. */
int tier_where(const void *addr);

/*
 * Call this when you use a block from tier_malloc or malloc. It gives 1 if the block is in steady
 * use on a page that mostly is not: then allocate a copy, and free the block afterwards. Otherwise,
 * and for a block that libtier does not place, it gives 0. It does not touch the block.
 */
int tier_should_move(const void *ptr);

/* Changes a setting, or reads a counter, of the default domain. */
int tier_set(const char *name, const char *value);
int tier_stat(const char *name, uint64_t *value);

/*
 * A domain gives a group of allocations its own budget, policy and counters. It starts with the
 * default domain's settings, and no budget. tier_realloc, tier_free, tier_unmap and the calls on
 * ranges take memory of any domain.
 */
struct tier_domain;

struct tier_domain *tier_domain_create(const char *name);

/* Releases the domain together with all memory that is still allocated in it. */
int tier_domain_destroy(struct tier_domain *domain);

void *tier_domain_malloc(struct tier_domain *domain, size_t size);
void *tier_domain_map(struct tier_domain *domain, size_t length);

/* Takes the settings "fast", "policy", "slowdown" and "alpha". */
int tier_domain_set(struct tier_domain *domain, const char *name, const char *value);
int tier_domain_stat(struct tier_domain *domain, const char *name, uint64_t *value);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
