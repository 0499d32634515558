#include "move/stale.h"

#include "engine/frames.h"
#include "move/restore.h"
#include "os/sys.h"

/* Not inlined, so that its buffer goes when it returns. */
__attribute__((noinline)) static void load_open(struct chunk *chunk, unsigned index)
{
    const struct run run = {chunk, index, 1};
    struct page page = page_get(chunk, index);
    char *bytes = __builtin_alloca(page_size);

    copy_decode(page, (uintptr_t)run_start(run), bytes);
    frames_install(run, bytes, 0, ACCESS_OPEN);
    chunk->domain->counters.promotions++;
    if (!chunk_has_shadows(chunk, page.copy_tier))
        move_state(chunk)->shadowed_ns = sys_now_ns();
    page.state = PAGE_MAPPED;
    page.tier = 0;
    page_set(chunk, index, page);
}

void run_open_keeping_copies(struct run run)
{
    struct pageset pages = run_pages(run);

    for_each_alike (part, run.chunk, &pages) {
        struct page page = page_get(run.chunk, part.first);
        bool keep =
            page.copy_tier && tier_is_compressed(page.copy_tier) && tiering_is_on() && tiers.shadow;

        if (keep && page.state == PAGE_STORED) {
            for (unsigned index = part.first; index < run_end(part); index++)
                load_open(run.chunk, index);
        } else if (keep && state_in(page.state, IS_SHADOWED | IS_WATCHED)) {
            engine->relax(part, page.state == PAGE_WATCHED ? ACCESS_HIDDEN : ACCESS_READ,
                          ACCESS_OPEN);
            run_set_state(part, PAGE_MAPPED);
        } else if (page.state != PAGE_MAPPED) {
            run_open(part, WANT_WRITE);
        }
    }
}
