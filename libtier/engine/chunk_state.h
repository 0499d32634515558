/* What the engines keep for each chunk, under its lock. Starts as all zeroes. */
#pragma once

#include "space/chunk.h"

struct engine_state {
    struct pageset registered;   /* with userfaultfd */
    struct pageset maybe_shared; /* copy-on-write after a fork, which UFFDIO_MOVE refuses */
    struct pageset guarded;      /* see engine/signals/sigsegv.c */
    char *staging;               /* see engine/staging.h */
    uint32_t forks_seen;         /* when `maybe_shared` was last filled */
    bool vma_counted;            /* counts as a VMA of its own: see engine/vmas.h */
    bool huge_denied;            /* we set MADV_NOHUGEPAGE */
    bool has_placeholders;       /* see engine/signals/sigbus.c */
};

static inline struct engine_state *engine_state(const struct chunk *chunk)
{
    return (struct engine_state *)(chunk + 1);
}
