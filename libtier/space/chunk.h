/*
 * A chunk holds the state of CHUNK_PAGES pages at an aligned address. It is made when one of them
 * is first found in use, and is found again through a two-level directory, without a lock.
 */
#pragma once

#include "os/pageset.h"
#include "space/domain.h"
#include "space/family.h"
#include "space/locks.h"
#include "space/mapping.h"
#include "space/page.h"

/* The directory covers the addresses that mmap gives out unasked. */

/* Set once, by directory_init(). */
extern size_t page_size;
extern size_t chunk_size;

/*
 * `lock` guards all that is not marked otherwise. Atomic fields may be read without it. The engine,
 * the mover and the background thread each keep a record of their own behind it: see their
 * chunk_state.h.
 */
struct chunk {
    uintptr_t start;
    struct lock move_lock;
    struct lock lock;
    struct domain *_Atomic domain;
    _Atomic uint8_t places[CHUNK_PAGES]; /* state, and tier in the upper four bits */

    _Atomic uint16_t state_pages[PAGE_STATES];
    _Atomic uint16_t tier_pages[MAX_TIERS];
    _Atomic uint16_t copy_pages[MAX_TIERS];
    uint32_t changes; /* counts up with every change of a page */

    /* From the mappings. */
    struct pageset pinned, hot, cold;
    bool wants_huge;
    atomic_bool own_vma; /* see chunk_isolate(); a new mapping in the chunk ends that */

    _Atomic uint16_t admitted_pages; /* its part of the domain's */

    struct pageset arrived; /* have been given a frame since the last fork */

    /* Observed since the last pass. */
    struct pageset touched, fresh, changed;
    _Atomic uint64_t touched_ns;

    uint8_t copy_tiers[CHUNK_PAGES / 2]; /* four bits for each page */
    struct pageset filled;
    uint64_t handles[CHUNK_PAGES];
    uint16_t twins[CHUNK_PAGES]; /* of STALE pages, until they change: see move/window.h */
};

/* Neighbouring pages of one chunk. */
struct run {
    struct chunk *chunk;
    unsigned first, count;
};

static inline char *run_start(struct run run)
{
    return (char *)run.chunk->start + run.first * page_size;
}

static inline size_t run_bytes(struct run run)
{
    return run.count * page_size;
}

static inline unsigned run_end(struct run run)
{
    return run.first + run.count;
}

static inline struct run run_head(struct run run, unsigned count)
{
    return (struct run){run.chunk, run.first, count};
}

static inline struct run run_after(struct run run, unsigned count)
{
    return (struct run){run.chunk, run.first + count, run.count - count};
}

static inline struct pageset run_pages(struct run run)
{
    return pageset_range(run.first, run_end(run));
}

/* The part of the range that lies in the chunk. */
struct run run_within(struct chunk *chunk, uintptr_t start, uintptr_t end);

/* Grows the run both ways over pages in `states`. */
struct run run_spread(struct run run, unsigned states);

/* The first run of members at or after `page`. Its count is 0 if there is none. */
struct run run_next(struct chunk *chunk, const struct pageset *set, unsigned page);

#define for_each_run(name, chunk, set)                                                             \
    for (struct run name = run_next(chunk, set, 0); (name).count;                                  \
         (name) = run_next(chunk, set, run_end(name)))

/* The same, but a run also ends where the state, the tier or the copy's tier changes. */
struct run run_next_alike(struct chunk *chunk, const struct pageset *set, unsigned page);

#define for_each_alike(name, chunk, set)                                                           \
    for (struct run name = run_next_alike(chunk, set, 0); (name).count;                            \
         (name) = run_next_alike(chunk, set, run_end(name)))

static inline enum page_state page_state(const struct chunk *chunk, unsigned page)
{
    return (enum page_state)(chunk->places[page] & 0xf);
}

static inline unsigned page_tier(const struct chunk *chunk, unsigned page)
{
    return chunk->places[page] >> 4;
}

static inline unsigned page_index(uintptr_t addr)
{
    return (unsigned)(addr >> __builtin_ctzl(page_size)) % CHUNK_PAGES;
}

static inline unsigned page_copy_tier(const struct chunk *chunk, unsigned page)
{
    return chunk->copy_tiers[page / 2] >> page % 2 * 4 & 0xf;
}

static inline struct page page_get(const struct chunk *chunk, unsigned page)
{
    return (struct page){page_state(chunk, page), page_tier(chunk, page),
                         page_copy_tier(chunk, page), chunk->handles[page],
                         pageset_has(&chunk->filled, page)};
}

/* The only way to change a page. Keeps every count; old and new copy must both exist. */
void page_set(struct chunk *chunk, unsigned page, struct page next);
void run_set_state(struct run run, enum page_state state);

unsigned chunk_count(const struct chunk *chunk, unsigned states);

static inline bool chunk_has_shadows(const struct chunk *chunk, unsigned tier)
{
    return chunk->copy_pages[tier] > (tier_is_compressed(tier) ? chunk->tier_pages[tier] : 0);
}

/* Those of `among` that are in one of `states`. NULL stands for all pages. */
struct pageset chunk_select(const struct chunk *chunk, const struct pageset *among,
                            unsigned states);

/* Whether moving the page would free nothing, since parent and child both have it. */
static inline bool page_is_shared(const struct chunk *chunk, unsigned page)
{
    return family_shares() &&
           (!pageset_has(&chunk->arrived, page) || page_state(chunk, page) == PAGE_STORED);
}

/* Records an access for the next pass. */
void chunk_note_access(struct run run, bool first_use);

/* Neighbours that differ in protection, and in having a shadow in a `ram` tier. */
int64_t chunks_protection_boundaries(void);
int64_t chunks_shadow_boundaries(void);

/* By how much the first of those would grow if `pages` were all in `state`. */
int chunk_boundary_growth(const struct chunk *chunk, const struct pageset *pages,
                          enum page_state state);

/* Both locks, for the holder of the map lock. */
void chunk_lock_both(struct chunk *chunk);
void chunk_unlock_both(struct chunk *chunk);

/* The same as chunk_claim_locked(), if that takes no waiting. Any lock may be held. */
bool chunk_try_claim_locked(struct chunk *chunk);

/* Takes mover_lock and the move lock. */
void chunk_claim(struct chunk *chunk);
void chunk_unclaim(struct chunk *chunk);

/* The same, and the state lock too. */
void chunk_claim_locked(struct chunk *chunk);
void chunk_unclaim_locked(struct chunk *chunk);
