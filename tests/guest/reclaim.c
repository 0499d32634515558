/*
 * Swap and KSM change page tables under libtier's hands. Needs both to be running.
 *
 *     reclaim swap|ksm
 *     reclaim merged PROGRAM [ARGUMENT]...    runs a program with all its memory open to KSM
 */
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "engine/engine.h"
#include "engine/userfault.h"
#include "move/mover.h"
#include "move/transaction.h"
#include "os/sys.h"
#include "os/thread.h"
#include "space/directory.h"
#include "support/fixture.h"
#include "vm/advise.h"

#define PRCTL_SET_MEMORY_MERGE 67
#define PAGES 16
#define WRITTEN 0x5a

static char *memory;
static bool writes_after_copy;

static uint64_t field_of(const char *path, const char *key)
{
    char text[4 * KIB];

    assert_true(sys_read_file(path, text, sizeof(text)) > 0);
    return sys_field(text, key);
}

static long watch(const struct call *call)
{
    struct chunk *chunk = chunk_find(call->start);
    struct pageset pages = run_pages(run_within(chunk, call->start, call->start + call->bytes));

    mover_watch(chunk, &pages);
    return chunk_count(chunk, IS_WATCHED);
}

static int leave(void *unused)
{
    (void)unused;
    return 0;
}

/* UFFDIO_MOVE carries the write protection of a swapped page into the staging area. */
static void a_watched_page_in_swap_survives_a_fork(void **state)
{
    size_t bytes = PAGES * page_bytes();

    (void)state;
    configure(TWO_RAM_TIERS);
    set("interval", "1h");
    memory = map_text(2 * MIB, 1);
    make_cold(memory, bytes);
    assert_true(is_text(memory, bytes, 1));
    /* A page that is still on its way to the kernel's lists is passed over. */
    while (field_of("/proc/self/status", "VmSwap:") * KIB < bytes)
        assert_int_equal(vm_advise(memory, bytes, MADV_PAGEOUT), 0);
    assert_int_equal(guard_call(watch, (struct call){.start = (uintptr_t)memory, bytes}), PAGES);
    assert_int_equal(in_child(leave, NULL), 0);
    assert_true(is_text(memory, bytes, 1));
    make_cold(memory, bytes);
    assert_true(is_text(memory, bytes, 1));
}

void real_copy(struct transaction *tx) __asm__("__real_transaction_copy");
void copy(struct transaction *tx) __asm__("__wrap_transaction_copy");

static void await_merge(void)
{
    await(field_of("/sys/kernel/mm/ksm/pages_sharing", "") >= PAGES - 1);
}

static void write_to_each_page(void)
{
    for (size_t page = 0; page < PAGES; page++)
        memory[page * page_bytes()] = WRITTEN;
}

/* Has the pages merged, and then writes to them, between the copy and the commit. */
void copy(struct transaction *tx)
{
    real_copy(tx);
    if (!writes_after_copy)
        return;
    writes_after_copy = false;
    assert_int_equal(madvise(memory, PAGES * page_bytes(), MADV_MERGEABLE), 0);
    await_merge();
    write_to_each_page();
}

static void a_write_to_a_merged_page_is_kept(void **state)
{
    size_t bytes = PAGES * page_bytes();
    char *elsewhere;

    (void)state;
    configure(TWO_RAM_TIERS);
    elsewhere = map_text(page_bytes(), 1);
    make_cold(elsewhere, page_bytes());
    memory = tier_map(2 * MIB);
    assert_int_equal(vm_advise(memory, 2 * MIB, MADV_NOHUGEPAGE), 0);
    for (size_t page = 0; page < PAGES; page++)
        fill_text(memory + page * page_bytes(), page_bytes(), 2);
    /* libtier learns of KSM here. The merge itself is put off until the worst moment. */
    assert_int_equal(vm_advise(elsewhere, page_bytes(), MADV_MERGEABLE), 0);
    writes_after_copy = true;
    tier_move(memory, bytes, LZ4);
    if (writes_after_copy) {
        assert_false(userfault_can_move());
        assert_int_equal(resident_pages(memory, bytes), PAGES);
        write_to_each_page();
    }
    for (size_t page = 0; page < PAGES; page++)
        assert_int_equal(memory[page * page_bytes()], WRITTEN);
    assert_true(is_text(elsewhere, page_bytes(), 1));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest swap[] = {cmocka_unit_test(a_watched_page_in_swap_survives_a_fork)};
    const struct CMUnitTest ksm[] = {cmocka_unit_test(a_write_to_a_merged_page_is_kept)};

    if (argc > 2 && strcmp(argv[1], "merged") == 0) {
        if (prctl(PRCTL_SET_MEMORY_MERGE, 1, 0, 0, 0) == 0)
            execv(argv[2], argv + 2);
        perror(argv[2]);
        return 1;
    }
    require_engine();
    if (argc == 2 && strcmp(argv[1], "swap") == 0)
        return cmocka_run_group_tests(swap, NULL, NULL);
    if (argc == 2 && strcmp(argv[1], "ksm") == 0)
        return cmocka_run_group_tests(ksm, NULL, NULL);
    fprintf(stderr, "usage: %s swap | ksm | merged PROGRAM [ARGUMENT]...\n", argv[0]);
    return 2;
}
