/* One trace through one policy, on a machine with a capped fast node and a slow one. */
#pragma once

#include "replay/machine.h"
#include "replay/pattern.h"

struct replay_setup {
    struct trace_shape shape;
    double fast_share;
    bool blind;
};

/* One eighth of a 1 GiB heap on which a thread misses the caches every 200 ns. */
extern const struct replay_setup replay_defaults;

struct replay_result {
    double hit_ratio;

    /* CPU time of program and background thread, over that with all memory fast and no tracking. */
    double cost;

    uint64_t promotions, useful_promotions, demotions, faults;
    const char *choice; /* the policy's last */
};

struct replay_result replay_run(const struct replay_setup *setup, const struct trace *trace,
                                const char *policy);

/* The best placement in hindsight, made anew and for nothing once in every `epochs`. */
struct replay_result replay_hindsight(const struct replay_setup *setup, const struct trace *trace,
                                      unsigned epochs);
