/* Keeps the pages with the highest rates in the fastest tiers, when not all fit. */
#pragma once

#include "policy/auto/model.h"

/* Fits each tier to its capacity. Returns whether that forced pages out of tier 0. */
bool exchange_pages(struct policy *policy);

/* Watches the pages whose rates are too uncertain to place them by. */
void exchange_measure(struct policy *policy);
