/* What becomes of a page's compressed copy when the page is evicted again. */
#include <stdatomic.h>
#include <string.h>

#include "engine/probe.h"
#include "move/mover.h"
#include "move/restore.h"
#include "move/shadow.h"
#include "move/transaction.h"
#include "os/thread.h"
#include "runtime/switch.h"
#include "space/directory.h"
#include "support/fixture.h"

#define BYTES (2 * MIB)
#define SEED 5

/* Every tenth page, so that they lie all over the chunk and yet make one batch. */
#define STRIDE 10
#define SCATTERED ((CHUNK_PAGES + STRIDE - 1) / STRIDE)

static char *whole, *memory;
static atomic_uint encodes, checksums, batches;

int real_put(struct store *store, const void *page, uint64_t *handle) __asm__("__real_store_put");
int put(struct store *store, const void *page, uint64_t *handle) __asm__("__wrap_store_put");
bool matches(struct store *store, uint64_t handle,
             const void *page) __asm__("__wrap_store_matches");
void real_begin(struct transaction *tx) __asm__("__real_transaction_begin");
void begin(struct transaction *tx) __asm__("__wrap_transaction_begin");

int put(struct store *store, const void *page, uint64_t *handle)
{
    encodes++;
    return real_put(store, page, handle);
}

/* Every checksum collides here, so nothing may rest on one. */
bool matches(struct store *store, uint64_t handle, const void *page)
{
    (void)store;
    (void)handle;
    (void)page;
    checksums++;
    return true;
}

void begin(struct transaction *tx)
{
    batches++;
    real_begin(tx);
}

enum action {
    OPEN_KEEPING_COPIES,
    RECLAIM,
    WATCH,
    EVICT
};

static long act_guarded(const struct call *call)
{
    struct chunk *chunk = chunk_find((uintptr_t)memory);
    struct pageset pages = {{0}};
    struct mover mover = {0};
    long moved = 0;

    for (unsigned page = 0; page < CHUNK_PAGES; page += STRIDE)
        pageset_add(&pages, page);
    if (call->arg[0] == OPEN_KEEPING_COPIES) {
        chunk_claim_locked(chunk);
        for_each_run (run, chunk, &pages)
            run_open(run, WANT_STALE);
        chunk_unclaim_locked(chunk);
    } else if (call->arg[0] == RECLAIM) {
        moved = (long)shadows_reclaim(LZ4, CHUNK_PAGES, NULL);
    } else if (call->arg[0] == WATCH) {
        mover_watch(chunk, &pages);
    } else {
        moved = mover_move(&mover, chunk, &pages, LZ4, 0).moved;
        mover_finish(&mover);
    }
    return moved;
}

static long act(enum action action)
{
    return guard_call(act_guarded, (struct call){.arg = {action}});
}

static volatile char *scattered(unsigned number)
{
    return memory + (size_t)number * STRIDE * page_bytes();
}

static void read_scattered(void)
{
    for (unsigned number = 0; number < SCATTERED; number++)
        (void)*scattered(number);
}

/* Changes the first `count` of the scattered pages, or changes them back. */
static void flip(unsigned count)
{
    for (unsigned number = 0; number < count; number++)
        *scattered(number) ^= 1;
}

static void evict_scattered(void)
{
    assert_int_equal(resident_pages(memory, BYTES), SCATTERED);
    encodes = checksums = batches = 0;
    assert_int_equal(act(EVICT), SCATTERED);
    assert_int_equal(resident_pages(memory, BYTES), 0);
    assert_int_equal(batches, 1);
}

static int setup(void **state)
{
    (void)state;
    configure(TWO_RAM_TIERS);
    set("interval", "1h");
    whole = tier_map(2 * BYTES);
    memory = (char *)align_up((uintptr_t)whole, BYTES);
    fill_text(memory, BYTES, SEED);
    assert_int_equal(tier_move(memory, BYTES, LZ4), 0);
    return 0;
}

static int teardown(void **state)
{
    struct store_stats stats;

    (void)state;
    assert_true(is_text(memory, BYTES, SEED));
    assert_int_equal(tier_unmap(whole, 2 * BYTES), 0);
    store_read_stats(tiers.list[LZ4].store, &stats);
    assert_int_equal(stats.objects, 0);
    return 0;
}

static int leave(void *unused)
{
    (void)unused;
    return 0;
}

static void clean_pages_go_unread_in_one_batch(void **state)
{
    (void)state;
    for (int forked = 0; forked < 2; forked++) {
        read_scattered();
        if (forked)
            assert_int_equal(in_child(leave, NULL), 0);
        evict_scattered();
        assert_int_equal(encodes + checksums, 0);
    }
}

static void only_pages_that_end_changed_are_encoded(void **state)
{
    const unsigned changed = 7;

    (void)state;
    for (int shadowed = 0; shadowed < 2; shadowed++) {
        uint64_t faults;

        if (shadowed)
            read_scattered();
        act(OPEN_KEEPING_COPIES);
        faults = counter("faults");
        flip(SCATTERED);
        flip(SCATTERED);
        flip(changed);
        assert_int_equal(counter("faults"), faults);
        evict_scattered();
        assert_int_equal(encodes, changed);
        assert_int_equal(checksums, SCATTERED);
        /* The first round's changes must be in the new copies, for the second to undo. */
        if (!shadowed)
            assert_false(is_text(memory, page_bytes(), SEED));
        assert_int_equal(tier_move(memory, BYTES, LZ4), 0);
    }
}

static void a_watch_does_not_make_a_stale_copy_trusted(void **state)
{
    (void)state;
    act(OPEN_KEEPING_COPIES);
    flip(SCATTERED);
    act(WATCH);
    read_scattered();
    evict_scattered();
    flip(SCATTERED);
}

static void stale_copies_go_when_tiering_is_turned_off(void **state)
{
    (void)state;
    act(OPEN_KEEPING_COPIES);
    assert_true(counter("shadow_bytes") > 0);
    assert_int_equal(tier_move(memory, BYTES, 0), 0);
    assert_int_equal(runtime_off((char[SETTINGS_ERROR_BYTES]){0}), 0);
    assert_int_equal(counter("shadow_bytes"), 0);
    assert_int_equal(runtime_on((char[SETTINGS_ERROR_BYTES]){0}), 0);
}

static void a_full_tier_reclaims_stale_copies(void **state)
{
    (void)state;
    act(OPEN_KEEPING_COPIES);
    flip(SCATTERED);
    assert_int_equal(act(RECLAIM), SCATTERED);
    assert_int_equal(counter("shadow_bytes"), 0);
    flip(SCATTERED);
}

static void fixes_are_told_from_the_release(void **state)
{
    (void)state;
    assert_false(release_has_fix("6.8.0-45-generic", FIX_MOVE_SWAP_CACHE));
    assert_false(release_has_fix("6.12.36", FIX_MOVE_SWAP_CACHE));
    assert_true(release_has_fix("6.12.37+deb13-amd64", FIX_MOVE_SWAP_CACHE));
    assert_false(release_has_fix("6.14.11", FIX_MOVE_SWAP_CACHE));
    assert_true(release_has_fix("6.16-rc7", FIX_MOVE_SWAP_CACHE));
    assert_true(release_has_fix("7.0.1", FIX_MOVE_SWAP_CACHE));
    assert_false(release_has_fix("6.12.117", FIX_MOVE_PINNED_HUGE));
    assert_true(release_has_fix("6.12.118", FIX_MOVE_PINNED_HUGE));
    assert_false(release_has_fix("6.13.200", FIX_MOVE_PINNED_HUGE));
    assert_true(release_has_fix("7.3.0", FIX_MOVE_PINNED_HUGE));
    assert_false(release_has_fix("", FIX_MERGE_PROTECTION));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(clean_pages_go_unread_in_one_batch, setup, teardown),
        cmocka_unit_test_setup_teardown(only_pages_that_end_changed_are_encoded, setup, teardown),
        cmocka_unit_test_setup_teardown(a_watch_does_not_make_a_stale_copy_trusted, setup,
                                        teardown),
        cmocka_unit_test_setup_teardown(stale_copies_go_when_tiering_is_turned_off, setup,
                                        teardown),
        cmocka_unit_test_setup_teardown(a_full_tier_reclaims_stale_copies, setup, teardown),
        cmocka_unit_test(fixes_are_told_from_the_release),
    };

    require_engine();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
