/* What the engines keep for each chunk, under its lock. Starts as all zeroes. */
#pragma once

#include "space/chunk.h"

struct engine_state {
    struct pageset registered;   /* with userfaultfd */
    struct pageset maybe_shared; /* copy-on-write after a fork, which UFFDIO_MOVE refuses */
    struct pageset unsure;       /* write protection has lapsed, so compare the shadow before use */
    char *staging;               /* see engine/staging.h */
    bool vma_counted;            /* is in the budget of VMAs as one of its own */
    bool huge_denied;            /* we set MADV_NOHUGEPAGE */
    bool has_placeholders;       /* see engine/mprotect/sigbus.c */
    bool copies_unsure;          /* the same as `unsure`, for every shadow that the chunk has now */
};

static inline struct engine_state *engine_state(const struct chunk *chunk)
{
    return (struct engine_state *)(chunk + 1);
}
