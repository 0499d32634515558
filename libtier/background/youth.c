#include "background/youth.h"

#include "engine/trial.h"
#include "engine/uffd/handlers.h"
#include "move/admission.h"
#include "move/window.h"
#include "os/mem.h"
#include "space/family.h"

/* A snapshot that waits this long for a disk or a replica is taken for a worker. */
#define PATIENCE_EPOCHS 10

/* A snapshot comes to each object once. A worker comes back to the same addresses. */
#define MISSES_PER_REPEAT 16

/* No page holds more objects than this. */
#define MOST_MISSES_PER_PAGE 256

/* As they stood at the fork. */
static struct youth {
    uint64_t lost_ns, faults, stored_pages;
    unsigned other_epochs; /* in a row, in which it did not read like a snapshot */
} youth;

static struct youth add_up(void)
{
    struct youth sums = {0};

    for (const struct domain *domain = domains; domain < domains + domain_count; domain++) {
        sums.lost_ns += domain->counters.lost_ns;
        sums.faults += domain->counters.faults;
        sums.stored_pages += domain_stored_pages(domain);
    }
    return sums;
}

void youth_begin(int parent_pid)
{
    uint64_t held_bytes = mem_metadata_bytes();

    youth = add_up();
    for (unsigned tier = tiers.ram_count; tier < tiers.count; tier++) {
        struct store_stats stats;

        store_read_stats(tiers.list[tier].store, &stats);
        held_bytes += stats.pool_bytes;
    }
    family_after_fork_child(parent_pid, excess_u64(youth.stored_pages, held_bytes / page_size));
}

void youth_report(void)
{
    struct youth now = add_up();
    uint64_t lost_ns = now.lost_ns - youth.lost_ns;
    /* A thread sleeps while a handler works, but for the half of a fault's delivery. */
    uint64_t served_ns = handlers_cpu_ns() + (now.faults - youth.faults) * trial_delivery_ns() / 2;

    family_report(max_u64(lost_ns, served_ns), admission_kept_pages() * page_size);
}

void youth_end_epoch(void)
{
    uint64_t pages = 0, repeats = 0;

    windows_empty();
    for (const struct domain *domain = domains; domain < domains + domain_count; domain++) {
        struct epoch_misses misses = admission_end_epoch(domain);

        pages += misses.passed_pages + misses.stayed_pages;
        repeats += misses.repeats;
    }
    youth.other_epochs = pages > MISSES_PER_REPEAT * repeats ? 0 : youth.other_epochs + 1;
    if (youth.other_epochs >= PATIENCE_EPOCHS || family_is_orphaned() ||
        add_up().faults - youth.faults > MOST_MISSES_PER_PAGE * (youth.stored_pages + CHUNK_PAGES))
        family_grow_up();
}
