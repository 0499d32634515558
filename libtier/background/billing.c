#include "background/billing.h"

#include "background/workers.h"
#include "engine/trial.h"
#include "engine/uffd/handlers.h"
#include "os/sys.h"
#include "settings/config.h"
#include "space/family.h"

struct totals billing_spent ZEROED_IN_CHILD;

/* As they stood at the last pass. */
static struct totals booked ZEROED_IN_CHILD;

struct epoch billing_end_epoch(unsigned domains_in_all)
{
    const struct totals last = booked;
    struct epoch epoch = {0};

    billing_spent.faults = 0;
    for (unsigned number = 0; number < domains_in_all; number++) {
        billing_spent.faults += domains[number].counters.faults;
        epoch.pages += domain_in_use_pages(&domains[number]);
        epoch.hidden_pages += domain_stored_pages(&domains[number]);
    }
    billing_spent.now_ns = sys_now_ns();
    billing_spent.process_ns = sys_process_cpu_ns();
    billing_spent.background_ns = sys_thread_cpu_ns() + workers_cpu_ns();
    billing_spent.handlers_ns = handlers_cpu_ns();
    billing_spent.children_ns = family_read().lost_ns;
    booked = billing_spent;
    if (!last.now_ns) {
        epoch.took.now_ns = config.interval_ns;
        return epoch;
    }
#define SINCE(field) .field = excess_u64(billing_spent.field, last.field)
    epoch.took = (struct totals){SINCE(now_ns),      SINCE(process_ns),  SINCE(background_ns),
                                 SINCE(moving_ns),   SINCE(reading_ns),  SINCE(windows_ns),
                                 SINCE(handlers_ns), SINCE(children_ns), SINCE(faults)};
    epoch.program_ns =
        excess_u64(epoch.took.process_ns, epoch.took.background_ns + epoch.took.handlers_ns);
    return epoch;
}

struct bill billing_open(const struct domain *domain)
{
    return (struct bill){domain->counters.lost_ns, domain->counters.faults,
                         .forced_pages = domain->counters.forced_pages};
}

static uint64_t take_new(uint64_t *booked_value, uint64_t value)
{
    uint64_t before = *booked_value;

    *booked_value = value;
    return excess_u64(value, before);
}

static uint64_t share_of(uint64_t ns, uint64_t part, uint64_t whole)
{
    return part >= whole ? ns * (part > 0) : (uint64_t)((double)ns * (double)part / (double)whole);
}

void billing_measure(struct bill *bill, const struct domain *domain, const struct epoch *epoch,
                     struct policy_input *input)
{
    const struct totals *took = &epoch->took;
    uint64_t faults = take_new(&bill->faults, domain->counters.faults);
    uint64_t pages = domain_in_use_pages(domain), waited_ns;

    input->elapsed_ns = took->now_ns;
    input->program_cpu_ns = epoch->program_ns;
    input->sampled_share = epoch->sampled_share;
    input->lost_ns = take_new(&bill->lost_ns, domain->counters.lost_ns);
    input->bits_ns = min_u64(bill->bits_ns, input->lost_ns);
    bill->bits_ns = 0;
    input->forced_pages = take_new(&bill->forced_pages, domain->counters.forced_pages);

    /* A fault's wait is a handler's work, but for the half of its delivery in the thread itself. */
    waited_ns = excess_u64(input->lost_ns - input->bits_ns, faults * trial_delivery_ns() / 2);
    input->serving_ns = excess_u64(share_of(took->handlers_ns, faults, took->faults), waited_ns) +
                        share_of(took->windows_ns, faults, took->faults);
    input->reading_ns = share_of(took->reading_ns, pages, epoch->pages);
    input->overhead_ns = share_of(
        excess_u64(took->background_ns, took->moving_ns + took->reading_ns + took->windows_ns),
        pages, epoch->pages);
    input->children_ns =
        share_of(took->children_ns, domain_stored_pages(domain), epoch->hidden_pages);
}
