#include "move/admission.h"

#include <string.h>

#include "engine/hazards.h"
#include "engine/vmas.h"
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

#define OFFSET_STEPS 255

enum phase {
    PHASE_CALM,
    PHASE_SWEEP,
    PHASE_WORKING_SET, /* the rush goes on, and has proved to be no sweep */
};

static struct admission {
    _Alignas(CACHE_LINE_BYTES) _Atomic enum phase phase;
    _Atomic uint64_t usual_misses;
    _Atomic uint64_t passed_pages, stayed_pages, new_pages, repeats; /* in this epoch */
    uint64_t reached_pages, most_new_pages;                          /* in this rush */
} admissions[MAX_DOMAINS] ZEROED_IN_CHILD;

static bool stays(struct admission *admission, struct run run, uintptr_t addr)
{
    struct move_state *state = move_state(run.chunk);
    unsigned page = page_index(addr);
    uint8_t offset = (uint8_t)(addr % page_size * OFFSET_STEPS / page_size + 1);
    bool repeats = state->misses[page].offset == offset;

    /* Within an epoch, the window may just have been too small, as for a crawler of many lists. */
    if (repeats && !pageset_has(&run.chunk->touched, page))
        admission->repeats++;
    else if (!state->misses[page].count)
        admission->new_pages += run.count;
    state->has_missed = true;
    state->misses[page].offset = offset;
    state->misses[page].count += state->misses[page].count < MOST_MISSES;
    if (repeats || state->misses[page].count == MOST_MISSES)
        return true;
    if (admission->phase != PHASE_CALM)
        return admission->phase == PHASE_WORKING_SET;
    /* In the first epoch of a sweep, only the count shows it. */
    return pageset_has(&state->earned, page) &&
           admission->passed_pages + admission->stayed_pages < admission->usual_misses;
}

bool admission_lets_pass(struct run run, uintptr_t addr)
{
    const struct domain *domain = run.chunk->domain;
    struct admission *admission = &admissions[domain - domains];
    /* A snapshot's child has a limit of its own on the pages that it reads. */
    bool passes = admission->usual_misses && domain->adaptive && !domain->clean_limit_pages &&
                  !stays(admission, run, addr) && run.count <= WINDOW_RUN_PAGES &&
                  tiering_is_on() && hazards_are_absent(run.chunk) && vmas_may_split();

    *(passes ? &admission->passed_pages : &admission->stayed_pages) += run.count;
    return passes;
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
                                  atomic_exchange(&admission->stayed_pages, 0), false};
    uint64_t new_pages = atomic_exchange(&admission->new_pages, 0);
    uint64_t repeats = atomic_exchange(&admission->repeats, 0);

    admission->reached_pages += new_pages;
    admission->most_new_pages = max_u64(admission->most_new_pages, new_pages);
    if (!admission->usual_misses ||
        misses.passed_pages + misses.stayed_pages <= admission->usual_misses) {
        admission->phase = PHASE_CALM;
        admission->reached_pages = admission->most_new_pages = 0;
    } else if (admission->phase != PHASE_WORKING_SET) {
        uint64_t hidden_pages = excess_u64(domain_in_use_pages(domain), domain->pages[0]);

        misses.is_sweep = !comes_back(admission, repeats, hidden_pages);
        admission->phase = misses.is_sweep ? PHASE_SWEEP : PHASE_WORKING_SET;
        log_debug(
            "a rush of misses is a %s: %lu pages passed, %lu stayed, %lu at the same address again",
            misses.is_sweep ? "sweep" : "working set", misses.passed_pages, misses.stayed_pages,
            repeats);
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
