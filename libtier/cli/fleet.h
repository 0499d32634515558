/* All the tiered processes that this user may ask. */
#pragma once

#include "cli/client.h"

struct member {
    struct process process;
    struct status status; /* points into the reply */
    struct reply reply;
    struct member *next;
};

/* By rising PID, but with each young child just after its parent. Silent ones are left out. */
struct member *fleet_list(void);
void fleet_free(struct member *first);

bool member_is_young_child(const struct member *member);
