/* What a policy is told about each tier. */
#pragma once

#include "policy/policy.h"
#include "space/domain.h"

/* Needs the map lock. */
struct policy_tier terms_of_tier(const struct domain *domain, unsigned number);
