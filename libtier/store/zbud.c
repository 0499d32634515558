/* At most two objects to a page, so the ratio never exceeds 2. */
#include "store/buddies.h"

#define MAX_BUDDIES 2

static size_t cost_bytes(size_t bytes)
{
    return buddies_cost_bytes(bytes, MAX_BUDDIES);
}

static int64_t place(struct pool *pool, size_t bytes)
{
    return buddies_place(pool, bytes, MAX_BUDDIES);
}

const struct pool_type pool_zbud = {
    .name = "zbud",
    .pool_bytes = sizeof(struct buddy_pool),
    .descriptor_bytes = sizeof(struct buddy_page),
    .span_pages = 1,
    .max_object_eighths = 6, /* a larger one would seldom find a buddy */
    .slot_bytes = buddies_slot_bytes,
    .cost_bytes = cost_bytes,
    .place = place,
    .remove = buddies_remove,
};
