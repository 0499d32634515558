#include "policy/plan.h"

static const struct policy_ops *const policies[] = {
    &auto_ops,   &static_ops, &nomad_ops,     &multiclock_ops, &lru_ops, &lfu_ops,
    &random_ops, &amp_ops,    &waterfall_ops, &analytical_ops, &tpp_ops,
};

const char *policy_name(unsigned kind)
{
    return kind < ARRAY_SIZE(policies) ? policies[kind]->name : NULL;
}

struct policy *policy_create(unsigned kind, const struct policy_memory *memory, uint64_t seed)
{
    struct policy *policy;

    if (kind >= ARRAY_SIZE(policies))
        return NULL;
    policy = memory->alloc(sizeof(*policy) + policies[kind]->state_bytes);
    if (!policy)
        return NULL;
    policy->ops = policies[kind];
    policy->kind = kind;
    policy->memory = *memory;
    policy->seed = seed;
    return policy;
}

void policy_destroy(struct policy *policy)
{
    if (!policy)
        return;
    if (policy->moves)
        policy->memory.free(policy->moves, policy->move_capacity * sizeof(*policy->moves));
    policy->memory.free(policy, sizeof(*policy) + policy->ops->state_bytes);
}

/* An earlier policy's notes mean nothing to this one, and its watches are nobody's to end. */
static void take_over(const struct policy *policy, struct region *region)
{
    bool had_owner = region->notes.owner != 0;

    region->notes = (struct policy_notes){.owner = (uint8_t)(policy->kind + 1)};
    region->watch = (struct watch_state){0};
    region->earned = (struct pageset){{0}};
    for (unsigned page = 0; had_owner && page < CHUNK_PAGES; page++) {
        region->pages[page].policy_state = 0;
        region->pages[page].uses = region->pages[page].exposure = 0;
        plan_watch(region, page, MOVE_UNWATCH);
    }
}

void policy_pass(struct policy *policy, const struct policy_input *input, struct policy_plan *plan)
{
    struct history_context context = {.asked_for_bits = policy->result.wants_referenced};
    bool any_mapped = false;

    policy->input = input;
    policy->epoch++;
    policy->work_ns = 0;
    for (unsigned tier = 0; tier < input->tier_count; tier++) {
        policy->used_pages[tier] = input->tiers[tier].used_pages;
        context.ram_tiers += !input->tiers[tier].compressed;
    }
    policy->ram_tiers = context.ram_tiers;

    /* Half is left for the boundaries that faults make. */
    policy->budget = (struct watch_budget){.boundaries = input->spare_boundaries / 2};

    for_each_region (region, policy) {
        if (policy->ops->observe && region->notes.owner == policy->kind + 1)
            policy->ops->observe(policy, region);
        history_observe(region, &context);
        region->keep_referenced = false;
        if (region->notes.owner != policy->kind + 1)
            take_over(policy, region);
        any_mapped |= region->mapped_pages != 0;
    }

    policy->result = (struct policy_plan){
        .choice = policy->ops->name, .wants_referenced = true, .wants_samples = true};
    if (input->tier_count > 1)
        policy->ops->plan(policy);
    plan_finish(policy);
    policy->result.wants_referenced &= any_mapped && input->tier_count > 1;
    policy->result.wants_samples &= input->tier_count > 1;
    policy->input = NULL;
    *plan = policy->result;
}

uint8_t policy_coldness(const struct policy *policy, const struct region *region, unsigned page)
{
    const struct page_info *info = &region->pages[page];

    /* First used since the last pass: there is no history to rank it by. */
    if (!info->known && !(info->flags & (INFO_COLD | INFO_HOT | INFO_PINNED)))
        return UINT8_MAX - HEAT_MAX;
    return (uint8_t)(UINT8_MAX - plan_heat(policy, region, page));
}

uint8_t policy_new_coldness(const struct policy *policy)
{
    return policy->ops->new_heat ? (uint8_t)(UINT8_MAX - policy->ops->new_heat()) : 0;
}
