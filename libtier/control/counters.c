#include "control/counters.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "settings/parse.h"

#define OF_STATUS(field) #field, offsetof(struct status, field)
#define OF_TIER(field) #field, offsetof(struct status_tier, field)

static const struct counter counters[] = {
    {OF_STATUS(managed_bytes), false, "Logical size of the pages in use."},
    {OF_STATUS(resident_bytes), false,
     "All that libtier holds for them: frames, shadows, pools and metadata."},
    {OF_STATUS(metadata_bytes), false, "The part of the resident memory that is bookkeeping."},
    {OF_STATUS(shadow_bytes), false, "Slow copies kept of pages that were promoted."},
    {OF_STATUS(incompressible_bytes), false,
     "The part of tier 0 that stays because it does not compress."},
    {OF_STATUS(pinned_bytes), false, "The part of tier 0 that stays because it is pinned."},
    {OF_STATUS(unmanaged_bytes), false,
     "Resident memory of the process that libtier does not manage."},
    {OF_STATUS(file_bytes), false, "Disk space in use. It is no part of the resident memory."},
    {OF_STATUS(fast_bytes), false, "The cap on tier 0 that is in force; 0 for none."},
    {OF_STATUS(page_bytes), false, "The size of a page."},
    {OF_STATUS(faults), true, "Faults that libtier served."},
    {OF_STATUS(promotions), true, "Pages moved to a faster tier."},
    {OF_STATUS(demotions), true, "Pages moved to a slower tier."},
    {OF_STATUS(shadow_demotions), true, "Demotions that needed no copy."},
    {OF_STATUS(tx_commits), true, "Transactional moves that were completed."},
    {OF_STATUS(tx_aborts), true, "Transactional moves that were given up, as after a write."},
    {OF_STATUS(fault_p50_ns), false, "Median time to serve a fault."},
    {OF_STATUS(fault_p90_ns), false, "90th percentile of the time to serve a fault."},
    {OF_STATUS(fault_p99_ns), false, "99th percentile of the time to serve a fault."},
    {OF_STATUS(lost_ns), true, "Time that the program's threads lost to faults and tracking."},
    {OF_STATUS(background_ns), true, "CPU time of the background thread."},
    {OF_STATUS(children), false,
     "Forked children that are reading what they inherited, as snapshots do."},
    {OF_STATUS(children_bytes), false, "What those children keep decompressed."},
    {OF_STATUS(children_ns), true, "CPU time that such children have lost to faults."},
    {OF_STATUS(budget_ns), true, "CPU time that slowdown has allowed."},
    {OF_STATUS(cost_ns), true,
     "All the CPU time that libtier is known to have added, that of children too."},
    {OF_STATUS(recent_fault_p50_ns), false, "Median time to serve a fault in the last minute."},
    {OF_STATUS(recent_fault_p99_ns), false, "Its 99th percentile in the last minute."},
    {OF_STATUS(mappings), false, "Memory mappings of the process, as libtier estimates them."},
    {OF_STATUS(mappings_limit), false, "The most that it may have (vm.max_map_count)."},
    {OF_STATUS(cgroup_used_bytes), false,
     "What the cgroup uses that the kernel cannot drop; 0 without a limit."},
    {OF_STATUS(cgroup_limit_bytes), false,
     "The memory limit that is nearest to being reached; 0 for none."},
    {OF_STATUS(passes), true, "Policy passes."},
    {OF_STATUS(pass_ns), false, "Duration of the last policy pass."},
    {OF_STATUS(uptime_ns), true, "Time since libtier started."},
};

static const struct counter tier_counters[] = {
    {OF_TIER(pages), false, "Pages in the tier."},
    {OF_TIER(bytes), false, "Frames or pool space that the tier holds."},
    {OF_TIER(faults), true, "Faults on pages in the tier."},
};

#define OF_OUTLOOK(field)                                                                          \
    {                                                                                              \
        .name = "outlook." #field, .offset = offsetof(struct status, outlook.field)                \
    }
#define OF_TRADE(n)                                                                                \
    OF_OUTLOOK(trades[n].slowdown_ppm), OF_OUTLOOK(trades[n].saved_bytes),                         \
        OF_OUTLOOK(trades[n].saved_with_file_bytes)

/* These cross the socket for the summary. They are no public counters, and may change. */
static const struct counter private_fields[] = {
    {.name = "written_bytes", .offset = offsetof(struct status, written_bytes)},
    OF_OUTLOOK(limit),
    OF_OUTLOOK(unjudged_bytes),
    OF_OUTLOOK(recent_ns),
    OF_OUTLOOK(recent_cost_ns),
    OF_OUTLOOK(recent_faults),
    {.name = "outlook.recent_p50_ns", .offset = offsetof(struct status, recent_fault_p50_ns)},
    {.name = "outlook.recent_p99_ns", .offset = offsetof(struct status, recent_fault_p99_ns)},
    OF_TRADE(0),
    OF_TRADE(1),
    OF_TRADE(2),
    OF_TRADE(3),
};

static const struct counter *private_field_at(unsigned index)
{
    return index < ARRAY_SIZE(private_fields) ? &private_fields[index] : NULL;
}

const struct counter *counter_at(unsigned index)
{
    return index < ARRAY_SIZE(counters) ? &counters[index] : NULL;
}

const struct counter *tier_counter_at(unsigned index)
{
    return index < ARRAY_SIZE(tier_counters) ? &tier_counters[index] : NULL;
}

uint64_t counter_read(const struct counter *counter, const void *owner)
{
    return *(const uint64_t *)((const char *)owner + counter->offset);
}

static const struct counter *find(const struct counter *(*at)(unsigned), const char *name)
{
    for (unsigned i = 0; at(i); i++)
        if (strcmp(at(i)->name, name) == 0)
            return at(i);
    return NULL;
}

/* For "tiers.2.pages", returns "pages" and sets `*tier`. NULL for a name of another form. */
static const char *tier_field(const char *name, unsigned *tier)
{
    const char *digits;

    if (strncmp(name, "tiers.", strlen("tiers.")) != 0)
        return NULL;
    digits = name + strlen("tiers.");
    *tier = 0;
    for (name = digits; *name >= '0' && *name <= '9' && *tier < MAX_TIERS; name++)
        *tier = *tier * 10 + (unsigned)(*name - '0');
    return name > digits && *name == '.' && *tier < MAX_TIERS ? name + 1 : NULL;
}

/* Where in the status the named counter lies, or -1. */
static ptrdiff_t offset_of(const struct status *status, const char *name)
{
    unsigned tier;
    const char *field = tier_field(name, &tier);
    const struct counter *counter = field ? find(tier_counter_at, field) : find(counter_at, name);

    if (!counter || (field && tier >= status->tier_count))
        return -1;
    return (ptrdiff_t)counter->offset +
           (field ? (const char *)&status->tiers[tier] - (const char *)status : 0);
}

int status_counter(const struct status *status, const char *name, uint64_t *value)
{
    ptrdiff_t offset = offset_of(status, name);

    if (offset < 0)
        return -EINVAL;
    memcpy(value, (const char *)status + offset, sizeof(*value));
    return 0;
}

static const char *or_empty(const char *text)
{
    return text ? text : "";
}

void status_encode(const struct status *status, struct text *text)
{
    text_add(text, "version %s\n", or_empty(status->version));
    text_add(text, "engine %s\nmechanism %s\npolicy %s\nchoice %s\nstate %s\n",
             or_empty(status->engine), or_empty(status->mechanism), or_empty(status->policy),
             or_empty(status->choice), or_empty(status->state));
    for (size_t i = 0; i < ARRAY_SIZE(counters); i++)
        text_add(text, "%s %" PRIu64 "\n", counters[i].name, counter_read(&counters[i], status));
    for (size_t i = 0; i < ARRAY_SIZE(private_fields); i++)
        text_add(text, "%s %" PRIu64 "\n", private_fields[i].name,
                 counter_read(&private_fields[i], status));
    for (unsigned tier = 0; tier < status->tier_count; tier++) {
        text_add(text, "tiers.%u.name %s\n", tier, status->tiers[tier].name);
        for (size_t i = 0; i < ARRAY_SIZE(tier_counters); i++)
            text_add(text, "tiers.%u.%s %" PRIu64 "\n", tier, tier_counters[i].name,
                     counter_read(&tier_counters[i], &status->tiers[tier]));
    }
}

static void decode_field(const char *name, const char *value, struct status *status)
{
    const struct counter *private = find(private_field_at, name);
    ptrdiff_t offset = private ? (ptrdiff_t) private->offset : offset_of(status, name);
    unsigned tier;
    const char *field = tier_field(name, &tier);

    if (offset >= 0) {
        uint64_t number = strtoull(value, NULL, 10);

        memcpy((char *)status + offset, &number, sizeof(number));
    } else if (field && tier == status->tier_count && strcmp(field, "name") == 0) {
        struct text text = text_over(status->tiers[status->tier_count++].name, TIER_NAME_BYTES);

        text_add(&text, "%s", value);
    } else if (strcmp(name, "version") == 0) {
        status->version = value;
    } else if (strcmp(name, "engine") == 0) {
        status->engine = value;
    } else if (strcmp(name, "mechanism") == 0) {
        status->mechanism = value;
    } else if (strcmp(name, "policy") == 0) {
        status->policy = value;
    } else if (strcmp(name, "choice") == 0) {
        status->choice = value;
    } else if (strcmp(name, "state") == 0) {
        status->state = value;
    }
}

void status_decode(char *lines, struct status *status)
{
    *status = (struct status){
        .version = "", .engine = "", .mechanism = "", .policy = "", .choice = "", .state = ""};
    while (lines) {
        char *value = parse_split(&lines, '\n');
        const char *name = parse_split(&value, ' ');

        if (value)
            decode_field(name, value, status);
    }
}
