/*
 * Access history, built from what the runtime observed. Pure: no system call, clock or lock.
 *
 * Time passes in epochs, one for each policy pass. Three things are observed:
 *   - accessed bits, which are nearly free and tell how many of a region's mapped pages were used,
 *     but not which;
 *   - faults, which name the page and cost microseconds. A compressed page always faults. A page in
 *     a `ram` tier faults, once, if it is watched;
 *   - samples of the addresses that the program hands to libc, which name the page for nothing,
 *     but miss every other access.
 *
 * So pages that fault, the hidden ones, are known one by one, and a region's mapped pages are known
 * as a group. Hiding a mixed group sorts it: what is used comes back and forms the new group.
 */
#pragma once

#include "os/pageset.h"

enum page_info_flag {
    INFO_IN_USE = 1 << 0,         /* holds data; nothing else is meaningful without this */
    INFO_PINNED = 1 << 1,         /* cannot be moved or watched */
    INFO_HOT = 1 << 2,            /* the program's advice */
    INFO_COLD = 1 << 3,           /* the program's advice */
    INFO_WATCHED = 1 << 4,        /* the next access faults */
    INFO_SHADOWED = 1 << 5,       /* clean, with a copy in a slower tier: cheap to demote */
    INFO_INCOMPRESSIBLE = 1 << 6, /* a compressed tier refused it lately */
    INFO_BUSY = 1 << 7,           /* a move of it aborted lately, and is backing off */
};

/* There is one for every page, and metadata may take 0.6% in all. */
struct page_info {
    /* The runtime's. It zeroes the whole entry when the page goes out of use. */
    uint16_t flags : 8;
    uint16_t tier : 4;

    /* The tracker's and the policy's. */
    uint16_t rewatch : 1; /* a demotion ended its watch */
    uint16_t known : 1;   /* the tracker has seen this entry */
    uint16_t hidden : 1;  /* watched or compressed, as of the last pass */
    uint16_t demoted : 1; /* outside tier 0, as of the last pass */
    uint16_t recent : 2;  /* its last faults, newest in bit 0: set if it came back at once */
    uint16_t policy_state : 3;
    uint16_t planned : 5; /* during a pass: the target of its move, plus one */
    uint16_t uses : 6;    /* these two are its rate of use: see track/rate.h */
    uint16_t exposure;
    uint16_t last_access_epoch; /* by its region's clock; bits count only once the page is hidden */
};

_Static_assert(sizeof(struct page_info) == 8, "metadata for each page");

/* Whether a page, or a group of mapped pages, was used. */
enum use {
    USE_UNKNOWN,
    USE_NONE,
    USE_SOME, /* of the group; about one page that says nothing */
    USE_MOST,
    USE_ALL,
};

/* What the accessed bits have gathered since they were cleared. */
struct window {
    uint32_t start_epoch;
    uint16_t epochs;
    uint16_t pages;        /* mapped all along; 0 if the window says nothing */
    uint16_t used_pages;   /* of those */
    uint16_t later_pages;  /* mapped by a fault since, which set their bits */
    uint16_t lately_pages; /* see history_faulted_lately() */
    uint16_t likely_pages; /* those, and the pages known to come back at once */
    bool spoiled;          /* pages were moved or hidden meanwhile */
};

struct history {
    uint32_t epoch; /* the region's own clock, so that history outlives a policy */
    uint32_t disturbed_epoch;
    uint32_t informed_epoch; /* when `use` was last known */

    uint16_t advised_pages; /* INFO_HOT or INFO_COLD */
    uint16_t faulted_pages; /* in this epoch */

    bool was_huge; /* once is enough: a move splits a huge page only for a while */

    /* The mapped group. */
    uint8_t use;            /* enum use: what this pass learned */
    uint8_t last_use;       /* the last thing learned */
    uint16_t idle_epochs;   /* with no page of it used */
    uint16_t full_epochs;   /* in a row, with most of it used */
    uint16_t unread_epochs; /* in which bits were asked for in vain */
    uint8_t skipped_epochs; /* by the runtime, before the last reading */
    struct window window;
};

/* See track/watch.h. */
struct watch_state {
    struct pageset sample;
    uint8_t sample_pages, sample_hits;
    bool sample_is_set; /* the engine did not refuse its watches */
    bool rewatch;       /* some page has that bit */
    bool sampled_hot;   /* nearly all of the last sample was used */
    bool sampled_cold;  /* enough of it was not: the whole group is due to be watched */
    uint16_t sample_gap_epochs, probe_gap_epochs;
    uint32_t sample_epoch, probe_epoch; /* when the last one began */
    uint32_t demoted_epoch;
};

/* The times from watching pages to their faults. See track/rate.h. */
struct waits {
    float count, sum, log_sum;
};

struct auto_notes {
    uint32_t visited_epoch;
    float used_share;   /* by its accessed bits, of the pages of which nothing else is known */
    bool has_cooled;    /* far fewer of its pages were used than their rates predict */
    float seen_uses;    /* of a page, as the share of them that was seen in use suggests */
    struct waits waits; /* of its watched pages, since they were last pooled */
};

struct list_notes {
    uint16_t pages;  /* whose policy_state is not 0 */
    bool any_rising; /* some page is due for promotion */
};

struct profile_notes {
    float hotness; /* pages used per epoch */
    uint8_t tier;  /* where the model wants the region; only 0 or not matters */
    bool started;
};

/* What a policy keeps for each region. Zeroed when another policy takes the region over. */
struct policy_notes {
    uint8_t owner;            /* the policy's number, plus one */
    uint32_t planned_targets; /* a bit for each */
    union {
        struct auto_notes adaptive;   /* as large as any, so that an initializer zeroes them all */
        struct list_notes lists;      /* nomad, multiclock */
        struct profile_notes profile; /* waterfall, analytical */
        uint8_t amp_holders;          /* a bit for each emulated policy that has it in tier 0 */
    };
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
    bool huge; /* one huge page: referenced is all or nothing, and watching splits it */
    struct pageset changed; /* the runtime's part of their page_info differs from the last pass */
    struct pageset touched; /* faulted on, or first used, since the last pass */
    struct pageset fresh;   /* those of them that were first used */
    struct pageset sampled; /* handed to libc since the last pass */

    /* For each touched page, how long it had been hidden: see rate_wait_code(). 0 if it was not. */
    const _Atomic uint8_t *waits;

    /* For each page, how often the last snapshot missed on it. 0 or NULL where that is unknown. */
    const _Atomic uint8_t *child_misses;

    /* The tracker's answer: leave the accessed bits as they are, to go on accumulating. */
    bool keep_referenced;

    /* The policy's answer: the pages that are to stay in tier 0 if they miss. */
    struct pageset earned;

    /* The tracker's and the policy's. */
    uint32_t age_epochs; /* since any page was used */
    uint64_t history;    /* a bit for each epoch in which one was, newest in bit 0 */
    struct history seen;
    struct watch_state watch;
    struct policy_notes notes;

    struct page_info pages[CHUNK_PAGES];
};

#define LATELY_EPOCHS 8

/* What the tracker needs to know beyond the region. */
struct history_context {
    unsigned ram_tiers;
    bool asked_for_bits;
};

/* Advances the region by one epoch. */
void history_observe(struct region *region, const struct history_context *context);

/* The mapped group is about to change by other means than faults: its bits must start afresh. */
void history_disturb(struct region *region);

/* Whether the page was used in the last epoch. USE_MOST is "probably"; never USE_SOME. */
enum use history_page_use(const struct region *region, unsigned page);

/* Accessed bits are asked for, and do not come. */
static inline bool history_is_blind(const struct region *region)
{
    return region->seen.unread_epochs >= (region->seen.window.epochs ? 12 : 3);
}

/* Epochs since the page's last fault or, if hidden, since it may last have been used. */
static inline unsigned history_stamp_age(const struct region *region, unsigned page)
{
    return (uint16_t)(region->seen.epoch - region->pages[page].last_access_epoch);
}

/* For how many epochs the page has certainly not been used. */
static inline unsigned history_idle_epochs(const struct region *region, unsigned page)
{
    unsigned epochs = history_stamp_age(region, page);

    if (region->pages[page].hidden)
        return epochs;
    return (unsigned)min_u64(excess_u64(epochs, region->seen.epoch - region->seen.informed_epoch),
                             region->seen.idle_epochs);
}

/* For a mapped page: within the last few readings of the bits. */
static inline bool history_faulted_lately(const struct region *region, unsigned page)
{
    return history_stamp_age(region, page) < LATELY_EPOCHS + 3U * region->seen.skipped_epochs;
}

/* The last two times that it was hidden, it came back at once. */
static inline bool history_is_quick(const struct page_info *info)
{
    return info->recent == 3;
}
