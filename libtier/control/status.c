#include "control/status.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "background/chunk_state.h"
#include "background/loop.h"
#include "background/outlook.h"
#include "background/pass.h"
#include "background/pressure.h"
#include "control/counters.h"
#include "control/summary.h"
#include "engine/engine.h"
#include "engine/vmas.h"
#include "move/chunk_state.h"
#include "move/latency.h"
#include "move/residency.h"
#include "os/fd.h"
#include "os/mem.h"
#include "os/sys.h"
#include "os/thread.h"
#include "policy/policy.h"
#include "settings/config.h"
#include "space/directory.h"
#include "vm/init.h"

/* A look for new chunks stops here, so that a huge reservation does not make counters slow. */
#define DISCOVER_BYTES (64 * GIB)

/* Stands in for a `slowdown` of 0 in the table of trades. */
#define LEAST_TRADE 0.02

/* For sys_stat_field(). */
#define STAT_RSS_FIELD 22

static uint64_t share_of(uint64_t total, uint64_t part, uint64_t whole)
{
    return part >= whole ? total : (uint64_t)((double)total * (double)part / (double)whole);
}

static void add_domain(const struct domain *domain, struct status *status)
{
    const struct domain_counters *counters = &domain->counters;

    for (unsigned tier = 0; tier < tiers.count; tier++) {
        uint64_t pages = domain->pages[tier];

        status->tiers[tier].pages += pages;
        status->tiers[tier].faults += counters->tier_faults[tier];
        status->tiers[tier].bytes += tier_is_compressed(tier)
                                         ? domain->object_bytes[tier]
                                         : (pages + domain->shadow_pages[tier]) * page_size;
        status->managed_bytes += pages * page_size;
    }
    status->shadow_bytes += domain->shadow_bytes;
    status->faults += counters->faults;
    status->promotions += counters->promotions;
    status->demotions += counters->demotions;
    status->tx_commits += counters->tx_commits;
    status->tx_aborts += counters->tx_aborts;
    status->shadow_demotions += counters->shadow_demotions;
    status->lost_ns += counters->lost_ns;
}

/* Pools and metadata serve all domains. Each is charged by its share. */
static void add_shared(struct status *status, const struct status *all)
{
    status->metadata_bytes =
        share_of(mem_metadata_bytes(), status->managed_bytes, all->managed_bytes);
    status->resident_bytes = status->metadata_bytes;
    for (unsigned tier = 0; tier < tiers.count; tier++) {
        struct status_tier *entry = &status->tiers[tier];

        memcpy(entry->name, tiers.list[tier].name, sizeof(entry->name));
        if (tier_is_compressed(tier)) {
            struct store_stats stats;

            store_read_stats(tiers.list[tier].store, &stats);
            status->written_bytes += stats.written_bytes;
            status->file_bytes += share_of(stats.file_bytes, entry->bytes, all->tiers[tier].bytes);
            entry->bytes = share_of(stats.pool_bytes, entry->bytes, all->tiers[tier].bytes);
        }
        status->resident_bytes += entry->bytes;
    }
}

static uint64_t bytes_in_tier_0(struct chunk *chunk, const struct pageset *pages)
{
    struct pageset resident;
    uint64_t bytes = 0;

    if (pageset_is_empty(pages))
        return 0;
    resident = chunk_select(chunk, pages, IS_RESIDENT);
    for_each_alike (run, chunk, &resident)
        bytes += page_tier(chunk, run.first) == 0 ? run_bytes(run) : 0;
    return bytes;
}

static void add_immovable(int domain, struct status *status)
{
    for_each_chunk (chunk, 0, ADDRESS_END) {
        struct pageset incompressible;

        if (domain != STATUS_ALL_DOMAINS && chunk->domain != &domains[domain])
            continue;
        lock_acquire(&chunk->lock);
        incompressible = pageset_without(&move_state(chunk)->incompressible.pages, &chunk->pinned);
        status->pinned_bytes += bytes_in_tier_0(chunk, &chunk->pinned);
        status->incompressible_bytes += bytes_in_tier_0(chunk, &incompressible);
        lock_release(&chunk->lock);
    }
}

/* By the kernel's account. The descriptor that we keep still works after a chroot. */
static uint64_t rss_bytes(void)
{
    char text[1024] = "";
    const char *pages;

    if (sys(SYS_pread64, fd_get(FD_STAT), text, sizeof(text) - 1, 0) <= 0)
        sys_read_file("/proc/self/stat", text, sizeof(text));
    pages = sys_stat_field(text, STAT_RSS_FIELD);
    return pages ? strtoull(pages, NULL, 10) * page_size : 0;
}

/* At half of the setting, the setting, and two and four times it. */
static void add_trades(double slowdown, struct status_outlook *outlook)
{
    for (unsigned at = 0; at < STATUS_TRADES; at++) {
        double tried = fmin((slowdown > 0 ? slowdown : LEAST_TRADE) / 2 * (1 << at), 1);
        uint64_t saved_bytes = outlook_saved_bytes(tried, false);

        if (saved_bytes != UINT64_MAX)
            outlook->trades[at] = (struct status_trade){(uint64_t)lround(tried * PPM), saved_bytes,
                                                        outlook_saved_bytes(tried, true)};
    }
}

static void add_process(struct status *status)
{
    struct family_account family = family_read();
    struct headroom cgroup = pressure_headroom();
    struct outlook outlook;

    outlook_read(&outlook);
    status->outlook = (struct status_outlook){.limit = outlook.limit,
                                              .unjudged_bytes = outlook.unjudged_pages * page_size,
                                              .recent_ns = outlook.recent_ns,
                                              .recent_cost_ns = outlook.recent_cost_ns,
                                              .recent_faults = outlook.recent_faults};
    status->recent_fault_p50_ns = outlook.recent_p50_ns;
    status->recent_fault_p99_ns = outlook.recent_p99_ns;
    status->budget_ns = outlook.budget_ns;
    status->cost_ns = outlook.cost_ns;
    status->children = family.children;
    status->children_bytes = family.bytes;
    status->children_ns = family.lost_ns;
    status->mappings = vmas_count();
    status->mappings_limit = vmas_limit();
    status->cgroup_used_bytes = cgroup.used_bytes;
    status->cgroup_limit_bytes = cgroup.limit_bytes;
}

/* Without `with_sizes` it skips what takes time in proportion to the heap. */
static void collect(int domain, bool with_sizes, struct status *status)
{
    static const char *const states[] = {[TIERING_DORMANT] = "on",
                                         [TIERING_ON] = "on",
                                         [TIERING_OFF] = "off",
                                         [TIERING_STOPPED] = "stopped"};
    int described = domain == STATUS_ALL_DOMAINS ? DEFAULT_DOMAIN : domain;
    struct status all = {0};
    struct latencies latencies;
    uint64_t cap_pages;
    double slowdown;

    map_lock();
    if (with_sizes)
        residency_scan_range(0, ADDRESS_END, DISCOVER_BYTES);
    for (unsigned number = 0; number < domain_count; number++)
        add_domain(&domains[number], &all);
    *status = all;
    if (domain != STATUS_ALL_DOMAINS && domain_count > 1) {
        *status = (struct status){0};
        add_domain(&domains[domain], status);
    }
    add_shared(status, &all);
    if (with_sizes) {
        struct status whole = all;

        add_shared(&whole, &all);
        status->unmanaged_bytes = excess_u64(rss_bytes(), whole.resident_bytes);
        add_immovable(domain, status);
    }
    cap_pages = domain_cap_pages(&domains[described]);
    status->fast_bytes = cap_pages == UINT64_MAX ? 0 : cap_pages * page_size;
    status->policy = policy_name(config.domains[described].policy);
    status->tier_count = tiers.count;
    slowdown = config.domains[DEFAULT_DOMAIN].slowdown;
    map_unlock();

    add_process(status);
    if (with_sizes && domain == STATUS_ALL_DOMAINS)
        add_trades(slowdown, &status->outlook);
    latencies_read(&latencies);
    status->version = TIER_VERSION;
    status->engine = engine_name();
    status->mechanism = engine_mechanism();
    status->choice = family_is_young() ? STATUS_YOUNG_CHILD : pass_choice(described);
    status->state = states[tiers.mode];
    status->page_bytes = page_size;
    status->fault_p50_ns = latencies_percentile_ns(&latencies, 0.5);
    status->fault_p90_ns = latencies_percentile_ns(&latencies, 0.9);
    status->fault_p99_ns = latencies_percentile_ns(&latencies, 0.99);
    status->background_ns = background_cpu_ns();
    status->passes = pass_count();
    status->pass_ns = pass_duration_ns();
    status->uptime_ns = sys_now_ns() - config.started_ns;
}

void status_collect(int domain, struct status *status)
{
    collect(domain, true, status);
}

void status_report(const struct status *status)
{
    char buffer[STATUS_TEXT_BYTES];
    struct text text = text_over(buffer, sizeof(buffer));

    text_add(&text, "libtier: report for process %ld\n", sys_certain(SYS_getpid));
    summary_write(status, &text);
    sys_certain(SYS_write, 2, text.start, text.length);
}

struct cell_sums {
    uint64_t tier_pages[MAX_TIERS];
    uint64_t heat;
};

static void add_to_cell(struct status_cell *cell, struct cell_sums *sums, const struct chunk *chunk)
{
    unsigned pages = chunk_count(chunk, IS_IN_USE);

    cell->pages += pages;
    sums->heat += (uint64_t)(UINT8_MAX - scan_state(chunk)->unused) * pages;
    cell->heat = (uint8_t)(sums->heat / max_u64(cell->pages, 1));
    for (unsigned tier = 0; tier < tiers.count; tier++) {
        sums->tier_pages[tier] += chunk->tier_pages[tier];
        if (sums->tier_pages[tier] > sums->tier_pages[cell->tier])
            cell->tier = (uint8_t)tier;
    }
}

size_t status_heat_map(struct status_cell cells[STATUS_HEAT_CELLS])
{
    struct cell_sums sums = {0};
    size_t chunks = 0;
    size_t seen = 0;
    size_t count = 0;
    size_t per_cell;

    map_lock();
    for_each_chunk (chunk, 0, ADDRESS_END)
        chunks += chunk_count(chunk, IS_IN_USE) > 0;
    per_cell = max_u64((chunks + STATUS_HEAT_CELLS - 1) / STATUS_HEAT_CELLS, 1);
    for_each_chunk (chunk, 0, ADDRESS_END) {
        if (!chunk_count(chunk, IS_IN_USE))
            continue;
        if (seen++ % per_cell == 0 && count < STATUS_HEAT_CELLS) {
            cells[count++] = (struct status_cell){.start = chunk->start};
            sums = (struct cell_sums){0};
        }
        add_to_cell(&cells[count - 1], &sums, chunk);
    }
    map_unlock();
    return count;
}

static long collect_guarded(const struct call *call)
{
    const char *name = call->input[0];
    struct status status;

    collect((int)call->arg[0], strstr(name, "bytes") || strstr(name, "pages"), &status);
    return status_counter(&status, name, call->output);
}

int status_read(int domain, const char *name, uint64_t *value)
{
    char copy[SETTING_NAME_BYTES];
    uint64_t found = 0;
    int result;

    if (!name || !value || strlen(name) >= sizeof(copy))
        return -EINVAL;
    vm_init();
    memcpy(copy, name, strlen(name) + 1);
    result = (int)guard_call(collect_guarded,
                             (struct call){.arg = {domain}, .input = {copy}, .output = &found});
    if (!result)
        *value = found;
    return result;
}
