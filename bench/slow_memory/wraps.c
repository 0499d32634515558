/* Charges libtier for its own traffic. The linker puts these in place of its functions. */
#include "background/pass.h"
#include "background/terms.h"
#include "move/restore.h"
#include "move/transaction.h"
#include "slow_memory/device.h"

#define SLOW_PRICE (1.0 / 3)

#define WRAP(type, name, ...)                                                                      \
    type real_##name(__VA_ARGS__) __asm__("__real_" #name);                                        \
    type wrap_##name(__VA_ARGS__) __asm__("__wrap_" #name);                                        \
    type wrap_##name(__VA_ARGS__)

static void charge_page(unsigned tier, bool write)
{
    if (device_holds(tier))
        device_transfer(write, write ? 0 : device->latency_ns);
}

/* A compressed object is charged as a whole page, which is more than it has. */
static void charge_object(const struct store *store, bool write)
{
    for (unsigned tier = tiers.ram_count; tier < tiers.count; tier++)
        if (tiers.list[tier].store == store)
            charge_page(tier, write);
}

WRAP(void, transaction_copy, struct transaction *tx)
{
    struct pageset copied = pageset_without(&tx->pages, &tx->clean);

    real_transaction_copy(tx);
    for_each_page (page, &copied) {
        charge_page(page_tier(tx->chunk, page), false);
        if (!tier_is_compressed(tx->tier))
            charge_page(tx->tier, true);
    }
    for_each_page (page, &tx->doubted)
        charge_page(tx->tier, false);
}

WRAP(void, run_promote, struct run run)
{
    for (unsigned page = run.first; page < run_end(run); page++)
        charge_page(page_tier(run.chunk, page), false);
    real_run_promote(run);
}

WRAP(int, store_put, struct store *store, const void *page, uint64_t *handle)
{
    charge_object(store, true);
    return real_store_put(store, page, handle);
}

WRAP(int, store_get, struct store *store, uint64_t handle, void *page)
{
    charge_object(store, false);
    return real_store_get(store, handle, page);
}

WRAP(int, store_get_many, struct store *store, const uint64_t *handles, unsigned count, void *pages)
{
    for (unsigned at = 0; at < count; at++)
        charge_object(store, false);
    return real_store_get_many(store, handles, count, pages);
}

WRAP(int, store_copy, struct store *from, uint64_t handle, struct store *to, uint64_t *copy)
{
    charge_object(from, false);
    charge_object(to, true);
    return real_store_copy(from, handle, to, copy);
}

/* The policies are told what the firmware and `prices` would say of a real node. */
WRAP(struct policy_tier, terms_of_tier, const struct domain *domain, unsigned number)
{
    struct policy_tier terms = real_terms_of_tier(domain, number);

    if (device_holds(number)) {
        terms.price = SLOW_PRICE;
        terms.access_ns = terms.compressed || !device->latency_ns ? terms.access_ns
                                                                  : (uint32_t)device->latency_ns;
    }
    return terms;
}

/*
 * The papers' baseline is first touch: once the fast node is full, new pages go to the slow one. A
 * cap under `static` would push the old ones out instead.
 */
WRAP(unsigned, pass_new_coldness, const struct chunk *chunk)
{
    return chunk->domain->adaptive ? real_pass_new_coldness(chunk) : UINT8_MAX;
}
