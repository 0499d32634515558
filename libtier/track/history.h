/*
 * Access history, built from what the runtime observed. Pure: no system call, clock or lock.
 *
 * Time passes in epochs, one for each policy pass. Two things are observed:
 *   - accessed bits, which are nearly free and tell how many of a region's mapped pages were used,
 *     but not which;
 *   - faults, which name the page and cost microseconds. A compressed page always faults. A page in
 *     a `ram` tier faults, once, if it is watched.
 */
#pragma once

#include "os/pageset.h"

enum page_view_flag {
    VIEW_IN_USE = 1 << 0,         /* holds data; nothing else is meaningful without this */
    VIEW_PINNED = 1 << 1,         /* cannot be moved or watched */
    VIEW_HOT = 1 << 2,            /* the program's advice */
    VIEW_COLD = 1 << 3,           /* the program's advice */
    VIEW_WATCHED = 1 << 4,        /* the next access faults */
    VIEW_SHADOWED = 1 << 5,       /* clean, with a copy in a slower tier: cheap to demote */
    VIEW_INCOMPRESSIBLE = 1 << 6, /* a compressed tier refused it lately */
    VIEW_BUSY = 1 << 7,           /* a move of it aborted lately, and is backing off */
};

/* At most 6 bytes: there is one for every page, and metadata may take 0.5% in all. */
struct page_view {
    /* The runtime's. It zeroes the whole entry when the page goes out of use. */
    uint8_t tier;
    uint8_t flags;

    /* The tracker's and the policy's. */
    uint16_t last_access_epoch; /* wraps */
    uint8_t recent;             /* the last observations, newest in bit 0 */
    uint8_t policy_state;
};

#define REFERENCED_UNKNOWN UINT16_MAX

/* One chunk of CHUNK_PAGES pages, as tracking and policies see it. Starts as all zeroes. */
struct region {
    /* The runtime fills these in before each pass. */
    uint64_t index; /* address / chunk size, so that neighbours differ by one */
    uint16_t in_use_pages;
    uint16_t tier_pages[MAX_TIERS];
    uint16_t mapped_pages; /* in a `ram` tier and not watched: what accessed bits cover */
    uint16_t watched_pages;
    uint16_t referenced_pages;  /* of those mapped, used since the bits were last cleared */
    uint16_t referenced_epochs; /* how many epochs ago that was */
    uint32_t stored_bytes;      /* pool space of its compressed pages */
    bool huge;    /* one huge page: referenced is all or nothing, and watching splits it */
    bool changed; /* the runtime's part of some page_view differs from the last pass */
    struct pageset touched; /* faulted on, or first used, since the last pass */
    struct pageset fresh;   /* those of them that were first used */

    /* The tracker's answer: leave the accessed bits as they are, to go on accumulating. */
    bool keep_referenced;

    /* The tracker's and the policy's. */
    uint32_t age_epochs;
    uint64_t history;

    struct page_view pages[CHUNK_PAGES];
};
