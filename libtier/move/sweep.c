#include "move/sweep.h"

#include "os/mem.h"

/* A round's worth of pages: small beside the saving, and large enough to be evicted in batches. */
#define WINDOW_DIVISOR 128
#define MIN_WINDOW_PAGES 512
#define MAX_WINDOW_PAGES 4096
/*
 * A page that has missed this often stays: the fewer misses at the start of a sweep, and the more
 * once it has reached every page. A page with more objects would cost more than it saves.
 */
#define MIN_MISSES 3
#define MAX_MISSES 20
/* A working set with 16 objects in each page repeats an address in one of 16 further misses. */
#define REPEAT_DIVISOR 16
/* Ordinary misses go on beside a sweep, and repeat too, but they are far fewer than is allowed. */
#define MIN_REPEATS 32
#define USUAL_REPEAT_DIVISOR 4
#define OFFSET_STEPS 255

/* Made for a chunk at its first miss in a sweep, and freed afterwards. */
struct sweep_record {
    struct pageset young, old; /* passing since this round, and since the one before */
    unsigned tier;
    uint8_t misses[CHUNK_PAGES];
    uint8_t offsets[CHUNK_PAGES]; /* of the page's last miss, from 1; 0 if it was read ahead */
};

enum phase {
    PHASE_CALM,
    PHASE_SWEEP,
    PHASE_WORKING_SET, /* the burst goes on, and has proved to be no sweep */
};

static struct sweep {
    _Alignas(CACHE_LINE_BYTES) _Atomic enum phase phase;
    _Atomic uint64_t usual_misses, window_pages, hidden_pages;
    _Atomic uint64_t loaded_pages, passed_pages, refaults, repeats; /* in this epoch */
    _Atomic uint64_t young_pages, reached_pages, records;
} sweeps[MAX_DOMAINS];

static struct sweep *sweep_of(const struct domain *domain)
{
    return &sweeps[domain - domains];
}

static bool is_sweeping(struct sweep *sweep, unsigned pages)
{
    enum phase phase = PHASE_CALM;
    uint64_t loaded_pages = atomic_fetch_add(&sweep->loaded_pages, pages) + pages;

    if (sweep->usual_misses && loaded_pages > sweep->usual_misses && sweep->phase == PHASE_CALM)
        atomic_compare_exchange_strong(&sweep->phase, &phase, PHASE_SWEEP);
    return sweep->phase == PHASE_SWEEP;
}

/* A sweep does not come back to a few pages again and again before it has reached the others. */
static bool misses_too_often(const struct sweep *sweep, unsigned misses)
{
    return misses == MAX_MISSES ||
           (misses >= MIN_MISSES && (misses - MIN_MISSES + 1) * sweep->hidden_pages >
                                        (MAX_MISSES - MIN_MISSES) * sweep->reached_pages);
}

static bool is_wanted(struct sweep *sweep, struct sweep_record *record, uintptr_t addr)
{
    unsigned page = page_index(addr);
    uint8_t offset = (uint8_t)(addr % page_size * OFFSET_STEPS / page_size + 1);
    bool repeats = record->offsets[page] == offset;

    sweep->refaults += record->offsets[page] != 0;
    if (repeats &&
        ++sweep->repeats >= max_u64(sweep->usual_misses / USUAL_REPEAT_DIVISOR, MIN_REPEATS) &&
        sweep->repeats * REPEAT_DIVISOR > sweep->refaults)
        sweep->phase = PHASE_WORKING_SET;
    record->offsets[page] = offset;
    record->misses[page] += record->misses[page] < MAX_MISSES;
    return repeats || misses_too_often(sweep, record->misses[page]);
}

bool sweep_note_miss(struct run run, uintptr_t addr)
{
    struct sweep *sweep = sweep_of(run.chunk->domain);
    struct sweep_record *record = move_state(run.chunk)->sweep;
    struct pageset pages = run_pages(run);

    /* A snapshot's child has a limit of its own on the pages that it reads. */
    if (!is_sweeping(sweep, run.count) || run.chunk->domain->clean_limit_pages)
        return false;
    if (!record) {
        record = mem_alloc(sizeof(*record));
        if (!record)
            return false;
        move_state(run.chunk)->sweep = record;
        sweep->records++;
    }
    record->old = pageset_without(&record->old, &pages);
    if (!record->misses[page_index(addr)])
        sweep->reached_pages += run.count;
    if (is_wanted(sweep, record, addr)) {
        record->young = pageset_without(&record->young, &pages);
        return false;
    }
    record->young = pageset_union(&record->young, &pages);
    record->tier = page_tier(run.chunk, run.first);
    sweep->young_pages += run.count;
    sweep->passed_pages += run.count;
    return true;
}

void sweep_note_return(struct domain *domain, unsigned pages)
{
    sweep_of(domain)->loaded_pages += pages;
}

bool sweep_is_passing(const struct chunk *chunk, unsigned page)
{
    const struct sweep_record *record = move_state(chunk)->sweep;

    return record && (pageset_has(&record->young, page) || pageset_has(&record->old, page));
}

void sweep_forget(struct chunk *chunk)
{
    mem_free(atomic_exchange(&move_state(chunk)->sweep, NULL), sizeof(struct sweep_record));
}

struct pageset sweep_take_due(struct chunk *chunk, unsigned *tier)
{
    struct sweep *sweep = sweep_of(chunk->domain);
    struct sweep_record *record = move_state(chunk)->sweep;
    enum phase phase = sweep->phase;
    struct pageset due = {{0}};

    if (!record)
        return due;
    *tier = record->tier;
    due = record->old;
    record->old = record->young;
    record->young = (struct pageset){{0}};
    if (phase == PHASE_SWEEP)
        return due;

    due = pageset_union(&due, &record->old);
    sweep_forget(chunk);
    if (phase == PHASE_CALM)
        return due;
    for_each_run (run, chunk, &due)
        chunk_note_access(run, false);
    return (struct pageset){{0}};
}

float sweep_window_fill(const struct domain *domain)
{
    const struct sweep *sweep = sweep_of(domain);

    return sweep->phase == PHASE_SWEEP ? (float)sweep->young_pages / (float)sweep->window_pages : 0;
}

bool sweep_begin_round(struct domain *domain)
{
    struct sweep *sweep = sweep_of(domain);

    if (sweep->phase == PHASE_SWEEP ? sweep_window_fill(domain) < 1
                                    : !atomic_exchange(&sweep->records, 0))
        return false;
    sweep->young_pages = 0;
    return true;
}

uint64_t sweep_end_epoch(struct domain *domain, uint64_t *returned_pages)
{
    struct sweep *sweep = sweep_of(domain);
    uint64_t loaded_pages = atomic_exchange(&sweep->loaded_pages, 0);
    uint64_t passed_pages = atomic_exchange(&sweep->passed_pages, 0);

    /* Ordinary misses go on beside a sweep, and take up to a third of what is usual. */
    if (loaded_pages <= sweep->usual_misses / 4 * 3 || !sweep->usual_misses)
        sweep->phase = PHASE_CALM;
    if (sweep->phase != PHASE_SWEEP)
        sweep->reached_pages = 0;
    sweep->refaults = sweep->repeats = 0;
    *returned_pages = excess_u64(loaded_pages, passed_pages);
    return passed_pages;
}

void sweep_allow(struct domain *domain, uint64_t usual_misses)
{
    struct sweep *sweep = sweep_of(domain);
    uint64_t hidden_pages = excess_u64(domain_in_use_pages(domain), domain->pages[0]);

    sweep->hidden_pages = hidden_pages;
    sweep->window_pages =
        min_u64(max_u64(hidden_pages / WINDOW_DIVISOR, MIN_WINDOW_PAGES), MAX_WINDOW_PAGES);
    sweep->usual_misses = usual_misses;
}
