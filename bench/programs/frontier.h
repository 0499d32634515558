/*
 * A model of the best that any fixed choice of pages could do, to set beside a policy's result.
 *
 * It lays the keys out as the server's allocator does during the load: each object follows the one
 * before it in its size class. A page's rate of use is the sum of its objects' rates, which are
 * known exactly. It then hides the pages with the lowest rates until they add up to the misses
 * allowed. Updates move objects and a policy may keep a page just after its use, so a real run
 * can come out somewhat above the model.
 */
#pragma once

#include "keys.h"

enum heap_layout {
    REDIS_LAYOUT,
    MEMCACHED_LAYOUT
};

/* The share of pages that can stay hidden, under requests that are Zipf over scattered keys. */
double frontier_hidden_share(const struct keys *keys, enum heap_layout layout, double skew,
                             double misses_per_request);
