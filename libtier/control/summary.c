#include "control/summary.h"

#include <inttypes.h>
#include <string.h>

#include "background/outlook.h"

#define LABEL_COLUMNS 10
#define LINE_COLUMNS 80
#define MOST_NAME_COLUMNS 28

static bool is_ram(const struct status_tier *tier)
{
    return strncmp(tier->name, "ram", strlen("ram")) == 0;
}

static bool is_file(const struct status_tier *tier)
{
    return strstr(tier->name, "/file@");
}

static bool has_file_tier(const struct status *status)
{
    return status->tier_count && is_file(&status->tiers[status->tier_count - 1]);
}

/* The counters are read while pages move, so a part is cut down to what is left of its whole. */
static struct rss_part take_part(const char *name, uint64_t bytes, uint64_t *whole_bytes)
{
    bytes = min_u64(bytes, *whole_bytes);
    *whole_bytes -= bytes;
    return (struct rss_part){name, bytes};
}

uint64_t summary_rss_parts(const struct status *status, struct rss_part parts[RSS_PARTS])
{
    uint64_t rest = status->resident_bytes;
    uint64_t fast = take_part("", status->tiers[0].pages * status->page_bytes, &rest).bytes;
    uint64_t slow = 0;

    for (unsigned i = 1; i < status->tier_count && is_ram(&status->tiers[i]); i++)
        slow += status->tiers[i].pages * status->page_bytes;
    parts[PART_PINNED] = take_part("pinned", status->pinned_bytes, &fast);
    parts[PART_INCOMPRESSIBLE] = take_part("incompressible", status->incompressible_bytes, &fast);
    parts[PART_UNJUDGED] = take_part("not yet judged", status->outlook.unjudged_bytes, &fast);
    /* Only `auto` finds out whether the pages that it keeps are in use. */
    parts[PART_IN_USE] =
        (struct rss_part){status->outlook.limit == LIMIT_UNKNOWN ? "in tier 0" : "in use", fast};
    parts[PART_SLOW_RAM] = take_part("slower ram", slow, &rest);
    parts[PART_METADATA] = take_part("metadata", status->metadata_bytes, &rest);
    parts[PART_SHADOWS] = take_part("shadows", status->shadow_bytes, &rest);
    parts[PART_POOLS] = (struct rss_part){"pools", rest};
    parts[PART_UNMANAGED] = (struct rss_part){"unmanaged", status->unmanaged_bytes};
    return status->resident_bytes + status->unmanaged_bytes;
}

static const char *limit_of_tier_0(const struct status *status)
{
    if (status->tier_count < 2)
        return "There is no tier for pages to go to; add one to the setting tiers.";
    switch (status->outlook.limit) {
    case LIMIT_LEARNING:
        return "Much of the memory is too new to have been judged; wait, or set fast to force "
               "pages out now.";
    case LIMIT_MOVING:
        return "Cold pages are leaving as fast as they can be moved; the saving is still growing.";
    case LIMIT_BUDGET:
        return "Misses use up the budget; a higher slowdown would let more pages leave.";
    case LIMIT_SWEEPS:
        return "The program keeps reading all of its memory, and those sweeps eat the budget; make "
               "them rarer (Memcached: -o no_lru_crawler), or raise slowdown.";
    case LIMIT_SNAPSHOTS:
        return "Snapshots in forked children eat the budget; save less often (Redis: save), or "
               "raise slowdown.";
    case LIMIT_MAPPINGS:
        return "Hidden pages use up the memory mappings; allow userfaultfd, use Linux 6.13 or "
               "later, or raise vm.max_map_count.";
    case LIMIT_IN_USE:
        return "The pages that remain are used too often to repay their misses; only a cap (fast) "
               "would force them out, at a cost in speed.";
    default:
        if (status->fast_bytes)
            return "The policy lets tier 0 fill up to its cap; a lower fast would save more.";
        if (strcmp(status->policy, "auto") == 0)
            return "The policy has not judged any memory yet; wait for its first passes.";
        return "The policy keeps these pages in tier 0, which has no cap; set fast, or "
               "policy=auto.";
    }
}

const char *summary_limit_word(const struct status *status)
{
    static const char *const words[] = {
        [LIMIT_UNKNOWN] = "unknown",     [LIMIT_LEARNING] = "learning", [LIMIT_MOVING] = "moving",
        [LIMIT_BUDGET] = "budget",       [LIMIT_IN_USE] = "in_use",     [LIMIT_SWEEPS] = "sweeps",
        [LIMIT_SNAPSHOTS] = "snapshots", [LIMIT_MAPPINGS] = "mappings"};

    return words[status->outlook.limit < ARRAY_SIZE(words) ? status->outlook.limit : LIMIT_UNKNOWN];
}

/* The largest part of RSS is what limits the saving. */
const char *summary_limit(const struct status *status)
{
    struct rss_part parts[RSS_PARTS];
    enum rss_part_kind largest = PART_IN_USE;

    if (strcmp(status->state, "off") == 0)
        return "Tiering is off; tier on resumes it.";
    if (strcmp(status->state, "on") != 0)
        return "Tiering has stopped until a restart; the program's standard error says why.";
    if (status->outlook.limit >= LIMIT_SWEEPS)
        return limit_of_tier_0(status);
    summary_rss_parts(status, parts);
    parts[PART_IN_USE].bytes += parts[PART_UNJUDGED].bytes;
    parts[PART_POOLS].bytes += parts[PART_SHADOWS].bytes + parts[PART_METADATA].bytes;
    for (enum rss_part_kind kind = 0; kind < RSS_PARTS; kind++)
        if (parts[kind].bytes > parts[largest].bytes)
            largest = kind;
    switch (largest) {
    case PART_INCOMPRESSIBLE:
        return has_file_tier(status)
                   ? "Much of the data does not compress, and the file tier has not taken it; see "
                     "that it has room."
                   : "Much of the data does not compress; only a file tier or a slower node could "
                     "take it.";
    case PART_PINNED:
        return "Much of the memory is pinned, by TIER_PIN or as stacks or device buffers; only the "
               "program can release it.";
    case PART_SLOW_RAM:
        return "Much of the data is in slower ram tiers, which count in RSS; a :SIZE on them would "
               "compress more.";
    case PART_POOLS:
        return has_file_tier(status)
                   ? "The largest part is compressed data; a :SIZE on those tiers would move more "
                     "to the file tier."
                   : "The largest part is compressed data; only a file tier would take that out of "
                     "memory.";
    case PART_UNMANAGED:
        return "The largest part is memory that libtier does not manage, such as code, stacks, "
               "and shared or locked memory; no setting reaches it.";
    default:
        return limit_of_tier_0(status);
    }
}

static void add_paragraph(struct text *text, const char *label, const char *words)
{
    size_t column = LABEL_COLUMNS - 1;

    text_add(text, "%-*s", (int)column, label);
    while (*words) {
        size_t length = strcspn(words, " ");

        if (column + 1 + length > LINE_COLUMNS) {
            column = LABEL_COLUMNS - 1;
            text_add(text, "\n%*s", (int)column, "");
        }
        text_add(text, " %.*s", (int)length, words);
        column += 1 + length;
        words += length + (words[length] == ' ');
    }
    text_add(text, "\n");
}

static void add_saving(const struct status *status, struct text *text)
{
    uint64_t saved_bytes = excess_u64(status->managed_bytes, status->resident_bytes);

    text_add(text, "tiering   %s, engine %s, policy %s", status->state, status->engine,
             status->policy);
    if (status->choice && *status->choice && strcmp(status->choice, status->policy) != 0)
        text_add(text, " (%s)", status->choice);
    if (status->fast_bytes)
        text_add(text, ", fast %s", figure_bytes(status->fast_bytes).text);
    if (status->mechanism && *status->mechanism)
        text_add(text, "\nmechanism %s", status->mechanism);
    if (status->version && *status->version)
        text_add(text, "\nversion   %s", status->version);
    if (status->cgroup_limit_bytes)
        text_add(text, "\ncgroup    %s of %s", figure_bytes(status->cgroup_used_bytes).text,
                 figure_bytes(status->cgroup_limit_bytes).text);
    text_add(text, "\nmanaged   %s\nresident  %s", figure_bytes(status->managed_bytes).text,
             figure_bytes(status->resident_bytes).text);
    if (has_file_tier(status))
        text_add(text, "\non disk   %s; %s written in all", figure_bytes(status->file_bytes).text,
                 figure_bytes(status->written_bytes).text);
    text_add(text, "\nsaved     %s (%s)\n", figure_bytes(saved_bytes).text,
             figure_percent(saved_bytes, status->managed_bytes).text);
    add_paragraph(text, "limit", summary_limit(status));
}

static void add_rss(const struct status *status, struct text *text)
{
    struct rss_part parts[RSS_PARTS];
    uint64_t rss_bytes = summary_rss_parts(status, parts);

    text_add(text, "\n%-16s %11s\n", "RSS", figure_bytes(rss_bytes).text);
    for (const struct rss_part *part = parts; part < parts + RSS_PARTS; part++)
        if (part->bytes)
            text_add(text, "  %-14s %11s %7s\n", part->name, figure_bytes(part->bytes).text,
                     figure_percent(part->bytes, rss_bytes).text);
}

static void add_costs(const struct status *status, struct text *text)
{
    const struct status_outlook *recent = &status->outlook;

    text_add(text, "\n");
    if (recent->recent_ns) {
        text_add(text, "lately    %s of a core in the last %s; %" PRIu64 " faults",
                 figure_percent(recent->recent_cost_ns, recent->recent_ns).text,
                 figure_time(recent->recent_ns).text, recent->recent_faults);
        if (recent->recent_faults)
            text_add(text, ",\n          served in %s (p50), %s (p99)",
                     figure_time(status->recent_fault_p50_ns).text,
                     figure_time(status->recent_fault_p99_ns).text);
        text_add(text, "\n");
    }
    text_add(text, "lost      %s in %s (%s); background CPU %s\n",
             figure_time(status->lost_ns).text, figure_time(status->uptime_ns).text,
             figure_percent(status->lost_ns, status->uptime_ns).text,
             figure_time(status->background_ns).text);
    if (status->children || status->children_ns)
        text_add(text, "children  %" PRIu64 " now, keeping %s; %s of CPU lost in all\n",
                 status->children, figure_bytes(status->children_bytes).text,
                 figure_time(status->children_ns).text);
    text_add(text, "faults    %" PRIu64, status->faults);
    if (status->faults)
        text_add(text, ", served in %s (p50), %s (p90), %s (p99)",
                 figure_time(status->fault_p50_ns).text, figure_time(status->fault_p90_ns).text,
                 figure_time(status->fault_p99_ns).text);
    text_add(text,
             "\nmoves     %" PRIu64 " up, %" PRIu64 " down (%" PRIu64 " without a copy), %" PRIu64
             " aborted\n",
             status->promotions, status->demotions, status->shadow_demotions, status->tx_aborts);
}

static void add_tiers(const struct status *status, struct text *text)
{
    int width = (int)strlen("name");

    for (unsigned i = 0; i < status->tier_count; i++)
        width = (int)max_u64((uint64_t)width, strlen(status->tiers[i].name));
    width = (int)min_u64((uint64_t)width, MOST_NAME_COLUMNS);
    text_add(text, "\ntier  %-*s %11s %11s %8s %11s\n", width, "name", "data", "held", "ratio",
             "faults");
    for (unsigned i = 0; i < status->tier_count; i++) {
        const struct status_tier *tier = &status->tiers[i];
        uint64_t data_bytes = tier->pages * status->page_bytes;

        text_add(text, "%4u  %-*.*s %11s %11s %8s %11" PRIu64 "\n", i, width, width, tier->name,
                 figure_bytes(data_bytes).text, figure_bytes(tier->bytes).text,
                 is_file(tier) ? "on disk" : figure_ratio(data_bytes, tier->bytes).text,
                 tier->faults);
    }
}

static void add_trades(const struct status *status, struct text *text)
{
    const struct status_trade *trades = status->outlook.trades;

    if (!trades[STATUS_TRADES - 1].slowdown_ppm)
        return;
    text_add(text, "\n%-27s", "predicted saving: slowdown");
    for (unsigned i = 0; i < STATUS_TRADES; i++)
        text_add(text, " %8s", figure_percent(trades[i].slowdown_ppm, PPM).text);
    text_add(text, "\n%-27s", "  with these tiers");
    for (unsigned i = 0; i < STATUS_TRADES; i++)
        text_add(text, " %8s", figure_percent(trades[i].saved_bytes, status->managed_bytes).text);
    if (!has_file_tier(status)) {
        text_add(text, "\n%-27s", "  with a file tier too");
        for (unsigned i = 0; i < STATUS_TRADES; i++)
            text_add(text, " %8s",
                     figure_percent(trades[i].saved_with_file_bytes, status->managed_bytes).text);
    }
    text_add(text, "\n");
}

void summary_write(const struct status *status, struct text *text)
{
    if (status->cause) {
        text_add(text, "tiering   off until it restarts: %s\n", status->cause);
        return;
    }
    add_saving(status, text);
    add_rss(status, text);
    add_costs(status, text);
    add_tiers(status, text);
    add_trades(status, text);
}
