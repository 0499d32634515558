#include "move/huge.h"

#include <sys/mman.h>

#include "engine/vmas.h"
#include "move/chunk_state.h"
#include "move/restore.h"
#include "os/sys.h"
#include "space/hold_table.h"

#define ADVICE_COLLAPSE 25 /* Linux 6.1; newer than the headers of Debian 12 */

void chunk_keep_split(struct chunk *chunk, unsigned tier)
{
    bool mixes_nodes = !tier_is_compressed(tier);

    for (unsigned slow = 1; slow < tiers.ram_count; slow++)
        mixes_nodes |= chunk->tier_pages[slow] > 0;
    if (!tiers.several_nodes || tiers.ram_count < 2 || !mixes_nodes)
        return;
    chunk_deny_huge(chunk);
    move_state(chunk)->split = true;
}

/* MADV_COLD splits a huge page that it covers only in part. */
void chunk_split_frames(struct chunk *chunk, const struct pageset *pages)
{
    struct pageset resident = chunk_select(chunk, pages, chunk->wants_huge ? IS_AT_REST : 0);

    for_each_run (run, chunk, &resident)
        sys(SYS_madvise, run_start(run), run_bytes(run), MADV_COLD);
}

void chunk_rebuild_huge(struct chunk *chunk)
{
    const struct run whole = {chunk, 0, CHUNK_PAGES};
    struct pageset unheld = run_pages(whole);
    bool shadowed;

    if (!chunk->wants_huge || !move_state(chunk)->split || !tiering_is_on() ||
        chunk_count(chunk, IS_AT_REST) != CHUNK_PAGES ||
        chunk->tier_pages[page_tier(chunk, 0)] != CHUNK_PAGES)
        return;
    /* A huge page has one protection. While only some shadows are left, they are worth more. */
    shadowed = chunk_count(chunk, IS_SHADOWED);
    holds_exclude(chunk, &unheld);
    if (shadowed && (chunk_count(chunk, IS_WRITABLE) || pageset_count(&unheld) != CHUNK_PAGES))
        return;
    move_state(chunk)->split = false;
    if (engine_state(chunk)->huge_denied &&
        sys(SYS_madvise, chunk->start, chunk_size, MADV_HUGEPAGE) == 0)
        engine_state(chunk)->huge_denied = false;
    /* The kernel does not collapse write-protected pages. */
    if (shadowed) {
        engine->relax(whole, ACCESS_READ, ACCESS_OPEN);
        run_set_state(whole, PAGE_STALE);
    }
    /* It also wants one VMA, and a chunk may be registered only in part. */
    engine_try(release, whole);
    /* Linux 6.1 also wants one page that is writable without a fault. */
    sys(SYS_madvise, chunk->start, page_size, MADV_POPULATE_WRITE);
    sys(SYS_madvise, chunk->start, chunk_size, ADVICE_COLLAPSE);
}
