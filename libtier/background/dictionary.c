#include "background/dictionary.h"

#include <string.h>
#include <sys/mman.h>
#include <time.h>

#include "arch/cpu.h"
#include "move/backpressure.h"
#include "move/mover.h"
#include "move/restore.h"
#include "os/log.h"
#include "os/mem.h"
#include "os/sys.h"
#include "os/thread.h"
#include "space/directory.h"

/* Training takes about 0.3 s on this many, and more gain little. */
#define MAX_SAMPLES 1000

/* A smaller heap saves less than the dictionary and its tables take. */
#define MIN_HEAP_BYTES (16 * MIB)

#define GROWTH_FACTOR 4
#define MIN_AGE_NS (600 * NS_PER_S)

/* The samples and the trainer's tables, and how long to wait for that much room. */
#define TRAINING_BYTES (8 * MIB)
#define ROOM_PAUSE_NS 2000000
#define ROOM_PAUSES 1000

static struct trainer {
    struct lock turn;
    struct event requests;
    atomic_bool requested, running;
} trainer ZEROED_IN_CHILD;

static _Atomic uint64_t trained_pages, trained_encodes, trained_ns;
static atomic_uint generation;

/* Every step-th page in use, counted across chunks. */
struct sampling {
    char *pages;
    size_t count;
    uint64_t step, skip;
};

static void sample_page(struct sampling *sampling, struct chunk *chunk, unsigned index)
{
    const struct run run = {chunk, index, 1};
    const struct pageset pages = run_pages(run);
    char *sample = sampling->pages + sampling->count * page_size;
    bool watched = page_state(chunk, index) == PAGE_WATCHED;
    struct page page;
    uint64_t word;

    if (watched)
        mover_unwatch(chunk, &pages);
    chunk_claim_locked(chunk);
    page = page_get(chunk, index);
    if (page.state == PAGE_STORED)
        copy_decode(page, (uintptr_t)run_start(run), sample);
    lock_release(&chunk->lock);
    if (state_in(page.state, IS_AT_REST)) {
        cpu_copy(sample, run_start(run), page_size);
        /* That was no access of the program's. But advice on part of a huge page splits it. */
        if (!chunk->wants_huge)
            sys(SYS_madvise, run_start(run), page_size, MADV_COLD);
    }
    chunk_unclaim(chunk);
    if (watched)
        mover_watch(chunk, &pages);
    if (state_in(page.state, IS_AT_REST | IS_STORED) && !store_page_is_filled(sample, &word))
        sampling->count++;
}

static void train(uint64_t in_use_pages)
{
    /* An odd step, so that it does not fall in with the allocator's own strides. */
    struct sampling sampling = {.pages = mem_map(MAX_SAMPLES * page_size),
                                .step = in_use_pages / MAX_SAMPLES | 1};
    struct store_dictionary *dictionary;

    if (!sampling.pages)
        return;
    chunks_read_lock();
    for_each_chunk (chunk, 0, ADDRESS_END) {
        struct pageset used = chunk_select(chunk, NULL, IS_IN_USE);

        for_each_page (page, &used)
            if (sampling.skip++ % sampling.step == 0 && sampling.count < MAX_SAMPLES)
                sample_page(&sampling, chunk, page);
    }
    chunks_read_unlock();
    dictionary = store_train(sampling.pages, sampling.count);
    mem_unmap(sampling.pages, MAX_SAMPLES * page_size);
    if (!dictionary)
        return;
    mover_lock_share();
    store_adopt(dictionary);
    mover_lock_unshare();
    generation++;
    log_debug("trained a dictionary on %zu pages", sampling.count);
}

static bool take_turn_if_due(void)
{
    uint64_t pages = 0;
    uint64_t encodes = 0;

    for (unsigned number = 0; number < domain_count; number++) {
        pages += domain_in_use_pages(&domains[number]);
        encodes += domains[number].counters.demotions - domains[number].counters.shadow_demotions;
    }
    if (pages * page_size < MIN_HEAP_BYTES)
        return false;
    if (pages < GROWTH_FACTOR * trained_pages &&
        (encodes - trained_encodes < 2 * pages || sys_now_ns() - trained_ns < MIN_AGE_NS))
        return false;
    if (!lock_try(&trainer.turn))
        return false;
    trained_pages = pages;
    trained_encodes = encodes;
    trained_ns = sys_now_ns();
    return true;
}

/* Near a limit, the memory that training needs is evicted for first. */
static void train_with_room(void)
{
    const struct timespec pause = {0, ROOM_PAUSE_NS};

    tiers.ram_reserved_pages = TRAINING_BYTES / page_size;
    event_signal(&background_wanted);
    for (unsigned pauses = 0; pauses < ROOM_PAUSES && ram_room_pages() < 0; pauses++)
        sys_certain(SYS_nanosleep, &pause);
    if (ram_room_pages() >= 0)
        train(trained_pages);
    tiers.ram_reserved_pages = 0;
    lock_release(&trainer.turn);
}

void dictionary_refresh(void)
{
    if (take_turn_if_due())
        train_with_room();
}

static void run_trainer(void *unused)
{
    (void)unused;
    while (!thread_must_end()) {
        unsigned seen = event_read(&trainer.requests);

        if (atomic_exchange(&trainer.requested, false))
            train_with_room();
        else
            event_wait(&trainer.requests, seen, EVENT_FOREVER);
    }
    trainer.running = false;
    if (atomic_exchange(&trainer.requested, false))
        lock_release(&trainer.turn);
}

bool dictionary_request(void)
{
    if (take_turn_if_due()) {
        if (!trainer.running)
            trainer.running = thread_spawn("tier-train", run_trainer, NULL) == 0;
        trainer.requested = trainer.running;
        if (trainer.running)
            event_signal(&trainer.requests);
        else
            lock_release(&trainer.turn);
    }
    return lock_is_taken(&trainer.turn);
}

unsigned dictionary_generation(void)
{
    return generation;
}
