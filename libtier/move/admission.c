#include "move/admission.h"

#include <string.h>

#include "engine/engine.h"
#include "engine/hazards.h"
#include "engine/vmas.h"
#include "move/backpressure.h"
#include "move/window.h"
#include "os/log.h"
#include "os/mem.h"

/* A page with more objects than this, such as a hash table's, costs a sweep more than it saves. */
#define MOST_MISSES 20

/* Ordinary misses go on beside a sweep, and repeat too, but far fewer than this share of those
 * allowed. */
#define USUAL_REPEAT_DIVISOR 8
/* More than the pages in use that a pass takes out of a window. */
#define LEAST_REPEATS 64

/* A young child keeps pages with this many objects, whose misses cost more than they are worth. */
#define CHILD_OBJECTS 7
#define CAPPED_CHILD_DIVISOR 8
/* The first pages that it needs are mostly its own variables. */
#define CHILD_FREE_PAGES 256

#define OFFSET_STEPS 255

enum phase {
    PHASE_CALM,
    PHASE_SWEEP,
    PHASE_WORKING_SET, /* the rush goes on, and has proved to be no sweep */
};

static struct admission {
    _Alignas(CACHE_LINE_BYTES) _Atomic enum phase phase;
    _Atomic uint64_t usual_misses;
    _Atomic uint64_t old_pages; /* in use when this epoch began */
    _Atomic uint64_t passed_pages, stayed_pages, new_pages, repeats; /* in this epoch */
    uint64_t reached_pages, most_new_pages;                          /* in this rush */
} admissions[MAX_DOMAINS] ZEROED_IN_CHILD;

/* Counts the miss. Returns whether the page's last one was at the same address. */
static bool note_miss(struct admission *admission, struct run run, uintptr_t addr)
{
    struct move_state *state = move_state(run.chunk);
    unsigned page = page_index(addr);
    uint8_t offset = (uint8_t)(addr % page_size * OFFSET_STEPS / page_size + 1);
    bool is_repeat = state->misses[page].count && state->misses[page].offset == offset;

    /* Within an epoch, the window may just have been too small, as for a crawler of many lists. */
    if (is_repeat && (family_is_young() || !pageset_has(&run.chunk->touched, page)))
        admission->repeats++;
    else if (!state->misses[page].count)
        admission->new_pages += run.count;
    state->has_missed = true;
    state->misses[page].offset = offset;
    state->misses[page].count += state->misses[page].count < MOST_MISSES;
    family_report_misses(addr, state->misses[page].count);
    return is_repeat;
}

/* While a heap grows against its cap, a page that stays only takes the place of a new one. */
static bool displaces_new_page(const struct admission *admission, const struct domain *domain)
{
    return domain->spilling &&
           admission->old_pages + admission->stayed_pages < domain_in_use_pages(domain);
}

static bool stays(const struct admission *admission, const struct chunk *chunk, unsigned page)
{
    unsigned misses = move_state(chunk)->misses[page].count;

    if (!admission->usual_misses || !chunk->domain->adaptive || misses == MOST_MISSES ||
        (misses > 1 && displaces_new_page(admission, chunk->domain)))
        return true;
    if (admission->phase != PHASE_CALM)
        return admission->phase == PHASE_WORKING_SET;
    /* In the first epoch of a sweep, only the count shows it. */
    return pageset_has(&move_state(chunk)->earned, page) &&
           admission->passed_pages + admission->stayed_pages < admission->usual_misses;
}

uint64_t admission_kept_pages(void)
{
    uint64_t pages = 0;

    for (unsigned number = 0; number < domain_count; number++)
        pages += domains[number].kept_pages;
    return pages;
}

/*
 * A snapshot comes to a page once for each object on it, so those with the most are the first to
 * miss often. It may keep half of what the parent saves, and less
 * under a cap. Near a cgroup's limit the room is known and paid for: it may fill that, and hardly
 * waits for a page's misses.
 */
static bool child_keeps(const struct domain *domain, unsigned misses)
{
    uint64_t kept = admission_kept_pages(), room = family_saved_pages();
    int64_t left = ram_room_pages();

    if (engine_stores_in_vmas() && vmas_supply() != VMAS_AMPLE)
        return false;
    if (kept < CHILD_FREE_PAGES)
        return true;
    if (left != ROOM_UNLIMITED)
        room = min_u64(room, left > 0 ? kept + (uint64_t)left / 2 : 0);
    else
        room /= domain_cap_pages(domain) == UINT64_MAX ? 2 : CAPPED_CHILD_DIVISOR;
    if (misses >= CHILD_OBJECTS)
        return kept < room;
    return left != ROOM_UNLIMITED && misses > 1 && kept < room - room / 4;
}

bool admission_lets_pass(struct run run, uintptr_t addr)
{
    struct domain *domain = run.chunk->domain;
    struct admission *admission = &admissions[domain - domains];
    unsigned page = page_index(addr);
    bool is_repeat = note_miss(admission, run, addr);
    bool is_young = family_is_young();
    bool passes = !is_repeat &&
                  !(is_young ? child_keeps(domain, move_state(run.chunk)->misses[page].count)
                             : stays(admission, run.chunk, page)) &&
                  run.count <= WINDOW_RUN_PAGES && windows_are_open() &&
                  hazards_are_absent(run.chunk) && vmas_may_split();

    *(passes ? &admission->passed_pages : &admission->stayed_pages) += run.count;
    if (is_young && !passes)
        domain->kept_pages += run.count;
    return passes;
}

bool admission_promotes(struct run run)
{
    struct domain *domain = run.chunk->domain;

    if (!domain->promotes_in_fault || page_state(run.chunk, run.first) != PAGE_WATCHED ||
        !page_tier(run.chunk, run.first) || !pageset_has(&move_state(run.chunk)->earned, run.first))
        return false;
    if (domain_room_pages(domain, 0) < run.count)
        event_signal(&background_wanted);
    return domain_excess_pages(domain) + run.count <= domain_slack_pages(domain, 0) &&
           vmas_may_split();
}

bool admission_keeps_rewritten(const struct domain *domain)
{
    const struct admission *admission = &admissions[domain - domains];

    return admission->phase == PHASE_CALM && admission->passed_pages < admission->usual_misses;
}

void admission_after_fork_child(void)
{
    for (unsigned number = 0; number < domain_count; number++)
        domains[number].kept_pages = 0;
}

/*
 * Misses at random addresses come back to a page as often as the share of pages that they have
 * reached, and then to the same object once in as many times as the page has objects.
 */
static bool comes_back(const struct admission *admission, uint64_t repeats, uint64_t hidden_pages)
{
    return repeats >= max_u64(admission->usual_misses / USUAL_REPEAT_DIVISOR, LEAST_REPEATS) &&
           repeats * MOST_MISSES * hidden_pages >
               admission->most_new_pages * min_u64(admission->reached_pages, hidden_pages);
}

struct epoch_misses admission_end_epoch(const struct domain *domain)
{
    struct admission *admission = &admissions[domain - domains];
    struct epoch_misses misses = {atomic_exchange(&admission->passed_pages, 0),
                                  atomic_exchange(&admission->stayed_pages, 0),
                                  atomic_exchange(&admission->repeats, 0), false};
    uint64_t new_pages = atomic_exchange(&admission->new_pages, 0);

    admission->old_pages = domain_in_use_pages(domain);
    admission->reached_pages += new_pages;
    admission->most_new_pages = max_u64(admission->most_new_pages, new_pages);
    if (!admission->usual_misses ||
        misses.passed_pages + misses.stayed_pages <= admission->usual_misses) {
        admission->phase = PHASE_CALM;
        admission->reached_pages = admission->most_new_pages = 0;
    } else if (admission->phase != PHASE_WORKING_SET) {
        uint64_t hidden_pages = excess_u64(domain_in_use_pages(domain), domain->pages[0]);

        misses.is_sweep = !comes_back(admission, misses.repeats, hidden_pages);
        admission->phase = misses.is_sweep ? PHASE_SWEEP : PHASE_WORKING_SET;
        log_debug(
            "a rush of misses is a %s: %lu pages passed, %lu stayed, %lu at the same address again",
            misses.is_sweep ? "sweep" : "working set", misses.passed_pages, misses.stayed_pages,
            misses.repeats);
    }
    return misses;
}

struct pageset admission_take_uses(struct chunk *chunk)
{
    struct move_state *state = move_state(chunk);
    enum phase phase = admissions[chunk->domain - domains].phase;

    if (phase == PHASE_CALM && state->has_missed) {
        memset(state->misses, 0, sizeof(state->misses));
        state->has_missed = false;
    }
    return chunk_select(chunk, &chunk->touched, phase == PHASE_SWEEP ? IS_RESIDENT : IS_IN_USE);
}

void admission_set_earned(struct chunk *chunk, const struct pageset *earned)
{
    chunk_claim_locked(chunk);
    move_state(chunk)->earned = *earned;
    chunk_unclaim_locked(chunk);
}

void admission_allow(const struct domain *domain, uint64_t usual_misses)
{
    admissions[domain - domains].usual_misses = usual_misses;
}
